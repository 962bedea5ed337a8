//! Reads what Linux's `/proc` says of a process, such as the one behind a filesystem request.
//!
//! A process's arguments and variables are in its own memory. Reading them can wait on a page fault in mochi's mount.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// The id of a process, or of any of its threads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    /// The process that a thread belongs to. If that cannot be read, the thread stands for it.
    pub(crate) fn of_thread(thread: u32) -> Self {
        Self(Self(thread).status_number("Tgid").unwrap_or(thread))
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self)
    }

    /// The processes that hold a `flock` on a file with this inode number.
    pub(crate) fn locking(inode: u64) -> Vec<Self> {
        let table = std::fs::read_to_string("/proc/locks").unwrap_or_default();
        let holder = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
            [_, "FLOCK", _, _, pid, file, ..] if file.ends_with(&format!(":{inode}")) => pid.parse().ok(),
            _ => None,
        };
        table.lines().filter_map(holder).map(Self).collect()
    }

    pub(crate) fn user(self) -> Option<u32> {
        self.status_number("Uid")
    }

    pub(crate) fn parent(self) -> Option<Self> {
        self.status_number("PPid").map(Self)
    }

    /// The first number in the line of the file `status` that has this field.
    fn status_number(self, field: &str) -> Option<u32> {
        let status = std::fs::read_to_string(self.file("status")).ok()?;
        let numbers = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
        numbers.split_whitespace().next()?.parse().ok()
    }

    fn file(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    /// The name of the file that the process runs, with links followed.
    pub(crate) fn program_name(self) -> Option<String> {
        let path = std::fs::read_link(self.file("exe")).ok()?;
        Some(path.file_name()?.to_str()?.trim_end_matches(" (deleted)").into())
    }

    /// The process's command line, which is empty if it cannot be read. This can wait on a fault in our mount.
    pub(crate) fn arguments(self) -> Vec<OsString> {
        let line = std::fs::read(self.file("cmdline")).unwrap_or_default();
        let words = line.split_inclusive(|&byte| byte == 0).map(|word| word.strip_suffix(&[0]).unwrap_or(word));
        words.map(os_string).collect()
    }

    /// Whether the process was started with one of these variables, or `None` if its environment cannot be read. This
    /// can wait on a fault in our mount.
    pub(crate) fn has_any_variable(self, names: &[&str]) -> Option<bool> {
        let environment = std::fs::read(self.file("environ")).ok()?;
        let entries = environment.split(|&byte| byte == 0);
        let mut found = entries.filter_map(|entry| entry.split(|&byte| byte == b'=').next());
        Some(found.any(|name| names.iter().any(|wanted| wanted.as_bytes() == name)))
    }

    /// The value that a variable had when the process started. This can wait on a fault in our mount.
    pub(crate) fn variable(self, name: &str) -> Option<OsString> {
        let environment = std::fs::read(self.file("environ")).ok()?;
        let value = |entry: &[u8]| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=").map(os_string);
        environment.split(|&byte| byte == 0).find_map(value)
    }

    pub(crate) fn working_folder(self) -> Option<PathBuf> {
        std::fs::read_link(self.file("cwd")).ok()
    }

    /// Turns a path as the process means it into one, by way of `/proc`, that leads us to the same file.
    pub(crate) fn resolve(self, path: &Path) -> PathBuf {
        match path.strip_prefix("/") {
            Ok(below) => self.file("root").join(below),
            Err(_) => self.file("cwd").join(path),
        }
    }

    /// Whether the process's standard input may be a terminal. That is assumed unless it is known not to be.
    pub(crate) fn may_read_a_terminal(self) -> bool {
        let Ok(input) = std::fs::read_link(self.file("fd/0")) else { return true };
        input.starts_with("/dev") && input != Path::new("/dev/null")
    }

    /// A number in the file `stat`, by its position there, which counts from 1.
    fn stat_number(self, field: usize) -> Option<u64> {
        let stat = std::fs::read_to_string(self.file("stat")).ok()?;
        // The second field is the name in brackets, which may have spaces.
        let (_, from_third_field) = stat.rsplit_once(") ")?;
        from_third_field.split(' ').nth(field - 3)?.parse().ok()
    }

    /// When the process started, in clock ticks since the machine did.
    pub(crate) fn started_at(self) -> Option<u64> {
        self.stat_number(22)
    }

    /// The process's name, as `ps` shows it.
    pub(crate) fn name(self) -> Option<String> {
        Some(std::fs::read_to_string(self.file("comm")).ok()?.trim_end().into())
    }

    /// Names the process for a message. This does not read its command line, which can wait on a fault in our mount.
    pub(crate) fn describe(self) -> String {
        // Some runtimes rename their first thread, and the process goes by that thread's name.
        match self.name().filter(|name| !name.ends_with("MainThread")).or_else(|| self.program_name()) {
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
