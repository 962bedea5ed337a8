//! Serves a daemon's readers from a large package by ranges of its archive.
//!
//! The archive's table is fetched first, and then the frames that each read needs. A read that has to ask for frames is
//! a *miss*. A reader who keeps missing has the rest streamed ahead of it, and no frame comes twice. Once all frames
//! are there, the archive is stored like any other.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};

use super::slot::{Flight, Parts, State};
use super::task::{FetchTask, Pieces, Want};
use super::{Fetcher, Need, Priority, Slot};
use crate::basics::digest::Digest;
use crate::error::{Code, Error, Result};
use crate::store::listing::Listing;
use crate::store::pieces::is_large;
use crate::store::{Part, Partial};

/// A reader is allowed one miss for this many bytes of the archive before the rest is streamed. A miss idles the link
/// for about a megabyte's time, so reading the whole package then costs a tenth more than one download.
const BYTES_FOR_A_MISS: u64 = 10 << 20;
/// A reader is allowed this many misses, however small the archive is.
const FEWEST_MISSES: u64 = 4;
/// A longer gap between two misses starts their count again.
const LONGEST_GAP: Duration = Duration::from_secs(2);
/// The rest of an archive is asked for in runs of this many frames.
const RUN: usize = 16;
const RUNS_AT_ONCE: usize = 4;

/// What is to be fetched after a miss, beside the frames that were missed.
#[derive(PartialEq)]
enum Readahead {
    Nothing,
    /// The misses show that the reader wants the whole package, and no stream is running yet.
    StreamTheRest,
}

impl Parts {
    /// Forgets the frames so far, and asks for no more. From here on, only the whole archive will do.
    pub(super) fn give_up(&mut self) {
        *self = Self { is_given_up: true, ..Self::default() };
    }

    /// Counts a miss, and decides whether to start streaming the rest of the archive.
    fn note_miss(&mut self, partial: &Partial) -> Readahead {
        let is_same_burst = self.last_miss.is_some_and(|at| at.elapsed() < LONGEST_GAP);
        self.misses = if is_same_burst { self.misses + 1 } else { 1 };
        self.last_miss = Some(Instant::now());
        let archive_size = partial.span(&(0..partial.frame_count())).end;
        let most_misses = (archive_size / BYTES_FOR_A_MISS).max(FEWEST_MISSES);
        if self.misses <= most_misses || self.is_streaming {
            return Readahead::Nothing;
        }
        self.is_streaming = true;
        Readahead::StreamTheRest
    }
}

/// Fails with the error that a reader has just met, unless that was a damaged piece, which says nothing against the
/// other pieces.
fn repeat_recent_failure(state: &mut State) -> Result<()> {
    match state.recent_failure() {
        Some(error) if !error.is(Code::BlobMismatch) => Err(error),
        _ => Ok(()),
    }
}

impl Fetcher {
    /// Reads checked bytes from a package that is here only in part. Returns `None` if their frames have not arrived,
    /// or are unusable.
    pub(crate) fn part(&self, slot: &Slot, part: &Part) -> Option<Vec<u8>> {
        let partial = slot.state.lock().parts.partial.clone()?;
        match partial.read(part)? {
            Ok(bytes) => Some(bytes),
            Err(damage) => {
                tracing::warn!("fetching {} whole, since its pieces are unusable: {}", slot.package(), damage.0);
                slot.state.lock().parts.give_up();
                None
            }
        }
    }

    /// Fetches the frames that a blocked reader needs for `part`, or the whole package if that does not come in pieces.
    pub(crate) async fn demand_part(self: &Arc<Self>, slot: &Arc<Slot>, part: &Part) -> Result<()> {
        let Some(partial) = self.open_pieces(slot, Priority::Blocked).await? else {
            return self.demand(std::slice::from_ref(slot), Need::Contents).await;
        };
        let frames = partial.frames(part);
        let (flights, readahead) = {
            let mut state = slot.state.lock();
            repeat_recent_failure(&mut state)?;
            let frames_under_way = state.parts.flights.len();
            let flights = self.request_frames(slot, &mut state.parts, frames.clone(), Priority::Blocked);
            // Joining flights that were under way does not count as a miss.
            let is_miss = state.parts.flights.len() > frames_under_way;
            let readahead = if is_miss { state.parts.note_miss(&partial) } else { Readahead::Nothing };
            (flights, readahead)
        };
        if readahead == Readahead::StreamTheRest {
            self.runtime.spawn(self.clone().stream(slot.clone(), frames.end, partial.frame_count()));
        }
        try_join_all(flights.into_iter().map(|flight| flight.outcome)).await?;
        Ok(())
    }

    /// Returns the package's partial archive, and fetches its table first if need be. Returns `None` if the package is
    /// to be had whole.
    pub(super) async fn open_pieces(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        priority: Priority,
    ) -> Result<Option<Arc<Partial>>> {
        let is_suited = self.write_behind.is_some()
            && matches!(slot.package().digest, Digest::Mochi { .. })
            && !self.job().settings.offline
            && self.lacks(slot, Need::Contents);
        let flight = {
            let mut state = slot.state.lock();
            if !is_suited || state.parts.is_given_up || state.archive_flight.is_some() {
                return Ok(None);
            }
            if let Some(partial) = &state.parts.partial {
                return Ok(Some(partial.clone()));
            }
            let Some(listing) = state.listing.clone().filter(|listing| is_large(listing)) else { return Ok(None) };
            repeat_recent_failure(&mut state)?;
            let launch = || {
                let run = |task: FetchTask| async move { task.fetch_head(listing).await };
                self.launch(slot, priority, run, |state, _| state.parts.head_flight = None)
            };
            state.parts.head_flight.get_or_insert_with(launch).clone()
        };
        self.scheduler.raise(&flight.ticket, priority);
        flight.outcome.await?;
        Ok(slot.state.lock().parts.partial.clone())
    }

