//! A speculative download is one that nobody waits for. It is broken off if it turns out too large.
//!
//! Few locks say how large an archive is, so that is mostly learnt from the server's answer. A request for the package from
//! anyone else makes the download an ordinary one.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::slot::{Approve, Speculation};
use super::task::FetchTask;
use super::{Fetcher, Need, Priority, Slot};
use crate::error::Result;

impl Fetcher {
    /// Whether serving the need would take the network.
    pub(super) fn lacks(&self, slot: &Slot, need: Need) -> bool {
        let need = slot.effective(need);
        let package = slot.package();
        let in_memory = slot.state.lock().has(need);
        !in_memory && !self.store.has(&package) && (need == Need::Contents || !self.store.has_listing(&package))
    }

    /// Whether the package is missing and the store has room. In a full store, a package that is fetched ahead would
    /// push out one that is really used.
    pub(crate) fn is_worth_prefetching(&self, slot: &Slot, need: Need) -> bool {
        !self.store.is_full() && self.lacks(slot, need)
    }

    /// Whether the package may be fetched on a guess. One that is made from others may not, since it would have those
    /// fetched whatever their size.
    pub(crate) fn is_worth_guessing(&self, slot: &Slot, need: Need) -> bool {
        slot.package().recipe().is_none() && self.is_worth_prefetching(slot, need)
    }

    /// Fetches a package on a guess, and asks `approve` once its archive's size is known.
    ///
    /// The future yields that size if it was not approved, and otherwise `None`. A failure is left to whoever needs the
    /// package.
    pub(crate) fn speculate(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        need: Need,
        priority: Priority,
        approve: Approve,
    ) -> BoxFuture<'static, Option<u64>> {
        if slot.package().listing.is_none() {
            return self.speculate_on_archive(slot, priority, approve).boxed();
        }
        let fetcher = self.clone();
        let slot = slot.clone();
        let listing = self.request(&slot, Need::Listing, priority);
        async move {
            listing.await.ok()?;
            // Of a package that comes in pieces, a guess is worth only the table.
            if need == Need::Listing || fetcher.open_pieces(&slot, priority).await.ok()?.is_some() {
                return None;
            }
            fetcher.speculate_on_archive(&slot, priority, approve).await
        }
        .boxed()
    }

    /// Starts a speculative flight for the archive, unless that is here, is on its way, or has just failed.
    fn speculate_on_archive(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        priority: Priority,
        approve: Approve,
    ) -> impl Future<Output = Option<u64>> + Send + use<> {
        let (report, declined_size) = tokio::sync::oneshot::channel();
        let mut state = slot.state.lock();
        if !state.has(Need::Contents) && state.archive_flight.is_none() && state.recent_failure().is_none() {
            state.speculation = Some(Speculation { approve, declined_size: None });
            let run = |task: FetchTask| async move {
                let _ = report.send(task.run_speculatively().await?);
                Ok(())
            };
            let flight = self.launch(slot, priority, run, |state, ticket| state.land(Need::Contents, ticket));
            state.archive_flight = Some(flight);
        }
        async { declined_size.await.ok()? }
    }
}

impl FetchTask {
    /// Runs a speculative flight. Returns the archive's size if the download was broken off.
    async fn run_speculatively(&self) -> Result<Option<u64>> {
        self.run(Need::Contents).await?;
        {
            let mut state = self.slot.state.lock();
            if let Some(speculation) = state.speculation.take() {
                // The flight lands under the same lock, so that nobody joins a flight that has brought nothing.
                state.land(Need::Contents, &self.ticket);
                return Ok(speculation.declined_size);
            }
        }
        // Someone has asked for the package meanwhile, perhaps just after its download was broken off.
        self.run(Need::Contents).await?;
        Ok(None)
    }

    /// Whether to go on with an archive that has at least this size.
    pub(super) fn is_approved(&self, size: u64) -> bool {
        let mut state = self.slot.state.lock();
        let Some(speculation) = &mut state.speculation else { return true };
        let is_approved = (speculation.approve)(size);
        speculation.declined_size = (!is_approved).then_some(size);
        is_approved
    }
}
