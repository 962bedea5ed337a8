//! The list of the locks that git has written in a worktree, and that mochi has yet to follow.
//!
//! It is a file in the worktree's git folder, with a NUL after each path. The hook only tests whether it exists.

use std::collections::BTreeSet;
use std::io::Write;

use super::repository::Worktree;
use crate::basics::disk;
use crate::error::Result;

pub(super) const FILE: &str = "mochi-pending";

pub(super) fn add(worktree: &Worktree, lock: &str) -> Result<()> {
    let mut file = fs_err::OpenOptions::new().create(true).append(true).open(worktree.git_dir.join(FILE))?;
    Ok(file.write_all(format!("{lock}\0").as_bytes())?)
}

pub(super) fn list(worktree: &Worktree) -> BTreeSet<String> {
    let bytes = disk::read(worktree.git_dir.join(FILE)).unwrap_or_default();
    String::from_utf8_lossy(&bytes).split_terminator('\0').map(String::from).collect()
}

pub(super) fn clear(worktree: &Worktree) -> Result<()> {
    Ok(disk::remove(&worktree.git_dir.join(FILE))?)
}
