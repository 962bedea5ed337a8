//! Remembers which processes have lately done something, such as listing a mount's root.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::basics::process::Process;

const MOST: usize = 32;
/// How long a process is remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// Processes with the time at which each was added, the latest first.
#[derive(Default)]
pub(super) struct RecentProcesses(Mutex<VecDeque<(Process, Instant)>>);

impl RecentProcesses {
    /// Remembers the process of this thread.
    pub(super) fn add(&self, thread: u32) {
        let process = Process::of_thread(thread);
        let mut all = self.0.lock();
        all.retain(|(other, _)| *other != process);
        all.push_front((process, Instant::now()));
        all.truncate(MOST);
    }

    /// Whether the process of this thread is remembered.
    pub(super) fn has(&self, thread: u32) -> bool {
        // Finding a thread's process reads `/proc`, which is spared if no process is remembered.
        if self.0.lock().front().is_none_or(|(_, at)| at.elapsed() > MEMORY) {
            return false;
        }
        let process = Process::of_thread(thread);
        self.0.lock().iter().any(|(other, at)| *other == process && at.elapsed() <= MEMORY)
    }
}
