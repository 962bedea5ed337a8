//! All that this process knows of one package: what it has, what is on its way, what failed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, Shared};
use parking_lot::{Mutex, RwLock};

use super::scheduler::Ticket;
use crate::basics::digest::Key;
use crate::error::{Error, Result};
use crate::plan::Package;
use crate::store::listing::Listing;
use crate::store::{Contents, Partial};

/// Node probes many paths for each `require`; each should not wait out a failure of its own.
const FAILURE_MEMORY: Duration = Duration::from_secs(3);

/// How much of a package is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub(crate) enum Need {
    /// Names and sizes.
    Listing = 1,
    Contents = 2,
}

pub(crate) struct Slot {
    pub(crate) key: Key,
    /// Replaced when a new plan has the same archive from another source.
    pub(super) package: RwLock<Arc<Package>>,
    pub(super) state: Mutex<State>,
    /// What readers have really asked for.
    pub(super) used: Level,
    /// What anyone has had to wait for, if only to make another package from it.
    demanded: Level,
    /// What a command has said that it is going to ask for.
    pub(super) expected: Level,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) listing: Option<Arc<Listing>>,
    pub(super) contents: Option<Arc<Contents>>,
    pub(super) listing_flight: Option<Flight>,
    pub(super) archive_flight: Option<Flight>,
    /// Set for as long as the archive's flight is only a guess.
    pub(super) speculation: Option<Speculation>,
    pub(super) parts: Parts,
    pub(super) failure: Option<Failure>,
    /// A read found the tree damaged, so the next flight starts from the blob.
    pub(super) distrusts_tree: bool,
    /// When the store was last told that it is in use.
    pub(super) noted_at: Option<Instant>,
}

/// One attempt to get something, shared by all who want it. It runs to its end whoever leaves.
#[derive(Clone)]
pub(super) struct Flight {
    pub(super) ticket: Arc<Ticket>,
    pub(super) outcome: Shared<BoxFuture<'static, Result<()>>>,
}

pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) at: Instant,
    /// When it was last given as an answer.
    pub(super) last_met: Instant,
    /// Only a failure that a reader has met is repeated to the next one.
    pub(super) met_a_reader: bool,
}

/// The highest [`Need`] so far.
#[derive(Default)]
pub(crate) struct Level(AtomicU8);

impl Level {
    /// Returns whether this was a rise.
    pub(crate) fn raise(&self, need: Need) -> bool {
        self.0.load(Relaxed) < need as u8 && self.0.fetch_max(need as u8, Relaxed) < need as u8
    }

    pub(crate) fn get(&self) -> Option<Need> {
        [None, Some(Need::Listing), Some(Need::Contents)][usize::from(self.0.load(Relaxed))]
    }

    pub(super) fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

impl Slot {
    pub(super) fn new(package: Arc<Package>) -> Self {
        Self {
            key: package.digest.key(),
            package: RwLock::new(package),
            state: Mutex::default(),
            used: Level::default(),
            demanded: Level::default(),
            expected: Level::default(),
        }
    }

    pub(crate) fn package(&self) -> Arc<Package> {
        self.package.read().clone()
    }

    pub(crate) fn is_read(&self) -> bool {
        self.used.get() == Some(Need::Contents)
    }

    pub(crate) fn note_demand(&self, need: Need) {
        self.demanded.raise(need);
    }

    /// Whether it would have been fetched that far with no prefetching at all.
    pub(crate) fn is_wanted(&self, need: Need) -> bool {
        self.used.get().max(self.demanded.get()) >= Some(self.effective(need))
    }

    /// Without a pinned listing, even names can be trusted only from the archive.
    pub(crate) fn effective(&self, need: Need) -> Need {
        if self.package.read().listing.is_some() { need } else { Need::Contents }
    }
}

impl State {
    pub(super) fn has(&self, need: Need) -> bool {
        match need {
            Need::Listing => self.listing.is_some(),
            Need::Contents => self.contents.is_some(),
        }
    }

    /// The failure that a reader has just met, if one has.
    pub(super) fn recent_failure(&mut self) -> Option<Error> {
        let failure = self.failure.as_mut().filter(|it| it.met_a_reader && it.at.elapsed() < FAILURE_MEMORY)?;
        failure.last_met = Instant::now();
        Some(failure.error.clone())
    }

    pub(super) fn flight(&mut self, need: Need) -> &mut Option<Flight> {
        match need {
            Need::Listing => &mut self.listing_flight,
            Need::Contents => &mut self.archive_flight,
        }
    }

    /// Takes off the flight that has this ticket. Another may have taken its place already.
    pub(super) fn land(&mut self, need: Need, ticket: &Arc<Ticket>) {
        self.flight(need).take_if(|flight| Arc::ptr_eq(&flight.ticket, ticket));
    }

    pub(super) fn set_contents(&mut self, contents: Arc<Contents>) {
        self.listing = Some(contents.listing().clone());
        self.contents = Some(contents);
        self.parts.give_up();
        self.failure = None;
        self.distrusts_tree = false;
    }
}

/// What a slot has of a package that it does not have whole.
#[derive(Default)]
pub(super) struct Parts {
    pub(super) is_given_up: bool,
    pub(super) head_flight: Option<Flight>,
    pub(super) partial: Option<Arc<Partial>>,
    /// By frame.
    pub(super) flights: HashMap<usize, Flight>,
    /// In the latest burst of them, and when the last was.
    pub(super) misses: (u64, Option<Instant>),
    pub(super) is_streaming: bool,
    pub(super) is_complete: bool,
}

/// Given an archive's size, says whether its download is to go on.
pub(crate) type Approve = Box<dyn Fn(u64) -> bool + Send>;

pub(super) struct Speculation {
    pub(super) approve: Approve,
    pub(super) declined_size: Option<u64>,
}
