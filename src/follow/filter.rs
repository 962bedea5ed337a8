//! The smudge filter by which git tells mochi that it is writing a lock.
//!
//! It is defined in the repository's own configuration and given to the locks in `info/attributes`. All worktrees share
//! those two, and no branch can change them.

use std::path::Path;

use super::repository::{Worktree, find_mochi, git, pattern_for};
use crate::error::{Error, Result};

const NAME: &str = "mochi-follow";
const ATTRIBUTES: &str = "attributes";

/// The filter that each of these paths has, if it has one. The paths are from `folder`.
fn filters_of(folder: &Path, paths: &[&str]) -> Result<Vec<Option<String>>> {
    let answer = git(folder, &[&["check-attr", "-z", "filter", "--"], paths].concat())?;
    // Each path gets three fields: itself, the attribute, and the value.
    let values = answer.split_terminator('\0').skip(2).step_by(3);
    Ok(values.map(|value| (!matches!(value, "unspecified" | "unset")).then(|| value.into())).collect())
}

/// Returns the locks that have no other filter. A file can have only one, and another's, such as that of Git LFS, must
/// stay. If a lock that exists has one, the project cannot be followed.
pub(super) fn leave_others_alone(worktree: &Worktree, locks: Vec<String>) -> Result<Vec<String>> {
    let filters = filters_of(&worktree.top, &Vec::from_iter(locks.iter().map(String::as_str)))?;
    let mut free = Vec::new();
    for (lock, filter) in locks.into_iter().zip(filters) {
        match filter.filter(|filter| filter != NAME) {
            None => free.push(lock),
            Some(other) if worktree.top.join(&lock).exists() => {
                let cause = format!("{lock} goes through git's filter `{other}`, and following needs one of its own");
                return Err(Error::other(cause).hint("take the lock out of that filter in .gitattributes"));
            }
            Some(_) => {}
        }
    }
    Ok(free)
}

pub(super) fn add(worktree: &Worktree, locks: &[String]) -> Result<()> {
    // Git replaces `%f` with the quoted path. Whatever becomes of mochi, `cat` gives git the lock as it is.
    let command = format!(
        "{}; if command -v \"$mochi\" >/dev/null; then \"$mochi\" git-hook wrote -- %f; else \
         echo 'mochi: the program is gone, so the dependencies are stale; install it, and run `mochi follow`'; fi </dev/null >&2; cat",
        find_mochi()?.replace('%', "%%")
    );
    git(&worktree.top, &["config", "--local", &format!("filter.{NAME}.smudge"), &command])?;
    let lines = locks.iter().map(|lock| format!("{} filter={NAME}", pattern_for(lock)));
    worktree.add_info_lines(ATTRIBUTES, &Vec::from_iter(lines))
}

/// Returns whether there was a filter.
pub(super) fn remove(worktree: &Worktree) -> Result<bool> {
    worktree.remove_info_lines(ATTRIBUTES)?;
    let exists = git(&worktree.top, &["config", "--local", &format!("filter.{NAME}.smudge")]).is_ok();
    if exists {
        git(&worktree.top, &["config", "--local", "--remove-section", &format!("filter.{NAME}")])?;
    }
    Ok(exists)
}

/// Whether a file of one of these names in `folder` has the filter.
pub(super) fn covers(folder: &Path, names: &[&str]) -> bool {
    filters_of(folder, names).is_ok_and(|filters| filters.contains(&Some(NAME.into())))
}
