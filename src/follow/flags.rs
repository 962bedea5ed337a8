//! Finds the options to follow a project with, which are those of the user's last install.
//!
//! A project's state has them. A new worktree has none, and `git clean -x` deletes it, so a copy is kept in git's folder.

use std::path::PathBuf;

use super::repository::Worktree;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::install::{Options, State};

const FOLDER: &str = "mochi-follow";

/// `folder` is the project's, from the top of the worktree.
fn copy_path(worktree: &Worktree, folder: &str) -> PathBuf {
    worktree.common_dir.join(FOLDER).join(Blake3::of(folder.as_bytes()).to_string())
}

/// The options of the project's own last install; or else of the first other worktree that has one; or else the copy.
pub(super) fn find(worktree: &Worktree, folder: &str) -> Option<Options> {
    let installed_in = |worktree: &Worktree| Some(State::load(&ProjectDir(worktree.top.join(folder)))?.options);
    let Some(options) = installed_in(worktree).or_else(|| worktree.all().ok()?.iter().find_map(installed_in)) else {
        return serde_json::from_slice(&disk::read(copy_path(worktree, folder)).ok()?).ok();
    };
    // Following works without the copy for as long as the state is there.
    let _ = keep(worktree, folder, &options);
    Some(options)
}

pub(super) fn keep(worktree: &Worktree, folder: &str, options: &Options) -> Result<()> {
    let bytes = serde_json::to_vec(options).map_err(std::io::Error::from)?;
    Ok(disk::replace(&copy_path(worktree, folder), &bytes, Audience::Private)?)
}

pub(super) fn forget(worktree: &Worktree) -> Result<()> {
    Ok(disk::remove(&worktree.common_dir.join(FOLDER))?)
}
