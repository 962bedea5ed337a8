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
    /// Fetches what a blocked reader needs.
    pub(crate) async fn demand(self: &Arc<Self>, slots: &[Arc<Slot>], need: Need) -> Result<()> {
        for slot in slots {
            self.touched(slot, need);
        }
        self.demand_only(slots, need).await
    }

    /// As `demand`, but it does not count as a use.
    pub(crate) async fn demand_only(self: &Arc<Self>, slots: &[Arc<Slot>], need: Need) -> Result<()> {
        let flights = slots.iter().map(|slot| self.request(slot, need, Priority::Blocked));
        futures_util::future::try_join_all(flights).await.map(drop)
    }

    /// Starts a flight, or joins and raises the one under way. It runs whether or not the
    /// returned future is polled.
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
        if need == Need::Contents || (state.listing_flight.is_none() && !state.has(need)) {
            state.speculation = None;
        }
        let flight = if state.has(need) {
            Ok(None)
        } else if let Some(error) = state.recent_failure() {
            Err(error)
        } else if let Some(flight) = state.flight(need).clone().or_else(|| state.archive_flight.clone()) {
            self.scheduler.raise(&flight.ticket, priority);
            Ok(Some(flight.outcome))
        } else {
            let run = move |fetch_task: FetchTask| async move { fetch_task.run(need).await };
            let flight = self.launch(slot, priority, run, move |state, ticket| state.land(need, ticket));
            Ok(Some(state.flight(need).insert(flight).outcome.clone()))
        };
        async move {
            match flight? {
                Some(outcome) => outcome.await,
                None => Ok(()),
            }
        }
    }

    /// `land` takes the flight off the slot again.
    pub(super) fn launch<F: Future<Output = Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        priority: Priority,
        run: impl FnOnce(FetchTask) -> F + Send + 'static,
        land: impl FnOnce(&mut State, &Arc<Ticket>) + Send + 'static,
    ) -> Flight {
        let ticket = self.scheduler.ticket(priority);
        let fetch_task = FetchTask {
            fetcher: self.clone(),
            job: self.job(),
            slot: slot.clone(),
            package: slot.package(),
            ticket: ticket.clone(),
        };
        let task = self.runtime.spawn(async move {
            let outcome = AssertUnwindSafe(run(fetch_task.clone())).catch_unwind().await;
            let outcome = outcome
                .unwrap_or_else(|_| Err(Error::other(format!("a bug stopped the fetch of {}", fetch_task.package))));
            fetch_task.fetcher.shrink_after_a_download();
            let mut state = fetch_task.slot.state.lock();
            land(&mut state, &fetch_task.ticket);
            if let Err(error) = &outcome {
                let met_a_reader = fetch_task.ticket.priority() == Priority::Blocked;
                if fetch_task.fetcher.write_behind.is_some() {
                    tracing::error!("{}", error.on_one_line());
                }
                state.failure =
                    Some(Failure { error: error.clone(), at: Instant::now(), last_met: Instant::now(), met_a_reader });
            }
            outcome
        });
        Flight { ticket, outcome: async { task.await? }.boxed().shared() }
    }
}
