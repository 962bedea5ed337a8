//! One mount's tree with all that has been written to it. It needs no mount to work.
//!
//! A change is first appended to the journal and then applied to the tree, so one that was
//! acknowledged outlives the process. Only a file's bytes are ever copied, at its first write.

mod aside;
mod disk;
mod export;
mod files;
mod import;
mod journal;
mod lookups;
mod names;
mod packages;
pub(crate) mod stubs;
mod sync;
#[cfg(test)]
mod tests;
mod unplug;

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;

use super::folder::Folder;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::fetch::Fetcher;
use crate::plan::Package;
use crate::plan::layout::Layout;
use crate::tree::{Attr, Ino, JournalOp, Kind, Node, Source, Time, Transaction, Tree, TreeError};
use disk::Disk;
pub(crate) use disk::discard;
pub(crate) use files::AttrChanges;
pub(crate) use import::Imported;
use journal::Reserve;
use lookups::LookupCounts;
pub(crate) use names::{NewNode, RenameMode};

/// A package may be cold twice over (listing, then contents), and then be evicted or damaged.
pub(crate) const MOST_FETCHES: usize = 6;

pub(crate) struct Overlay {
    /// Where it is shown, relative to the project's root.
    pub(crate) point: String,
    pub(crate) layout: &'static Layout,
    pub(crate) tree: RwLock<Tree>,
    pub(crate) lookups: LookupCounts,
    pub(crate) fetcher: Arc<Fetcher>,
    disk: Disk,
    /// Its folder has been handed on, or deleted.
    is_closed: AtomicBool,
    changes: AtomicU64,
    warnings: Mutex<Vec<String>>,
}

pub(crate) fn refuse<T>(errno: Errno) -> Result<T, TreeError> {
    Err(TreeError::Io(errno.into()))
}

impl Overlay {
    /// The overlay in the real folder at `point`, which is new if there was none. The fetcher must
    /// have adopted the plan, whose sources are newer than those on record.
    pub(crate) fn open(root: &Path, point: &str, layout: &'static Layout, fetcher: &Arc<Fetcher>) -> Result<Self> {
        Self::open_in(&root.join(point), point, layout, fetcher)
    }

    /// A read-only overlay has no edits, and a journal only so that its inodes outlive the daemon.
    /// That can be in any `folder`.
    pub(crate) fn open_in(folder: &Path, point: &str, layout: &'static Layout, fetcher: &Arc<Fetcher>) -> Result<Self> {
        let (disk, tree) = Disk::open(folder, fetcher.clone())?;
        let strays = disk.strays(&tree)?;
        let overlay = Self::new(point, layout, disk, LookupCounts::default(), tree);
        overlay.recover(&strays)?;
        overlay.replace_lost_data()?;
        Ok(overlay)
    }

    /// The overlay of a mount that another daemon has been serving, from its `folders`.
    pub(crate) fn resume(
        point: &str,
        layout: &'static Layout,
        real: Folder,
        own: Folder,
        fetcher: &Arc<Fetcher>,
    ) -> Result<Self> {
        let (disk, tree) = Disk::load(real, own, fetcher.clone(), true)?;
        // The journal has been in use until now, so these are of changes that were never acknowledged.
        for stray in disk.strays(&tree)? {
            disk.remove(stray);
        }
        Ok(Self::new(point, layout, disk, LookupCounts::inherited(Ino::first_of(tree.next_serial)), tree))
    }

    fn new(point: &str, layout: &'static Layout, disk: Disk, lookups: LookupCounts, tree: Tree) -> Self {
        let fetcher = tree.fetcher.clone();
        Self {
            point: point.into(),
            layout,
            tree: RwLock::new(tree),
            lookups,
            fetcher,
            disk,
            is_closed: false.into(),
            changes: 0.into(),
            warnings: Mutex::default(),
        }
    }

    /// The real one and its own. `None` once it is closed.
    pub(crate) fn folders(&self) -> Option<[BorrowedFd<'_>; 2]> {
        self.check_open().ok().map(|()| self.disk.folders())
    }

    /// A way to the folder under the mount.
    pub(crate) fn real_path(&self) -> std::path::PathBuf {
        self.disk.real.path()
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.point != ProjectDir::DEPS
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tree.read().inode_children(Ino::ROOT).next().is_none()
    }

