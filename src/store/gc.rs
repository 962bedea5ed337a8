//! Evicts from the store. Readers survive it whatever it takes: what they miss is fetched again.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use super::inventory::{Entry, keys};
use super::{LOCKS, METRICS, SCRATCH, Store, scratch};
use crate::basics::digest::Key;
use crate::basics::disk::{self, IfFound};
use crate::error::{Code, Error, Result};

/// Each removal can wait for the device, as when it is mounted with `discard`.
const REMOVERS: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct Policy {
    /// Nothing used within this time is evicted.
    pub(crate) keep_recent: Duration,
    /// Evicts, least recently used first, until the store is no larger.
    pub(crate) max_size: u64,
    pub(crate) prune_orphans: bool,
    pub(crate) dry_run: bool,
}

#[derive(Default, serde::Serialize)]
pub(crate) struct Collected {
    pub(crate) evicted: usize,
    pub(crate) freed_bytes: u64,
    pub(crate) remaining: usize,
    pub(crate) remaining_bytes: u64,
    /// Entries that were wanted, and were being downloaded, unpacked or linked.
    pub(crate) in_use: usize,
    /// Entries that were wanted, and are too recent.
    pub(crate) recent: usize,
    pub(crate) dry_run: bool,
}

impl Store {
    pub(crate) fn collect(&self, policy: Policy) -> Result<Collected> {
        let _span = tracing::debug_span!("store.gc").entered();
        let mut entries = self.inventory().map_err(failed)?;
        entries.sort_by_key(|entry| (!(policy.prune_orphans && entry.is_orphan()), entry.last_use));
        let mut done = Collected {
            remaining: entries.len(),
            remaining_bytes: entries.iter().map(|entry| entry.bytes).sum(),
            dry_run: policy.dry_run,
            ..Collected::default()
        };
        let now = SystemTime::now();
        let is_recent = |used: SystemTime| {
            !policy.keep_recent.is_zero() && now.duration_since(used).unwrap_or_default() < policy.keep_recent
        };
        let [freed, kept] = self.drop_notes(is_recent, policy.dry_run).map_err(failed)?;
        (done.freed_bytes, done.remaining_bytes) = (freed, done.remaining_bytes + kept);
        let mut rest = &entries[..];
        // Whatever turns out to be in use is made up for in a further round.
        loop {
            let (mut victims, mut left) = (Vec::new(), done.remaining_bytes);
            while let Some((entry, after)) = rest.split_first() {
                let is_orphan = policy.prune_orphans && entry.is_orphan();
                if !is_orphan && left <= policy.max_size && policy.max_size > 0 {
                    break;
                }
                rest = after;
                if !is_orphan && is_recent(entry.last_use) {
                    done.recent += 1;
                    continue;
                }
                left -= entry.bytes;
                victims.push(entry);
            }
            if victims.is_empty() {
                break;
            }
            for (entry, is_evicted) in
                victims
                    .iter()
                    .zip(crate::basics::parallel::map_on(REMOVERS, &victims, |entry| self.evict(entry, policy.dry_run)))
            {
                if is_evicted? {
                    (done.evicted, done.freed_bytes) = (done.evicted + 1, done.freed_bytes + entry.bytes);
                    (done.remaining, done.remaining_bytes) = (done.remaining - 1, done.remaining_bytes - entry.bytes);
                } else {
                    done.in_use += 1;
                }
            }
        }
        if !policy.dry_run {
            self.tidy(&entries).map_err(failed)?;
        }
        Ok(done)
    }

    /// False if someone is using it.
    pub(super) fn evict(&self, entry: &Entry, dry_run: bool) -> Result<bool> {
        let Some(lock) = self.try_lock(entry.key).map_err(failed)? else { return Ok(false) };
        if !lock.is_enforced {
            return Err(Error::new(
                Code::GcFailed,
                format!("{} is on a filesystem without locks, so GC cannot tell what is in use", self.root.display()),
            )
            .hint("delete the folder while no install is running, or move MOCHI_HOME to a local disk"));
        }
        if !dry_run {
            self.remove(entry).and_then(|()| disk::remove(&self.metrics_path(entry.key))).map_err(failed)?;
            // Ours is the only hold on it, and whoever opened it meanwhile checks for this.
            disk::remove(&self.lock_path(entry.key)).map_err(failed)?;
        }
        Ok(true)
    }

    /// Removes the leftovers of dead processes, and the bookkeeping of entries that are gone.
    fn tidy(&self, entries: &[Entry]) -> std::io::Result<()> {
        scratch::sweep(&self.root.join(SCRATCH)).if_found()?;
        let known: HashSet<_> = entries.iter().map(|entry| entry.key).collect();
        for key in keys(&self.root.join(METRICS))?.into_iter().filter(|key| !known.contains(key)) {
            disk::remove(&self.metrics_path(key))?;
        }
        for file in fs_err::read_dir(self.root.join(LOCKS)).if_found()?.into_iter().flatten() {
            let key = file?
                .path()
                .file_stem()
                .and_then(|stem| stem.to_str()?.parse::<Key>().ok())
                .filter(|key| !known.contains(key));
            if let Some(key) = key
                && let Some(_held) = self.try_lock(key)?.filter(|lock| lock.is_enforced)
            {
                disk::remove(&self.lock_path(key))?;
            }
        }
        Ok(())
    }
}

fn failed(error: std::io::Error) -> Error {
    Error::from(error)
        .context("the store could not be cleaned")
        .code(Code::GcFailed)
        .hint("check that the store belongs to this user")
}
