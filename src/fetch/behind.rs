//! Writes trees behind a daemon's readers, who are served from the spool meanwhile.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Fetcher, Slot};
use crate::error::Error;
use crate::store::Contents;

/// Even at the lowest priority, writing this many files slows the command that asked for them.
const LARGE_TREE: usize = 2000;
const LARGE_TREE_WAITS: Duration = Duration::from_secs(10);

pub(super) struct Behind {
    fetcher: Weak<Fetcher>,
    queue: Mutex<Queue>,
    is_stopping: AtomicBool,
}

#[derive(Default)]
struct Queue {
    trees: VecDeque<(Arc<Slot>, Arc<Contents>)>,
    /// Threads of their own, since a lowered priority cannot be raised again.
    threads: usize,
}

impl Behind {
    pub(super) fn new(fetcher: Weak<Fetcher>) -> Self {
        Self { fetcher, queue: Mutex::default(), is_stopping: AtomicBool::new(false) }
    }

    pub(super) fn write(&self, slot: Arc<Slot>, contents: Arc<Contents>) {
        let Some(fetcher) = self.fetcher.upgrade().filter(|_| contents.listing().ids().nth(LARGE_TREE).is_some())
        else {
            return self.enqueue(slot, contents);
        };
        fetcher.runtime.clone().spawn(async move {
            tokio::time::sleep(LARGE_TREE_WAITS).await;
            fetcher.behind.iter().for_each(|behind| behind.enqueue(slot.clone(), contents.clone()));
        });
    }

    fn enqueue(&self, slot: Arc<Slot>, contents: Arc<Contents>) {
        let mut queue = self.queue.lock();
        queue.trees.push_back((slot, contents));
        if let Some(fetcher) =
            self.fetcher.upgrade().filter(|_| queue.threads < crate::basics::parallel::cores().min(4))
        {
            let spawned = std::thread::Builder::new().name("trees".into()).spawn(move || fetcher.write_behind());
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
    fn write_behind(&self) {
        let Some(behind) = &self.behind else { return };
        crate::platform::lower_thread_priority();
        let pause = || {
            if self.scheduler.is_serving_a_reader() {
                std::thread::sleep(Duration::from_millis(5));
            }
            !behind.is_stopping.load(Relaxed)
        };
        while let Some((slot, contents)) = behind.next() {
            if self.store.is_evicted(&contents) {
                slot.state.lock().contents.take_if(|current| Arc::ptr_eq(current, &contents));
            } else if let Err(error) = self.store.write_tree(&contents, &pause) {
                // The spool keeps serving, and the blob can make the tree another time.
                tracing::warn!("the tree of {} is not written: {}", slot.package(), Error::from(error).summary());
            }
        }
    }

    /// Gives unwritten trees a moment, then abandons them.
    pub(crate) fn stop(&self, grace: Duration) {
        let Some(behind) = &self.behind else { return };
        let start = Instant::now();
        while behind.queue.lock().threads > 0 && start.elapsed() < grace * 3 {
            behind.is_stopping.store(start.elapsed() >= grace, Relaxed);
            std::thread::sleep(Duration::from_millis(1));
        }
        self.store.close();
    }
}