    /// It has risen by the time that any change is acknowledged.
    pub(crate) fn change_count(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    fn note_change(&self) {
        self.changes.fetch_add(1, Relaxed);
    }

    fn disk(&self) -> io::Result<&Disk> {
        Some(&self.disk).filter(|_| self.is_writable()).ok_or(Errno::ROFS.into())
    }

    /// Records the transaction and applies it, or fails and changes nothing.
    fn commit(&self, tree: &mut Tree, transaction: Transaction, reserve: Reserve) -> io::Result<()> {
        if transaction.ops.is_empty() {
            return Ok(());
        }
        self.check_open()?;
        let mut journal = self.disk.journal.lock();
        journal.append(&transaction.ops, reserve)?;
        let orphans = tree.apply(transaction.ops);
        self.note_change();
        self.collect(tree, orphans, None);
        journal.compact(tree);
        Ok(())
    }

    fn check_open(&self) -> io::Result<()> {
        if self.is_closed.load(Relaxed) { Err(Errno::ROFS.into()) } else { Ok(()) }
    }

    fn collect(&self, tree: &mut Tree, orphans: Vec<Ino>, forgotten: Option<Ino>) {
        let files = tree.collect(orphans, |ino| Some(ino) != forgotten && self.lookups.has(ino));
        files.into_iter().for_each(|ino| self.disk.remove(ino));
    }

    /// The kernel has dropped an inode. One that was deleted while it was open goes only now.
    pub(crate) fn forget(&self, ino: Ino, lookups: u64) {
        if self.lookups.forget(ino, lookups) && self.tree.read().is_orphan(ino) {
            self.collect(&mut self.tree.write(), vec![ino], Some(ino));
        }
    }

    pub(crate) fn attr(&self, tree: &Tree, ino: Ino) -> Result<Attr, TreeError> {
        let attr = tree.attr(ino)?;
        let is_own = tree.inode(ino).is_some_and(|inode| inode.node.kind == Kind::File);
        let Some(stat) = is_own.then(|| self.disk.stat(ino)).flatten() else { return Ok(attr) };
        let time =
            |seconds: i64, nanos| SystemTime::from(Time(seconds.saturating_mul(1_000_000_000).saturating_add(nanos)));
        Ok(Attr {
            size: stat.st_size as u64,
            atime: time(stat.st_atime, stat.st_atime_nsec as i64),
            mtime: time(stat.st_mtime, stat.st_mtime_nsec as i64),
            ctime: time(stat.st_ctime, stat.st_ctime_nsec as i64).max(attr.ctime),
            ..attr
        })
    }

    /// Shows a package that has no name in the tree, and returns its top.
    pub(crate) fn add_nameless(&self, package: Package) -> io::Result<Ino> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        let top = transaction.add(Node::new(Kind::Folder, 0o755, Time::now()))?;
        transaction.ops.push(JournalOp::Source(top, Source::plain(package.into())));
        self.commit(&mut tree, transaction, Reserve::Keep).map(|()| top)
    }

    /// The filesystem that the edits are on.
    pub(crate) fn statfs(&self) -> Option<rustix::fs::StatVfs> {
        rustix::fs::fstatvfs(&self.disk.real).ok()
    }

    /// Deleting another installer's files takes seconds, which nobody should wait for.
    pub(crate) fn empty_trash(self: &Arc<Self>) {
        if let Some(trash) = Some(self.disk.trash()).filter(|trash| trash.exists()) {
            let overlay = self.clone();
            let _ = std::thread::Builder::new().spawn(move || {
                crate::platform::lower_thread_priority();
                // The path is good for as long as the overlay is.
                (crate::basics::disk::remove(&trash), overlay)
            });
        }
    }

    /// Lets another process have the folder. What is open stays readable, and files that were
    /// being written can be finished.
    pub(crate) fn close(&self) {
        let _no_change = self.tree.write();
        self.is_closed.store(true, Relaxed);
        self.disk.release();
    }

    /// Deletes every edit.
    pub(crate) fn discard(&self) -> io::Result<()> {
        let _no_change = self.tree.write();
        match self.is_closed.swap(true, Relaxed) {
            true => Ok(()),
            false => self.disk.discard(self.layout),
        }
    }

    /// Repeats `work`, fetching what it lacks. It is for threads that may wait.
    fn fetching_as_needed<T>(&self, mut work: impl FnMut() -> Result<T, TreeError>) -> Result<T> {
        for _ in 0..MOST_FETCHES {
            match work() {
                Ok(value) => return Ok(value),
                Err(TreeError::NeedsFetch(wait)) => {
                    self.fetcher.runtime.block_on(self.fetcher.demand_only(&wait.slots, wait.need))?
                }
                Err(TreeError::Io(error)) => return Err(error.into()),
                Err(TreeError::Invalid) => return Err(Error::other(format!("{} lacks a file on record", self.point))),
            }
        }
        Err(Error::other("the store keeps changing").hint("stop whatever is writing to the store"))
    }
}
