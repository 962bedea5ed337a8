//! Replying: at once where the overlay can, and otherwise from a worker, or from a task that fetches first.

use std::io::ErrorKind;
use std::sync::Arc;

use fuser::{Errno, ReplyEmpty, Request};

use super::{Adapter, waiter};
use crate::error::Result as Fetched;
use crate::fs::caller::{Caller, Obstacle};
use crate::fs::mount::{Mount, Unanswered, WaitingLookup};
use crate::fs::overlay::MOST_FETCHES;
use crate::tree::{FetchRequest, TreeError};

/// Stands in where the kernel names no user, as under an ID-mapped mount.
const NO_USER: u32 = u32::MAX;

pub(super) fn caller_of(request: &Request) -> Caller {
    Caller { thread: request.pid(), uid: request.uid().unwrap_or(NO_USER), command: None, partial_bin: None }
}

fn errno_of(error: std::io::Error) -> Errno {
    match error.kind() {
        _ if error.raw_os_error().is_some() => error.into(),
        ErrorKind::StorageFull => Errno::ENOSPC,
        ErrorKind::QuotaExceeded => Errno::EDQUOT,
        _ => {
            tracing::error!("{error}");
            Errno::EIO
        }
    }
}

/// Calls `ask` until nothing is in its way, and hands the outcome to `send`.
pub(super) fn answer<R: Send + 'static, T>(
    mount: &Arc<Mount>,
    caller: Caller,
    reply: R,
    ask: impl Fn(&Mount, &Caller, &mut R) -> Result<T, Obstacle> + Send + 'static,
    send: impl FnOnce(R, Result<T, Errno>) + Send + 'static,
) {
    mount.overlay.fetcher.note_request();
    let _unanswered = mount.gate.defer();
    Exchange { mount: mount.clone(), caller, reply, ask, send, fetches: 0, awaited: None, _unanswered }.attempt();
}

/// A request that is yet to be answered. If its task dies, dropping the reply answers EIO.
struct Exchange<R, A, S> {
    mount: Arc<Mount>,
    caller: Caller,
    reply: R,
    ask: A,
    send: S,
    fetches: usize,
    awaited: Option<WaitingLookup>,
    _unanswered: Unanswered,
}

impl<R, T, A, S> Exchange<R, A, S>
where
    R: Send + 'static,
    A: Fn(&Mount, &Caller, &mut R) -> Result<T, Obstacle> + Send + 'static,
    S: FnOnce(R, Result<T, Errno>) + Send + 'static,
{
    fn finish(self, outcome: Result<T, Errno>) {
        (self.send)(self.reply, outcome);
    }

    fn attempt(mut self) {
        match (self.ask)(&self.mount, &self.caller, &mut self.reply) {
            Ok(value) => self.finish(Ok(value)),
            Err(Obstacle::Tree(TreeError::Invalid)) => self.finish(Err(Errno::EINVAL)),
            Err(Obstacle::Tree(TreeError::Io(error))) => self.finish(Err(errno_of(error))),
            Err(Obstacle::Tree(TreeError::NeedsFetch(wait))) => self.fetch_and_retry(wait),
            Err(Obstacle::NeedsWorker) => {
                self.mount.overlay.fetcher.runtime.clone().spawn_blocking(move || {
                    self.caller.command = Some(self.mount.identify(self.caller));
                    self.attempt();
                });
            }
        }
    }

    fn fetch_and_retry(mut self, wait: FetchRequest) {
        if self.fetches == MOST_FETCHES {
            tracing::error!("the store's copy of {} keeps changing", wait.slots[0].package());
            return self.finish(Err(Errno::EIO));
        }
        self.fetches += 1;
        if self.awaited.is_none() {
            self.awaited = wait.folder.map(|folder| self.mount.note_waiting_lookup(folder));
        }
        let thread = self.caller.thread;
        self.mount.overlay.fetcher.runtime.clone().spawn(async move {
            // After a signal, the download goes on for whoever else wants it.
            let fetched = tokio::select! {
                biased;
                fetched = fetch(&self.mount, &wait, thread) => Some(fetched),
                () = waiter::until_signalled(thread) => None,
            };
            match fetched {
                Some(Ok(())) => tokio::task::block_in_place(|| self.attempt()),
                // The fetcher has logged the cause. The kernel caches no error but ENOENT.
                Some(Err(error)) => {
                    self.awaited = None;
                    if self.caller.partial_bin.is_none()
                        && let Some(bin) = self.mount.partial_bin(&wait.slots[0]).await
                    {
                        self.caller.partial_bin = Some(bin);
                        return tokio::task::block_in_place(|| self.attempt());
                    }
                    waiter::fail(&self.mount, thread, wait.slots, error).await;
                    self.finish(Err(Errno::EIO));
                }
                None => self.finish(Err(Errno::EINTR)),
            }
        });
    }
}

async fn fetch(mount: &Mount, wait: &FetchRequest, thread: u32) -> Fetched<()> {
    let fetcher = &mount.overlay.fetcher;
    if wait.is_incidental {
        return fetcher.demand_only(&wait.slots, wait.need).await;
    }
    mount.signal_wait(wait, thread);
    match &wait.part {
        Some(part) => fetcher.demand_part(&wait.slots[0], part).await,
        None => fetcher.demand(&wait.slots, wait.need).await,
    }
}

/// For a request that is sent again, `errno` means that the daemon which died had done it: the
/// kernel had made sure of the name, and has held its folder's lock ever since.
pub(super) fn unless_done<T>(
    (is_resent, errno): (bool, rustix::io::Errno),
    outcome: Result<T, impl Into<Obstacle>>,
    done: impl FnOnce() -> Result<T, TreeError>,
) -> Result<T, Obstacle> {
    match outcome.map_err(Into::into) {
        Err(Obstacle::Tree(TreeError::Io(error)))
            if is_resent && error.raw_os_error() == Some(errno.raw_os_error()) =>
        {
            Ok(done()?)
        }
        outcome => outcome,
    }
}

pub(super) fn acknowledge(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

impl Adapter {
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
