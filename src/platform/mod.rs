//! What differs between operating systems.
//!
//! `unix` and `windows` offer the same functions, and this module exports those of the system that it is built for. The
//! other files each have one job on every system:
//!
//! | file | its job |
//! |---|---|
//! | `dir` | creates many files below one folder |
//! | `durable` | flushes files, so that they outlast a power cut |
//! | `file_lock` | locks between processes |
//! | `heap` | tunes the allocator |
//! | `name_service` | keeps a static program from loading the system's modules for names |
//! | `shims` | writes the scripts that stand in for a command's link |

mod dir;
mod durable;
mod file_lock;
pub(crate) mod heap;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(crate) mod name_service;
pub(crate) mod shims;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

pub(crate) use dir::Dir;
#[cfg(target_os = "linux")]
pub(crate) use durable::flush_all;
pub(crate) use durable::flush_tree;
pub(crate) use file_lock::FileLock;
#[cfg(unix)]
pub(crate) use unix::*;
#[cfg(windows)]
pub(crate) use windows::*;

/// The permission bits of an installed file. A folder has those of an executable.
pub(crate) fn mode(executable: bool) -> u32 {
    if executable { 0o755 } else { 0o644 }
}

/// Renames `from` to `to`, making the folders above `to` as needed.
pub(crate) fn move_into_place(from: &Path, to: &Path) -> std::io::Result<()> {
    crate::basics::disk::in_folder(to.parent().unwrap_or(to), || rename(from, to))
}

/// Whether a file still has the size, mode and mtime that it was written with. That mtime is in the past, so any write
/// moves it.
pub(crate) fn is_file_with(metadata: &Metadata, size: u64, executable: bool, mtime: SystemTime) -> bool {
    metadata.is_file()
        && metadata.len() == size
        && has_mode(metadata, executable)
        && metadata.modified().is_ok_and(|modified| modified == mtime)
}

/// Whether a file last changed since the machine started. What was written without a flush can be trusted only until
/// the machine goes down.
pub(crate) fn changed_in_this_boot(metadata: &Metadata) -> bool {
    is_in_this_boot(changed_at(metadata))
}

/// Whether a time lies between the machine's start and the present, with a second to spare.
pub(crate) fn is_in_this_boot(time: SystemTime) -> bool {
    let now = SystemTime::now();
    let booted_at = uptime().and_then(|uptime| now.checked_sub(uptime));
    booted_at.is_some_and(|boot| (boot..=now + Duration::from_secs(1)).contains(&time))
}

/// Has a shell run `script`, with `arguments` added to its last command as plain words.
fn posix_shell_command(shell: &OsStr, script: &str, arguments: &[OsString]) -> Command {
    let quoted = arguments.iter().map(|word| format!(" '{}'", word.to_string_lossy().replace('\'', r"'\''")));
    let mut command = Command::new(shell);
    command.args(["-c", &format!("{script}{}", quoted.collect::<String>())]);
    command
}

/// Whether Windows would take the name for a device, a stream, a path or some other name.
pub(crate) fn is_reserved_on_windows(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end().to_ascii_uppercase();
    let is_port = matches!(stem.as_bytes(), [b'C', b'O', b'M', b'1'..=b'9'] | [b'L', b'P', b'T', b'1'..=b'9']);
    is_port
        || matches!(stem.as_str(), "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || name.ends_with(['.', ' '])
        || name.contains(|c| c < ' ' || r#"<>:"\|?*"#.contains(c))
}

#[cfg(test)]
mod tests {
    #[test]
    fn windows_reserves_devices_streams_and_trailing_dots() {
        assert!(
            ["CON", "aux.js", "Com1.tar.gz", "a:b", "a.", "a ", "a\\b", "a?"]
                .into_iter()
                .all(super::is_reserved_on_windows)
        );
        assert!(!["console.js", "com10", ".bin", "a b", "nul-x"].into_iter().any(super::is_reserved_on_windows));
    }
}
