//! Spreads blocking work over the machine's cores.
//!
//! Each call starts its own threads. If the system refuses them, the calling thread does the work, except in
//! [`within`].

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub(crate) fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from));
    *CORES
}

/// Runs `here` on this thread and `aside` on another, and returns both results. If the other thread cannot be started,
/// or panics, `aside` runs on this one afterwards.
pub(crate) fn both<A, B: Send>(here: impl FnOnce() -> A, aside: impl Fn() -> B + Sync) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, &aside);
        let here_result = here();
        let joined = thread.ok().and_then(|thread| thread.join().ok());
        let aside_result = match joined {
            Some(result) => result,
            None => aside(),
        };
        (here_result, aside_result)
    })
}

/// Runs work that might never end on a thread of its own. Returns `None` if the thread cannot be started, or has no
/// result by `deadline`. The thread is then left to run on.
pub(crate) fn within<T: Send + 'static>(deadline: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(work())).ok()?;
    receiver.recv_timeout(deadline).ok()
}

/// Runs `work` on each item, with a thread for each core. The results are in the order of the items.
pub(crate) fn map<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    map_on(cores(), items, work)
}

/// Runs `work` on each item with up to `threads` threads, the caller's included. More threads than cores suit work that
/// waits for the disk more than it computes. The results are in the order of the items.
pub(crate) fn map_on<T: Sync, R: Send>(threads: usize, items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let results = parking_lot::Mutex::new(Vec::with_capacity(items.len()));
    let worker = || {
        while let index = next.fetch_add(1, Relaxed)
            && let Some(item) = items.get(index)
        {
            let result = work(item);
            results.lock().push((index, result));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads.min(items.len()) {
            // If a thread cannot be started, the others do its share.
            let _ = std::thread::Builder::new().spawn_scoped(scope, worker);
        }
        worker();
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// The number of files from which one package is worked on by all cores. A package can have half of a project's files,
/// and would otherwise keep one core busy long after the rest are done.
pub(crate) const MANY_FILES: usize = 2000;

/// Works through a package's files: in batches on all cores if they are many, and else as one batch on this thread.
pub(crate) fn try_batches<T: Sync, E: Send>(files: &[T], work: impl Fn(&[T]) -> Result<(), E> + Sync) -> Result<(), E> {
    const BATCH: usize = 500;
    if files.len() < MANY_FILES {
        return work(files);
    }
    // Batches are taken from both ends in turn, since two threads in one folder wait for each other.
    let mut chunks = files.chunks(BATCH);
    let mut batches = Vec::new();
    while let Some(front) = chunks.next() {
        batches.push(front);
        if let Some(back) = chunks.next_back() {
            batches.push(back);
        }
    }
    try_each(cores(), &batches, |batch| work(batch))
}

/// Runs `work` on each item with up to `threads` threads, and starts no further item after a failure. Returns the error
/// of the earliest item that failed.
pub(crate) fn try_each<T: Sync, E: Send>(
    threads: usize,
    items: &[T],
    work: impl Fn(&T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let has_failed = AtomicBool::new(false);
    let attempt = |item: &T| {
        if has_failed.load(Relaxed) {
            return Ok(());
        }
        let result = work(item);
        if result.is_err() {
            has_failed.store(true, Relaxed);
        }
        result
    };
    map_on(threads, items, attempt).into_iter().collect()
}
