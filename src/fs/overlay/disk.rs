//! An overlay's folder, in the real folder underneath the mount, so that deleting
//! that folder deletes the edits too.
//!
//! ```text
//! .mochi-edits/journal        names, modes and links
//! .mochi-edits/data/<inode>   the bytes of a file that was written, with its times
//! .mochi-edits/revive         the script behind each stub
//! .mochi-edits/trash/         what is yet to be deleted of an earlier install
//! ```

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::journal::{Journal, Replayed};
use crate::basics::disk;
use crate::error::{Code, Error, Result};
use crate::fetch::Fetcher;
use crate::fs::folder::Folder;
use crate::fs::protocol::{EDITS, TRASH};
use crate::plan::layout::Layout;
use crate::tree::{Ino, Kind, Node, Tree};

/// The kernel tells us of no open or close, so descriptors are kept for the latest files only.
const MOST_OPEN: usize = 16;
const TEMP_PREFIX: &str = ".tmp";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

pub(super) struct Disk {
    /// The real folder.
    pub(super) real: Folder,
    /// Locked for as long as this may write the journal.
    own: Folder,
    data: Folder,
    pub(super) journal: Mutex<Journal>,
    open: Mutex<HashMap<Ino, Arc<File>>>,
    /// The files that were still in use when the overlay was deleted.
    unlinked: OnceLock<HashMap<Ino, Arc<File>>>,
}

fn make(path: &Path) -> io::Result<Folder> {
    crate::platform::create_private_dir(path)?;
    Folder::open(path)
}

impl Disk {
    pub(super) fn open(path: &Path, fetcher: Arc<Fetcher>) -> Result<(Self, Tree)> {
        let real = Folder::open(path)?;
        let own = make(&path.join(EDITS))?;
        // A daemon that was just killed takes a moment to let go.
        let is_held = || matches!(own.0.try_lock(), Err(std::fs::TryLockError::WouldBlock));
        if (0..500).all(|_| is_held().then(|| std::thread::sleep(Duration::from_millis(10))).is_some()) {
            return Err(Error::new(Code::DaemonUnreachable, format!("another daemon serves {}", path.display()))
                .hint("run `mochi unmount` where it was started, which may be another container"));
        }
        make(&path.join(EDITS).join("data"))?;
        Self::load(real, own, fetcher, false).map_err(|error| {
            if error.kind() != io::ErrorKind::InvalidData {
                return Error::from(error).context(format!("could not open the edits in {}", path.display()));
            }
            let folder = path.join(EDITS);
            Error::new(Code::EditsUnreadable, format!("{} cannot be read", folder.join("journal").display()))
                .detail(error)
                .hint(format!(
                    "move {} away to go on without those edits; its `data` has their files",
                    folder.display()
                ))
        })
    }

    /// While it `is_mounted`, a file that has no name may be open, and stays.
    pub(super) fn load(real: Folder, own: Folder, fetcher: Arc<Fetcher>, is_mounted: bool) -> io::Result<(Self, Tree)> {
        let data = Folder::open(&own.path().join("data"))?;
        let has_bytes = |ino: Ino| data.path().join(ino.0.to_string()).exists();
        let may_be_open = |ino, node: &Node| !node.is_folder() && (node.kind != Kind::File || has_bytes(ino));
        let Replayed { journal, tree, deleted } =
            Journal::open(own.path().join("journal"), fetcher, is_mounted.then_some(&may_be_open))?;
        let disk =
            Self { real, own, data, journal: Mutex::new(journal), open: Mutex::default(), unlinked: OnceLock::new() };
        // Few of these are still there: only those that were open when their daemon ended.
        for ino in disk.numbered()?.into_iter().filter(|ino| deleted.contains(ino)) {
            disk.remove(ino);
        }
        Ok((disk, tree))
    }