    /// Starts a flight for each run of these frames that is neither here nor on its way. Returns the flight of every
    /// missing frame, raised to `priority`.
    fn request_frames(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        parts: &mut Parts,
        frames: Range<usize>,
        priority: Priority,
    ) -> Vec<Flight> {
        let Some(partial) = &parts.partial else { return Vec::new() };
        let missing =
            Vec::from_iter(frames.filter(|&frame| frame < partial.frame_count() && !partial.has(frame..frame + 1)));
        let unasked = Vec::from_iter(missing.iter().copied().filter(|frame| !parts.flights.contains_key(frame)));
        for run in unasked.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()) {
            let partial = partial.clone();
            let asked = run.clone();
            let fetch = |task: FetchTask| async move { task.fetch_frames(partial, asked).await };
            let landed = run.clone();
            let land = move |state: &mut State, _: &_| state.parts.flights.retain(|frame, _| !landed.contains(frame));
            let flight = self.launch(slot, priority, fetch, land);
            parts.flights.extend(run.map(|frame| (frame, flight.clone())));
        }
        let flights = Vec::from_iter(missing.iter().filter_map(|frame| parts.flights.get(frame).cloned()));
        for flight in &flights {
            self.scheduler.raise(&flight.ticket, priority);
        }
        flights
    }

    /// Fetches every missing one of the archive's `count` frames, starting at `from`, where the reader is. After a
    /// failure, further misses start the stream again.
    async fn stream(self: Arc<Self>, slot: Arc<Slot>, from: usize, count: usize) {
        slot.used.raise(Need::Contents);
        let starts = (from..count).step_by(RUN).chain((0..from).step_by(RUN));
        let runs = futures_util::stream::iter(starts).map(|start| {
            let flights = self.request_frames(&slot, &mut slot.state.lock().parts, start..start + RUN, Priority::Soon);
            try_join_all(flights.into_iter().map(|flight| flight.outcome))
        });
        let _: Result<Vec<_>> = runs.buffer_unordered(RUNS_AT_ONCE).try_collect().await;
        let mut state = slot.state.lock();
        state.parts.is_streaming = false;
        state.parts.misses = 0;
        state.parts.last_miss = None;
    }
}

impl FetchTask {
    /// Fetches the head of the archive, which has its table.
    async fn fetch_head(&self, listing: Arc<Listing>) -> Result<()> {
        match self.fetch(&Want::Pieces(Pieces::Head(listing))).await {
            // Some servers refuse a range outright, and the store may have been deleted.
            Err(error) if error.is(Code::IndexUnreadable) || error.is_missing_file() => {
                self.slot.state.lock().parts.give_up();
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Fetches a run of frames. If the archive is then whole, it is stored in the background.
    async fn fetch_frames(self, partial: Arc<Partial>, frames: Range<usize>) -> Result<()> {
        let fetched = self.fetch(&Want::Pieces(Pieces::Frames(partial.clone(), frames))).await;
        let mut state = self.slot.state.lock();
        if fetched.as_ref().is_err_and(Error::is_missing_file) {
            // The store has been deleted, and the earlier frames with it.
            state.parts.give_up();
            return Ok(());
        }
        fetched?;
        // These frames show that an outage is over, but not that a damaged piece has been mended.
        state.failure.take_if(|failure| !failure.error.is(Code::BlobMismatch));
        if partial.has(0..partial.frame_count()) && !state.parts.is_complete {
            state.parts.is_complete = true;
            let task = self.clone();
            // Readers go on with the frames meanwhile.
            tokio::task::spawn_blocking(move || task.ingest_whole(&partial));
        }
        Ok(())
    }

    /// Stores an archive of which every frame has arrived. If that fails, the package has to be fetched whole.
    fn ingest_whole(&self, partial: &Partial) {
        let archive = partial.open_archive().map_err(Error::from);
        match archive.and_then(|archive| self.fetcher.store.ingest(&self.package, "its pieces", archive)) {
            Ok(contents) => self.keep(contents),
            Err(error) => {
                tracing::warn!("{}", error.on_one_line());
                self.slot.state.lock().parts.give_up();
            }
        }
    }

    /// Adds the frames that `source` yields to their partial archive, or starts such an archive from a head.
    pub(super) fn accept_pieces(&self, pieces: Pieces, origin: &str, mut source: impl Read) -> Result<()> {
        match pieces {
            Pieces::Frames(partial, frames) => partial.add(&self.package, frames, origin, source),
            Pieces::Head(listing) => {
                let mut head = Vec::new();
                source.read_to_end(&mut head)?;
                let partial = self.fetcher.store.begin_partial(listing, &head)?;
                let mut state = self.slot.state.lock();
                if let Some(partial) = partial
                    && !state.parts.is_given_up
                {
                    state.parts.partial = Some(Arc::new(partial));
                } else {
                    state.parts.give_up();
                }
                Ok(())
            }
        }
    }
}
