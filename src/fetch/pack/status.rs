//! Reports on a project's packs for the user: whether they are in use, and how much of the plan they cover.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::arrival::Usage;
use super::discover::{Absent, Discovery, PackState};
use crate::fetch::{Fetcher, Job, Need, Priority, Slot};
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::{Download, RetryPolicy};

/// Below this many packages, round trips are too few to be worth a hint.
const LARGE_PROJECT: usize = 100;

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

impl Fetcher {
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
