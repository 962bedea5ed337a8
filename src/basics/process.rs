//! The process behind a filesystem request, which names only a thread.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    pub(crate) fn of_thread(thread: u32) -> Self {
        let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
        Self(status.lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok()).unwrap_or(thread))
    }

    pub(crate) fn is_named(self, name: &str) -> bool {
        std::fs::read_to_string(format!("/proc/{}/comm", self.0)).is_ok_and(|comm| comm.trim_end() == name)
    }

    pub(crate) fn is_git_deleting(self) -> bool {
        let words = || std::fs::read(format!("/proc/{}/cmdline", self.0)).unwrap_or_default();
        self.is_named("git") && is_deleting_command(words().split(|&byte| byte == 0).skip(1))
    }

    /// The core that it last ran on, or is queued for.
    pub(crate) fn core(self) -> Option<usize> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.0)).ok()?;
        // The 39th field, and the name in brackets is the second.
        stat.rsplit_once(") ")?.1.split(' ').nth(36)?.parse().ok()
    }

    /// Its `cmdline` is not read: that can wait on a fault in our mount.
    pub(crate) fn describe(self) -> String {
        match std::fs::read_to_string(format!("/proc/{}/comm", self.0)) {
            Ok(name) => format!("`{}` (pid {})", name.trim_end(), self.0),
            Err(_) => format!("pid {}", self.0),
        }
    }
}

/// Whether git's arguments are those of `clean` or of `worktree remove`.
fn is_deleting_command<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> bool {
    while let Some(word) = words.next() {
        match word {
            b"-C" | b"-c" | b"--git-dir" | b"--work-tree" | b"--namespace" | b"--config-env" => drop(words.next()),
            [b'-', ..] => {}
            b"worktree" => return words.next() == Some(b"remove"),
            command => return command == b"clean",
        }
    }
    false
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_subcommand_counts() {
        let is_deleting = |line: &str| super::is_deleting_command(line.split(' ').map(str::as_bytes));
        assert!(["clean -xfd", "-C add -c a=b --no-pager clean", "worktree remove x"].into_iter().all(is_deleting));
        assert!(!["add clean", "-C clean status", "worktree add remove", ""].into_iter().any(is_deleting));
    }
}
