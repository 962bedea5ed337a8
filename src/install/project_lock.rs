//! The lock that keeps two commands from changing one project at once.

use std::path::Path;

use super::privacy;
use crate::basics::disk::IfFound;
use crate::basics::home::ProjectDir;
use crate::ecosystem::is_inside_install;
use crate::error::{Error, Result};
use crate::platform::FileLock;

const LOCK: &str = "lock";
/// A `mochi` that an install's script runs takes this one, since the install holds the other.
const INNER_LOCK: &str = "lock-inner";

/// Creates `.mochi`, and keeps other commands out of it.
pub(crate) fn lock(project: &ProjectDir) -> Result<FileLock> {
    refuse_links(project)?;
    let file = if is_inside_install(project) { INNER_LOCK } else { LOCK };
    let lock = privacy::lock(&project.private(file), project.root(), "another mochi command in this project")?;
    if fs_err::symlink_metadata(project.private(".gitignore")).if_found()?.is_none() {
        fs_err::write(project.private(".gitignore"), "*\n")?;
    }
    Ok(lock)
}

pub(super) fn is_held(project: &ProjectDir) -> bool {
    refuse_links(project).is_ok() && matches!(FileLock::try_acquire(&project.private(LOCK)), Ok(None))
}

/// Takes the lock only if that needs no waiting.
pub(super) fn try_lock(project: &ProjectDir) -> Option<FileLock> {
    refuse_links(project).ok()?;
    FileLock::try_acquire(&project.private(LOCK)).ok()?
}

/// A checkout could bring these paths as links, to have mochi write or delete elsewhere.
fn refuse_links(project: &ProjectDir) -> Result<()> {
    let is_link = |path: &Path| std::fs::read_link(path).is_ok();
    for path in [project.dot_mochi(), project.deps(), project.private(LOCK)] {
        if is_link(&path) {
            let error = Error::other(format!("{} is a symbolic link", path.display()));
            return Err(error.hint("remove it; mochi makes this itself"));
        }
    }
    Ok(())
}
