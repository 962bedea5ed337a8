//! Locks files, so that processes can exclude each other.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use crate::basics::disk::{at, in_folder};

/// An advisory lock, released on drop and when its process dies.
pub(crate) struct FileLock {
    file: File,
    /// Whether the lock excludes anybody. On a filesystem without `flock` it does not.
    pub(crate) is_enforced: bool,
}

impl FileLock {
    /// Takes the lock exclusively, without waiting. Returns `None` if someone else holds it.
    pub(crate) fn try_acquire(path: &Path) -> io::Result<Option<Self>> {
        Self::try_with(path, File::try_lock)
    }

    /// Takes the lock in a way that any number of processes can at once, without waiting. Returns `None` if someone
    /// holds it exclusively.
    pub(crate) fn try_share(path: &Path) -> io::Result<Option<Self>> {
        Self::try_with(path, File::try_lock_shared)
    }

    fn try_with(path: &Path, lock: fn(&File) -> Result<(), TryLockError>) -> io::Result<Option<Self>> {
        let file = Self::open(path)?;
        let is_enforced = match lock(&file) {
            Ok(()) => true,
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(_)) => false,
        };
        // GC unlinks a lock file while it holds the lock. A lock on that inode would exclude nobody, so start again.
        if super::is_unlinked(&file.metadata()?) {
            return Self::try_with(path, lock);
        }
        Ok(Some(Self { file, is_enforced }))
    }

    /// Waits for the exclusive lock. If the wait is long enough to notice, it logs that it is waiting for `holder`.
    pub(crate) fn acquire(path: &Path, holder: &str) -> io::Result<Self> {
        /// About a second's worth. After these the wait is announced, and the attempts are further apart.
        const QUICK_ATTEMPTS: u32 = 200;
        let mut attempt = 0u32;
        loop {
            attempt = attempt.saturating_add(1);
            if let Some(lock) = Self::try_acquire(path)? {
                return Ok(lock);
            }
            if attempt == QUICK_ATTEMPTS {
                tracing::info!("waiting for {holder}");
            }
            let pause_ms = if attempt < QUICK_ATTEMPTS { 5 } else { 50 };
            std::thread::sleep(std::time::Duration::from_millis(pause_ms));
        }
    }

    /// Moves the lock file's mtime, to show waiters that the holder is still making progress.
    pub(crate) fn touch(&self) {
        let _ = self.file.set_modified(std::time::SystemTime::now());
    }

    fn open(path: &Path) -> io::Result<File> {
        let open = || File::options().create(true).read(true).write(true).truncate(false).open(path);
        in_folder(path.parent().unwrap_or(path), open).map_err(|error| at(path, "open", error))
    }
}
