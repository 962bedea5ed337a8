//! Writes trees behind a daemon's readers, who are served from the spool meanwhile.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::shrink::Marks;
use super::{Fetcher, Slot};
use crate::basics::parallel;
use crate::error::Error;
use crate::platform::heap;
use crate::store::Contents;

/// Even at the lowest priority, writing slows the command that is reading. So it waits until the mounts have had no
/// request for this long.
const PAUSE: Duration = Duration::from_secs(1);
/// Writing starts after this long even without a pause.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A tree of more entries than this always waits for [`LONGEST_WAIT`], since a compiler may pause for longer than
/// [`PAUSE`].
const LARGE_TREE: usize = 2000;
const MOST_THREADS: usize = 4;

/// The trees that a daemon has yet to write, and the threads that write them.
pub(super) struct WriteBehind {
    fetcher: Weak<Fetcher>,
    queue: Mutex<Queue>,
    /// When the mounts last had a request. It is `None` once the daemon is stopping, and no longer waits for a pause.
    last_request: Mutex<Option<Instant>>,
    /// Wakes the threads that are waiting for a pause, when the daemon stops.
    hurry: Condvar,
    /// Set when the trees that are still unwritten are to be abandoned.
    is_stopping: AtomicBool,
    pub(super) marks: Marks,
}

#[derive(Default)]
struct Queue {
    trees: VecDeque<(Arc<Slot>, Arc<Contents>)>,
    /// The number of threads that are writing. They belong to no pool, since a lowered priority cannot be raised again.
    threads: usize,
}

impl WriteBehind {
    pub(super) fn new(fetcher: Weak<Fetcher>) -> Self {
        Self {
            fetcher,
            queue: Mutex::default(),
            last_request: Mutex::new(Some(Instant::now())),
            hurry: Condvar::new(),
            is_stopping: AtomicBool::new(false),
            marks: Marks::default(),
        }
    }

    /// Blocks until the requests have paused, `deadline` has passed, or the daemon is stopping.
    fn wait_for_a_pause(&self, deadline: Instant) {
        let mut last = self.last_request.lock();
        while let Some(at) = *last {
            let end = deadline.min(at + PAUSE);
            if end <= Instant::now() {
                break;
            }
            self.hurry.wait_until(&mut last, end);
        }
    }

    /// Has a package's tree written in the background.
    pub(super) fn write(&self, slot: Arc<Slot>, contents: Arc<Contents>) {
        if contents.listing().len() > LARGE_TREE
            && let Some(fetcher) = self.fetcher.upgrade()
        {
            fetcher.runtime.clone().spawn(async move {
                tokio::time::sleep(LONGEST_WAIT).await;
                if let Some(write_behind) = &fetcher.write_behind {
                    write_behind.enqueue(slot, contents);
                }
            });
        } else {
            self.enqueue(slot, contents);
        }
    }

    /// Queues a tree, and starts another thread unless there are enough.
    fn enqueue(&self, slot: Arc<Slot>, contents: Arc<Contents>) {
        let mut queue = self.queue.lock();
        queue.trees.push_back((slot, contents));
        if queue.threads < parallel::cores().min(MOST_THREADS)
            && let Some(fetcher) = self.fetcher.upgrade()
        {
            let spawned = std::thread::Builder::new().name("trees".into()).spawn(move || fetcher.write_queued_trees());
            if spawned.is_ok() {
                queue.threads += 1;
            }
        }
    }

    /// Takes the next tree off the queue. After `None` the calling thread must end, since it is no longer counted.
    fn next(&self) -> Option<(Arc<Slot>, Arc<Contents>)> {
        let mut queue = self.queue.lock();
        if let Some(next) = queue.trees.pop_front()
            && !self.is_stopping.load(Relaxed)
        {
            return Some(next);
        }
        queue.threads -= 1;
        None
    }
}

impl Fetcher {
    /// Notes that a mount has had a request, which puts off the writing of trees.
    pub(crate) fn note_request(&self) {
        let Some(write_behind) = &self.write_behind else { return };
        let mut last_request = write_behind.last_request.lock();
        if last_request.is_some() {
            *last_request = Some(Instant::now());
        }
    }

    /// Writes trees at a low priority until the queue is empty. Each writing thread runs this.
    fn write_queued_trees(&self) {
        let Some(write_behind) = &self.write_behind else { return };
        crate::platform::lower_thread_priority();
        let may_go_on = || {
            if self.scheduler.is_serving_a_reader() {
                std::thread::sleep(Duration::from_millis(5));
            }
            !write_behind.is_stopping.load(Relaxed)
        };
        let deadline = Instant::now() + LONGEST_WAIT;
        while let Some((slot, contents)) = write_behind.next() {
            write_behind.wait_for_a_pause(deadline);
            if self.store.is_evicted(&contents) {
                slot.state.lock().contents.take_if(|current| Arc::ptr_eq(current, &contents));
            } else if let Err(error) = self.store.write_tree(&contents, &may_go_on) {
                // The spool keeps serving, and the blob can make the tree another time.
                tracing::warn!("the tree of {} is not written: {}", slot.package(), Error::from(error).summary());
            }
        }
        heap::give_back();
    }

    /// Gives the queued trees the time `grace`, then abandons them and removes the process's unfinished work from the
    /// store.
    pub(crate) fn stop(&self, grace: Duration) {
        let Some(write_behind) = &self.write_behind else { return };
        let start = Instant::now();
        *write_behind.last_request.lock() = None;
        write_behind.hurry.notify_all();
        while write_behind.queue.lock().threads > 0 && start.elapsed() < grace * 3 {
            write_behind.is_stopping.store(start.elapsed() >= grace, Relaxed);
            std::thread::sleep(Duration::from_millis(1));
        }
        self.store.close();
    }
}
