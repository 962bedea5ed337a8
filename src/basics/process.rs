//! What Linux's `/proc` says of a process, such as the one behind a filesystem request.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// A process, or any of its threads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    pub(crate) fn of_thread(thread: u32) -> Self {
        Self(Self(thread).status("Tgid").unwrap_or(thread))
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self)
    }

    /// Those that hold a lock on a file with this inode number.
    pub(crate) fn locking(inode: u64) -> Vec<Self> {
        let table = std::fs::read_to_string("/proc/locks").unwrap_or_default();
        let holder = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
            [_, "FLOCK", _, _, pid, file, ..] if file.ends_with(&format!(":{inode}")) => pid.parse().ok(),
            _ => None,
        };
        table.lines().filter_map(holder).map(Self).collect()
    }

    pub(crate) fn user(self) -> Option<u32> {
        self.status("Uid")
    }

    pub(crate) fn parent(self) -> Option<Self> {
        self.status("PPid").map(Self)
    }

    /// The first number in a line of `status`.
    fn status(self, field: &str) -> Option<u32> {
        let status = std::fs::read_to_string(self.file("status")).ok()?;
        let numbers = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
        numbers.split_whitespace().next()?.parse().ok()
    }

    fn file(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    /// The name of the file that it runs, with links followed.
    pub(crate) fn program_name(self) -> Option<String> {
        let path = std::fs::read_link(self.file("exe")).ok()?;
        Some(path.file_name()?.to_str()?.trim_end_matches(" (deleted)").into())
    }

    /// Empty if they cannot be read. They are in its memory, so this can wait on a fault in our mount.
    pub(crate) fn arguments(self) -> Vec<OsString> {
        let line = std::fs::read(self.file("cmdline")).unwrap_or_default();
        let words = line.split_inclusive(|&byte| byte == 0).map(|word| word.strip_suffix(&[0]).unwrap_or(word));
        words.map(os_string).collect()
    }

    /// Whether it was started with one of these variables. This can wait as `arguments` can.
    pub(crate) fn has_any_variable(self, names: &[&str]) -> Option<bool> {
        let environment = std::fs::read(self.file("environ")).ok()?;
        let mut found = environment.split(|&byte| byte == 0).filter_map(|it| it.split(|&byte| byte == b'=').next());
        Some(found.any(|name| names.iter().any(|wanted| wanted.as_bytes() == name)))
    }

    /// As it was when the process started. This can wait as `arguments` can.
    pub(crate) fn variable(self, name: &str) -> Option<OsString> {
        let environment = std::fs::read(self.file("environ")).ok()?;
        let value = |entry: &[u8]| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=").map(os_string);
        environment.split(|&byte| byte == 0).find_map(value)
    }

    pub(crate) fn working_folder(self) -> Option<PathBuf> {
        std::fs::read_link(self.file("cwd")).ok()
    }

    /// Our way to what a path means to the process.
    pub(crate) fn resolve(self, path: &Path) -> PathBuf {
        match path.strip_prefix("/") {
            Ok(below) => self.file("root").join(below),
            Err(_) => self.file("cwd").join(path),
        }
    }

    /// False if its standard input is known to be no terminal.
    pub(crate) fn may_read_a_terminal(self) -> bool {
        std::fs::read_link(self.file("fd/0")).map_or(true, |it| it.starts_with("/dev") && it != Path::new("/dev/null"))
    }

    /// A number in `stat`, by its position there, which counts from 1.
    fn statistic(self, field: usize) -> Option<u64> {
        let stat = std::fs::read_to_string(self.file("stat")).ok()?;
        // The second field is the name in brackets, which may have spaces.
        stat.rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
    }

    /// In clock ticks since the machine started.
    pub(crate) fn started_at(self) -> Option<u64> {
        self.statistic(22)
    }

    /// As `ps` shows it.
    pub(crate) fn name(self) -> Option<String> {
        Some(std::fs::read_to_string(self.file("comm")).ok()?.trim_end().into())
    }

    /// Its `cmdline` is not read: that can wait on a fault in our mount.
    pub(crate) fn describe(self) -> String {
        match self.name() {
            Some(name) => format!("`{name}` (pid {})", self.0),
            None => format!("pid {}", self.0),
        }
    }
}

#[cfg(unix)]
fn os_string(bytes: &[u8]) -> OsString {
    std::os::unix::ffi::OsStringExt::from_vec(bytes.to_vec())
}

/// Windows has no `/proc`, so this only lets the callers compile there.
#[cfg(not(unix))]
fn os_string(bytes: &[u8]) -> OsString {
    String::from_utf8_lossy(bytes).into_owned().into()
}
