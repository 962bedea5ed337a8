//! Keeps the store under `MOCHI_CACHE_MAX_BYTES` as it is written.
//!
//! Builds reread the same packages in a loop, and on a loop larger than the cap LRU evicts each package just before its
//! next use. So cold packages go first, and after them the *most* recently used, apart from the newest few, which are
//! likely still being read.

use std::collections::{HashMap, HashSet};
use std::io;
use std::num::NonZeroU64;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::inventory::{Entry, blocks, keys};
use super::{CacheBucket, FACTS, FOREIGN_TREES, GIT_TREES, LISTINGS, METRICS, MOCHI_TREES, RECORDS, Store};
use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, IfFound};
use crate::platform::FileLock;

/// A package that has not been used for this long is cold.
const COLD_AFTER: Duration = Duration::from_secs(24 * 3600);
/// Writers with a cap share a running total of the store's size. That total misses what writers without a cap add, so
/// it is trusted only this long.
const RECOUNT_AFTER: Duration = Duration::from_secs(5);
/// The newest entries are spared while together they take at most the cap divided by this.
const NEWEST_SHARE: u64 = 10;
/// An eviction frees the cap divided by this beyond what is needed, so that not every write has to look at every entry.
const SLACK: u64 = 50;
/// Listings, facts and notes are evicted before packages while they take more than the cap divided by this.
const LOOSE_SHARE: u64 = 4;

/// The limit on the store's size, and what this process remembers in order to keep it.
#[derive(Default)]
pub(super) struct Cap {
    /// The limit, or `None` if the store may grow freely.
    bytes: Option<NonZeroU64>,
    /// The footprint of each recorded package, so that each record is read only once.
    known: HashMap<Key, Footprint>,
    /// The packages that a command has promised to leave in the store. They are evicted last.
    promised: HashSet<Key>,
    is_full: bool,
    /// When this process last measured the whole store.
    counted_at: Option<Instant>,
}

/// What the cap needs of a package's record.
#[derive(Clone, Copy)]
struct Footprint {
    /// The disk space that the package takes.
    bytes: u64,
    blob: Blake3,
}

impl Store {
    pub(crate) fn set_cap(&self, bytes: Option<NonZeroU64>) {
        let mut cap = self.cap.lock();
        *cap = Cap { bytes, promised: std::mem::take(&mut cap.promised), ..Cap::default() };
    }

    pub(super) fn is_capped(&self) -> bool {
        self.cap.lock().bytes.is_some()
    }

    /// Has the cap evict these packages only after all others, since a command has promised to leave them in the store.
    pub(crate) fn promise(&self, keys: impl IntoIterator<Item = Key>) {
        self.cap.lock().promised.extend(keys);
    }

    /// Writes a listing or a package's facts, and makes room for the file under the cap.
    pub(super) fn write_loose(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        self.write(path, &[bytes])?;
        self.make_room(None, blocks(bytes.len() as u64));
        Ok(())
    }

    /// Whether the last write left the store near its cap.
    pub(crate) fn is_full(&self) -> bool {
        self.cap.lock().is_full
    }

    /// Evicts until the store, which has just grown by `size`, fits its cap. The package `added` stays, however large
    /// it is. After a failure the cap is switched off, with a warning.
    pub(super) fn make_room(&self, added: Option<Key>, size: u64) {
        let mut cap = self.cap.lock();
        if let Some(bytes) = cap.bytes
            && let Err(error) = self.shrink(&mut cap, bytes.get(), added, size)
        {
            tracing::warn!(code = %crate::error::Code::GcFailed, "the store is not kept under MOCHI_CACHE_MAX_BYTES: {error}");
            cap.bytes = None;
        }
    }

    /// Adds `size` to the running total, under a lock that all processes share. It measures the store and evicts only
    /// if that total is stale or over the limit.
    fn shrink(&self, cap: &mut Cap, limit: u64, added: Option<Key>, size: u64) -> io::Result<()> {
        let lock =
            FileLock::acquire(&self.root.join(METRICS).join("cap.lock"), "another process to make room in the store")?;
        if !lock.is_enforced {
            return Err(io::Error::other("its filesystem has no locks"));
        }
        let total_path = self.root.join(METRICS).join("cap.total");
        let is_fresh = cap.counted_at.is_some_and(|at| at.elapsed() < RECOUNT_AFTER);
        let running_total = read_total(&total_path).and_then(|total| total.checked_add(size));
        let total = match running_total {
            Some(total) if is_fresh && total <= limit => total,
            _ => self.recount_and_evict(cap, limit, added)?,
        };
        cap.is_full = total > limit - limit / NEWEST_SHARE;
        // If the total cannot be saved, the next write counts the store again.
        let _ = std::fs::write(total_path, total.to_string());
        Ok(())
    }

