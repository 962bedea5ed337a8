//! The `post-index-change` hook, which starts mochi when a lock is pending.
//!
//! Git runs this hook after every command that writes the index, which all that change the worktree do. Hook managers
//! leave its name free. A hook of that name that is someone else's is never changed.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::pending;
use super::repository::{Worktree, find_mochi, pattern_for};
use crate::basics::disk;
use crate::error::{Error, Result};
use crate::plan::path::relative;
use crate::platform;

const NAME: &str = "post-index-change";
const HEADER: &str = "#!/bin/sh\n# Written by `mochi follow`, and removed by `mochi follow --off`.\n";
/// A hook that has these words starts mochi, whoever wrote it.
const CALL: &str = "git-hook index-changed";
const EXCLUDE: &str = "exclude";

/// The hook's one command. Git's variables are unset, since a daemon would keep them for good.
fn command() -> Result<String> {
    Ok(format!(
        "test ! -e \"${{GIT_DIR:-.git}}/{}\" || (unset $(git rev-parse --local-env-vars); {}; \"$mochi\" {CALL} \"$1\") || true",
        pending::FILE,
        find_mochi()?
    ))
}

/// Puts the hook where git looks for this worktree's hooks, unless it is there.
pub(super) fn plant(worktree: &Worktree) -> Result<()> {
    let path = worktree.hooks.join(NAME);
    let script = format!("{HEADER}{}\n", command()?);
    match disk::read(&path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned()) {
        Ok(old) if old == script => return Ok(()),
        // Mochi has moved since it wrote this one.
        Ok(old) if is_ours(&old) => disk::remove(&path)?,
        Ok(old) if old.contains(CALL) => return Ok(()),
        Ok(_) => {
            let error = Error::other(format!("following needs the hook {}, which is taken", path.display()));
            return Err(error.hint(format!("add this line to it, and then run `mochi follow` again: {}", command()?)));
        }
        Err(_) => {}
    }
    let is_in_worktree = path.starts_with(&worktree.top) && !path.starts_with(&worktree.common_dir);
    if is_in_worktree {
        worktree.add_info_lines(EXCLUDE, &[pattern_for(&relative(&worktree.top, &path))])?;
    }
    match disk::in_folder(&worktree.hooks, || platform::create_file(&path, true)?.write_all(script.as_bytes())) {
        // The filter of another lock, or of another worktree, has just done the same.
        Err(error) if error.kind() == ErrorKind::AlreadyExists && worktree.hooks.is_dir() => Ok(()),
        outcome => outcome.map_err(|error| {
            Error::other(format!("the hook {} cannot be written: {error}", path.display()))
                .hint("have git's `core.hooksPath` name a folder that you may write to")
        }),
    }
}

/// Whether a hook has just what mochi writes, so that nobody's work goes with it.
fn is_ours(script: &str) -> bool {
    script.strip_prefix(HEADER).is_some_and(|rest| rest.lines().count() == 1 && rest.contains(CALL))
}

/// Removes our hook from where git looks for hooks, and from where it looked before `core.hooksPath` was set.
pub(super) fn remove(worktree: &Worktree) -> Result<()> {
    for folder in [&worktree.hooks, &worktree.common_dir.join("hooks")] {
        remove_from(folder)?;
    }
    worktree.remove_info_lines(EXCLUDE)
}

fn remove_from(folder: &Path) -> Result<()> {
    let path = folder.join(NAME);
    if disk::read(&path).is_ok_and(|bytes| is_ours(&String::from_utf8_lossy(&bytes))) {
        disk::remove(&path)?;
    }
    Ok(())
}
