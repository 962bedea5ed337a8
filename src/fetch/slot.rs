//! A slot is all that this process knows of one package: what it has, what is on its way, and what has failed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, Shared};
use parking_lot::{Mutex, RwLock};

use super::scheduler::Ticket;
use crate::basics::digest::Key;
use crate::error::{Error, Result};
use crate::plan::Package;
use crate::store::listing::Listing;
use crate::store::{Contents, Partial};

/// How long a failure is repeated without another attempt. A module loader probes many paths for each import, and each
/// probe should not wait out a failure of its own.
const FAILURE_MEMORY: Duration = Duration::from_secs(3);

/// How much of a package is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub(crate) enum Need {
    /// Only the names and sizes of its files.
    Listing = 1,
    /// The bytes of its files too.
    Contents = 2,
}

/// The state of one package in this process, shared by every place where the package appears.
pub(crate) struct Slot {
    pub(crate) key: Key,
    /// The package. It is replaced when a new plan has the same archive from another source.
    pub(super) package: RwLock<Arc<Package>>,
    pub(super) state: Mutex<State>,
    /// How much of the package readers have really asked for.
    pub(super) used: Level,
    /// How much of it anyone has had to wait for, if only to make another package from it.
    demanded: Level,
    /// How much of it a command has said that it is going to ask for.
    pub(super) expected: Level,
    /// The bytes that this process has downloaded of it.
    downloaded: AtomicU64,
}

/// The part of a slot that changes under its lock.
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
    /// Whether the tree has been found damaged, so that the next flight starts from the blob.
    pub(super) distrusts_tree: bool,
    /// When the store was last told that the package is in use.
    pub(super) noted_at: Option<Instant>,
}

/// One attempt to get something, shared by all who want it. It runs to its end even if they all leave.
#[derive(Clone)]
pub(super) struct Flight {
    pub(super) ticket: Arc<Ticket>,
    pub(super) outcome: Shared<BoxFuture<'static, Result<()>>>,
}

/// The error with which a slot's last flight ended.
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) at: Instant,
    /// When the error was last given as an answer.
    pub(super) last_met: Instant,
    /// Whether a reader was blocked on the flight. Only such a failure is repeated to the next reader.
    pub(super) met_a_reader: bool,
}

/// The highest [`Need`] so far, if there has been any.
#[derive(Default)]
pub(crate) struct Level(AtomicU8);

impl Level {
    /// Raises the level to `need`. Returns whether it was lower before.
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
            downloaded: AtomicU64::new(0),
        }
    }

    pub(crate) fn package(&self) -> Arc<Package> {
        self.package.read().clone()
    }

    pub(crate) fn downloaded(&self) -> u64 {
        self.downloaded.load(Relaxed)
    }

    pub(super) fn note_downloaded(&self, bytes: u64) {
        self.downloaded.fetch_add(bytes, Relaxed);
    }

    /// Whether a reader has needed the package's contents.
    pub(crate) fn is_read(&self) -> bool {
        self.used.get() == Some(Need::Contents)
    }

    /// Records that someone has had to wait for this much of the package.
    pub(crate) fn note_demand(&self, need: Need) {
        self.demanded.raise(need);
    }

    /// Whether the package would have been fetched that far with no prefetching at all.
    pub(crate) fn is_wanted(&self, need: Need) -> bool {
        self.used.get().max(self.demanded.get()) >= Some(self.effective(need))
    }

    /// Returns how much has to be fetched to meet `need`. Without a pinned listing, even names can be trusted only from
    /// the archive.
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

    /// Returns the failure that a reader has just met, if there is one, and notes that it is being repeated.
    pub(super) fn recent_failure(&mut self) -> Option<Error> {
        let failure = self.failure.as_mut()?;
        if !failure.met_a_reader || failure.at.elapsed() >= FAILURE_MEMORY {
            return None;
        }
        failure.last_met = Instant::now();
        Some(failure.error.clone())
    }

    pub(super) fn flight(&mut self, need: Need) -> &mut Option<Flight> {
        match need {
            Need::Listing => &mut self.listing_flight,
            Need::Contents => &mut self.archive_flight,
        }
    }

    /// Takes the flight that has this ticket off the slot. If another flight has taken its place already, that one
    /// stays.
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
    /// Whether pieces are of no more use, since the package is here whole or has to be fetched whole.
    pub(super) is_given_up: bool,
    /// The flight that fetches the archive's table.
    pub(super) head_flight: Option<Flight>,
    pub(super) partial: Option<Arc<Partial>>,
    /// The flight of each frame that is on its way. A run of frames shares one.
    pub(super) flights: HashMap<usize, Flight>,
    /// How many reads have had to ask for frames, in the latest burst of such reads.
    pub(super) misses: u64,
    pub(super) last_miss: Option<Instant>,
    /// Whether the rest of the archive is being fetched ahead of the reader.
    pub(super) is_streaming: bool,
    /// Whether every frame has arrived, and the storing of the archive has begun.
    pub(super) is_complete: bool,
}

/// Given an archive's size, says whether its download is to go on.
pub(crate) type Approve = Box<dyn Fn(u64) -> bool + Send>;

/// The terms of a download that is only a guess.
pub(super) struct Speculation {
    pub(super) approve: Approve,
    /// The size at which the download was broken off, if it was.
    pub(super) declined_size: Option<u64>,
}
