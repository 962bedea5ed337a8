//! Looks after the process that waits for a download: notices a signal that is to end it, and tells it of a failure.
//!
//! Once the daemon has taken a request, the kernel lets no signal end the wait for the reply. It would report the first
//! signal, but not which it was, nor any later one. So the daemon reads the pending signals from `/proc`.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use signal_hook::consts::{SIGCHLD, SIGCONT, SIGINT, SIGSTOP, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};

use crate::basics::environment;
use crate::basics::process::Process;
use crate::error::{Code, Error};
use crate::fetch::Slot;
use crate::fs::caller;
use crate::fs::mount::Mount;

/// How often a waiting thread's signals are read.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long a failed request waits for the search for a fallback copy.
const LONGEST_SEARCH: Duration = Duration::from_secs(2);
/// The signals that do not end a process which has no handler for them.
const NOT_FATAL: [i32; 8] = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];
/// These signals end the wait even if the program has a handler, which cannot run until then. Runtimes such as Node and
/// Python have handlers for them that only exit.
const REQUESTS_TO_END: [i32; 2] = [SIGINT, SIGTERM];

/// The value of one line of a thread's `status` in `/proc`.
fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
}

/// Whether a thread's `status` shows a pending signal that is to end it.
fn has_ending_signal(status: &str) -> bool {
    let set = |name| field(status, name).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
    let mask = |signals: &[i32]| signals.iter().fold(0, |mask, signal| mask | 1 << (signal - 1));
    let pending = (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & !set("SigIgn");
    let fatal = !(set("SigCgt") | mask(&NOT_FATAL));
    pending & (fatal | mask(&REQUESTS_TO_END)) != 0
}

/// Returns once the thread has a signal that ends it.
pub(super) async fn until_signalled(thread: u32) {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if std::fs::read_to_string(format!("/proc/{thread}/status")).is_ok_and(|status| has_ending_signal(&status)) {
            return;
        }
    }
}

/// Tells a thread's process that these packages could not be fetched, and kills it if it would go on with another
/// version. From its request the program learns only EIO, which a module loader reports as a missing module.
pub(super) async fn report_failure(mount: &Arc<Mount>, thread: u32, failed: Vec<Arc<Slot>>, mut error: Error) {
    let reader = Process::of_thread(thread);
    let mount = mount.clone();
    let fallback = within(LONGEST_SEARCH, move || mount.fallback_copy(reader, &failed)).await.flatten();
    if error.is(Code::RetriesUsedUp) {
        error = error.hint("`mochi materialize` fetches every package, and is all you need before going offline");
    }
    if let Some(copy) = &fallback {
        error = error.detail(format_args!("{} is ended, since it would load {}", reader.describe(), copy.display()));
    }
    if is_first_failure_of(reader) || fallback.is_some() {
        let _ = tokio::task::spawn_blocking(move || caller::tell_briefly(thread, error)).await;
    }
    if fallback.is_some()
        && let Some(pid) = Pid::from_raw(reader.0 as i32)
    {
        // The process is still waiting for its reply, so its pid cannot have gone to another.
        let _ = rustix::process::kill_process(pid, Signal::KILL);
    }
}

/// Runs blocking work on a worker, and stops waiting for it after the deadline.
/// Has the daemon take from a reader the variables that its settings refer to and that it lacks, as when a service manager
/// has started it. Returns whether the reader had any.
pub(super) async fn lend_variables(reader: &caller::Caller) -> bool {
    if reader.uid != rustix::process::geteuid().as_raw() || environment::missing().is_empty() {
        return false;
    }
    let process = Process::of_thread(reader.thread);
    within(LONGEST_SEARCH, move || environment::supplement(|name| process.variable(name))).await.unwrap_or(false)
}

async fn within<T: Send + 'static>(deadline: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::time::timeout(deadline, tokio::task::spawn_blocking(work)).await.ok()?.ok()
}

/// Remembers that a process has met a failure, and returns whether this is its first. Only the latest 64 are kept.
fn is_first_failure_of(process: Process) -> bool {
    static TOLD: Mutex<Vec<Process>> = Mutex::new(Vec::new());
    let mut told = TOLD.lock();
    if told.contains(&process) {
        return false;
    }
    told.insert(0, process);
    told.truncate(64);
    true
}
