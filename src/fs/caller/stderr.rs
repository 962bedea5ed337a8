//! Writes to the standard error of the process behind a request.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};

use rustix::fs::OFlags;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags};

use crate::basics::parallel;
use crate::basics::process::Process;

const LONGEST_TELLING: std::time::Duration = std::time::Duration::from_millis(200);

/// Opens a process's standard error, by a copy of its very descriptor where that is allowed. Otherwise only a device
/// or a pipe is opened anew: a file would get the text at another offset than the process's, and a socket cannot be
/// opened.
fn stderr_of(pid: u32) -> Option<File> {
    let handle = rustix::process::pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty());
    if let Ok(shared) = handle.and_then(|handle| rustix::process::pidfd_getfd(handle, 2, PidfdGetfdFlags::empty())) {
        return Some(shared.into());
    }
    let path = format!("/proc/{pid}/fd/2");
    let kind = std::fs::metadata(&path).ok()?.file_type();
    if !kind.is_char_device() && !kind.is_fifo() {
        return None;
    }
    File::options().write(true).custom_flags((OFlags::NOCTTY | OFlags::NONBLOCK).bits() as i32).open(path).ok()
}

/// Writes a line to a process's standard error, or to its nearest ancestor's if that is out of reach. A full pipe makes
/// this wait.
fn tell(process: Process, message: &dyn std::fmt::Display) {
    let family = std::iter::successors(Some(process), |child| child.parent());
    if let Some(mut stderr) = family.map(|process| process.0).take(4).take_while(|&pid| pid > 1).find_map(stderr_of) {
        let _ = stderr.write_all(format!("mochi: {message}\n").as_bytes());
    }
}

/// Writes a line for a person, if the standard error of a thread's process is a terminal. A program that reads the
/// process's output never sees it. This may wait.
pub(in crate::fs) fn tell_at_a_terminal(thread: u32, message: String) {
    if let Some(mut terminal) = stderr_of(Process::of_thread(thread).0).filter(File::is_terminal) {
        let _ = terminal.write_all(format!("mochi: {}\n", crate::error::Printable(&message)).as_bytes());
    }
}

/// Writes a line to the standard error of a thread's process. It waits only briefly for that, since the thread's
/// request is held up meanwhile.
pub(in crate::fs) fn tell_briefly(thread: u32, message: impl std::fmt::Display + Send + 'static) {
    parallel::within(LONGEST_TELLING, move || tell(Process::of_thread(thread), &message));
}