    /// The inodes that have data. Copies that were never finished are removed on the way.
    fn numbered(&self) -> io::Result<Vec<Ino>> {
        let mut all = Vec::new();
        for entry in std::fs::read_dir(self.data.path())?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(TEMP_PREFIX) {
                let _ = std::fs::remove_file(entry.path());
            }
            all.extend(name.parse().ok().map(Ino).filter(|ino| ino.is_possible()));
        }
        Ok(all)
    }

    /// The data that belongs to no file of the tree. What is empty has nothing to lose, and is removed.
    pub(super) fn strays(&self, tree: &Tree) -> io::Result<Vec<Ino>> {
        let mut strays = Vec::new();
        for ino in self.numbered()? {
            if tree.inode(ino).is_some_and(|inode| inode.node.kind == Kind::File) {
                continue;
            }
            match self.stat(ino) {
                Some(stat) if stat.st_size == 0 => self.remove(ino),
                _ => strays.push(ino),
            }
        }
        Ok(strays)
    }

    pub(super) fn folders(&self) -> [BorrowedFd<'_>; 2] {
        [self.real.as_fd(), self.own.as_fd()]
    }

    pub(super) fn path(&self, ino: Ino) -> PathBuf {
        self.data.path().join(ino.0.to_string())
    }

    /// An unused name, which the next `open` clears away.
    pub(super) fn temp(&self) -> io::Result<tempfile::NamedTempFile> {
        // Its own error has no errno, which a writer must get.
        let errno = |error: io::Error| match error.kind() {
            io::ErrorKind::StorageFull => Errno::NOSPC.into(),
            io::ErrorKind::QuotaExceeded => Errno::DQUOT.into(),
            _ => error,
        };
        tempfile::NamedTempFile::with_prefix_in(TEMP_PREFIX, self.data.path()).map_err(errno)
    }

    /// Makes it if it is missing, as it may be after a power cut.
    pub(super) fn file(&self, ino: Ino) -> io::Result<Arc<File>> {
        if let Some(file) = self.unlinked_file(ino).or(self.open.lock().get(&ino)) {
            return Ok(file.clone());
        }
        let (name, flags) = (ino.0.to_string(), OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC);
        let open = || rustix::fs::openat(&self.data, &name, flags, PRIVATE);
        let opened = open().or_else(|errno| match errno {
            // A file that was taken over still has the mode that it came with.
            Errno::ACCESS => rustix::fs::chmodat(&self.data, &name, PRIVATE, AtFlags::empty()).and_then(|()| open()),
            _ => Err(errno),
        });
        let (file, mut open) = (Arc::new(File::from(opened?)), self.open.lock());
        if open.len() >= MOST_OPEN {
            open.clear();
        }
        open.insert(ino, file.clone());
        Ok(file)
    }

    pub(super) fn stat(&self, ino: Ino) -> Option<rustix::fs::Stat> {
        match self.unlinked_file(ino) {
            Some(file) => rustix::fs::fstat(file).ok(),
            None => rustix::fs::statat(&self.data, ino.0.to_string(), AtFlags::SYMLINK_NOFOLLOW).ok(),
        }
    }

    fn unlinked_file(&self, ino: Ino) -> Option<&Arc<File>> {
        self.unlinked.get()?.get(&ino)
    }

    /// Deletes the overlay once all its names are gone. What data is left is of files that are still open.
    pub(super) fn discard(&self, layout: &Layout) -> io::Result<()> {
        let left = self.numbered()?.into_iter().filter_map(|ino| Some((ino, self.file(ino).ok()?)));
        let _ = self.unlinked.set(left.collect());
        discard(layout, &self.real.path())
    }

    pub(super) fn remove(&self, ino: Ino) {
        self.open.lock().remove(&ino);
        let _ = rustix::fs::unlinkat(&self.data, ino.0.to_string(), AtFlags::empty());
    }

    /// Makes these files' bytes durable, and all names with them.
    pub(super) fn flush_files(&self, files: &[Ino]) -> io::Result<()> {
        crate::platform::flush_all(&Vec::from_iter(files.iter().map(|&ino| self.path(ino))))?;
        self.flush()
    }

    /// Makes every name durable.
    pub(super) fn flush(&self) -> io::Result<()> {
        let journal = self.journal.lock().file()?;
        self.data.0.sync_all().and_then(|()| journal.sync_data()).and_then(|()| self.own.0.sync_all())
    }

    pub(super) fn trash(&self) -> PathBuf {
        self.own.path().join(TRASH)
    }

    pub(super) fn release(&self) {
        let _ = self.own.0.unlock();
    }
}

/// Deletes the overlay in a real folder, with its stubs.
pub(crate) fn discard(layout: &Layout, real: &Path) -> io::Result<()> {
    super::stubs::remove_stubs(layout, real)?;
    // The journal goes first. After a crash, it would show what is gone already as empty files.
    disk::remove(&real.join(EDITS).join("journal"))?;
    disk::remove(&real.join(EDITS))
}
