//! Reads what is installed in an environment, whoever has installed it.
//!
//! Every installer leaves a `.dist-info` for each package, whose `RECORD` lists the package's files with their sizes and
//! hashes. That is how a person's edit is told from an installer's file.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use uv_normalize::PackageName;
use uv_pep440::Version;

use super::{INSTALLER, LAYOUT};
use crate::basics::digest::{Key, Sha256};
use crate::basics::disk;

#[derive(Serialize, Deserialize)]
pub(super) struct RecordLine {
    pub(super) path: String,
    /// The algorithm, `=`, and the hash. It may be empty.
    pub(super) hash: String,
    pub(super) size: Option<u64>,
}

/// The lines of a `RECORD` that can be read.
pub(super) fn read_record(bytes: &[u8]) -> Vec<RecordLine> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .from_reader(bytes)
        .into_deserialize()
        .flatten()
        .collect()
}

/// A `.dist-info` folder, of which nothing has been read.
pub(super) struct DistInfo {
    pub(super) name: PackageName,
    pub(super) version: Option<Version>,
    pub(super) folder: PathBuf,
    pub(super) mtime: Option<SystemTime>,
}

/// Lists the `.dist-info` folders in `site_packages`.
pub(super) fn dist_infos(site_packages: &Path) -> Vec<DistInfo> {
    let describe = |entry: std::fs::DirEntry| {
        let file_name = entry.file_name();
        let (name, version) = file_name.to_str()?.strip_suffix(".dist-info")?.rsplit_once('-')?;
        let mtime = entry.metadata().ok()?.modified().ok();
        Some(DistInfo { name: name.parse().ok()?, version: version.parse().ok(), folder: entry.path(), mtime })
    };
    std::fs::read_dir(site_packages).into_iter().flatten().flatten().filter_map(describe).collect()
}

/// An installed package, with its record.
pub(super) struct Distribution {
    pub(super) dist_info: DistInfo,
    pub(super) is_mochis: bool,
    /// By their absolute paths.
    pub(super) files: BTreeMap<PathBuf, RecordLine>,
    /// No file that the installer wrote is newer than this.
    finished_at: SystemTime,
}

/// How far the dates of an environment's files can be relied on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dates {
    AsInstalled,
    /// The environment has been copied or moved, and may have been dated anew in any order.
    Doubtful,
}

impl Dates {
    /// An environment's `activate` script has the path that it was made at.
    pub(super) fn in_venv(venv: &Path) -> Self {
        let script = disk::read(venv.join(LAYOUT.bins).join("activate")).unwrap_or_default();
        if String::from_utf8_lossy(&script).contains(&*venv.to_string_lossy()) {
            Self::AsInstalled
        } else {
            Self::Doubtful
        }
    }
}

impl DistInfo {
    /// Whether the folder has one of the dates that mochi gives, which lie in the past.
    pub(super) fn is_dated_by_mochi(&self) -> bool {
        self.mtime.is_some_and(|mtime| mtime <= Key::latest_mtime())
    }

    /// Reads the record. Its paths outside `venv` are left out.
    pub(super) fn read(self, venv: &Path) -> Distribution {
        let record = self.folder.join("RECORD");
        let site_packages = self.folder.parent().unwrap_or(venv);
        let lines = read_record(&disk::read(&record).unwrap_or_default());
        let mut files = BTreeMap::from_iter(lines.into_iter().map(|line| (joined(site_packages, &line.path), line)));
        files.retain(|path, _| path.starts_with(venv));
        let is_mochis =
            disk::read(self.folder.join("INSTALLER")).is_ok_and(|name| name.trim_ascii() == INSTALLER.as_bytes());
        // An installer writes the record last.
        let written_at =
            std::fs::metadata(&record).and_then(|metadata| metadata.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
        Distribution { dist_info: self, is_mochis, files, finished_at: written_at.max(Key::latest_mtime()) }
    }
}

/// Joins a record's path to its folder, by the text alone.
fn joined(folder: &Path, path: &str) -> PathBuf {
    let mut joined = folder.to_owned();
    for component in Path::new(path).components() {
        if component == Component::ParentDir {
            joined.pop();
        } else {
            joined.push(component);
        }
    }
    joined
}

impl Distribution {
    /// Whether the file at `path`, of this size and date, is in the record and is as its installer wrote it.
    pub(super) fn vouches_for(&self, path: &Path, size: u64, mtime: Option<SystemTime>, dates: Dates) -> bool {
        let Some(line) = self.files.get(path) else { return false };
        if line.size.is_some_and(|recorded| recorded != size) {
            return false;
        }
        let trusted_until = if dates == Dates::AsInstalled { self.finished_at } else { Key::latest_mtime() };
        mtime.is_some_and(|mtime| mtime <= trusted_until)
            // An installer's own notes, the record among them, need have no hash.
            || (line.hash.is_empty() && (size == 0 || path.starts_with(&self.dist_info.folder)))
            || has_hash(path, &line.hash)
    }
}

fn has_hash(path: &Path, recorded: &str) -> bool {
    let actual = disk::open_regular(path).and_then(Sha256::of_reader);
    actual.is_ok_and(|hash| recorded == spell_hash(hash))
}

/// Spells a hash as a record does.
pub(super) fn spell_hash(hash: Sha256) -> String {
    format!("sha256={}", URL_SAFE_NO_PAD.encode(hash.0))
}
