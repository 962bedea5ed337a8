//! Tracks how far the download of a pack has got.

use std::sync::Arc;

use tokio::sync::watch;

use crate::fetch::scheduler::Ticket;
use crate::store::Temp;

/// What a job has made of one pack.
pub(super) enum Usage {
    Arriving(Arc<Arrival>),
    Received,
    /// The download failed or found no pack, or too little of the pack was needed.
    Unused,
}

/// A pack that is being downloaded into a temporary file.
pub(super) struct Arrival {
    pub(super) file: Temp,
    pub(super) ticket: Arc<Ticket>,
    /// The number of bytes in the file so far. The channel closes when the download ends.
    pub(super) written: watch::Receiver<u64>,
}
