//! Notes which files planning has read, so that its result can be used again while they are the same.
//! A list kept by hand would sooner or later miss one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::basics::digest::Blake3;
use crate::basics::text;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Seen {
    Text(Blake3),
    /// Only whether there is one mattered.
    File(bool),
}

/// By path, from the project's root for those below it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Witnessed(BTreeMap<PathBuf, Seen>);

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

pub(super) fn has_read(path: &Path, text: Option<&str>) {
    note(path, || of_text(text));
}

pub(super) fn is_file(path: &Path) -> bool {
    let is_file = path.is_file();
    note(path, || Seen::File(is_file));
    is_file
}

impl Witnessed {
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
            Seen::Text(_) => {
                text::read_leniently(&root.join(path), text::MAX_LOCK).is_ok_and(|it| of_text(it.as_deref()) == *seen)
            }
        })
    }
}
