//! Evicts from the store on request. Readers survive any eviction, since what they miss is fetched again.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use super::inventory::{Entry, keys};
use super::{LOCKS, METRICS, SCRATCH, Store, scratch};
use crate::basics::digest::Key;
use crate::basics::disk::{self, IfFound};
use crate::basics::parallel;
use crate::error::{Code, Error, Result};

/// The number of threads that remove entries. Each removal can wait for the device, as when that is mounted with
/// `discard`.
const REMOVERS: usize = 32;

/// What a collection is to evict.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    /// Nothing used within this time is evicted.
    pub(crate) keep_recent: Duration,
    /// Entries are evicted, least recently used first, until the store is no larger than this. With 0, even empty
    /// entries go.
    pub(crate) max_size: u64,
    /// Whether orphans are evicted too, whatever their age and the store's size.
    pub(crate) prune_orphans: bool,
    pub(crate) dry_run: bool,
}

/// What a collection has done, or would do in a dry run.
#[derive(Default, serde::Serialize)]
pub(crate) struct Collected {
    pub(crate) evicted: usize,
    pub(crate) freed_bytes: u64,
    pub(crate) remaining: usize,
    pub(crate) remaining_bytes: u64,
    /// The entries that were to be evicted, but were being downloaded, unpacked or linked.
    pub(crate) in_use: usize,
    /// The entries that were to be evicted, but had been used too recently.
    pub(crate) recent: usize,
    pub(crate) dry_run: bool,
}

/// The outcome of an attempt to evict one entry.
#[derive(PartialEq)]
pub(super) enum Eviction {
    /// The entry is gone, or would be if this were no dry run.
    Done,
    /// Someone holds the entry's lock, so the entry stays.
    InUse,
}

impl Store {
    /// Removes old notes, and then evicts entries as the policy says: orphans first, then the least recently used.
    pub(crate) fn collect(&self, policy: Policy) -> Result<Collected> {
        let _span = tracing::debug_span!("store.gc").entered();
        let mut entries = self.inventory().map_err(failed)?;
        let is_pruned = |entry: &Entry| policy.prune_orphans && entry.is_orphan();
        entries.sort_by_key(|entry| (!is_pruned(entry), entry.last_use));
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
        let notes = self.drop_notes(is_recent, policy.dry_run).map_err(failed)?;
        done.freed_bytes = notes.freed;
        done.remaining_bytes += notes.kept;
        let mut rest = &entries[..];
        // Whatever turns out to be in use is made up for in a further round.
        loop {
            let mut victims = Vec::new();
            let mut left = done.remaining_bytes;
            while let Some((entry, after)) = rest.split_first() {
                let is_small_enough = policy.max_size > 0 && left <= policy.max_size;
                if !is_pruned(entry) && is_small_enough {
                    break;
                }
                rest = after;
                if !is_pruned(entry) && is_recent(entry.last_use) {
                    done.recent += 1;
                    continue;
                }
                left -= entry.bytes;
                victims.push(entry);
            }
            if victims.is_empty() {
                break;
            }
            let evictions = parallel::map_on(REMOVERS, &victims, |entry| self.evict(entry, policy.dry_run));
            for (entry, eviction) in victims.iter().zip(evictions) {
                match eviction? {
                    Eviction::Done => {
                        done.evicted += 1;
                        done.freed_bytes += entry.bytes;
                        done.remaining -= 1;
                        done.remaining_bytes -= entry.bytes;
                    }
                    Eviction::InUse => done.in_use += 1,
                }
            }
        }
        if !policy.dry_run {
            self.tidy(&entries).map_err(failed)?;
        }
        Ok(done)
    }

    /// Removes an entry with its metrics and lock files, unless someone is using it.
    pub(super) fn evict(&self, entry: &Entry, dry_run: bool) -> Result<Eviction> {
        let Some(lock) = self.try_lock(entry.key).map_err(failed)? else { return Ok(Eviction::InUse) };
        if !lock.is_enforced {
            return Err(Error::new(
                Code::GcFailed,
                format!("{} is on a filesystem without locks, so GC cannot tell what is in use", self.root.display()),
            )
            .hint("delete the folder while no install is running, or move MOCHI_HOME to a local disk"));
        }
        if !dry_run {
            self.remove(entry).map_err(failed)?;
            disk::remove(&self.metrics_path(entry.key)).map_err(failed)?;
            // Nobody else holds the lock, and whoever has opened its file meanwhile checks for its removal.
            disk::remove(&self.lock_path(entry.key)).map_err(failed)?;
        }
        Ok(Eviction::Done)
    }

    /// Removes the leftovers of dead processes, and the bookkeeping of entries that are gone.
    fn tidy(&self, entries: &[Entry]) -> std::io::Result<()> {
        scratch::sweep(&self.root.join(SCRATCH)).if_found()?;
        let known: HashSet<_> = entries.iter().map(|entry| entry.key).collect();
        for key in keys(&self.root.join(METRICS))?.into_iter().filter(|key| !known.contains(key)) {
            disk::remove(&self.metrics_path(key))?;
        }
        for file in fs_err::read_dir(self.root.join(LOCKS)).if_found()?.into_iter().flatten() {
            let path = file?.path();
            let key = path.file_stem().and_then(|stem| stem.to_str()?.parse::<Key>().ok());
            if let Some(key) = key
                && !known.contains(&key)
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
