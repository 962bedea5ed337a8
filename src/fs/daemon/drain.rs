//! Brings the mounts to rest for a handover, so that no request is being worked on and none is taken.
//!
//! Before Linux 6.9 the kernel cannot send a request twice, so a request that this daemon has taken and not answered
//! would leave its process waiting for ever. New requests wait in the kernel meanwhile.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::fs::mount::Mount;
use crate::fs::mount_table;
use crate::fs::process::NOTIFIER;

/// How long a drain may take. It is enough for a download that a reader waits for to finish or fail.
const LONGEST_DRAIN: Duration = Duration::from_secs(120);
/// How long the mounts stand still in the first attempt. Each further attempt doubles that, up to the longest pause.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The mounts take no requests for as long as this lives.
pub(super) struct Paused(Vec<Arc<Mount>>);

impl Drop for Paused {
    fn drop(&mut self) {
        for mount in &self.0 {
            mount.gate.open();
        }
    }
}

/// Brings the mounts to rest. Returns `None` if that has not succeeded in time, and they then go on serving.
pub(super) fn drain(mounts: &[Arc<Mount>]) -> Option<Paused> {
    let start = Instant::now();
    let mut pause = FIRST_PAUSE;
    // An answer may need another request to be served first, so each pause has to end.
    while start.elapsed() < LONGEST_DRAIN {
        let table = mount_table::all();
        let mounted =
            Vec::from_iter(mounts.iter().filter_map(|mount| Some((mount.clone(), mount.table_entry(&table)?.point))));
        let paused = Paused(mounted.iter().map(|(mount, _)| mount.clone()).collect());
        let has_answered_all = || paused.0.iter().all(|mount| mount.gate.has_answered_all());
        // Wait with the gates still open, so that readers of what is at hand do not stand still for a long download.
        holds_within(pause, has_answered_all);
        for mount in &paused.0 {
            mount.gate.close();
        }
        std::thread::Builder::new().name(NOTIFIER.into()).spawn(move || park_threads(&mounted)).ok()?;
        let is_parked = |mount: &Arc<Mount>| mount.gate.parked_threads() == Some(mount.thread_count());
        if holds_within(pause, || paused.0.iter().all(is_parked) && has_answered_all()) {
            return Some(paused);
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
    None
}

/// Sends each mount a `statfs` for each of its FUSE threads. The thread that answers one parks at the closed gate.
fn park_threads(mounted: &[(Arc<Mount>, PathBuf)]) {
    for (mount, point) in mounted {
        for _ in 0..mount.thread_count() {
            if mount.gate.parked_threads().is_some_and(|parked| parked < mount.thread_count()) {
                let _ = rustix::fs::statfs(point);
            }
        }
    }
}

/// Waits for the condition to hold, and returns whether it did so before the deadline.
fn holds_within(deadline: Duration, condition: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}
