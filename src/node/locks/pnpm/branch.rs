//! Under `gitBranchLockfile`, each branch has a lock of its own.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::node::tool;

/// That of the branch which is checked out, if it has one.
pub(super) fn lock(root: &Path) -> Option<PathBuf> {
    let branch = tool::output(Command::new("git").args(["symbolic-ref", "--short", "HEAD"]).current_dir(root)).ok()?;
    let name = branch.trim().replace(|c: char| !c.is_ascii_alphanumeric() && !"_.-".contains(c), "!").to_lowercase();
    Some(root.join(format!("pnpm-lock.{name}.yaml"))).filter(|path| path.is_file())
}

/// The same for a folder that has no `pnpm-lock.yaml`. Git is asked only if it has any such lock.
pub(super) fn sole_lock(folder: &Path) -> Option<PathBuf> {
    let mut entries =
        std::fs::read_dir(folder).ok().filter(|_| folder.join(crate::node::MANIFEST).is_file())?.flatten();
    let has_any = entries.any(|entry| entry.file_name().as_encoded_bytes().starts_with(b"pnpm-lock."));
    if has_any { lock(folder) } else { None }
}
