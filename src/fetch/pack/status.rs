//! Reports on a project's packs for the user: whether they are in use, and how much of the plan they cover.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::arrival::Usage;
use super::discover::{Absent, Discovery, Found, PackState};
use crate::basics::digest::{Blake3, Digest};
use crate::fetch::{Fetcher, Job, Need, Priority, Slot};
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::{Download, RetryPolicy};

/// Below this many packages, round trips are too few to be worth a hint.
const LARGE_PROJECT: usize = 100;

/// A report on the packs of the current plan.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PackStatus {
    pub(crate) state: PackState,
    /// The number of packs that hold something of this plan.
    pub(crate) packs: usize,
    /// The size of those packs.
    pub(crate) bytes: u64,
    /// How many of those packs have been downloaded.
    pub(crate) downloaded: usize,
    /// How many of those packs have gone from the server.
    pub(crate) missing: usize,
    /// The number of packages in the plan.
    pub(crate) packages: usize,
    /// How many packages have their archive in a pack.
    pub(crate) covered: usize,
    /// How many packages have their listing in a pack.
    pub(crate) listings: usize,
    /// Where the index is: `shared-cache` or `registry`.
    pub(crate) found_in: Option<String>,
    /// The index's URL, without credentials.
    pub(crate) index: Option<String>,
    pub(crate) detail: Option<String>,
}

/// What has become of a pack that the index names.
#[derive(PartialEq)]
enum Probe {
    Downloaded,
    /// The server says that it has no such file.
    Missing,
    /// The server has the pack, or could not be asked.
    NotKnownToBeMissing,
}

/// Reduces a discovery to what tells it from another: the packs' hashes, or why there are no packs.
fn fingerprint(discovery: &Discovery) -> Result<Vec<Blake3>, PackState> {
    match discovery {
        Ok(found) => Ok(found.packs.iter().map(|pack| pack.hash).collect()),
        Err(absent) => Err(absent.state),
    }
}

impl Fetcher {
    /// Returns the current job, after replacing it if the packs have changed since it looked for them.
    async fn job_with_current_packs(&self) -> Arc<Job> {
        let job = self.job();
        let Some(old) = job.packs.found.get() else { return job };
        let has_changed = fingerprint(old) != fingerprint(&self.search(&job).await);
        // Another plan may have been adopted during the search.
        if has_changed && Arc::ptr_eq(&job, &self.job()) {
            return self.adopt(job.plan.clone(), job.settings.clone());
        }
        job
    }

    /// Finds out what has become of the pack at this position in the index. The server is asked unless the pack has
    /// been downloaded.
    async fn probe(&self, job: &Job, found: &Found, position: usize) -> Probe {
        if matches!(job.packs.downloads.lock().get(&position), Some(Usage::Received)) {
            return Probe::Downloaded;
        }
        let ticket = self.scheduler.ticket(Priority::Soon);
        let _permit = self.scheduler.admit(&ticket).await;
        let url = address::join(&found.home, &layout::pack(found.packs[position].hash));
        let exists = Download::new(&job.client, url, RetryPolicy::brief(job.settings.timeout)).start().await;
        if matches!(exists, Ok(false)) { Probe::Missing } else { Probe::NotKnownToBeMissing }
    }

    /// Looks for the packs afresh, and checks that they are still there.
    pub(crate) async fn pack_status(&self) -> PackStatus {
        let job = self.job_with_current_packs().await;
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
        let mut used = BTreeSet::new();
        for member in found.members.values() {
            used.insert(member.pack);
            match found.packs[member.pack].kind {
                Need::Listing => status.listings += member.slots.len(),
                Need::Contents => status.covered += member.slots.len(),
            }
        }
        let probes = used.iter().map(|&position| self.probe(&job, found, position));
        let probes = futures_util::future::join_all(probes).await;
        status.packs = used.len();
        status.bytes = used.iter().map(|&position| found.packs[position].size()).sum();
        status.downloaded = probes.iter().filter(|probe| **probe == Probe::Downloaded).count();
        status.missing = probes.iter().filter(|probe| **probe == Probe::Missing).count();
        let is_in_cache = job.settings.remote_cache.as_ref() == Some(&found.home);
        status.found_in = Some(if is_in_cache { "shared-cache" } else { "registry" }.into());
        if let Some(name) = &job.plan.name {
            status.index = Some(Redacted(&address::join(&found.home, &layout::pack_index(name))).to_string());
        }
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
        let is_mochi = |slot: &Arc<Slot>| matches!(slot.package().digest, Digest::Mochi { .. });
        let has_a_home = job.settings.remote_cache.is_some() || job.slots.iter().any(is_mochi);
        let found_none = matches!(
            job.packs.found.get(),
            Some(Err(Absent { state: PackState::NoneBuilt | PackState::OtherLock, .. }))
        );
        job.slots.len() >= LARGE_PROJECT && has_a_home && found_none
    }
}
