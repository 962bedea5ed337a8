//! Decides when a daemon returns its freed memory to the system.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{BACKLOG, Fetcher};
use crate::platform::heap;

/// Downloads of this many bytes leave megabytes of freed buffers.
const BURST: u64 = 2 << 20;
/// After downloads of this many bytes, idle connections are closed. Connecting again is then a small price for their
/// buffers.
const LONG_BURST: u64 = 16 << 20;
/// Reads of this many bytes have touched a few megabytes of the gaps between what the heap keeps.
const LONG_READ: u64 = 8 << 20;
/// Reading and laying out this many places and links leaves megabytes of freed buffers.
const LARGE_PLAN: usize = 5000;
/// The delay before memory is given back. Connections close in tasks of their own, and a reader that has just been
/// answered needs the cores.
const SETTLING: Duration = Duration::from_millis(100);

/// The counts of bytes by which a daemon knows that it has memory to give back.
#[derive(Default)]
pub(super) struct Marks {
    /// How much had been downloaded when memory was last given back during a burst of downloads.
    trimmed_at: AtomicU64,
    /// How much had been downloaded when memory was last given back after a burst.
    shrunk_at: AtomicU64,
    /// The bytes of files that have been read.
    read: AtomicU64,
}

/// Moves `mark` up to `downloaded` if a whole [`BURST`] lies between them. Returns the mark's old value if it has
/// moved.
fn advance(mark: &AtomicU64, downloaded: u64) -> Option<u64> {
    mark.fetch_update(Relaxed, Relaxed, |last| (downloaded >= last + BURST).then_some(downloaded)).ok()
}

impl Fetcher {
    /// Gives back the memory that downloads have used, since a daemon lives on. It does so now and then while they
    /// last, since buffers of many sizes leave gaps, and again once the last has been unpacked.
    pub(super) fn shrink_after_a_download(&self) {
        let Some(write_behind) = &self.write_behind else { return };
        let marks = &write_behind.marks;
        let downloaded = self.downloaded();
        let is_busy = !self.scheduler.is_idle() || self.backlog.available_permits() < BACKLOG;
        if is_busy {
            if advance(&marks.trimmed_at, downloaded).is_some() {
                self.runtime.spawn_blocking(heap::give_back);
            }
            return;
        }
        let Some(last) = advance(&marks.shrunk_at, downloaded) else { return };
        if downloaded >= last + LONG_BURST {
            let job = self.job();
            job.client.close_idle_connections();
            job.wheel_client.close_idle_connections();
        }
        self.shrink_in_a_moment();
    }

    /// Gives back the memory that laying out a large plan has used. It is to be called once the mounts have been
    /// brought to the plan.
    pub(crate) fn shrink_after_a_plan(&self) {
        let plan = &self.job().plan;
        if plan.places.len() + plan.links.len() >= LARGE_PLAN {
            self.shrink_in_a_moment();
        }
    }

    fn shrink_in_a_moment(&self) {
        self.runtime.spawn(async {
            tokio::time::sleep(SETTLING).await;
            tokio::task::spawn_blocking(heap::give_back);
        });
    }

    /// Counts a read of `bytes`, and gives memory back after each [`LONG_READ`]. The buffers of reads fall into the
    /// gaps that downloads have left, and would take them all back.
    pub(crate) fn shrink_after_a_read(&self, bytes: u64) {
        let Some(write_behind) = &self.write_behind else { return };
        if self.downloaded() < BURST {
            return;
        }
        let before = write_behind.marks.read.fetch_add(bytes, Relaxed);
        if before % LONG_READ + bytes >= LONG_READ {
            self.runtime.spawn_blocking(heap::give_back);
        }
    }
}
