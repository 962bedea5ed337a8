//! Lets a recursive delete of the whole mount finish at once, with no download.
//!
//! A deleter lists each folder before it removes anything there, and a listing alone looks the
//! same from `cp` or `grep`. So the root lists a *marker* first, and then `.bin`. A process that
//! has listed the root and unlinks the marker is shown, in the next folder, only a *probe*. If it
//! unlinks that as well, it spares nothing: each folder is then empty to it, and goes whole when it
//! removes it. Whatever else it does ends all this, and other processes always see the truth.
//!
//! Node deletes in parallel, and may come to the marker late. A process whose threads try `rmdir` on
//! several full folders at once is treated in the same way, but in those folders alone.
//!
//! It must not see deep folders for another reason too. The mount is detached when its last name
//! goes, and GNU `rm` can then climb out of it only if it has stayed within four levels.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::recent::Recent;
use crate::basics::process::Process;
use crate::plan::tree::Ino;

/// The marker where there is no inventory to serve as one.
pub(super) const MARKER: (&str, Ino) = (".mochi-mount", Ino(2));
/// A name that no one deletes who means to keep a package working.
pub(super) const PROBE: (&str, Ino) = ("index.js", Ino(3));
pub(super) const BINS: &str = ".bin";
const PATIENCE: Duration = Duration::from_secs(10);

/// How long a listing waits for the marker's unlink, which another thread may be about to make.
const HESITATION: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Sweep {
    pub(super) listers: Recent,
    deleter: Mutex<Option<Deleter>>,
    /// The last to try `rmdir` on a full folder. Node starts that way, on all of them at once.
    trier: Mutex<Option<Trier>>,
    /// The thread of a `git clean` that is looking for what to delete.
    scout: Mutex<Option<(u32, Instant)>>,
}

struct Trier {
    process: Process,
    at: Instant,
    /// Its latest try: the thread, and the folder.
    last: (u32, Ino),
    /// All that it has tried with no pause.
    folders: HashSet<Ino>,
}

pub(super) struct Deleter {
    process: Process,
    last_seen: Instant,
    /// The folders that it has been shown as empty, and has not removed.
    pub(super) shown: HashSet<Ino>,
    pub(super) has_taken_probe: bool,
    /// The folders that it has tried to remove, if it did not begin with the marker.
    only: Option<HashSet<Ino>>,
}

impl Deleter {
    fn new(process: Process, only: Option<HashSet<Ino>>) -> Self {
        Self { process, last_seen: Instant::now(), shown: HashSet::new(), has_taken_probe: false, only }
    }
}

impl Sweep {
    pub(super) fn begin(&self, thread: u32) {
        *self.deleter.lock() = Some(Deleter::new(Process::of_thread(thread), None));
    }

    pub(super) fn end(&self) {
        *self.deleter.lock() = None;
    }

    /// Runs `work` if the thread is the deleter's.
    pub(super) fn with<T>(&self, thread: u32, work: impl FnOnce(&mut Deleter) -> Option<T>) -> Option<T> {
        let mut deleter = self.deleter.lock();
        deleter.take_if(|deleter| deleter.last_seen.elapsed() > PATIENCE);
        let deleter = deleter.as_mut().filter(|deleter| deleter.process == Process::of_thread(thread))?;
        deleter.last_seen = Instant::now();
        work(deleter)
    }

    pub(super) fn root_is_listed(&self, thread: u32) {
        self.listers.add(thread);
        // It was after the marker alone.
        if self.with(thread, |deleter| Some(deleter.has_taken_probe)) == Some(false) {
            self.end();
        }
    }

    /// A folder's listing is starting. To the deleter, says whether it holds the probe.
    pub(super) fn listing(&self, folder: Ino, thread: u32) -> Option<bool> {
        let (count, has_probe) = self.with(thread, |deleter| {
            deleter.only.as_ref().is_none_or(|only| only.contains(&folder)).then(|| deleter.shown.insert(folder))?;
            Some((deleter.shown.len(), !deleter.has_taken_probe))
        })?;
        let has_spared_one = count > 1 && !self.has_tried(thread, PATIENCE);
        if has_spared_one {
            self.end();
        }
        (!has_spared_one).then_some(has_probe)
    }

    pub(super) fn tried(&self, folder: Ino, thread: u32) {
        let (process, mut trier) = (Process::of_thread(thread), self.trier.lock());
        let before = trier.take().filter(|it| it.process == process && it.at.elapsed() < HESITATION);
        let is_parallel = before.as_ref().is_some_and(|it| it.last.0 != thread && it.last.1 != folder);
        let mut folders = before.map(|it| it.folders).unwrap_or_default();
        folders.insert(folder);
        let is_deleter = self.with(thread, |it| Some(it.only.as_mut().map(|only| only.insert(folder)))).is_some();
        if is_parallel && !is_deleter && self.listers.has(thread) {
            self.deleter.lock().get_or_insert_with(|| Deleter::new(process, Some(folders.clone())));
        }
        *trier = Some(Trier { process, at: Instant::now(), last: (thread, folder), folders });
    }

    pub(super) fn has_tried(&self, thread: u32, within: Duration) -> bool {
        let trier = self.trier.lock().as_ref().map(|it| (it.process, it.at));
        trier.is_some_and(|(process, at)| at.elapsed() < within && process == Process::of_thread(thread))
    }

    pub(super) fn may_begin_soon(&self, thread: u32) -> bool {
        self.has_tried(thread, HESITATION) && self.deleter.lock().is_none() && self.listers.has(thread)
    }

    /// `git clean` walks every folder before it deletes any, which nothing but its name tells from
    /// the walk of `git add`. It asks each for a `.git` first.
    pub(super) fn asks_for_repository(&self, thread: u32) {
        if self.is_scout(thread) || Process(thread).is_git_deleting() {
            *self.scout.lock() = Some((thread, Instant::now()));
        }
    }

    pub(super) fn is_scout(&self, thread: u32) -> bool {
        self.scout.lock().is_some_and(|(scout, at)| scout == thread && at.elapsed() < PATIENCE)
    }
}
