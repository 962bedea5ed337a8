//! Asks git about a repository, and adds lines to the files in its `info` folder.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::basics::disk::{self, Audience, IfFound};
use crate::error::{Error, Result};
use crate::platform;

/// This line stands before each one that mochi adds to a file of git's, so that it can take just those away.
const MARK: &str = "# Added by `mochi follow`.";

/// One worktree of a repository. All its paths are absolute.
pub(super) struct Worktree {
    pub(super) top: PathBuf,
    /// Where git keeps what belongs to this worktree alone.
    pub(super) git_dir: PathBuf,
    /// Where git keeps what all worktrees share.
    pub(super) common_dir: PathBuf,
    /// Where git looks for this worktree's hooks.
    pub(super) hooks: PathBuf,
}

/// Runs git in `folder`, and returns what it printed.
pub(super) fn git(folder: &Path, words: &[&str]) -> Result<String> {
    let output = Command::new("git").args(words).current_dir(folder).stdin(Stdio::null()).output();
    let output = output.map_err(|error| Error::other(format!("git could not be run: {error}")).hint("install git"))?;
    if !output.status.success() {
        let error = Error::other(format!("`git {}` failed in {}", words[0], folder.display()));
        return Err(error.last_lines(&String::from_utf8_lossy(&output.stderr)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

impl Worktree {
    /// Finds the worktree that a folder is in.
    pub(super) fn around(folder: &Path) -> Result<Self> {
        let question = ["rev-parse", "--show-toplevel", "--git-dir", "--git-common-dir", "--git-path", "hooks"];
        let answer =
            git(folder, &question).map_err(|error| error.hint("run this in a worktree of a git repository"))?;
        let paths = Vec::from_iter(answer.lines().map(|line| folder.join(line)));
        let [top, git_dir, common_dir, hooks] = paths.try_into().map_err(|_| {
            Error::other("a path of this repository has a line break in it").hint("move it to one that has none")
        })?;
        let top = platform::canonicalize(&top)?;
        if top != folder {
            // Git's answers are relative to where it was asked, and the paths are easier to show without `..`.
            return Self::around(&top);
        }
        Ok(Self { top, git_dir, common_dir, hooks })
    }

    /// The repository's worktrees that still exist, the main one first.
    pub(super) fn all(&self) -> Result<Vec<Self>> {
        let list = git(&self.top, &["worktree", "list", "--porcelain"])?;
        let tops = list.lines().filter_map(|line| line.strip_prefix("worktree "));
        Ok(tops.filter_map(|top| Self::around(top.as_ref()).ok()).collect())
    }

    /// The tracked files that have one of these names, in any folder.
    pub(super) fn tracked_files_named(&self, names: &[&str]) -> Result<BTreeSet<String>> {
        let patterns = Vec::from_iter(names.iter().map(|name| format!(":(glob)**/{name}")));
        let words = Vec::from_iter(["ls-files", "-z", "--"].into_iter().chain(patterns.iter().map(String::as_str)));
        Ok(git(&self.top, &words)?.split_terminator('\0').map(String::from).collect())
    }

    pub(super) fn unmerged_files(&self) -> Result<BTreeSet<String>> {
        let entries = git(&self.top, &["ls-files", "-z", "--unmerged"])?;
        Ok(entries.split('\0').filter_map(|entry| Some(entry.split_once('\t')?.1.into())).collect())
    }

    /// Adds the lines that `info/NAME` does not have yet.
    pub(super) fn add_info_lines(&self, name: &str, lines: &[String]) -> Result<()> {
        self.change_info(name, |old| {
            let mut new = old.to_vec();
            for line in lines.iter().filter(|line| !lines_of(old).any(|known| says(known, line))) {
                if new.last().is_some_and(|&last| last != b'\n') {
                    new.push(b'\n');
                }
                new.extend(format!("{MARK}\n{line}\n").bytes());
            }
            new
        })
    }

    /// Takes away all that `add_info_lines` has added to `info/NAME`.
    pub(super) fn remove_info_lines(&self, name: &str) -> Result<()> {
        self.change_info(name, |old| {
            let mut new = Vec::new();
            let mut lines = lines_of(old);
            while let Some(line) = lines.next() {
                if says(line, MARK) {
                    lines.next();
                } else {
                    new.extend(line);
                }
            }
            new
        })
    }

    /// Git takes these files as bytes, so the user's own lines stay as they are, in whatever encoding.
    fn change_info(&self, name: &str, change: impl FnOnce(&[u8]) -> Vec<u8>) -> Result<()> {
        let path = self.common_dir.join("info").join(name);
        let old = disk::read(&path).if_found()?.unwrap_or_default();
        let new = change(&old);
        if new == old {
            return Ok(());
        }
        if new.is_empty() {
            return Ok(disk::remove(&path)?);
        }
        // The file may be a link into the user's own configuration, which is to stay one.
        let path = platform::canonicalize(&path).unwrap_or(path);
        Ok(disk::replace(&path, &new, Audience::Shared)?)
    }
}

fn lines_of(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|&byte| byte == b'\n')
}

/// Whether a line is this text, however an editor has ended it or begun the file.
fn says(line: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(line).trim_start_matches('\u{feff}').trim_end() == text
}

/// The pattern that matches one path from the top and no other, in the syntax of `.gitignore`.
pub(super) fn pattern_for(path: &str) -> String {
    let mut pattern = String::from("/");
    for c in path.chars() {
        match c {
            // A space would end the pattern in a file of attributes.
            ' ' => pattern += "[[:space:]]",
            '*' | '?' | '[' | '\\' => pattern.extend(['\\', c]),
            c if c.is_control() => pattern.push('?'),
            c => pattern.push(c),
        }
    }
    pattern
}

/// A line for `sh` that sets `$mochi` to this program, or to the one on `PATH` once this has moved.
pub(super) fn find_mochi() -> Result<String> {
    let program = std::env::current_exe()?.display().to_string().replace('\'', r"'\''");
    Ok(format!("mochi='{program}'; test -x \"$mochi\" || mochi=mochi"))
}
