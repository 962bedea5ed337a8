//! Each process keeps its unfinished work in a folder of its own. The folder's lock dies with the process, which is how
//! the next process knows that the leftovers can go.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::basics::disk;
use crate::platform::FileLock;

/// This process's folder, which is removed on drop.
pub(super) struct Scratch {
    folder: Temp,
    lock_path: Temp,
    _lock: Option<FileLock>,
    /// The name of the next temporary path.
    next: AtomicU64,
}

impl Scratch {
    pub(super) fn create(parent: &Path) -> io::Result<Self> {
        let folder = parent.join(format!("{}-{:016x}", std::process::id(), fastrand::u64(..)));
        // The lock is taken before the folder is made, so a folder whose lock is free is always abandoned.
        let lock_path = folder.with_extension("lock");
        let lock = FileLock::try_acquire(&lock_path)?;
        fs_err::create_dir(&folder)?;
        Ok(Self { folder: Temp(folder), lock_path: Temp(lock_path), _lock: lock, next: AtomicU64::new(0) })
    }

    /// Whether the folder and its lock are still there. They are not once someone has deleted the store.
    pub(super) fn is_intact(&self) -> bool {
        self.folder.0.is_dir() && self.lock_path.0.exists()
    }

    pub(super) fn temp(&self) -> Temp {
        Temp(self.folder.0.join(self.next.fetch_add(1, Ordering::Relaxed).to_string()))
    }
}

/// Removes what dead processes left in `parent`.
pub(super) fn sweep(parent: &Path) -> io::Result<()> {
    for entry in fs_err::read_dir(parent)? {
        let folder = entry?.path();
        let lock_path = folder.with_extension("lock");
        if folder != lock_path && FileLock::try_acquire(&lock_path)?.is_some_and(|lock| lock.is_enforced) {
            disk::remove(&folder)?;
            disk::remove(&lock_path)?;
        }
    }
    Ok(())
}

/// A path that is removed on drop, if it is still there.
#[derive(Debug)]
pub(crate) struct Temp(pub(crate) PathBuf);

impl Drop for Temp {
    fn drop(&mut self) {
        let _ = disk::remove(&self.0);
    }
}
