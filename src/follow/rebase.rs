//! Tells whether a rebase is about to apply another commit, so that an install now would be wasted.
//!
//! Git keeps a rebase's remaining steps in `rebase-merge/git-rebase-todo`, and those that it has begun in `done`. Each
//! commit that it applies writes the index, even one that turns out empty, and so runs the hook again.

use std::path::Path;

/// The steps that apply a commit, and then go on without waiting for anyone who might run code.
const APPLYING: [&str; 8] = ["pick", "p", "reword", "r", "fixup", "f", "squash", "s"];
/// The steps that neither change the worktree nor stop.
const PASSING: [&str; 8] = ["drop", "d", "label", "l", "update-ref", "u", "noop", "#"];

/// The caller has to rule out a conflict, at which a rebase stops too.
pub(super) fn is_going_on_by_itself(git_dir: &Path) -> bool {
    let folder = git_dir.join("rebase-merge");
    let read = |name: &str| String::from_utf8_lossy(&std::fs::read(folder.join(name)).unwrap_or_default()).into_owned();
    // A rebase that has stopped is being worked on, or aborted.
    !folder.join("stopped-sha").exists() && has_more_to_apply(&read("done"), &read("git-rebase-todo"))
}

fn has_more_to_apply(done: &str, todo: &str) -> bool {
    let mut steps_to_come = todo.lines().filter_map(|line| line.split_whitespace().next());
    let current = done.lines().filter_map(|line| line.split_whitespace().next()).next_back();
    let next = steps_to_come.find(|step| !PASSING.contains(step));
    current.is_none_or(|step| APPLYING.contains(&step)) && next.is_some_and(|step| APPLYING.contains(&step))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_commit_that_is_sure_to_follow_holds_the_install_back() {
        assert!(has_more_to_apply("", "pick 1 a\n"));
        assert!(has_more_to_apply("pick 1 a\n", "\n# a note\ndrop 2 b\nfixup 3 c\n"));
        assert!(!has_more_to_apply("", ""));
        assert!(!has_more_to_apply("pick 1 a\n", "update-ref refs/heads/b\n"));
        assert!(!has_more_to_apply("pick 1 a\n", "exec make test\npick 2 b\n"));
        assert!(!has_more_to_apply("edit 1 a\n", "pick 2 b\n"));
        assert!(!has_more_to_apply("pick 1 a\nbreak\n", "pick 2 b\n"));
    }
}
