//! Notes which files planning has read, so that its result can be used again while they are the same.
//! A list kept by hand would sooner or later miss one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::{disk, text};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Seen {
    Text(Blake3),
    /// Only whether there is one mattered.
    File(bool),
    /// The files of a folder that is copied into a package.
    Folder(Blake3),
}

/// By path, from the project's root for those below it.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadSet(BTreeMap<PathBuf, Seen>);

thread_local! {
    static SEEN: RefCell<Option<BTreeMap<PathBuf, Seen>>> = const { RefCell::new(None) };
}

fn note(path: &Path, seen: impl FnOnce() -> Seen) {
    SEEN.with_borrow_mut(|all| {
        // The first text counts: were a later one to differ, so does the file.
        if let Some(all) = all.as_mut().filter(|all| !matches!(all.get(path), Some(Seen::Text(_)))) {
            all.insert(path.into(), seen());
        }
    });
}

fn of_text(text: Option<&str>) -> Seen {
    text.map_or(Seen::File(false), |text| Seen::Text(Blake3::of(text.as_bytes())))
}

pub(super) fn record_read(path: &Path, text: Option<&str>) {
    note(path, || of_text(text));
}

pub(super) fn is_file(path: &Path) -> bool {
    let is_file = path.is_file();
    note(path, || Seen::File(is_file));
    is_file
}

/// By bytes and not by dates, which differ in each checkout.
fn of_folder(top: &Path) -> Seen {
    let file = |(inside, ..): (PathBuf, _, _)| {
        let path = top.join(&inside);
        let is_executable = std::fs::metadata(&path).is_ok_and(|it| crate::platform::is_executable(&it));
        let hash =
            disk::open_regular(&path).and_then(|file| Ok(Blake3::from(&*blake3::Hasher::new().update_reader(file)?)));
        (inside.into_os_string(), is_executable, hash.ok())
    };
    Seen::Folder(hash_of(&Vec::from_iter(disk::files_below(top, super::pin::is_unshipped).into_iter().map(file))))
}

pub(super) fn record_copy(folder: &Path) {
    note(folder, || of_folder(folder));
}

impl ReadSet {
    /// `work` must read on this thread.
    pub(crate) fn during<T>(root: &Path, work: impl FnOnce() -> T) -> (T, Self) {
        SEEN.set(Some(BTreeMap::new()));
        let outcome = work();
        let inside = |path: PathBuf| path.strip_prefix(root).map(Path::to_owned).unwrap_or(path);
        (outcome, Self(SEEN.take().into_iter().flatten().map(|(path, seen)| (inside(path), seen)).collect()))
    }

    pub(crate) fn holds(&self, root: &Path) -> bool {
        self.0.iter().all(|(path, seen)| match seen {
            Seen::File(was_file) => root.join(path).is_file() == *was_file,
            Seen::Folder(_) => of_folder(&root.join(path)) == *seen,
            Seen::Text(_) => {
                text::read_leniently(&root.join(path), text::MAX_LOCK).is_ok_and(|it| of_text(it.as_deref()) == *seen)
            }
        })
    }
}
