//! Finds a project's packs from its name, and says why there are none to use.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use url::Url;

use super::arrival::Usage;
use super::format::{MAX_INDEX, Pack, decode_index};
use crate::basics::digest::Key;
use crate::error::Error;
use crate::fetch::scheduler::Ticket;
use crate::fetch::{Fetcher, Job, Need, Priority, Slot};
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::{Document, Download, RetryPolicy};

/// Below this many packages, round trips are too few to be worth a hint.
const LARGE_PROJECT: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PackState {
    InUse,
    /// The index names packs that are no longer there.
    Swept,
    Undecodable,
    /// There are packs, and they hold nothing that this lock has.
    OtherLock,
    Unreachable,
    NoneBuilt,
    /// The project has no name, or neither a Mochi registry nor a shared cache.
    NowhereToLook,
    Offline,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PackStatus {
    pub(crate) state: PackState,
    /// The packs that hold something of this plan, and their size.
    pub(crate) packs: usize,
    pub(crate) bytes: u64,
    /// Of those, how many have been downloaded, and how many have gone from the server.
    pub(crate) downloaded: usize,
    pub(crate) missing: usize,
    /// The plan's packages, and how many have their archive or their listing in a pack.
    pub(crate) packages: usize,
    pub(crate) covered: usize,
    pub(crate) listings: usize,
    /// `shared-cache` or `registry`.
    pub(crate) found_in: Option<String>,
    pub(crate) index: Option<String>,
    pub(crate) detail: Option<String>,
}

pub(super) type Discovery = Result<Found, Absent>;

pub(super) struct Found {
    pub(super) home: Url,
    pub(super) packs: Vec<Pack>,
    /// The members that the plan has, each in the pack chosen for it.
    pub(super) members: HashMap<Key, Member>,
}

pub(super) struct Member {
    pub(super) pack: usize,
    pub(super) span: Range<u64>,
    pub(super) slots: Vec<Arc<Slot>>,
}

pub(super) struct Absent {
    state: PackState,
    detail: Option<String>,
}

impl Fetcher {
    /// Every flight waits for this, so it takes a reader's place in the queue.
    pub(super) async fn discover<'a>(&self, job: &'a Job) -> &'a Discovery {
        job.packs.found.get_or_init(|| self.search(job)).await
    }

    async fn search(&self, job: &Job) -> Discovery {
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

    /// The job, or a new one if the packs have changed since it looked.
    async fn with_todays_packs(&self) -> Arc<Job> {
        let job = self.job();
        let hashes = |it: &Discovery| {
            it.as_ref().map(|it| Vec::from_iter(it.packs.iter().map(|pack| pack.hash))).map_err(|it| it.state)
        };
        match job.packs.found.get() {
            Some(old) if hashes(old) != hashes(&self.search(&job).await) && Arc::ptr_eq(&job, &self.job()) => {
                self.adopt(job.plan.clone(), job.settings.clone())
            }
            _ => job,
        }
    }

    async fn look(&self, job: &Job, home: &Url, name: &str, ticket: Arc<Ticket>) -> Discovery {
        let _permit = self.scheduler.admit(&ticket).await;
        let url = address::join(home, &layout::pack_index(name));
        let absent = |state| Absent { state, detail: Some(Redacted(&url).to_string()) };
        let bytes = match Download::new(&job.client, url.clone(), RetryPolicy::brief(job.settings.timeout))
            .document(None, MAX_INDEX)
            .await
        {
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

    /// Looks for the packs afresh, and checks that they are still there.
    pub(crate) async fn pack_status(&self) -> PackStatus {
        let job = self.with_todays_packs().await;
        let mut status = PackStatus {
            state: PackState::InUse,
            packs: 0,
            bytes: 0,
            downloaded: 0,
            missing: 0,
            packages: job.slots.len(),
            covered: 0,
            listings: 0,
            found_in: None,
            index: None,
            detail: job.packs.damage.lock().clone(),
        };
        let found = match self.discover(&job).await {
            Ok(found) => found,
            Err(absent) => return PackStatus { state: absent.state, detail: absent.detail.clone(), ..status },
        };
        let mut used = std::collections::BTreeSet::new();
        for member in found.members.values() {
            used.insert(member.pack);
            match found.packs[member.pack].kind {
                Need::Listing => status.listings += member.slots.len(),
                Need::Contents => status.covered += member.slots.len(),
            }
        }
        let probes = used.iter().map(async |&position| {
            if matches!(job.packs.downloads.lock().get(&position), Some(Usage::Received)) {
                return Some(true);
            }
            let ticket = self.scheduler.ticket(Priority::Soon);
            let _permit = self.scheduler.admit(&ticket).await;
            let url = address::join(&found.home, &layout::pack(found.packs[position].hash));
            let is_gone = matches!(
                Download::new(&job.client, url, RetryPolicy::brief(job.settings.timeout)).start().await,
                Ok(false)
            );
            is_gone.then_some(false)
        });
        let probes = futures_util::future::join_all(probes).await;
        status.packs = used.len();
        status.bytes = used.iter().map(|&position| found.packs[position].size()).sum();
        status.downloaded = probes.iter().filter(|probe| **probe == Some(true)).count();
        status.missing = probes.iter().filter(|probe| **probe == Some(false)).count();
        status.found_in = Some(
            if job.settings.remote_cache.as_ref() == Some(&found.home) { "shared-cache" } else { "registry" }.into(),
        );
        status.index = job
            .plan
            .name
            .as_deref()
            .map(|name| Redacted(&address::join(&found.home, &layout::pack_index(name))).to_string());
        if status.missing > 0 {
            status.state = PackState::Swept;
        } else if status.detail.is_some() {
            status.state = PackState::Undecodable;
        }
        status
    }

    /// Whether downloads have found no packs where a project this large would gain from them.
    pub(crate) fn would_gain_from_packs(&self) -> bool {
        let job = self.job();
        let is_mochi = |slot: &Arc<Slot>| matches!(slot.package().digest, crate::basics::digest::Digest::Mochi { .. });
        let has_a_home = job.settings.remote_cache.is_some() || job.slots.iter().any(is_mochi);
        let found_none = matches!(
            job.packs.found.get(),
            Some(Err(Absent { state: PackState::NoneBuilt | PackState::OtherLock, .. }))
        );
        job.slots.len() >= LARGE_PROJECT && has_a_home && found_none
    }
}

/// An index serves several branches at once, so a member may be in several packs. Those that hold
/// most of this plan are preferred.
fn assign(packs: &[Pack], job: &Job) -> HashMap<Key, Member> {
    let mut wanted: HashMap<(Key, u8), Vec<Arc<Slot>>> = HashMap::new();
    for slot in &job.slots {
        wanted.entry((slot.key, Need::Contents as u8)).or_default().push(slot.clone());
        if let Some(hash) = slot.package().listing {
            wanted.entry((Key(hash.0), Need::Listing as u8)).or_default().push(slot.clone());
        }
    }
    let mut order: Vec<_> = packs.iter().enumerate().collect();
    order.sort_by_cached_key(|(_, pack)| {
        std::cmp::Reverse(pack.members.iter().filter(|(key, _)| wanted.contains_key(&(*key, pack.kind as u8))).count())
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
