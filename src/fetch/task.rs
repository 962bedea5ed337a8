//! Defines what a flight works with, and the things that it can be after.
//!
//! The methods of [`FetchTask`] follow the way of the bytes: `acquire` finds a source, `download` reads from it, and
//! `accept` has the store check what has come.

use std::ops::Range;
use std::sync::Arc;

use super::scheduler::Ticket;
use super::{Fetcher, Job, Slot};
use crate::basics::digest::Blake3;
use crate::plan::Package;
use crate::store::Partial;
use crate::store::listing::Listing;
use crate::store::pieces::head_length;

/// The running side of a flight. Its job and its package are those of the moment at which the flight started.
#[derive(Clone)]
pub(super) struct FetchTask {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) job: Arc<Job>,
    pub(super) slot: Arc<Slot>,
    pub(super) package: Arc<Package>,
    pub(super) ticket: Arc<Ticket>,
}

/// What a download is to bring.
#[derive(Clone)]
pub(super) enum Want {
    /// The pinned listing that has this hash.
    Listing(Blake3),
    Archive,
    Pieces(Pieces),
}

/// A range of a large archive.
#[derive(Clone)]
pub(super) enum Pieces {
    /// The table of the archive that has this listing.
    Head(Arc<Listing>),
    /// A run of frames, for this partial archive.
    Frames(Arc<Partial>, Range<usize>),
}

impl Pieces {
    /// The bytes of the archive to ask for.
    pub(super) fn span(&self) -> Range<u64> {
        match self {
            Self::Head(listing) => 0..head_length(listing),
            Self::Frames(partial, frames) => partial.span(frames),
        }
    }
}
