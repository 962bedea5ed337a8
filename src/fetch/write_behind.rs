//! Writes trees behind a daemon's readers, who are served from the spool meanwhile.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::shrink::Marks;
use super::{Fetcher, Slot};
use crate::error::Error;
use crate::platform::heap;
use crate::store::Contents;

/// Even at the lowest priority, writing slows the command that is reading. So it waits for a pause
/// in the requests, though not for ever.
const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A compiler may pause for longer than that, so a tree of this many entries always waits the longest.
const LARGE_TREE: usize = 2000;

pub(super) struct WriteBehind {
    fetcher: Weak<Fetcher>,
    queue: Mutex<Queue>,
    /// `None` once no reader is to be waited for any more.
    last_request: Mutex<Option<Instant>>,
    hurry: Condvar,
    is_stopping: AtomicBool,
    pub(super) marks: Marks,
}

#[derive(Default)]
struct Queue {
    trees: VecDeque<(Arc<Slot>, Arc<Contents>)>,
    /// Threads of their own, since a lowered priority cannot be raised again.
    threads: usize,
}

impl WriteBehind {
    pub(super) fn new(fetcher: Weak<Fetcher>) -> Self {
        let (queue, hurry, is_stopping, marks) = Default::default();
        Self { fetcher, queue, last_request: Mutex::new(Some(Instant::now())), hurry, is_stopping, marks }
    }

    fn until_a_pause(&self, deadline: Instant) {
        let mut last = self.last_request.lock();
        while let Some(end) = last.map(|at| deadline.min(at + PAUSE)).filter(|end| *end > Instant::now()) {
            self.hurry.wait_until(&mut last, end);
        }
    }

    pub(super) fn write(&self, slot: Arc<Slot>, contents: Arc<Contents>) {
        let Some(fetcher) = self.fetcher.upgrade().filter(|_| contents.listing().len() > LARGE_TREE) else {
            return self.enqueue(slot, contents);
        };
        fetcher.runtime.clone().spawn(async move {
            tokio::time::sleep(LONGEST_WAIT).await;
            fetcher.write_behind.iter().for_each(|write_behind| write_behind.enqueue(slot.clone(), contents.clone()));
        });
    }

    fn enqueue(&self, slot: Arc<Slot>, contents: Arc<Contents>) {
        let mut queue = self.queue.lock();
        queue.trees.push_back((slot, contents));
        if let Some(fetcher) =
            self.fetcher.upgrade().filter(|_| queue.threads < crate::basics::parallel::cores().min(4))
        {
            let spawned = std::thread::Builder::new().name("trees".into()).spawn(move || fetcher.write_queued_trees());
            queue.threads += usize::from(spawned.is_ok());
        }
    }

    fn next(&self) -> Option<(Arc<Slot>, Arc<Contents>)> {
        let mut queue = self.queue.lock();
        let next = queue.trees.pop_front().filter(|_| !self.is_stopping.load(Relaxed));
        queue.threads -= usize::from(next.is_none());
        next
    }
}

impl Fetcher {
    pub(crate) fn note_request(&self) {
        self.write_behind.iter().for_each(|it| it.last_request.lock().iter_mut().for_each(|at| *at = Instant::now()));
    }

    fn write_queued_trees(&self) {
        let Some(write_behind) = &self.write_behind else { return };
        crate::platform::lower_thread_priority();
        let pause = || {
            if self.scheduler.is_serving_a_reader() {
                std::thread::sleep(Duration::from_millis(5));
            }
            !write_behind.is_stopping.load(Relaxed)
        };
        let deadline = Instant::now() + LONGEST_WAIT;
        while let Some((slot, contents)) = write_behind.next() {
            write_behind.until_a_pause(deadline);
            if self.store.is_evicted(&contents) {
                slot.state.lock().contents.take_if(|current| Arc::ptr_eq(current, &contents));
            } else if let Err(error) = self.store.write_tree(&contents, &pause) {
                // The spool keeps serving, and the blob can make the tree another time.
                tracing::warn!("the tree of {} is not written: {}", slot.package(), Error::from(error).summary());
            }
        }
        heap::give_back();
    }

    /// Gives unwritten trees a moment, then abandons them.
    pub(crate) fn stop(&self, grace: Duration) {
        let Some(write_behind) = &self.write_behind else { return };
        let start = Instant::now();
        write_behind.last_request.lock().take();
        write_behind.hurry.notify_all();
        while write_behind.queue.lock().threads > 0 && start.elapsed() < grace * 3 {
            write_behind.is_stopping.store(start.elapsed() >= grace, Relaxed);
            std::thread::sleep(Duration::from_millis(1));
        }
        self.store.close();
    }
}
