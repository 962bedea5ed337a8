//! Keeps `mochi.lock` in step with the manifests, by comparing their hash with the one that the lock records.

use super::Workspace;
use super::lock::{LOCKFILE, Lock};
use super::resolve::{Resolver, Unlock};
use crate::error::{Code, Error, Result};

/// Returns the workspace's lock. If the lock is missing or the manifests have changed, it is solved and written first,
/// unless `is_frozen` makes that an error. `resolver` is called only if there is something to solve.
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

/// Rewords the error of a frozen lock for commands that only read the lock, and so have no `--frozen` flag to mention.
/// Any other error is returned as it is.
pub(crate) fn reword_frozen_error(error: Error) -> Error {
    if !error.is(Code::FrozenDrift) {
        return error;
    }
    Error::new(Code::LockStale, format!("{LOCKFILE} is missing, or does not match the manifests"))
        .hint("run `mochi pkg lock`")
}
