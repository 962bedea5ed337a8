//! Sends the replies that describe one inode, as those to `lookup`, `getattr` and `create` do. Most of them give the
//! kernel a reference to that inode, which is counted here.

use std::sync::Arc;

use fuser::{Errno, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyEntry, Request};

use super::answer::{answer, caller_of};
use super::{Adapter, for_kernel};
use crate::fs::caller::{Caller, Obstacle};
use crate::fs::mount::prefill::Prefiller;
use crate::fs::mount::{Entry, Mount};
use crate::tree::{Ino, Owner};

/// A reply that describes one inode.
pub(super) trait Describes: Send + 'static {
    /// Whether the reply gives the kernel a reference to the inode, which it gives back with a FORGET.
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

/// The reply to a lookup. Once it is sent, the file that was found is offered for prefilling.
pub(super) struct ThenPrefill {
    pub(super) reply: ReplyEntry,
    pub(super) prefiller: Arc<Prefiller>,
}

impl Describes for ThenPrefill {
    fn describe(self, entry: Result<Entry, Errno>, owner: Owner) {
        let found = entry.as_ref().ok().and_then(|entry| entry.attr);
        self.reply.describe(entry, owner);
        if let Some(attr) = found {
            self.prefiller.note_lookup(attr);
        }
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

/// Answers a request with the entry that `ask` finds. An inode that has no owner is shown as `owner`'s.
pub(super) fn describe<R: Describes>(
    mount: &Arc<Mount>,
    caller: Caller,
    owner: Owner,
    reply: R,
    ask: impl Fn(&Mount, &Caller) -> Result<Entry, Obstacle> + Send + 'static,
) {
    let ask = move |mount: &Mount, caller: &Caller, _: &mut R| {
        let entry = ask(mount, caller)?;
        if let Some(attr) = entry.attr
            && R::IS_LOOKUP
        {
            mount.overlay.lookups.remember(attr.ino);
        }
        Ok(entry)
    };
    answer(mount, caller, reply, ask, move |reply, entry| reply.describe(entry, owner));
}

impl Adapter {
    /// Answers a request that makes a name, with the inode that `make` returns. What has to be fetched for it starts no
    /// prefetch.
    pub(super) fn make_name(
        &self,
        request: &Request,
        reply: impl Describes,
        make: impl Fn(&Mount, &Caller) -> Result<Ino, Obstacle> + Send + 'static,
    ) {
        describe(&self.mount, caller_of(request), self.owner, reply, move |mount, caller| {
            let ino = make(mount, caller).map_err(Obstacle::incidental)?;
            Ok(mount.stat(ino)?)
        });
    }
}
