//! An overlay is one mount's tree with all that has been written to it. It needs no mount to work, so an install also
//! opens one directly.
//!
//! A change is first appended to the journal and then applied to the tree, so a change that was acknowledged outlives
//! the process. Only a file's bytes are ever copied, at its first write. An operation that needs a package which is not
//! at hand fails with [`TreeError::NeedsFetch`], and its caller fetches and tries again.
//!
//! This file opens and closes an overlay, and commits its transactions. The other files divide the rest:
//!
//! | file | its job |
//! |---|---|
//! | `disk.rs`, `journal.rs` | store the overlay in the real folder |
//! | `names.rs`, `files.rs` | make, remove and move names; read and change files |
//! | `lookups.rs` | counts the kernel's references to each inode |
//! | `packages.rs` | finds the packages, and tells which have been edited |
//! | `sync.rs` | brings the overlay to a plan |
//! | `aside.rs` | keeps what had to make way, and what a damaged journal has lost |
//! | `import.rs`, `export.rs` | take real files in, and write edits out as real files |
//! | `unplug.rs` | makes a package independent of the store |
//! | `stubs.rs` | writes the commands that bring back a lost mount |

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
pub(crate) use disk::discard;
use disk::{Disk, OpenFiles};
pub(crate) use files::AttrChanges;
pub(crate) use import::Imported;
use journal::Reserve;
use lookups::{LookupCounts, References};
pub(crate) use names::{NewNode, RenameMode};

/// How often one operation may fetch before it fails. It may need a package's listing and then its contents, and the
/// package may be evicted or damaged after that.
pub(crate) const MOST_FETCHES: usize = 6;

/// A tree, with the journal and the files that make its changes last.
pub(crate) struct Overlay {
    /// Where the overlay is shown, relative to the project's root.
    pub(crate) point: String,
    pub(crate) layout: &'static Layout,
    pub(crate) tree: RwLock<Tree>,
    pub(crate) lookups: LookupCounts,
    pub(crate) fetcher: Arc<Fetcher>,
    disk: Disk,
    /// Set once the overlay's folder has been released or deleted. Nothing may be committed after that.
    is_closed: AtomicBool,
    change_count: AtomicU64,
    /// The warnings that no command has been given yet.
    warnings: Mutex<Vec<String>>,
}

/// Fails an operation with this errno.
pub(crate) fn refuse<T>(errno: Errno) -> Result<T, TreeError> {
    Err(TreeError::Io(errno.into()))
}

/// Whether the inode is a file whose bytes are in the overlay's folder, rather than in a package.
fn has_own_bytes(tree: &Tree, ino: Ino) -> bool {
    tree.inode(ino).is_some_and(|inode| inode.node.kind == Kind::File)
}

impl Overlay {
    /// Opens the overlay in the real folder at `point`, or makes one if there is none. The fetcher must have adopted
    /// the plan, whose sources are newer than those in the journal.
    pub(crate) fn open(root: &Path, point: &str, layout: &'static Layout, fetcher: &Arc<Fetcher>) -> Result<Self> {
        Self::open_in(&root.join(point), point, layout, fetcher)
    }

    /// Opens or makes an overlay in any `folder`. That suits a read-only overlay, which has no edits, and has a journal
    /// only so that its inode numbers outlive the daemon.
    pub(crate) fn open_in(folder: &Path, point: &str, layout: &'static Layout, fetcher: &Arc<Fetcher>) -> Result<Self> {
        let (disk, tree) = Disk::open(folder, fetcher.clone())?;
        let strays = disk.strays(&tree)?;
        let overlay = Self::new(point, layout, disk, LookupCounts::default(), tree);
        overlay.recover(&strays)?;
        overlay.replace_lost_data()?;
        Ok(overlay)
    }

