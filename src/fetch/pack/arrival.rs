//! How far the download of a pack has got.

use std::sync::Arc;

use tokio::sync::watch;

use crate::fetch::scheduler::Ticket;
use crate::store::Temp;

pub(super) enum Usage {
    Arriving(Arc<Arrival>),
    Received,
    /// It failed, or too little of it was needed.
    Unused,
}

pub(super) struct Arrival {
    pub(super) file: Temp,
    pub(super) ticket: Arc<Ticket>,
    /// Bytes written so far. The channel closes when the download ends.
    pub(super) written: watch::Receiver<u64>,
}
