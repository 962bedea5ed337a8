//! The process that waits for a download: noticing that it is to end, and telling it of a failure.
//!
//! Once we have taken a request, the kernel lets no signal end the wait for it. It would tell us of
//! the first signal, but not which, nor of any later one; so we look for ourselves.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags};
use signal_hook::consts::{SIGCHLD, SIGCONT, SIGINT, SIGSTOP, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};

use crate::basics::process::Process;
use crate::error::{Code, Error};

const LOOK_EVERY: Duration = Duration::from_millis(100);
const NOT_FATAL: [i32; 8] = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];
/// These end the wait even if the program has a handler, which cannot run until then. Node and
/// Python have handlers for them that only exit.
const REQUESTS_TO_END: [i32; 2] = [SIGINT, SIGTERM];

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
}

fn is_to_end(status: &str) -> bool {
    let set = |name| field(status, name).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
    let mask = |signals: &[i32]| signals.iter().fold(0, |mask, signal| mask | 1 << (signal - 1));
    let pending = (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & !set("SigIgn");
    pending & (!(set("SigCgt") | mask(&NOT_FATAL)) | mask(&REQUESTS_TO_END)) != 0
}

/// Returns once the thread has a signal that ends it.
pub(super) async fn until_signalled(thread: u32) {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if std::fs::read_to_string(format!("/proc/{thread}/status")).is_ok_and(|status| is_to_end(&status)) {
            return;
        }
    }
}

/// Its very descriptor where we may have that. Opened anew, a file would get our text at another
/// offset than the process's, and a socket cannot be.
fn stderr_of(pid: u32) -> Option<File> {
    let handle = rustix::process::pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty());
    if let Ok(shared) = handle.and_then(|handle| rustix::process::pidfd_getfd(handle, 2, PidfdGetfdFlags::empty())) {
        return Some(shared.into());
    }
    let path = format!("/proc/{pid}/fd/2");
    std::fs::metadata(&path).ok().filter(|it| it.file_type().is_char_device() || it.file_type().is_fifo())?;
    File::options().write(true).custom_flags((OFlags::NOCTTY | OFlags::NONBLOCK).bits() as i32).open(path).ok()
}

/// All that a program learns is EIO, which Node reports as a missing module. So the cause goes to
/// its standard error, or to that of the nearest parent whose we can reach; once for each process.
pub(super) async fn explain(thread: u32, error: Error) {
    static TOLD: Mutex<Vec<Process>> = Mutex::new(Vec::new());
    let tell = move || {
        let (process, mut told) = (Process::of_thread(thread), TOLD.lock());
        if told.contains(&process) {
            return;
        }
        told.insert(0, process);
        told.truncate(64);
        drop(told);
        let parent =
            |pid: &u32| field(&std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?, "PPid")?.parse().ok();
        let stderr =
            std::iter::successors(Some(process.0), parent).take(4).take_while(|&pid| pid > 1).find_map(stderr_of);
        let error = match error.is(Code::RetriesUsedUp) {
            true => error.hint("`mochi materialize` fetches every package, and is all you need before going offline"),
            false => error,
        };
        stderr.map(|mut stderr| stderr.write_all(format!("mochi: {error}\n").as_bytes()));
    };
    // A full pipe must not hold up the answer.
    let _ = tokio::time::timeout(Duration::from_millis(200), tokio::task::spawn_blocking(tell)).await;
}
