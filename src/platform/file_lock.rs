//! Locks between processes.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use crate::basics::disk::{at, in_folder};

/// An advisory lock, released on drop and when its process dies.
pub(crate) struct FileLock {
    file: File,
    /// False on filesystems without `flock`, where the lock excludes nobody.
    pub(crate) is_enforced: bool,
}

impl FileLock {
    /// `None` if someone else holds it.
    pub(crate) fn try_acquire(path: &Path) -> io::Result<Option<Self>> {
        Self::try_with(path, File::try_lock)
    }

    /// As `try_acquire`, but any number may hold it this way at once.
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
        // GC unlinks a lock file while it holds it. A hold on that inode would exclude nobody.
        if super::is_unlinked(&file.metadata()?) {
            return Self::try_with(path, lock);
        }
        Ok(Some(Self { file, is_enforced }))
    }

    /// Waits for the lock, and says so if the wait is long enough to notice.
    pub(crate) fn acquire(path: &Path, holder: &str) -> io::Result<Self> {
        let mut attempt = 0u32;
        loop {
            attempt = attempt.saturating_add(1);
            if let Some(lock) = Self::try_acquire(path)? {
                return Ok(lock);
            }
            if attempt == 200 {
                tracing::info!("waiting for {holder}");
            }
            std::thread::sleep(std::time::Duration::from_millis(if attempt < 200 { 5 } else { 50 }));
        }
    }

    /// Shows waiters that the holder is still getting somewhere.
    pub(crate) fn touch(&self) {
        let _ = self.file.set_modified(std::time::SystemTime::now());
    }

    fn open(path: &Path) -> io::Result<File> {
        let open = || File::options().create(true).read(true).write(true).truncate(false).open(path);
        in_folder(path.parent().unwrap_or(path), open).map_err(|error| at(path, "open", error))
    }
}
