//! Keeps `mochi.lock` in step with the manifests.

use super::Workspace;
use super::lock::{LOCKFILE, Lock};
use super::resolve::{Resolver, Unlock};
use crate::error::{Code, Error, Result};

/// The workspace's lock, solved and written first if its manifests have changed.
pub(crate) fn fresh_lock<'a>(
    workspace: &Workspace,
    is_frozen: bool,
    resolver: impl FnOnce() -> Result<Resolver<'a>>,
) -> Result<Lock> {
    let old = match Lock::load(&workspace.root)? {
        Some(lock) if lock.manifest_hash == workspace.manifest_hash() => return Ok(lock),
        old => old,
    };
    if is_frozen {
        let why = if old.is_some() { "does not match the manifests" } else { "does not exist" };
        return Err(Error::new(Code::FrozenDrift, format!("{LOCKFILE} {why}, and `--frozen` forbids writing it"))
            .hint("run `mochi pkg lock`, and commit the result"));
    }
    let lock = resolver()?.resolve(old.as_ref(), Unlock::Nothing, false)?;
    lock.save(&workspace.root)?;
    lock.report_changes(old.as_ref());
    Ok(lock)
}

/// For commands that only read the lock, and so have no `--frozen` to speak of.
pub(crate) fn as_stale(error: Error) -> Error {
    match error.is(Code::FrozenDrift) {
        true => Error::new(Code::LockStale, format!("{LOCKFILE} is missing, or does not match the manifests"))
            .hint("run `mochi pkg lock`"),
        false => error,
    }
}
