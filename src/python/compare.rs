//! Compares mochi's environment with uv's, file for file, but for what names the installer or the path.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::installed::{dist_infos, read_record};
use super::{LAYOUT, VENV};
use crate::basics::disk;
use crate::ecosystem::Difference;
use crate::error::Result;
use crate::fs::protocol::SET_ASIDE;
use crate::plan::path::spelling;

/// What uv keeps for itself, and the file that names the installer.
const OWN_FILES: [&str; 4] = [".lock", "uv_cache.json", "uv_build.json", "INSTALLER"];

/// What is compared of one path.
#[derive(PartialEq)]
enum Entry {
    Link(PathBuf),
    File {
        bytes: Vec<u8>,
        is_executable: bool,
    },
    /// A record has the hashes of files that name the path, so only the names in it count.
    Record(BTreeSet<String>),
}

fn paths_in(venv: &Path) -> BTreeSet<PathBuf> {
    let files = disk::files_below(venv, |folder| LAYOUT.is_cache_folder(folder) || folder.ends_with(SET_ASIDE));
    files.into_iter().map(|(path, ..)| path).filter(|path| !OWN_FILES.iter().any(|name| path.ends_with(name))).collect()
}

fn read(root: &Path, path: &Path) -> Result<Entry> {
    let file = root.join(VENV).join(path);
    if let Ok(text) = std::fs::read_link(&file) {
        if text.is_absolute()
            && let Ok(target) = crate::platform::canonicalize(&file)
        {
            return Ok(Entry::Link(target));
        }
        return Ok(Entry::Link(text));
    }
    let mut bytes = fs_err::read(&file)?;
    if path.ends_with("RECORD") {
        let names = read_record(&bytes).into_iter().map(|line| line.path);
        return Ok(Entry::Record(names.filter(|path| !OWN_FILES.iter().any(|name| path.ends_with(name))).collect()));
    }
    if let Ok(text) = std::str::from_utf8(&bytes)
        && (path.starts_with(LAYOUT.bins) || path.ends_with("pyvenv.cfg"))
    {
        // A long path takes another kind of `#!` line.
        let shebang = super::entry_points::shebang(&root.join(VENV).join(super::venv::PYTHON).to_string_lossy());
        bytes = text.strip_prefix(&shebang).unwrap_or(text).replace(&*root.to_string_lossy(), "").into_bytes();
    }
    Ok(Entry::File { bytes, is_executable: crate::platform::is_executable(&fs_err::metadata(&file)?) })
}

/// Lists how the environment of the project at `ours` differs from that of the copy at `theirs`.
pub(super) fn compare(ours: &Path, theirs: &Path) -> Result<Vec<Difference>> {
    let venv = ours.join(VENV);
    let mut our_paths = paths_in(&venv);
    let mut their_paths = paths_in(&theirs.join(VENV));
    // The guests are uv's own work, and the copy was installed without building any.
    for version in fs_err::read_dir(venv.join("lib"))?.flatten() {
        let all = dist_infos(&version.path().join("site-packages")).into_iter().map(|found| found.read(&venv));
        for file in all.filter(|found| !found.is_mochis).flat_map(|guest| guest.files.into_keys()) {
            let path = file.strip_prefix(&venv).unwrap_or(&file);
            our_paths.remove(path);
            their_paths.remove(path);
        }
    }
    let mut differences = BTreeMap::new();
    for path in our_paths.union(&their_paths) {
        let difference = match (our_paths.contains(path), their_paths.contains(path)) {
            (true, false) => "only mochi has it",
            (false, _) => "only uv has it",
            _ if read(ours, path)? != read(theirs, path)? => "it differs",
            _ => continue,
        };
        differences.insert(format!("{VENV}/{}", spelling(path)), difference.into());
    }
    Ok(differences.into_iter().map(|(path, difference)| Difference { path, difference }).collect())
}
