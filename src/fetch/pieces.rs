//! Serves a daemon's readers from a large package by ranges of its archive. One who keeps asking
//! has the rest streamed ahead of it, and no frame comes twice.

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

/// A miss idles the link for about a megabyte's time. With one for this many bytes of the archive,
/// reading all of it costs a tenth more than a download.
const BYTES_FOR_A_MISS: u64 = 10 << 20;
const FEWEST_MISSES: u64 = 4;
/// A longer gap between two misses starts their count again.
const LONGEST_GAP: Duration = Duration::from_secs(2);
/// The rest is asked for in runs of this many frames.
const RUN: usize = 16;
const RUNS_AT_ONCE: usize = 4;

impl Parts {
    /// From now on, only the whole archive will do.
    pub(super) fn give_up(&mut self) {
        *self = Self { is_given_up: true, ..Self::default() };
    }

    /// Returns whether it is the one that shows the reader to want everything.
    fn note_miss(&mut self, partial: &Partial) -> bool {
        let (count, last) = self.misses;
        let count = if last.is_some_and(|at| at.elapsed() < LONGEST_GAP) { count + 1 } else { 1 };
        self.misses = (count, Some(Instant::now()));
        let most = (partial.span(&(0..partial.frame_count())).end / BYTES_FOR_A_MISS).max(FEWEST_MISSES);
        count > most && !std::mem::replace(&mut self.is_streaming, true)
    }
}

/// A damaged piece says nothing against the others.
fn outage(state: &mut State) -> Result<()> {
    state.recent_failure().filter(|error| !error.is(Code::BlobMismatch)).map_or(Ok(()), Err)
}

impl Fetcher {
    /// Checked bytes of a package that is here in part, if those are.
    pub(crate) fn part(&self, slot: &Slot, part: &Part) -> Option<Vec<u8>> {
        let partial = slot.state.lock().parts.partial.clone()?;
        let give_up = |damage: &crate::store::Damaged| {
            tracing::warn!("fetching {} whole, since its pieces are unusable: {}", slot.package(), damage.0);
            slot.state.lock().parts.give_up();
        };
        partial.read(part)?.inspect_err(give_up).ok()
    }

    /// As `demand`, for a reader who waits for these bytes alone.
    pub(crate) async fn demand_part(self: &Arc<Self>, slot: &Arc<Slot>, part: &Part) -> Result<()> {
        let Some(partial) = self.open_pieces(slot, Priority::Blocked).await? else {
            return self.demand(std::slice::from_ref(slot), Need::Contents).await;
        };
        let frames = partial.frames(part);
        let (flights, is_scan) = {
            let mut state = slot.state.lock();
            outage(&mut state)?;
            let known = state.parts.flights.len();
            let flights = self.request_frames(slot, &mut state.parts, frames.clone(), Priority::Blocked);
            (flights, state.parts.flights.len() > known && state.parts.note_miss(&partial))
        };
        if is_scan {
            self.runtime.spawn(self.clone().stream(slot.clone(), frames.end, partial.frame_count()));
        }
        try_join_all(flights.into_iter().map(|flight| flight.outcome)).await.map(drop)
    }

    /// Gets the table. `None` if the package is to be had whole.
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
            outage(&mut state)?;
            let launch = || {
                let run = |fetch_task: FetchTask| async move { fetch_task.head(listing).await };
                self.launch(slot, priority, run, |state, _| state.parts.head_flight = None)
            };
            state.parts.head_flight.get_or_insert_with(launch).clone()
        };
        self.scheduler.raise(&flight.ticket, priority);
        flight.outcome.await?;
        Ok(slot.state.lock().parts.partial.clone())
    }

    /// The flights that bring those of the frames which are missing.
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
            let (partial, asked, landed) = (partial.clone(), run.clone(), run.clone());
            let fetch = |fetch_task: FetchTask| async move { fetch_task.frames(partial, asked).await };
            let land = move |state: &mut State, _: &_| state.parts.flights.retain(|frame, _| !landed.contains(frame));
            let flight = self.launch(slot, priority, fetch, land);
            parts.flights.extend(run.map(|frame| (frame, flight.clone())));
        }
        let flights = Vec::from_iter(missing.iter().filter_map(|frame| parts.flights.get(frame).cloned()));
        flights.iter().for_each(|flight| self.scheduler.raise(&flight.ticket, priority));
        flights
    }

    /// Fetches every missing frame, from where the reader is. After a failure, further misses start it again.
    async fn stream(self: Arc<Self>, slot: Arc<Slot>, from: usize, count: usize) {
        slot.used.raise(Need::Contents);
        let starts = (from..count).step_by(RUN).chain((0..from).step_by(RUN));
        let runs = futures_util::stream::iter(starts).map(|start| {
            let flights = self.request_frames(&slot, &mut slot.state.lock().parts, start..start + RUN, Priority::Soon);
            try_join_all(flights.into_iter().map(|flight| flight.outcome))
        });
        let _: Result<Vec<_>> = runs.buffer_unordered(RUNS_AT_ONCE).try_collect().await;
        let parts = &mut slot.state.lock().parts;
        (parts.is_streaming, parts.misses) = Default::default();
    }
}

impl FetchTask {
    async fn head(&self, listing: Arc<Listing>) -> Result<()> {
        match self.fetch(&Want::Pieces(Pieces::Head(listing))).await {
            // Some servers refuse a range outright, and the store may have been deleted.
            Err(error) if error.is(Code::IndexUnreadable) || error.is_missing_file() => {
                self.slot.state.lock().parts.give_up();
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn frames(self, partial: Arc<Partial>, frames: Range<usize>) -> Result<()> {
        let fetched = self.fetch(&Want::Pieces(Pieces::Frames(partial.clone(), frames))).await;
        let mut state = self.slot.state.lock();
        if fetched.as_ref().is_err_and(Error::is_missing_file) {
            // The store has been deleted, and the earlier frames with it.
            state.parts.give_up();
            return Ok(());
        }
        fetched?;
        state.failure.take_if(|failure| !failure.error.is(Code::BlobMismatch));
        if partial.has(0..partial.frame_count()) && !std::mem::replace(&mut state.parts.is_complete, true) {
            let fetch_task = self.clone();
            // Readers go on with the frames meanwhile.
            tokio::task::spawn_blocking(move || {
                let Self { fetcher, package, .. } = &fetch_task;
                let archive = partial.open_archive().map_err(Error::from);
                match archive.and_then(|archive| fetcher.store.ingest(package, "its pieces", archive)) {
                    Ok(contents) => fetch_task.keep(contents),
                    Err(error) => {
                        tracing::warn!("{}", error.on_one_line());
                        fetch_task.slot.state.lock().parts.give_up();
                    }
                }
            });
        }
        Ok(())
    }

    pub(super) fn accept_pieces(&self, pieces: Pieces, origin: &str, mut source: impl Read) -> Result<()> {
        match pieces {
            Pieces::Frames(partial, frames) => partial.add(&self.package, frames, origin, source),
            Pieces::Head(listing) => {
                let mut head = Vec::new();
                source.read_to_end(&mut head)?;
                let partial = self.fetcher.store.begin_partial(listing, &head)?;
                let parts = &mut self.slot.state.lock().parts;
                match partial.filter(|_| !parts.is_given_up) {
                    Some(partial) => parts.partial = Some(Arc::new(partial)),
                    None => parts.give_up(),
                }
                Ok(())
            }
        }
    }
}
