//! The process that waits for a download: noticing that it is to end, and telling it of a failure.
//!
//! Once we have taken a request, the kernel lets no signal end the wait for it. It would tell us of
//! the first signal, but not which, nor of any later one; so we look for ourselves.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use signal_hook::consts::{SIGCHLD, SIGCONT, SIGINT, SIGSTOP, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};

use crate::basics::process::Process;
use crate::error::{Code, Error};
use crate::fetch::Slot;
use crate::fs::caller;
use crate::fs::mount::Mount;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const LONGEST_SEARCH: Duration = Duration::from_secs(2);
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

/// All that a program learns is EIO, which Node reports as a missing module. So this tells the
/// thread's process that these packages could not be fetched, and ends it if it would go on with
/// another version.
pub(super) async fn fail(mount: &Arc<Mount>, thread: u32, failed: Vec<Arc<Slot>>, error: Error) {
    let reader = Process::of_thread(thread);
    let mount = mount.clone();
    let fallback = within(LONGEST_SEARCH, move || mount.fallback_copy(reader, &failed)).await.flatten();
    let mut error = error;
    if error.is(Code::RetriesUsedUp) {
        error = error.hint("`mochi materialize` fetches every package, and is all you need before going offline");
    }
    if let Some(copy) = &fallback {
        error = error.detail(format_args!("{} is ended, since it would load {}", reader.describe(), copy.display()));
    }
    if is_news_to(reader) || fallback.is_some() {
        let _ = tokio::task::spawn_blocking(move || caller::tell_briefly(thread, error)).await;
    }
    if fallback.is_some()
        && let Some(pid) = Pid::from_raw(reader.0 as i32)
    {
        // It is still waiting for our answer, so its pid is no other's.
        let _ = rustix::process::kill_process(pid, Signal::KILL);
    }
}

async fn within<T: Send + 'static>(deadline: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::time::timeout(deadline, tokio::task::spawn_blocking(work)).await.ok()?.ok()
}

/// True once for each process.
fn is_news_to(process: Process) -> bool {
    static TOLD: Mutex<Vec<Process>> = Mutex::new(Vec::new());
    let mut told = TOLD.lock();
    if told.contains(&process) {
        return false;
    }
    told.insert(0, process);
    told.truncate(64);
    true
}
