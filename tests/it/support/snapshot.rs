//! A folder's contents as data, with links followed.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Folder,
    File { hash: blake3::Hash, executable: bool },
}

pub type Snapshot = BTreeMap<String, Seen>;

pub fn file(bytes: &[u8], executable: bool) -> Seen {
    Seen::File { hash: blake3::hash(bytes), executable }
}

#[track_caller]
pub fn snapshot(top: impl AsRef<Path>) -> Snapshot {
    try_snapshot(top.as_ref()).unwrap()
}

/// A `node_modules` without npm's hidden lockfile, whose bytes differ from one writer to another.
#[track_caller]
pub fn packages(modules: impl AsRef<Path>) -> Snapshot {
    let mut seen = snapshot(modules);
    assert!(seen.remove(".package-lock.json").is_some(), "there is no hidden lockfile");
    seen
}

pub fn try_snapshot(top: &Path) -> std::io::Result<Snapshot> {
    let (mut seen, mut stack) = (Snapshot::new(), vec![String::new()]);
    while let Some(prefix) = stack.pop() {
        for entry in fs_err::read_dir(top.join(&prefix))? {
            let entry = entry?;
            let (path, metadata) =
                (format!("{prefix}{}", entry.file_name().display()), fs_err::metadata(entry.path())?);
            if metadata.is_dir() {
                stack.push(format!("{path}/"));
                seen.insert(path, Seen::Folder);
            } else {
                seen.insert(path, file(&fs_err::read(entry.path())?, metadata.permissions().mode() & 0o100 != 0));
            }
        }
    }
    Ok(seen)
}

/// Names the first few differences, not the whole of two large trees.
#[track_caller]
pub fn assert_same(actual: &Snapshot, expected: &Snapshot) {
    let differs = |path: &&String| actual.get(*path) != expected.get(*path);
    let paths: Vec<_> = actual
        .keys()
        .chain(expected.keys())
        .filter(differs)
        .take(10)
        .map(|path| (path, actual.get(path), expected.get(path)))
        .collect();
    assert!(paths.is_empty(), "(path, actual, expected): {paths:#?}");
}

/// Every file below `top`, with no link followed. Empty if there is no such folder.
pub fn files(top: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(top).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => found.extend(files(entry.path())),
            Ok(kind) if kind.is_file() => found.push(entry.path()),
            _ => {}
        }
    }
    found.sort();
    found
}
