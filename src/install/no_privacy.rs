//! Stands in for `privacy` on Windows, where a user's folders are closed to others already.

use std::path::Path;

use crate::error::Result;
use crate::platform::FileLock;

pub(crate) fn check_store(_: &Path) -> Result<()> {
    Ok(())
}

pub(super) fn lock(path: &Path, _: &Path, holder: &str) -> Result<FileLock> {
    Ok(FileLock::acquire(path, holder)?)
}
