//! Starts a flight for a package, or joins the one that is under way.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;

use super::scheduler::Ticket;
use super::slot::{Failure, Flight, State};
use super::task::FetchTask;
use super::{Fetcher, Need, Priority, Slot};
use crate::error::{Error, Result};

impl Fetcher {
    /// Fetches what a blocked reader needs, and counts that as a use of the packages.
    pub(crate) async fn demand(self: &Arc<Self>, slots: &[Arc<Slot>], need: Need) -> Result<()> {
        for slot in slots {
            self.touched(slot, need);
        }
        self.demand_only(slots, need).await
    }

    /// Fetches what a blocked reader needs, without counting it as a use.
    pub(crate) async fn demand_only(self: &Arc<Self>, slots: &[Arc<Slot>], need: Need) -> Result<()> {
        let flights = slots.iter().map(|slot| self.request(slot, need, Priority::Blocked));
        futures_util::future::try_join_all(flights).await?;
        Ok(())
    }

    /// Starts a flight for what is needed, or joins the one under way and raises its priority. The flight runs whether
    /// or not the returned future is polled.
    ///
    /// No flight is started if the slot has what is needed, or if a reader has just met a failure, which is then
    /// repeated.
    pub(crate) fn request(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        need: Need,
        priority: Priority,
    ) -> impl Future<Output = Result<()>> + Send + use<> {
        let need = slot.effective(need);
        if priority == Priority::Blocked {
            slot.note_demand(need);
        }
        let mut state = slot.state.lock();
        // A request that may depend on the archive's flight turns a speculative download into an ordinary one.
        if need == Need::Contents || (state.listing_flight.is_none() && !state.has(need)) {
            state.speculation = None;
        }
        let flight = if state.has(need) {
            Ok(None)
        } else if let Some(error) = state.recent_failure() {
            Err(error)
        } else if let Some(flight) = state.flight(need).clone().or_else(|| state.archive_flight.clone()) {
            // The archive's flight brings the listing too.
            self.scheduler.raise(&flight.ticket, priority);
            Ok(Some(flight.outcome))
        } else {
            let run = move |task: FetchTask| async move { task.run(need).await };
            let flight = self.launch(slot, priority, run, move |state, ticket| state.land(need, ticket));
            let outcome = flight.outcome.clone();
            *state.flight(need) = Some(flight);
            Ok(Some(outcome))
        };
        async move {
            match flight? {
                Some(outcome) => outcome.await,
                None => Ok(()),
            }
        }
    }

    /// Spawns `run` as a flight, which the caller is to put into the slot. When it ends, even by a panic, `land` is
    /// called under the slot's lock to take it off again, and a failure is recorded in the slot.
    pub(super) fn launch<F: Future<Output = Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        priority: Priority,
        run: impl FnOnce(FetchTask) -> F + Send + 'static,
        land: impl FnOnce(&mut State, &Arc<Ticket>) + Send + 'static,
    ) -> Flight {
        let ticket = self.scheduler.ticket(priority);
        let task = FetchTask {
            fetcher: self.clone(),
            job: self.job(),
            slot: slot.clone(),
            package: slot.package(),
            ticket: ticket.clone(),
        };
        let handle = self.runtime.spawn(async move {
            let outcome = AssertUnwindSafe(run(task.clone())).catch_unwind().await;
            let outcome =
                outcome.unwrap_or_else(|_| Err(Error::other(format!("a bug stopped the fetch of {}", task.package))));
            task.fetcher.shrink_after_a_download();
            let mut state = task.slot.state.lock();
            land(&mut state, &task.ticket);
            if let Err(error) = &outcome {
                let met_a_reader = task.ticket.priority() == Priority::Blocked;
                if task.fetcher.write_behind.is_some() {
                    tracing::error!("{}", error.on_one_line());
                }
                state.failure =
                    Some(Failure { error: error.clone(), at: Instant::now(), last_met: Instant::now(), met_a_reader });
            }
            outcome
        });
        Flight { ticket, outcome: async { handle.await? }.boxed().shared() }
    }
}
