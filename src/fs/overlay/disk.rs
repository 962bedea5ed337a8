//! Stores an overlay on disk. Its folder is in the real folder underneath the mount, so that deleting the real folder
//! deletes the edits too.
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

/// How many data files are kept open. The kernel reports no open or close, so these are simply the latest to be used.
const MOST_OPEN: usize = 16;
const TEMP_PREFIX: &str = ".tmp";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// An overlay's files, reached by descriptors since the mount covers their paths.
pub(super) struct Disk {
    /// The real folder.
    pub(super) real: Folder,
    /// The overlay's folder. It is locked for as long as this process may write the journal.
    edits: Folder,
    data: Folder,
    pub(super) journal: Mutex<Journal>,
    open_files: Mutex<HashMap<Ino, Arc<File>>>,
    /// The files that were still in use when the overlay was deleted.
    unlinked: OnceLock<HashMap<Ino, Arc<File>>>,
}

/// Whether processes may have files open in an overlay that is being loaded.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OpenFiles {
    /// The overlay is not mounted.
    Impossible,
    /// The overlay is mounted, so a file that has no name may be open, and has to stay.
    Possible,
}

/// Whether another process holds the folder's lock. If none does, this process takes it. A daemon that was just killed
/// takes a moment to let go, so it tries for five seconds.
fn stays_locked_by_another(folder: &Folder) -> bool {
    for _ in 0..500 {
        if !matches!(folder.0.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return false;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    true
}

fn create_folder(path: &Path) -> io::Result<Folder> {
    crate::platform::create_private_dir(path)?;
    Folder::open(path)
}

impl Disk {
    /// Locks and loads the overlay in the real folder at `path`, or makes an empty one there.
    pub(super) fn open(path: &Path, fetcher: Arc<Fetcher>) -> Result<(Self, Tree)> {
        let real = Folder::open(path)?;
        let edits = create_folder(&path.join(EDITS))?;
        if stays_locked_by_another(&edits) {
            return Err(Error::new(Code::DaemonUnreachable, format!("another daemon serves {}", path.display()))
                .hint("run `mochi unmount` where it was started, which may be another container"));
        }
        create_folder(&path.join(EDITS).join("data"))?;
        Self::load(real, edits, fetcher, OpenFiles::Impossible).map_err(|error| {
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

    /// Replays the journal in a folder that is locked already, and removes the data of the files that it shows deleted.
    pub(super) fn load(
        real: Folder,
        edits: Folder,
        fetcher: Arc<Fetcher>,
        open_files: OpenFiles,
    ) -> io::Result<(Self, Tree)> {
        let data = Folder::open(&edits.path().join("data"))?;
        let has_bytes = |ino: Ino| data.path().join(ino.0.to_string()).exists();
        let may_be_open = |ino, node: &Node| !node.is_folder() && (node.kind != Kind::File || has_bytes(ino));
        let is_mounted = open_files == OpenFiles::Possible;
        let Replayed { journal, tree, deleted } =
            Journal::open(edits.path().join("journal"), fetcher, is_mounted.then_some(&may_be_open))?;
        let journal = Mutex::new(journal);
        let disk = Self { real, edits, data, journal, open_files: Mutex::default(), unlinked: OnceLock::new() };
        // Few deleted files still have data: only those that were open when their daemon ended.
        for ino in disk.inodes_with_data()?.into_iter().filter(|ino| deleted.contains(ino)) {
            disk.remove(ino);
        }
        Ok((disk, tree))
    }

    /// Lists the inodes that have a data file. Copies that were never finished are removed on the way.
    fn inodes_with_data(&self) -> io::Result<Vec<Ino>> {
        let mut all = Vec::new();
        for entry in std::fs::read_dir(self.data.path())?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(TEMP_PREFIX) {
                let _ = std::fs::remove_file(entry.path());
            }
            if let Ok(ino) = name.parse().map(Ino)
                && ino.is_possible()
            {
                all.push(ino);
            }
        }
        Ok(all)
    }

    /// Lists the data files that belong to no file of the tree. An empty one has nothing to lose, and is removed
    /// instead.
    pub(super) fn strays(&self, tree: &Tree) -> io::Result<Vec<Ino>> {
        let mut strays = Vec::new();
        for ino in self.inodes_with_data()? {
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
        [self.real.as_fd(), self.edits.as_fd()]
    }

    /// The path of an inode's data file.
    pub(super) fn path(&self, ino: Ino) -> PathBuf {
        self.data.path().join(ino.0.to_string())
    }

    /// Makes a temporary file beside the data files. If it is left behind, the next `open` clears it away.
    pub(super) fn temp(&self) -> io::Result<tempfile::NamedTempFile> {
        // The errors of `tempfile` have no errno, and the writing process must get one.
        let errno = |error: io::Error| match error.kind() {
            io::ErrorKind::StorageFull => Errno::NOSPC.into(),
            io::ErrorKind::QuotaExceeded => Errno::DQUOT.into(),
            _ => error,
        };
        tempfile::NamedTempFile::with_prefix_in(TEMP_PREFIX, self.data.path()).map_err(errno)
    }

    /// Opens an inode's data file. It creates the file if that is missing, as it may be after a power cut.
    pub(super) fn file(&self, ino: Ino) -> io::Result<Arc<File>> {
        if let Some(file) = self.unlinked_file(ino).or(self.open_files.lock().get(&ino)) {
            return Ok(file.clone());
        }
        let name = ino.0.to_string();
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = || rustix::fs::openat(&self.data, &name, flags, PRIVATE);
        let opened = match open() {
            // A file that was imported still has the mode that it came with.
            Err(Errno::ACCESS) => {
                rustix::fs::chmodat(&self.data, &name, PRIVATE, AtFlags::empty())?;
                open()?
            }
            outcome => outcome?,
        };
        let file = Arc::new(File::from(opened));
        let mut open_files = self.open_files.lock();
        if open_files.len() >= MOST_OPEN {
            open_files.clear();
        }
        open_files.insert(ino, file.clone());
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

    /// Deletes an overlay whose names are all gone. Any data that is left belongs to files that are still open, so
    /// those are held by their descriptors.
    pub(super) fn discard(&self, layout: &Layout) -> io::Result<()> {
        let left = self.inodes_with_data()?.into_iter().filter_map(|ino| Some((ino, self.file(ino).ok()?)));
        let _ = self.unlinked.set(left.collect());
        discard(layout, &self.real.path())
    }

    /// Deletes an inode's data file, if it has one.
    pub(super) fn remove(&self, ino: Ino) {
        self.open_files.lock().remove(&ino);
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
        self.data.0.sync_all()?;
        journal.sync_data()?;
        self.edits.0.sync_all()
    }

    pub(super) fn trash(&self) -> PathBuf {
        self.edits.path().join(TRASH)
    }

    /// Unlocks the overlay's folder.
    pub(super) fn release(&self) {
        let _ = self.edits.0.unlock();
    }
}

/// Deletes the overlay in a real folder, with its stubs.
pub(crate) fn discard(layout: &Layout, real: &Path) -> io::Result<()> {
    super::stubs::remove_stubs(layout, real)?;
    // The journal goes first. If a crash left it behind, it would show the files whose data is gone as empty.
    disk::remove(&real.join(EDITS).join("journal"))?;
    disk::remove(&real.join(EDITS))
}
