//! The status cache: each folder's mtime as the install left it. Adding, removing or replacing a
//! file moves its folder's mtime, so only the folders that differ need to be listed.
//!
//! ```text
//! "mochisc\0" | version u32 | plan fingerprint | filesystem u64 | packages | BLAKE3 of all before
//! package: path | signature | store stamp | folder count u32 | (path | mtime in ns u64) each
//! path: length u16 | UTF-8
//! ```
//!
//! The install sets these mtimes decades back, so none is ever too recent to trust: a change in
//! the same clock tick still shows.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::basics::wire::Input;
use crate::platform;
use crate::store::Temp;

const FILE: &str = "status.bin";
const MAGIC: &[u8; 8] = b"mochisc\0";
pub(crate) const VERSION: u32 = 1;

/// Paths relative to a package, each empty or ending in `/`.
pub(super) type Folders = Vec<(String, SystemTime)>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StatusCache {
    pub(crate) plan: Blake3,
    pub(crate) filesystem: u64,
    /// By path from the project's root.
    pub(crate) packages: BTreeMap<String, Remembered>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Remembered {
    /// What the package and those nested in it were meant to be.
    pub(super) signature: Blake3,
    /// Moves when the store mends one of their trees. The checkout's hardlinks then still lead to
    /// the damaged files, with no folder's mtime to show it.
    pub(super) store_stamp: Blake3,
    /// Empty once `status --verify` has found a change that no mtime shows.
    pub(crate) folders: Folders,
}

impl Remembered {
    /// The folders that are not as they were left.
    pub(super) fn changed<'a>(&'a self, target: &'a Path) -> impl Iterator<Item = &'a str> {
        let is_same = |prefix: &str, mtime| {
            let metadata = std::fs::symlink_metadata(target.join(prefix.trim_end_matches('/')));
            metadata
                .is_ok_and(|metadata| metadata.is_dir() && metadata.modified().is_ok_and(|modified| modified == mtime))
        };
        self.folders.iter().filter(move |(prefix, mtime)| !is_same(prefix, *mtime)).map(|(prefix, _)| prefix.as_str())
    }
}

impl StatusCache {
    pub(super) fn new(project: &ProjectDir, plan: Blake3) -> Self {
        Self { plan, filesystem: Self::filesystem_of(project), packages: BTreeMap::new() }
    }

    pub(super) fn filesystem_of(project: &ProjectDir) -> u64 {
        std::fs::metadata(project.root()).map_or(0, |metadata| platform::identity(&metadata))
    }

    /// `None` if it is absent, empty, corrupt or of another version.
    pub(crate) fn load(project: &ProjectDir) -> Option<Self> {
        let cache = Self::decode(&disk::read(project.private(FILE)).ok()?);
        if cache.is_none() {
            tracing::debug!("dropping the status cache, which is damaged or another version's");
        }
        cache
    }

    pub(super) fn save(&self, project: &ProjectDir) -> io::Result<()> {
        disk::replace(&project.private(FILE), &self.encode(), Audience::Private)
    }

    /// Has the next install hash every file of the packages that hold these paths.
    pub(crate) fn distrust<T>(project: &ProjectDir, paths: &[(String, T)]) -> io::Result<()> {
        let Some(mut cache) = Self::load(project) else { return Ok(()) };
        for (path, _) in paths {
            for above in crate::plan::path::lineage(path) {
                if let Some(package) = cache.packages.get_mut(above) {
                    package.folders.clear();
                }
            }
        }
        cache.save(project)
    }

    pub(crate) fn remove(project: &ProjectDir) -> io::Result<()> {
        disk::remove(&project.private(FILE))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &self.plan.0, &self.filesystem.to_le_bytes()].concat();
        let text = |text: &str| [&(text.len() as u16).to_le_bytes(), text.as_bytes()].concat();
        for (path, package) in &self.packages {
            bytes.extend(
                [
                    &text(path)[..],
                    &package.signature.0,
                    &package.store_stamp.0,
                    &(package.folders.len() as u32).to_le_bytes(),
                ]
                .concat(),
            );
            for (prefix, mtime) in &package.folders {
                bytes.extend(text(prefix));
                bytes.extend((mtime.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64).to_le_bytes());
            }
        }
        crate::basics::wire::with_checksum(bytes)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input::checked(bytes, MAGIC)?;
        input.u32().filter(|&version| version == VERSION)?;
        let mut cache = Self { plan: Blake3(input.array()?), filesystem: input.u64()?, packages: BTreeMap::new() };
        while !input.is_empty() {
            let (path, signature, store_stamp) = (input.text()?, Blake3(input.array()?), Blake3(input.array()?));
            let folders = (0..input.u32()?)
                .map(|_| Some((input.text()?.to_owned(), UNIX_EPOCH + Duration::from_nanos(input.u64()?))));
            cache.packages.insert(
                path.to_owned(),
                Remembered { signature, store_stamp, folders: folders.collect::<Option<_>>()? },
            );
        }
        Some(cache)
    }
}

/// Some network and FAT filesystems leave a folder's mtime alone when its entries change.
pub(super) fn keeps_folder_mtimes(unused: &Path) -> bool {
    let probe = || {
        let folder = Temp(unused.to_owned());
        let past = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
        fs_err::create_dir_all(&folder.0)?;
        platform::seal(&folder.0, true, past)?;
        let was_set = std::fs::metadata(&folder.0)?.modified()? == past;
        std::fs::write(folder.0.join("probe"), "")?;
        io::Result::Ok(was_set && std::fs::metadata(&folder.0)?.modified()? != past)
    };
    probe().unwrap_or(false)
}