    /// Measures the store, and evicts if it is over `limit`. Returns the store's size afterwards.
    fn recount_and_evict(&self, cap: &mut Cap, limit: u64, added: Option<Key>) -> io::Result<u64> {
        cap.counted_at = Some(Instant::now());
        let footprint = |key| cap.known.get(&key).copied().or_else(|| self.read_footprint(key));
        let recorded = keys(&self.root.join(RECORDS))?;
        cap.known = recorded.into_iter().filter_map(|key| Some((key, footprint(key)?))).collect();
        let folders = [LISTINGS, FACTS].into_iter().chain(CacheBucket::ALL.map(CacheBucket::folder));
        let mut loose = Vec::from_iter(folders.flat_map(|folder| self.loose_files(folder)));
        let mut loose_bytes: u64 = loose.iter().map(|file| file.bytes).sum();
        let mut total = loose_bytes + cap.known.values().map(|footprint| footprint.bytes).sum::<u64>();
        if total <= limit {
            return Ok(total);
        }
        let goal = limit - limit / SLACK;
        // The least recently used file comes last, and so is popped first.
        loose.sort_unstable_by(|a, b| b.cmp(a));
        // A loose file costs a request to get back, as a whole package does, so loose files keep a share of the cap.
        let share = if cap.promised.is_empty() { limit / LOOSE_SHARE } else { 0 };
        while loose_bytes > share
            && total > goal
            && let Some(file) = loose.pop()
        {
            disk::remove(&file.path)?;
            loose_bytes -= file.bytes;
            total -= file.bytes;
        }
        let mut victims = self.victims(cap, limit, added);
        victims.sort_by_key(|(_, key)| cap.promised.contains(key));
        for (last_use, key) in victims {
            // A promised package is evicted to keep the limit, but not to gain the slack below it.
            let enough = if cap.promised.contains(&key) { limit } else { goal };
            if total <= enough {
                break;
            }
            let Some(_lock) = self.try_lock(key)? else { continue };
            let Footprint { bytes, blob } = cap.known[&key];
            let tree = [MOCHI_TREES, FOREIGN_TREES, GIT_TREES]
                .iter()
                .map(|folder| self.root.join(folder).join(key.to_string()))
                .find(|path| path.exists());
            self.remove(&Entry { key, bytes, last_use, has_record: true, blob: Some(blob), tree, listing: None })?;
            self.note_eviction(key, last_use)?;
            total -= bytes;
        }
        Ok(total)
    }

    fn read_footprint(&self, key: Key) -> Option<Footprint> {
        let record = self.read_record(key)?;
        Some(Footprint { bytes: record.footprint(), blob: record.hashes.blake3 })
    }

    /// Lists the packages other than `added` in the order of eviction, each with its last use: the cold ones from the
    /// oldest on, then the warm ones from the latest back, and last the newest few.
    fn victims(&self, cap: &Cap, limit: u64, added: Option<Key>) -> Vec<(SystemTime, Key)> {
        let mut entries: Vec<_> = cap
            .known
            .keys()
            .filter(|&&key| Some(key) != added)
            .map(|&key| (self.last_use(key).unwrap_or(UNIX_EPOCH), key))
            .collect();
        entries.sort_unstable();
        // A package that has lain unused while `added` came and went twice is no part of the loop.
        let long_ago = SystemTime::now() - COLD_AFTER;
        let two_loops_ago = added.map_or(UNIX_EPOCH, |added| self.evictions(added)[1]);
        let cold_before = long_ago.max(two_loops_ago);
        let (cold, warm) = entries.split_at(entries.partition_point(|(used, _)| *used < cold_before));
        let mut room = limit / NEWEST_SHARE;
        let mut spared = 0;
        for (_, key) in warm.iter().rev() {
            let Some(left) = room.checked_sub(cap.known[key].bytes) else { break };
            room = left;
            spared += 1;
        }
        let (older, newest) = warm.split_at(warm.len() - spared);
        cold.iter().chain(older.iter().rev()).chain(newest).copied().collect()
    }

    /// Reads when the entry had last been used before each of its last two evictions, newest first. The epoch stands
    /// for an eviction that has not happened.
    fn evictions(&self, key: Key) -> [SystemTime; 2] {
        let text = std::fs::read_to_string(self.metrics_path(key)).unwrap_or_default();
        let mut times =
            text.split(' ').filter_map(|word| word.parse().ok()).map(|nanos| UNIX_EPOCH + Duration::from_nanos(nanos));
        [(); 2].map(|()| times.next().unwrap_or(UNIX_EPOCH))
    }

    /// Adds an eviction to the entry's metrics file, where [`Self::evictions`] reads it.
    fn note_eviction(&self, key: Key, last_use: SystemTime) -> io::Result<()> {
        let [newest, older] = [last_use, self.evictions(key)[0]]
            .map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos());
        fs_err::write(self.metrics_path(key), format!("{newest} {older}")).if_found()?;
        Ok(())
    }
}

/// Reads the running total of the store's size, which capped writers share.
fn read_total(path: &Path) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.parse().ok()
}
