//! Keeps other users of the machine from holding up an install, or from supplying its code.

use std::fs::Metadata;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use crate::basics::process::Process;
use crate::error::{Code, Error, Result};
use crate::platform::FileLock;

const ROOT: u32 = 0;
const WRITABLE_BY_OTHERS: u32 = 0o022;

fn our_user() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// Trees in the store are served without being hashed again, so whoever can write there runs code as us.
pub(crate) fn check_store(store: &Path) -> Result<()> {
    let Ok(metadata) = std::fs::metadata(store) else { return Ok(()) };
    let refused = |why: String| Error::new(Code::StoreNotPrivate, format!("the store at {} {why}", store.display()));
    if ![our_user(), ROOT].contains(&metadata.uid()) {
        return Err(refused(format!("belongs to another user (uid {})", metadata.uid()))
            .hint("run mochi as that user, or point MOCHI_HOME at a folder of your own"));
    }
    if metadata.mode() & WRITABLE_BY_OTHERS != 0 {
        return Err(refused("can be written by other users".into())
            .hint("delete it, or run `chmod 700` on it if you trust what is there"));
    }
    Ok(())
}

/// Takes a project's lock. Anyone who can read a file can lock it, so it is closed to those who
/// may not write it.
pub(super) fn lock(path: &Path, project_root: &Path, holder: &str) -> Result<FileLock> {
    let lock = match FileLock::try_acquire(path)? {
        Some(lock) => lock,
        None => {
            evict_strangers(path, project_root)?;
            FileLock::acquire(path, holder)?
        }
    };
    let mode = std::fs::metadata(path).map_or(0, |file| file.mode() & 0o777);
    let readers_only = mode & 0o044 & !((mode & WRITABLE_BY_OTHERS) << 1);
    if readers_only != 0 {
        // It fails for another user's file, which is theirs to close.
        let _ = std::fs::set_permissions(path, PermissionsExt::from_mode(mode & !readers_only));
    }
    Ok(lock)
}

/// A holder who cannot write the file is no install, and is left with a file that has no name.
fn evict_strangers(path: &Path, project_root: &Path) -> Result<()> {
    let Ok(file) = std::fs::metadata(path) else { return Ok(()) };
    let known = [our_user(), ROOT, fs_err::metadata(project_root)?.uid()];
    let holders = Process::locking(file.ino());
    let stranger = |holder: &Process| holder.user().filter(|user| !known.contains(user));
    let Some(strangers) = holders.iter().map(stranger).collect::<Option<Vec<_>>>() else { return Ok(()) };
    let Some((holder, user)) = holders.first().zip(strangers.first()) else { return Ok(()) };
    if is_only_ours(&file) {
        return Ok(crate::basics::disk::remove(path)?);
    }
    Err(Error::other(format!("{} is held by {} of another user (uid {user})", path.display(), holder.describe()))
        .hint("try again when they are done, or use a checkout that they cannot write to"))
}

fn is_only_ours(file: &Metadata) -> bool {
    file.uid() == our_user() && file.mode() & WRITABLE_BY_OTHERS == 0
}
