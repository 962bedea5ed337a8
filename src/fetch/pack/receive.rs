//! Downloads a pack, and hands each member to its flight as soon as its bytes are there.

use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::sync::Arc;

use tokio::sync::watch;
use url::Url;

use super::arrival::{Arrival, Usage};
use super::discover::Found;
use crate::basics::digest::Key;
use crate::error::{Error, Result};
use crate::fetch::task::FetchTask;
use crate::fetch::transfer::{Extent, Transfer};
use crate::fetch::{Need, Priority, Slot};
use crate::registry::net::RetryPolicy;
use crate::registry::{address, layout};

/// What saving one request is worth, in bytes of a pack that are of no use.
const REQUEST_WORTH: u64 = 128 << 10;
/// A blocked reader whose member is further off than this fetches the single blob.
const TOO_FAR: u64 = 8 << 20;

/// A member whose bytes are all in the pack's file.
pub(in crate::fetch) struct ArrivedMember {
    arrival: Arc<Arrival>,
    span: Range<u64>,
}

impl ArrivedMember {
    pub(in crate::fetch) fn open(&self) -> io::Result<impl Read + use<>> {
        let mut file = fs_err::File::open(&self.arrival.file.0)?;
        file.seek(io::SeekFrom::Start(self.span.start))?;
        Ok(file.take(self.span.end - self.span.start))
    }
}

impl FetchTask {
    /// Waits for `key` to arrive in a pack. Returns `None` if it must be fetched singly.
    pub(in crate::fetch) async fn pack_member(&self, key: Key, need: Need) -> Option<ArrivedMember> {
        let found = self.fetcher.discover(&self.job).await.as_ref().ok()?;
        let member = found.members.get(&key).filter(|member| found.packs[member.pack].kind == need)?;
        let arrival = self.arrival_of(found, member.pack)?;
        let mut written = arrival.written.clone();
        loop {
            let priority = self.ticket.priority();
            if priority == Priority::Blocked && member.span.start > *written.borrow() + TOO_FAR {
                return None;
            }
            if *written.borrow() < member.span.end {
                self.fetcher.scheduler.raise(&arrival.ticket, priority);
            }
            tokio::select! {
                is_there = async { written.wait_for(|written| *written >= member.span.end).await.is_ok() } => {
                    return is_there.then(|| ArrivedMember { arrival, span: member.span.clone() });
                }
                () = self.ticket.raised_above(priority) => {}
            }
        }
    }

    /// Joins the download of the pack at this position in the index, or starts it. Returns `None` if that download is
    /// over, or not worth making.
    fn arrival_of(&self, found: &Found, position: usize) -> Option<Arc<Arrival>> {
        let mut downloads = self.job.packs.downloads.lock();
        match downloads.entry(position).or_insert_with(|| self.begin(found, position)) {
            Usage::Arriving(arrival) => Some(arrival.clone()),
            Usage::Received | Usage::Unused => None,
        }
    }

    /// Starts a pack's download if enough of its members are needed, and then a flight for each of those.
    fn begin(&self, found: &Found, position: usize) -> Usage {
        let pack = &found.packs[position];
        let is_daemon = self.fetcher.write_behind.is_some();
        let is_needed =
            |slot: &&Arc<Slot>| (is_daemon || slot.expected.get().is_some()) && self.fetcher.lacks(slot, pack.kind);
        let mut needed = Vec::new();
        let mut sizes = Vec::new();
        let members = pack.members.iter().filter_map(|(key, _)| found.members.get(key));
        for member in members.filter(|member| member.pack == position) {
            for slot in member.slots.iter().filter(is_needed) {
                needed.push(slot.clone());
                sizes.push(member.span.end - member.span.start);
            }
        }
        let worth: u64 = sizes.iter().map(|size| REQUEST_WORTH + size).sum();
        if needed.len() < 2 || worth < pack.size() {
            return Usage::Unused;
        }
        let Ok(file) = self.fetcher.store.temp() else { return Usage::Unused };
        let (progress, written) = watch::channel(0);
        let ticket = self.fetcher.scheduler.ticket(self.ticket.priority());
        let arrival = Arc::new(Arrival { file, ticket, written });
        let task = self.clone();
        let shared = arrival.clone();
        let url = address::join(&found.home, &layout::pack(pack.hash));
        let size = pack.size();
        let kind = pack.kind;
        self.fetcher.runtime.spawn(async move {
            let (outcome, ()) =
                tokio::join!(task.receive(url, size, &shared, progress), task.request_members(&needed, kind, &shared));
            let usage = match outcome {
                Ok(Usage::Received) => {
                    for (slot, size) in needed.iter().zip(sizes) {
                        slot.note_downloaded(size);
                    }
                    Usage::Received
                }
                Ok(usage) => usage,
                Err(error) => {
                    task.job.packs.member_failed(&error);
                    Usage::Unused
                }
            };
            task.job.packs.downloads.lock().insert(position, usage);
        });
        Usage::Arriving(arrival)
    }

    /// Has each of these members stored, once the pack's first bytes have come. The pack's file lives until all are.
    ///
    /// Nobody has asked for these packages yet, so they are left alone if the pack fails before that.
    async fn request_members(&self, slots: &[Arc<Slot>], need: Need, arrival: &Arrival) {
        if arrival.written.clone().wait_for(|written| *written > 0).await.is_ok() {
            let flights: Vec<_> =
                slots.iter().map(|slot| self.fetcher.request(slot, need, Priority::Background)).collect();
            futures_util::future::join_all(flights).await;
        }
    }

    /// Downloads a pack into its file, and reports each chunk to `progress`. The result is [`Usage::Unused`] if the
    /// server does not have the pack.
    async fn receive(&self, url: Url, size: u64, arrival: &Arrival, progress: watch::Sender<u64>) -> Result<Usage> {
        let mut permit = self.fetcher.scheduler.admit(&arrival.ticket).await;
        let retry_policy = RetryPolicy { attempts: 2, ..RetryPolicy::brief(self.job.settings.timeout) };
        let Some(mut transfer) =
            Transfer::start(&self.fetcher, &self.job.client, &mut permit, url, Extent::Whole, retry_policy).await?
        else {
            return Ok(Usage::Unused);
        };
        let wrong_size = || Error::other("a pack is not the size that its index gives");
        if transfer.remaining().is_some_and(|remaining| remaining != size) {
            return Err(wrong_size());
        }
        let mut file = fs_err::File::create(&arrival.file.0)?;
        let mut written = 0;
        while let Some(chunk) = transfer.chunk().await? {
            written += chunk.len() as u64;
            if written > size {
                return Err(wrong_size());
            }
            file.write_all(&chunk)?;
            progress.send_replace(written);
        }
        Ok(Usage::Received)
    }
}
