//! Checks that this machine's limits leave room for a daemon and its mounts.
//!
//! A daemon reports success as soon as all is mounted, and starts most of its threads afterwards. So it checks first,
//! while the command can still meet a refusal by installing eagerly.

use parking_lot::RwLock;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::basics::text::count;
use crate::error::{Code, Error, Result};

const DESCRIPTORS_PER_MOUNT: usize = 7;
/// Descriptors for downloads, the store and the files that are being read.
const SPARE_DESCRIPTORS: usize = 128;
const THREADS_PER_MOUNT: usize = 3;
/// Threads for the supervisor, the runtime, its workers and the top mount's further threads.
const SPARE_THREADS: usize = 24;

/// Fails unless there are descriptors and threads for `new` more mounts, with which this process would have `total`.
pub(crate) fn check_room_for(new: usize, total: usize) -> Result<()> {
    let refused = |shortage: String| Error::new(Code::MountRefused, format!("{} {shortage}", count(total, "mount")));
    crate::platform::raise_open_file_limit();
    let descriptors = total * DESCRIPTORS_PER_MOUNT + SPARE_DESCRIPTORS;
    if let Some(limit) = getrlimit(Resource::Nofile).current
        && limit < descriptors as u64
    {
        return Err(refused(format!("would need {descriptors} open files, and `ulimit -n` allows {limit}")));
    }
    let threads = new * THREADS_PER_MOUNT + SPARE_THREADS;
    let started = try_starting(threads);
    if started < threads {
        return Err(refused(format!(
            "would need {threads} more threads, and `ulimit -u` or a container's limit leaves {started}"
        )));
    }
    Ok(())
}

/// Lifts the `ulimit -f` of the daemon's shell, since the daemon writes on behalf of every process. Where that is not
/// allowed, a larger write fails with EFBIG and does not end the daemon.
pub(super) fn lift_file_size_limit() -> std::io::Result<()> {
    let limit = getrlimit(Resource::Fsize);
    let _ = setrlimit(Resource::Fsize, Rlimit { current: limit.maximum, ..limit });
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::new(false.into())).map(drop)
}

/// Starts up to this many threads at once, and returns how many could be started. Trying is the only way to know: the
/// limit may be a user's, a control group's or the kernel's, and other processes count against each.
fn try_starting(threads: usize) -> usize {
    let barrier = RwLock::new(());
    std::thread::scope(|scope| {
        let _closed = barrier.write();
        let start = || std::thread::Builder::new().stack_size(32 << 10).spawn_scoped(scope, || drop(barrier.read()));
        let mut started = 0;
        while started < threads && start().is_ok() {
            started += 1;
        }
        started
    })
}
