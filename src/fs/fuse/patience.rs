//! Tells a reader at a terminal why it is slow, once it has waited for downloads long enough to wonder.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::basics::process::Process;
use crate::fetch::Slot;
use crate::fs::caller;

/// A process is told when its waits add up to this.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_PROCESSES: usize = 64;

/// How long each of the latest readers has waited so far.
static WAITED: Mutex<VecDeque<(Process, Duration)>> = Mutex::new(VecDeque::new());

/// One wait of a process, which is added to its total when this is dropped.
struct Wait {
    process: Process,
    since: Instant,
}

impl Drop for Wait {
    fn drop(&mut self) {
        add(self.process, self.since.elapsed());
    }
}

/// Adds to the time that a process has waited, and returns its total from before.
fn add(process: Process, time: Duration) -> Duration {
    let mut all = WAITED.lock();
    let known = all.iter().position(|(other, _)| *other == process).and_then(|position| all.remove(position));
    let before = known.map_or(Duration::ZERO, |(_, total)| total);
    all.push_front((process, before.saturating_add(time)));
    all.truncate(MOST_PROCESSES);
    before
}

/// Runs beside a thread's wait for a package, and never ends.
pub(super) async fn explain_long_wait(thread: u32, slot: &Slot) -> std::convert::Infallible {
    let wait = Wait { process: Process::of_thread(thread), since: Instant::now() };
    tokio::time::sleep(PATIENCE.saturating_sub(add(wait.process, Duration::ZERO))).await;
    // The longest total marks a process that has been told, so that none of its other threads tells it again.
    if add(wait.process, Duration::MAX) != Duration::MAX {
        let package = slot.package();
        let what =
            if package.recipe().is_some() { "the packages of these commands".into() } else { package.to_string() };
        let notice = format!(
            "waiting for downloads, now of {what}; packages come as they are first read, and `mochi materialize` \
             fetches them all ahead"
        );
        tokio::task::spawn_blocking(move || caller::tell_at_a_terminal(thread, notice));
    }
    std::future::pending().await
}
