//! The processes that have lately done some one thing.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::basics::process::Process;

const MOST: usize = 32;
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Recent(Mutex<VecDeque<(Process, Instant)>>);

impl Recent {
    pub(super) fn add(&self, thread: u32) {
        let (process, mut all) = (Process::of_thread(thread), self.0.lock());
        all.retain(|(other, _)| *other != process);
        all.push_front((process, Instant::now()));
        all.truncate(MOST);
    }

    pub(super) fn has(&self, thread: u32) -> bool {
        if self.0.lock().front().is_none_or(|(_, at)| at.elapsed() > MEMORY) {
            return false;
        }
        let process = Process::of_thread(thread);
        self.0.lock().iter().any(|(other, at)| *other == process && at.elapsed() <= MEMORY)
    }
}
