//! Tells whether a run of git is certain to remove all of a mount, but for nested repositories.

use std::ffi::OsString;
use std::path::{Component, Path};
use std::process::Stdio;

use super::Command;
use crate::basics::home::ProjectDir;
use crate::basics::process::Process;

/// If the caller has one of these variables, a git that the daemon starts would not be looking at the caller's
/// repository.
const REDIRECTIONS: [&str; 4] = ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_DISCOVERY_ACROSS_FILESYSTEM"];

/// The git commands that may remove a whole mount.
#[derive(Debug, PartialEq)]
enum Subcommand {
    WorktreeRemove,
    /// `git clean -d`, with `-x`, or else with `-X`, which takes only what is ignored.
    Clean {
        is_dry_run: bool,
        takes_only_ignored: bool,
    },
}

/// Parses git's arguments. Returns `None` for any other subcommand, and for one that might select only part of a mount
/// of this name.
fn parse(arguments: &[OsString], mount_name: &str) -> Option<Subcommand> {
    let words: Vec<&str> = arguments.iter().skip(1).map(|word| word.to_str()).collect::<Option<_>>()?;
    let mut words = words.into_iter();
    loop {
        match words.next()? {
            "-C" | "-c" => {
                // Skip the option's value.
                words.next();
            }
            "--no-pager" | "-P" | "--no-optional-locks" | "--literal-pathspecs" => {}
            "worktree" if words.next() == Some("remove") => return Some(Subcommand::WorktreeRemove),
            "clean" => return parse_clean(words, mount_name),
            _ => return None,
        }
    }
}

/// Parses the words after `git clean`.
fn parse_clean<'a>(mut words: impl Iterator<Item = &'a str>, mount_name: &str) -> Option<Subcommand> {
    let mut flags = String::new();
    let mut pathspecs = Vec::new();
    let mut patterns = Vec::new();
    while let Some(word) = words.next() {
        match word {
            "--" => pathspecs.extend(&mut words),
            "--force" | "--quiet" => {}
            "--dry-run" => flags.push('n'),
            "--exclude" => patterns.push(words.next()?),
            _ if word.starts_with("--") => patterns.push(word.strip_prefix("--exclude=")?),
            _ if word.starts_with('-') => match word[1..].split_once('e') {
                Some((letters, pattern)) => {
                    flags += letters;
                    patterns.push(if pattern.is_empty() { words.next()? } else { pattern });
                }
                None => flags += &word[1..],
            },
            _ => pathspecs.push(word),
        }
    }
    // A pattern with no `/` before its end matches at any depth.
    let is_anchored = |pattern: &str| pattern.trim_end_matches('/').contains('/');
    let stays_outside = |text: &str| {
        let is_literal = !text.contains(['*', '?', '[', '\\', ':', '!']);
        let mut folders = Path::new(text).parent().into_iter().flat_map(Path::components);
        is_literal && folders.all(|folder| folder != Component::Normal(mount_name.as_ref()))
    };
    let is_understood = flags.chars().all(|flag| "dfnqxX".contains(flag));
    let enters_folders = flags.contains('d') || !pathspecs.is_empty();
    // With neither `-x` nor `-X`, each `.gitignore` has patterns that spare files inside the mount.
    let takes_ignored = flags.contains(['x', 'X']);
    let selects_inside = !pathspecs.iter().all(|path| stays_outside(path))
        || !patterns.iter().all(|pattern| is_anchored(pattern) && stays_outside(pattern));
    if !is_understood || !enters_folders || !takes_ignored || selects_inside {
        return None;
    }
    Some(Subcommand::Clean { is_dry_run: flags.contains('n'), takes_only_ignored: flags.contains('X') })
}

/// Runs a git of the daemon's own on `path` in the work tree `top`, and returns what it prints if it succeeds. The
/// caller's program and variables are not used, and no hook runs, since the caller may be in a sandbox that the daemon
/// is not in.
fn ask_git(top: &Path, question: &[&str], path: &Path) -> Option<Vec<u8>> {
    let mut git = std::process::Command::new("git");
    git.env_clear().envs(["PATH", "HOME"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
    git.env("GIT_NO_LAZY_FETCH", "1").current_dir(top).stdin(Stdio::null());
    // The caller may have other global patterns than the daemon. A repository's own patterns outrank them all.
    git.args(["-c", "core.fsmonitor=false", "-c", "core.excludesFile=/dev/null"]);
    let output = git.args(question).arg("--").arg(Path::new(".").join(path)).output().ok()?;
    output.status.success().then_some(output.stdout)
}

/// Returns the command of a git that removes all of the mount at this path, and `None` for any other.
pub(super) fn classify(process: Process, arguments: &[OsString], mount: &Path) -> Option<Command> {
    let (is_dry_run, takes_only_ignored) = match parse(arguments, mount.file_name()?.to_str()?)? {
        Subcommand::WorktreeRemove => return Some(Command::GitClean { is_dry_run: false }),
        Subcommand::Clean { is_dry_run, takes_only_ignored } => (is_dry_run, takes_only_ignored),
    };
    if process.has_any_variable(&REDIRECTIONS)? {
        return None;
    }
    // git has moved to the top of its work tree by now.
    let top = process.working_folder()?;
    let path = mount.strip_prefix(&top).ok().filter(|path| !path.as_os_str().is_empty())?;
    let has_tracked_files = !ask_git(&top, &["--literal-pathspecs", "ls-files"], path)?.is_empty();
    // `.mochi` ignores itself, by a file that git may have deleted by now.
    let is_ignored = || path.ends_with(ProjectDir::DEPS) || ask_git(&top, &["check-ignore"], path).is_some();
    if has_tracked_files || (takes_only_ignored && !is_ignored()) {
        return None;
    }
    Some(Command::GitClean { is_dry_run })
}

#[cfg(test)]
mod tests {
    use super::super::words;
    use super::*;

    #[test]
    fn only_a_clean_that_cannot_select_inside_the_mount_is_a_deleter() {
        let is_deleter = |line: &str| parse(&words(&format!("git {line}")), "libs").is_some();
        for line in [
            "clean -xfd",
            "-C add -c a=b --no-pager clean -ffdX",
            "clean -fx -- . a/libs/",
            "clean -xfde /.env --exclude=a/b",
            "worktree remove x",
        ] {
            assert!(is_deleter(line), "{line}");
        }
        for line in [
            "add clean",
            "-C clean status",
            "worktree add remove",
            "--git-dir=x clean -xfd",
            "clean -fd",
            "clean -fx",
            "clean -xfdi",
            "clean -xfd -e .env",
            "clean -xfd -edist/",
            "clean -xfd -e /libs/a",
            "clean -xfd *.md",
            "clean -xfd libs/a",
            "clean -xfd :!a",
        ] {
            assert!(!is_deleter(line), "{line}");
        }
    }
}
