//! Replying: at once where the layer can, and otherwise from a task that fetches first.

use std::io::ErrorKind;
use std::sync::Arc;

use fuser::{Errno, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, Request};

use super::{Adapter, for_kernel, waiter};
use crate::basics::process::Process;
use crate::fetch::{Reader, Way};
use crate::fs::layer::MOST_FETCHES;
use crate::fs::site::push::Pusher;
use crate::fs::site::{Entry, Site};
use crate::plan::tree::{Ino, Owner, Refusal, Wait};

/// The answer, or what to fetch before asking again.
fn settle<T>(asked: Result<T, Refusal>) -> Result<Result<T, Errno>, Wait> {
    Ok(Err(match asked {
        Ok(value) => return Ok(Ok(value)),
        Err(Refusal::Cold(wait)) => return Err(wait),
        Err(Refusal::Invalid) => Errno::EINVAL,
        Err(Refusal::Io(error)) if error.raw_os_error().is_some() => error.into(),
        Err(Refusal::Io(error)) if error.kind() == ErrorKind::StorageFull => Errno::ENOSPC,
        Err(Refusal::Io(error)) if error.kind() == ErrorKind::QuotaExceeded => Errno::EDQUOT,
        Err(Refusal::Io(error)) => {
            tracing::error!("{error}");
            Errno::EIO
        }
    }))
}

/// A read-only mount never sees the unlink, so a recursive delete would download every package
/// just to fail on its files. The process's name is all there is to go by.
fn is_deleting(site: &Site, pid: u32) -> bool {
    !site.layer.is_writable() && (Process(pid).is_named("rm") || Process(pid).is_git_deleting())
}

pub(super) fn answer<R: Send + 'static, T>(
    site: &Arc<Site>,
    pid: u32,
    mut reply: R,
    ask: impl Fn(&Site, &mut R) -> Result<T, Refusal> + Send + 'static,
    send: impl FnOnce(R, Result<T, Errno>) + Send + 'static,
) {
    site.layer.fetcher.note_request();
    let asked = settle(ask(site, &mut reply));
    site.layer.fetcher.look_ahead(|| !is_deleting(site, pid));
    let mut wait = match asked {
        Ok(answer) => return send(reply, answer),
        Err(_) if is_deleting(site, pid) => return send(reply, Err(Errno::EROFS)),
        Err(wait) => wait,
    };
    let (site, fetcher) = (site.clone(), site.layer.fetcher.clone());
    let awaited = wait.folder.map(|folder| site.await_in(folder));
    // If the task dies, dropping the reply answers EIO.
    fetcher.runtime.clone().spawn(async move {
        for _ in 0..MOST_FETCHES {
            let fetch = async {
                let way = match wait.is_listed {
                    true if site.has_listed_root(pid) => Way::Walk,
                    true => Way::Listing,
                    false => Way::Name,
                };
                let reader = Reader { pid, way };
                match (wait.is_incidental, &wait.part) {
                    (true, _) => fetcher.demand_only(&wait.slots, wait.need).await,
                    (false, Some(part)) => fetcher.demand_part(&wait.slots[0], part, reader).await,
                    (false, None) => fetcher.demand(&wait.slots, wait.need, reader).await,
                }
            };
            // The download goes on for whoever else wants it.
            let fetched = tokio::select! {
                biased;
                fetched = fetch => fetched,
                () = waiter::until_signalled(pid) => return send(reply, Err(Errno::EINTR)),
            };
            // The fetcher has logged the cause. The kernel caches no error but ENOENT.
            if let Err(error) = fetched {
                drop(awaited);
                waiter::explain(pid, error).await;
                return send(reply, Err(Errno::EIO));
            }
            match settle(tokio::task::block_in_place(|| ask(&site, &mut reply))) {
                Ok(answer) => return send(reply, answer),
                Err(again) => wait = again,
            }
        }
        tracing::error!("the store's copy of {} keeps changing", wait.slots[0].package());
        send(reply, Err(Errno::EIO));
    });
}