    /// Opens the overlay of a mount that another daemon has been serving, from that overlay's
    /// [`folders`](Self::folders).
    pub(crate) fn resume(
        point: &str,
        layout: &'static Layout,
        real: Folder,
        edits: Folder,
        fetcher: &Arc<Fetcher>,
    ) -> Result<Self> {
        let (disk, tree) = Disk::load(real, edits, fetcher.clone(), OpenFiles::Possible)?;
        // The journal has been in use all along, so stray data comes from changes that were never acknowledged.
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
            change_count: 0.into(),
            warnings: Mutex::default(),
        }
    }

    /// The descriptors of the real folder and of the overlay's folder in it, for a successor. `None` once the overlay
    /// is closed.
    pub(crate) fn folders(&self) -> Option<[BorrowedFd<'_>; 2]> {
        self.check_open().ok().map(|()| self.disk.folders())
    }

    /// A path that leads to the real folder, even while the mount covers that.
    pub(crate) fn real_path(&self) -> std::path::PathBuf {
        self.disk.real.path()
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.point != ProjectDir::DEPS
    }

    /// Whether the root folder has no names.
    pub(crate) fn is_empty(&self) -> bool {
        self.tree.read().inode_children(Ino::ROOT).next().is_none()
    }

    /// A count that rises with each change, before that change is acknowledged.
    pub(crate) fn change_count(&self) -> u64 {
        self.change_count.load(Relaxed)
    }

    fn note_change(&self) {
        self.change_count.fetch_add(1, Relaxed);
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.is_writable() { Ok(()) } else { Err(Errno::ROFS.into()) }
    }

    fn writable_disk(&self) -> io::Result<&Disk> {
        self.check_writable()?;
        Ok(&self.disk)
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
        self.collect_orphans(tree, orphans, None);
        journal.compact(tree);
        Ok(())
    }

    fn check_open(&self) -> io::Result<()> {
        if self.is_closed.load(Relaxed) { Err(Errno::ROFS.into()) } else { Ok(()) }
    }

    /// Drops the nameless nodes that the kernel does not hold, and deletes their data. The `forgotten` inode counts as
    /// not held, even if it is inherited.
    fn collect_orphans(&self, tree: &mut Tree, orphans: Vec<Ino>, forgotten: Option<Ino>) {
        let files = tree.collect(orphans, |ino| Some(ino) != forgotten && self.lookups.has(ino));
        for file in files {
            self.disk.remove(file);
        }
    }

    /// Notes that the kernel has given up references to an inode. A file that was deleted while it was open goes with
    /// the last of them.
    pub(crate) fn forget(&self, ino: Ino, lookups: u64) {
        if self.lookups.forget(ino, lookups) == References::AllGone && self.tree.read().is_orphan(ino) {
            self.collect_orphans(&mut self.tree.write(), vec![ino], Some(ino));
        }
    }

    /// An inode's attributes. A file with bytes of its own takes its size and times from its data file.
    pub(crate) fn attr(&self, tree: &Tree, ino: Ino) -> Result<Attr, TreeError> {
        let attr = tree.attr(ino)?;
        if !has_own_bytes(tree, ino) {
            return Ok(attr);
        }
        let Some(stat) = self.disk.stat(ino) else { return Ok(attr) };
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

    /// Adds a package to the tree without giving it a name, and returns its top.
    pub(crate) fn add_nameless(&self, package: Package) -> io::Result<Ino> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        let top = transaction.add(Node::new(Kind::Folder, 0o755, Time::now()))?;
        transaction.ops.push(JournalOp::Source(top, Source::plain(package.into())));
        self.commit(&mut tree, transaction, Reserve::Keep)?;
        Ok(top)
    }

    /// The statistics of the filesystem that the edits are on.
    pub(crate) fn statfs(&self) -> Option<rustix::fs::StatVfs> {
        rustix::fs::fstatvfs(&self.disk.real).ok()
    }

    /// Deletes the trash on a thread of low priority. Deleting another installer's files takes seconds, which nobody
    /// should wait for.
    pub(crate) fn empty_trash(self: &Arc<Self>) {
        let trash = self.disk.trash();
        if !trash.exists() {
            return;
        }
        let overlay = self.clone();
        let _ = std::thread::Builder::new().spawn(move || {
            crate::platform::lower_thread_priority();
            let _ = crate::basics::disk::remove(&trash);
            // The path leads through one of the overlay's descriptors, so the overlay has to live until here.
            drop(overlay);
        });
    }

    /// Lets another process have the overlay's folder. What is open stays readable, and files that were
    /// being written can be finished.
    pub(crate) fn close(&self) {
        let _no_change = self.tree.write();
        self.is_closed.store(true, Relaxed);
        self.disk.release();
    }

    /// Closes the overlay and deletes every edit. It does nothing to an overlay that is closed already.
    pub(crate) fn discard(&self) -> io::Result<()> {
        let _no_change = self.tree.write();
        let was_closed = self.is_closed.swap(true, Relaxed);
        if was_closed {
            return Ok(());
        }
        self.disk.discard(self.layout)
    }

    /// Runs `work`, and each time that it lacks a package, fetches that and runs it again. It is for threads that may
    /// wait.
    fn fetching_as_needed<T>(&self, mut work: impl FnMut() -> Result<T, TreeError>) -> Result<T> {
        for _ in 0..MOST_FETCHES {
            match work() {
                Ok(value) => return Ok(value),
                Err(TreeError::NeedsFetch(request)) => {
                    self.fetcher.runtime.block_on(self.fetcher.demand_only(&request.slots, request.need))?;
                }
                Err(TreeError::Io(error)) => return Err(error.into()),
                Err(TreeError::Invalid) => return Err(Error::other(format!("{} lacks a file on record", self.point))),
            }
        }
        Err(Error::other("the store keeps changing").hint("stop whatever is writing to the store"))
    }
}
