//! Carries a request to its reply.
//!
//! A handler gives [`answer`] a closure that tries the operation. It is first called on the FUSE thread, and most
//! requests end there. If it returns an [`Obstacle`] that can be overcome, the request takes its reply elsewhere and
//! the FUSE thread goes on to the next:
//!
//! - [`Obstacle::NeedsWorker`] moves it to a thread that may wait, where its caller is identified.
//! - [`TreeError::NeedsFetch`] moves it to a task that fetches the package.
//!
//! The closure is then called again from its start, so what it does before an obstacle must be safe to repeat.

use std::io::ErrorKind;
use std::sync::Arc;

use fuser::{Errno, ReplyEmpty, Request};

use super::{Adapter, waiter};
use crate::error::Result as Fetched;
use crate::fs::caller::{Caller, Obstacle};
use crate::fs::mount::{Mount, Unanswered, WaitingLookup};
use crate::fs::overlay::MOST_FETCHES;
use crate::tree::{FetchRequest, TreeError};

/// The uid of a caller where the kernel names no user, as under an ID-mapped mount.
const NO_USER: u32 = u32::MAX;

pub(super) fn caller_of(request: &Request) -> Caller {
    Caller { thread: request.pid(), uid: request.uid().unwrap_or(NO_USER), command: None, partial_bin: None }
}

/// The errno to reply with. An error that has none becomes EIO, and is logged since its cause would be lost.
fn errno_of(error: std::io::Error) -> Errno {
    if error.raw_os_error().is_some() {
        return error.into();
    }
    match error.kind() {
        ErrorKind::StorageFull => Errno::ENOSPC,
        ErrorKind::QuotaExceeded => Errno::EDQUOT,
        _ => {
            tracing::error!("{error}");
            Errno::EIO
        }
    }
}

/// Calls `ask` until it succeeds or fails for good, and hands the outcome to `send` along with the reply. Both may run
/// on another thread, after this function has returned.
pub(super) fn answer<R: Send + 'static, T>(
    mount: &Arc<Mount>,
    caller: Caller,
    reply: R,
    ask: impl Fn(&Mount, &Caller, &mut R) -> Result<T, Obstacle> + Send + 'static,
    send: impl FnOnce(R, Result<T, Errno>) + Send + 'static,
) {
    mount.overlay.fetcher.note_request();
    let _unanswered = mount.gate.defer();
    let request =
        OpenRequest { mount: mount.clone(), caller, reply, ask, send, fetches: 0, waiting_lookup: None, _unanswered };
    request.attempt();
}

/// A request that is yet to be answered. If its task dies, dropping the reply answers EIO.
struct OpenRequest<R, A, S> {
    mount: Arc<Mount>,
    caller: Caller,
    reply: R,
    ask: A,
    send: S,
    /// How many fetches the request has waited for.
    fetches: usize,
    /// Set if the request is a lookup that has had to wait for a fetch.
    waiting_lookup: Option<WaitingLookup>,
    _unanswered: Unanswered,
}

impl<R, T, A, S> OpenRequest<R, A, S>
where
    R: Send + 'static,
    A: Fn(&Mount, &Caller, &mut R) -> Result<T, Obstacle> + Send + 'static,
    S: FnOnce(R, Result<T, Errno>) + Send + 'static,
{
    fn finish(self, outcome: Result<T, Errno>) {
        (self.send)(self.reply, outcome);
    }

    /// Tries the operation on this thread, and either replies or passes the request on.
    fn attempt(mut self) {
        match (self.ask)(&self.mount, &self.caller, &mut self.reply) {
            Ok(value) => self.finish(Ok(value)),
            Err(Obstacle::Tree(TreeError::Invalid)) => self.finish(Err(Errno::EINVAL)),
            Err(Obstacle::Tree(TreeError::Io(error))) => self.finish(Err(errno_of(error))),
            Err(Obstacle::Tree(TreeError::NeedsFetch(needed))) => self.fetch_and_retry(needed),
            Err(Obstacle::NeedsWorker) => {
                self.mount.overlay.fetcher.runtime.clone().spawn_blocking(move || {
                    self.caller.command = Some(self.mount.identify(self.caller));
                    self.attempt();
                });
            }
        }
    }

    /// Starts a task that fetches what is needed and then tries again. A signal that ends the caller ends its wait.
    fn fetch_and_retry(mut self, needed: FetchRequest) {
        if self.fetches == MOST_FETCHES {
            tracing::error!("the store's copy of {} keeps changing", needed.slots[0].package());
            return self.finish(Err(Errno::EIO));
        }
        self.fetches += 1;
        if self.waiting_lookup.is_none()
            && let Some(folder) = needed.folder
        {
            self.waiting_lookup = Some(self.mount.note_waiting_lookup(folder));
        }
        let thread = self.caller.thread;
        self.mount.overlay.fetcher.runtime.clone().spawn(async move {
            // After a signal, the download goes on for whoever else wants it.
            let fetched = tokio::select! {
                biased;
                fetched = fetch(&self.mount, &needed, thread) => Some(fetched),
                                () = waiter::until_signalled(thread) => None,
                never = super::patience::explain_long_wait(thread, &needed.slots[0]) => match never {},
            };
            match fetched {
                Some(Ok(())) => tokio::task::block_in_place(|| self.attempt()),
                // The fetcher has logged the cause. The kernel caches no error but ENOENT.
                Some(Err(error)) => {
                    if waiter::lend_variables(&self.caller).await {
                        self.mount.overlay.fetcher.reconnect();
                        return tokio::task::block_in_place(|| self.attempt());
                    }
                    self.waiting_lookup = None;
                    // A folder of commands may still be made from those of its packages that can be fetched.
                    if self.caller.partial_bin.is_none()
                        && let Some(bin) = self.mount.partial_bin(&needed.slots[0]).await
                    {
                        self.caller.partial_bin = Some(bin);
                        return tokio::task::block_in_place(|| self.attempt());
                    }
                    waiter::report_failure(&self.mount, thread, needed.slots, error).await;
                    self.finish(Err(Errno::EIO));
                }
                None => self.finish(Err(Errno::EINTR)),
            }
        });
    }
}

/// Fetches what a request needs. Unless the need is incidental, that counts as a use, and may start guesses.
async fn fetch(mount: &Mount, needed: &FetchRequest, thread: u32) -> Fetched<()> {
    let fetcher = &mount.overlay.fetcher;
    mount.tell_prefetcher_of_wait(needed, thread);
    if needed.is_incidental {
        return fetcher.demand_only(&needed.slots, needed.need).await;
    }
    match &needed.part {
        Some(part) => fetcher.demand_part(&needed.slots[0], part).await,
        None => fetcher.demand(&needed.slots, needed.need).await,
    }
}

/// Sends a reply that says only whether the request has succeeded.
fn acknowledge(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

impl Adapter {
    /// Answers a request for a change whose reply has no data. What has to be fetched for it starts no prefetch.
    pub(super) fn change(
        &self,
        request: &Request,
        reply: ReplyEmpty,
        change: impl Fn(&Mount, &Caller) -> Result<(), Obstacle> + Send + 'static,
    ) {
        let ask = move |mount: &Mount, caller: &Caller, _: &mut _| change(mount, caller).map_err(Obstacle::incidental);
        answer(&self.mount, caller_of(request), reply, ask, acknowledge);
    }
}