/// Runs `list`, after a moment if its process may be about to show that it is deleting everything.
pub(super) fn when_listable(site: &Arc<Site>, pid: u32, list: impl FnOnce(&Arc<Site>) + Send + 'static) {
    if !site.should_hesitate(pid) {
        return list(site);
    }
    let site = site.clone();
    site.layer.fetcher.runtime.clone().spawn(async move {
        while site.should_hesitate(pid) {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        tokio::task::block_in_place(|| list(&site));
    });
}

/// A reply that describes one inode.
pub(super) trait Describes: Send + 'static {
    /// The kernel counts it, and tells us when it has dropped the inode.
    const IS_LOOKUP: bool = true;

    fn describe(self, entry: Result<Entry, Errno>, owner: Owner);
}

impl Describes for ReplyEntry {
    fn describe(self, entry: Result<Entry, Errno>, owner: Owner) {
        match entry.map(|entry| for_kernel(&entry, owner)) {
            Ok((lifetime, attr)) => self.entry(&lifetime, &attr, Generation(0)),
            Err(errno) => self.error(errno),
        }
    }
}

pub(super) struct ThenPush(pub(super) ReplyEntry, pub(super) Arc<Pusher>);

impl Describes for ThenPush {
    fn describe(self, entry: Result<Entry, Errno>, owner: Owner) {
        let found = entry.as_ref().ok().and_then(|entry| entry.attr);
        self.0.describe(entry, owner);
        found.into_iter().for_each(|attr| self.1.looked_up(attr));
    }
}

impl Describes for ReplyCreate {
    fn describe(self, entry: Result<Entry, Errno>, owner: Owner) {
        match entry.map(|entry| for_kernel(&entry, owner)) {
            Ok((lifetime, attr)) => {
                self.created(&lifetime, &attr, Generation(0), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
            }
            Err(errno) => self.error(errno),
        }
    }
}

impl Describes for ReplyAttr {
    const IS_LOOKUP: bool = false;

    fn describe(self, entry: Result<Entry, Errno>, owner: Owner) {
        match entry.map(|entry| for_kernel(&entry, owner)) {
            Ok((lifetime, attr)) => self.attr(&lifetime, &attr),
            Err(errno) => self.error(errno),
        }
    }
}

pub(super) fn describe<R: Describes>(
    site: &Arc<Site>,
    (pid, owner): (u32, Owner),
    reply: R,
    ask: impl Fn(&Site) -> Result<Entry, Refusal> + Send + 'static,
) {
    let ask = move |site: &Site, _: &mut R| {
        ask(site).inspect(|entry| {
            entry.attr.filter(|_| R::IS_LOOKUP).iter().for_each(|it| site.layer.known.remember(it.ino))
        })
    };
    answer(site, pid, reply, ask, move |reply, entry| reply.describe(entry, owner));
}

/// For a request that is sent again, `errno` means that the daemon which died had done it: the
/// kernel had made sure of the name, and has held its folder's lock ever since.
pub(super) fn unless_done<T>(
    (is_resent, errno): (bool, rustix::io::Errno),
    outcome: Result<T, Refusal>,
    done: impl FnOnce() -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    match outcome {
        Err(Refusal::Io(error)) if is_resent && error.raw_os_error() == Some(errno.raw_os_error()) => done(),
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
    /// For a change that makes a name. What has to be fetched for it starts no prefetch.
    pub(super) fn make(
        &self,
        request: &Request,
        reply: impl Describes,
        make: impl Fn(&Site) -> Result<Ino, Refusal> + Send + 'static,
    ) {
        let pid = request.pid();
        describe(&self.site, (pid, self.owner), reply, move |site| {
            site.stat(make(site).map_err(Refusal::incidental)?, pid)
        });
    }

    pub(super) fn change(
        &self,
        request: &Request,
        reply: ReplyEmpty,
        change: impl Fn(&Site) -> Result<(), Refusal> + Send + 'static,
    ) {
        answer(&self.site, request.pid(), reply, move |site, _| change(site).map_err(Refusal::incidental), acknowledge);
    }
}
