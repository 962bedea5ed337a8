//! When a daemon returns its freed memory to the system.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{BACKLOG, Fetcher};
use crate::platform::heap;

/// Downloads of this much leave megabytes of freed buffers.
const BURST: u64 = 2 << 20;
/// After this much, connecting again is a small price for the connections' buffers.
const LONG_BURST: u64 = 16 << 20;
/// Reading this much has touched a few megabytes of the gaps between what is kept.
const LONG_READ: u64 = 8 << 20;
/// Reading and laying out this many places and links leaves megabytes of freed buffers.
const LARGE_PLAN: usize = 5000;
/// Connections close in tasks of their own, and a reader that has just been answered needs the cores.
const SETTLING: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Marks {
    /// What had been downloaded when memory was last given back, during a burst and after one.
    trimmed_at: AtomicU64,
    shrunk_at: AtomicU64,
    /// The bytes of files that have been read.
    read: AtomicU64,
}

impl Fetcher {
    /// A daemon lives on, so it gives back what its downloads have used: now and then while they
    /// last, since buffers of many sizes leave gaps, and once the last has been unpacked.
    pub(super) fn shrink_after_a_download(&self) {
        let Some(marks) = self.write_behind.as_ref().map(|write_behind| &write_behind.marks) else { return };
        let now = self.downloaded();
        let pass =
            |mark: &AtomicU64| mark.fetch_update(Relaxed, Relaxed, |last| (now >= last + BURST).then_some(now)).ok();
        if !self.scheduler.is_idle() || self.backlog.available_permits() < BACKLOG {
            return drop(pass(&marks.trimmed_at).map(|_| self.runtime.spawn_blocking(heap::give_back)));
        }
        let Some(last) = pass(&marks.shrunk_at) else { return };
        (now >= last + LONG_BURST).then(|| self.job().client.close_idle_connections());
        self.shrink_in_a_moment();
    }

    /// To be called once the mounts have been brought to a plan.
    pub(crate) fn shrink_after_a_plan(&self) {
        let plan = &self.job().plan;
        (plan.places.len() + plan.links.len() >= LARGE_PLAN).then(|| self.shrink_in_a_moment());
    }

    fn shrink_in_a_moment(&self) {
        self.runtime.spawn(async {
            tokio::time::sleep(SETTLING).await;
            tokio::task::spawn_blocking(heap::give_back);
        });
    }

    /// The buffers of reads fall into the gaps that downloads have left, and would take them all back.
    pub(crate) fn shrink_after_a_read(&self, bytes: u64) {
        let write_behind = self.write_behind.as_ref().filter(|_| self.downloaded() >= BURST);
        let before = write_behind.map(|write_behind| write_behind.marks.read.fetch_add(bytes, Relaxed));
        if before.is_some_and(|before| before % LONG_READ + bytes >= LONG_READ) {
            self.runtime.spawn_blocking(heap::give_back);
        }
    }
}
