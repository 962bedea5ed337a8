//! Finds a project's packs from its name, or the reason why there are none to use.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use url::Url;

use super::format::{MAX_INDEX, Pack, decode_index};
use crate::basics::digest::Key;
use crate::error::Error;
use crate::fetch::scheduler::Ticket;
use crate::fetch::{Fetcher, Job, Need, Priority, Slot};
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::{Document, Download, RetryPolicy};

/// Whether a project's packs are in use, and why not. Where the places that were searched give different reasons, the
/// one that comes first here is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PackState {
    InUse,
    /// The index names packs that are no longer there.
    Swept,
    /// The index cannot be read, or a pack or one of its members has failed.
    Undecodable,
    /// There are packs, and they hold nothing that this lock has.
    OtherLock,
    Unreachable,
    NoneBuilt,
    /// The project has no name, or neither a Mochi registry nor a shared cache.
    NowhereToLook,
    Offline,
}

/// The outcome of looking for a project's packs.
pub(super) type Discovery = Result<Found, Absent>;

/// An index that has something of the plan.
pub(super) struct Found {
    /// The registry or shared cache that has the index and its packs.
    pub(super) home: Url,
    pub(super) packs: Vec<Pack>,
    /// The members that the plan has, each in the pack chosen for it.
    pub(super) members: HashMap<Key, Member>,
}

/// A listing or an archive in a pack.
pub(super) struct Member {
    /// The pack's position in the index.
    pub(super) pack: usize,
    /// Where the member is in the pack.
    pub(super) span: Range<u64>,
    /// The packages whose listing or archive it is.
    pub(super) slots: Vec<Arc<Slot>>,
}

/// Why there are no packs to use.
pub(super) struct Absent {
    pub(super) state: PackState,
    pub(super) detail: Option<String>,
}

impl Fetcher {
    /// Returns the job's packs, and looks for them at the first call.
    pub(super) async fn discover<'a>(&self, job: &'a Job) -> &'a Discovery {
        job.packs.found.get_or_init(|| self.search(job)).await
    }

    /// Asks the shared cache and the plan's registries for the index, all at once, and takes the first in that order
    /// that has one for this plan. Every flight waits for this, so the requests have a blocked reader's priority.
    pub(super) async fn search(&self, job: &Job) -> Discovery {
        let absent = |state| Absent { state, detail: None };
        if job.settings.offline {
            return Err(absent(PackState::Offline));
        }
        let name = job.plan.name.as_deref().ok_or(absent(PackState::NowhereToLook))?;
        let homes = job.remote_cache().into_iter().chain(&job.plan.pack_homes);
        let looks = homes.map(async |home| self.look(job, home, name, self.scheduler.ticket(Priority::Blocked)).await);
        let mut reason = absent(PackState::NowhereToLook);
        for outcome in futures_util::future::join_all(looks).await {
            match outcome {
                Ok(found) => return Ok(found),
                Err(other) if other.state < reason.state => reason = other,
                Err(_) => {}
            }
        }
        Err(reason)
    }

    /// Downloads the index of the project `name` from one place, and matches it against the plan.
    async fn look(&self, job: &Job, home: &Url, name: &str, ticket: Arc<Ticket>) -> Discovery {
        let _permit = self.scheduler.admit(&ticket).await;
        let url = address::join(home, &layout::pack_index(name));
        let absent = |state| Absent { state, detail: Some(Redacted(&url).to_string()) };
        let retry_policy = RetryPolicy::brief(job.settings.timeout);
        let bytes = match Download::new(&job.client, url.clone(), retry_policy).document(None, MAX_INDEX).await {
            Ok(Some(Document::Fresh { bytes, .. })) => bytes,
            Ok(_) => return Err(absent(PackState::NoneBuilt)),
            Err(fault) => {
                if job.settings.remote_cache.as_ref() == Some(home) {
                    job.remote_cache_failed(fault.clone());
                }
                return Err(Absent { state: PackState::Unreachable, detail: Some(Error::from(fault).summary()) });
            }
        };
        let packs = decode_index(&bytes).ok_or_else(|| absent(PackState::Undecodable))?;
        let members = assign(&packs, job);
        if members.is_empty() {
            return Err(absent(PackState::OtherLock));
        }
        Ok(Found { home: home.clone(), packs, members })
    }
}

/// Chooses a pack for each of the plan's listings and archives that is in one. An index serves several branches at
/// once, so a member may be in several packs. The packs that hold most of this plan are preferred.
fn assign(packs: &[Pack], job: &Job) -> HashMap<Key, Member> {
    let mut wanted: HashMap<(Key, u8), Vec<Arc<Slot>>> = HashMap::new();
    for slot in &job.slots {
        wanted.entry((slot.key, Need::Contents as u8)).or_default().push(slot.clone());
        if let Some(hash) = slot.package().published_listing() {
            wanted.entry((Key(hash.0), Need::Listing as u8)).or_default().push(slot.clone());
        }
    }
    let mut order: Vec<_> = packs.iter().enumerate().collect();
    order.sort_by_cached_key(|(_, pack)| {
        let wanted_members = pack.members.iter().filter(|(key, _)| wanted.contains_key(&(*key, pack.kind as u8)));
        std::cmp::Reverse(wanted_members.count())
    });
    let mut members = HashMap::new();
    for (position, pack) in order {
        for (key, span) in pack.spans() {
            if let Some(slots) = wanted.remove(&(key, pack.kind as u8)) {
                members.insert(key, Member { pack: position, span, slots });
            }
        }
    }
    members
}
