//! Records which files planning has read, so that its result can be used again while they are the same.
//!
//! The functions that read do the recording, since a list kept by hand would sooner or later miss a file.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::folder::is_unshipped;
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::{disk, text};

/// What planning found at one path.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Seen {
    /// The hash of a file's text.
    Text(Blake3),
    /// Whether there was a file, where nothing else mattered.
    File(bool),
    /// A hash of the files of a folder that is copied into a package.
    Folder(Blake3),
}

/// What planning found at each path that it read. A path inside the project is relative to the root.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadSet(BTreeMap<PathBuf, Seen>);

thread_local! {
    /// What has been read so far. It is `None` outside `ReadSet::during`.
static SEEN: RefCell<Option<BTreeMap<PathBuf, Seen>>> = const { RefCell::new(None) };
}

/// Adds a path to the read set. `seen` is called only if its result is going to be kept.
fn record(path: &Path, seen: impl FnOnce() -> Seen) {
    SEEN.with_borrow_mut(|all| {
        // The first text that was read is kept. If a later one differs, the file has changed, and the set
        // must not hold.
        if let Some(all) = all
            && !matches!(all.get(path), Some(Seen::Text(_)))
        {
            all.insert(path.into(), seen());
        }
    });
}

fn of_text(text: Option<&str>) -> Seen {
    text.map_or(Seen::File(false), |text| Seen::Text(Blake3::of(text.as_bytes())))
}

/// Records the text of a file, or with `None` that there is no such file.
pub(super) fn record_read(path: &Path, text: Option<&str>) {
    record(path, || of_text(text));
}

/// Tests whether a path is a file, and records the answer.
pub(super) fn is_file(path: &Path) -> bool {
    let is_file = path.is_file();
    record(path, || Seen::File(is_file));
    is_file
}

/// Hashes a folder's files by their bytes and not by their dates, which differ in each checkout.
fn of_folder(top: &Path) -> Seen {
    let file = |(inside, ..): (PathBuf, _, _)| {
        let path = top.join(&inside);
        let is_executable = std::fs::metadata(&path).is_ok_and(|metadata| crate::platform::is_executable(&metadata));
        let hash =
            disk::open_regular(&path).and_then(|file| Ok(Blake3::from(&*blake3::Hasher::new().update_reader(file)?)));
        (inside.into_os_string(), is_executable, hash.ok())
    };
    Seen::Folder(hash_of(&Vec::from_iter(disk::files_below(top, is_unshipped).into_iter().map(file))))
}

/// Records the files of a folder that is copied into a package.
pub(super) fn record_copy(folder: &Path) {
    record(folder, || of_folder(folder));
}

impl ReadSet {
    /// Runs `work`, and returns its result with what it has read. Only reads on this thread are recorded.
    pub(crate) fn during<T>(root: &Path, work: impl FnOnce() -> T) -> (T, Self) {
        SEEN.set(Some(BTreeMap::new()));
        let outcome = work();
        let inside = |path: PathBuf| path.strip_prefix(root).map(Path::to_owned).unwrap_or(path);
        let seen = SEEN.take().unwrap_or_default();
        (outcome, Self(seen.into_iter().map(|(path, seen)| (inside(path), seen)).collect()))
    }

    /// Whether every path is still as it was recorded, in the project at `root`.
    pub(crate) fn holds(&self, root: &Path) -> bool {
        self.0.iter().all(|(path, seen)| match seen {
            Seen::File(was_file) => root.join(path).is_file() == *was_file,
            Seen::Folder(_) => of_folder(&root.join(path)) == *seen,
            Seen::Text(_) => text::read_leniently(&root.join(path), text::MAX_LOCK)
                .is_ok_and(|text| of_text(text.as_deref()) == *seen),
        })
    }
}
