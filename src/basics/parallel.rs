//! Spreads blocking work over the machine's cores.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub(crate) fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from));
    *CORES
}

/// `here` runs on this thread, and so does `aside` if no other can be had.
pub(crate) fn both<A, B: Send>(here: impl FnOnce() -> A, aside: impl Fn() -> B + Sync) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, &aside);
        (here(), thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(&aside))
    })
}

/// Runs work that might never end on a thread of its own, which is left to it after `deadline`.
pub(crate) fn within<T: Send + 'static>(deadline: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(work())).ok()?;
    receiver.recv_timeout(deadline).ok()
}

/// The results are in the order of the items.
pub(crate) fn map<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    map_on(cores(), items, work)
}

/// For work that waits for the disk more than it computes.
pub(crate) fn map_on<T: Sync, R: Send>(threads: usize, items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let (next, results) = (AtomicUsize::new(0), parking_lot::Mutex::new(Vec::with_capacity(items.len())));
    let worker = || {
        while let index = next.fetch_add(1, Relaxed)
            && let Some(item) = items.get(index)
        {
            let result = work(item);
            results.lock().push((index, result));
        }
    };
    std::thread::scope(|scope| {
        // If a thread cannot be had, the others do its share.
        (1..threads.min(items.len())).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, worker)));
        worker();
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// One package can have half of a project's files, and would keep one core busy long after the rest
/// are done. From this many, it gets them all.
pub(crate) const MANY_FILES: usize = 2000;

/// Works through a package's files in batches.
pub(crate) fn try_batches<T: Sync, E: Send>(files: &[T], work: impl Fn(&[T]) -> Result<(), E> + Sync) -> Result<(), E> {
    const BATCH: usize = 500;
    if files.len() < MANY_FILES {
        return work(files);
    }
    // From both ends, since two threads in one folder wait for each other.
    let mut batches: std::collections::VecDeque<_> = files.chunks(BATCH).collect();
    let batches =
        Vec::from_iter((0..).map_while(|turn| if turn % 2 == 0 { batches.pop_front() } else { batches.pop_back() }));
    try_each(cores(), &batches, |batch| work(batch))
}

/// Starts nothing more after a failure.
pub(crate) fn try_each<T: Sync, E: Send>(
    threads: usize,
    items: &[T],
    work: impl Fn(&T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let has_failed = AtomicBool::new(false);
    let attempt = |item: &T| match has_failed.load(Relaxed) {
        true => Ok(()),
        false => work(item).inspect_err(|_| has_failed.store(true, Relaxed)),
    };
    map_on(threads, items, attempt).into_iter().collect()
}
