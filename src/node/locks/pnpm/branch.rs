//! Finds the lock of the current git branch. Under `gitBranchLockfile`, each branch has a lock of its own.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::node::tool;

/// The lock of the branch that is checked out, or `None` if that branch has none.
pub(super) fn lock(root: &Path) -> Option<PathBuf> {
    let branch = tool::output(Command::new("git").args(["symbolic-ref", "--short", "HEAD"]).current_dir(root)).ok()?;
    let name = branch.trim().replace(|c: char| !c.is_ascii_alphanumeric() && !"_.-".contains(c), "!").to_lowercase();
    Some(root.join(format!("pnpm-lock.{name}.yaml"))).filter(|path| path.is_file())
}

/// Finds the current branch's lock in a project that has no `pnpm-lock.yaml`. Git is asked only if the folder has the
/// lock of some branch.
pub(super) fn fallback_lock(folder: &Path) -> Option<PathBuf> {
    let mut entries = std::fs::read_dir(folder).ok()?.flatten();
    if !folder.join(crate::node::MANIFEST).is_file() {
        return None;
    }
    let has_any = entries.any(|entry| entry.file_name().as_encoded_bytes().starts_with(b"pnpm-lock."));
    if has_any { lock(folder) } else { None }
}
