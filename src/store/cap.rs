//! Keeps the store under `MOCHI_CACHE_MAX_BYTES` as it is written.
//!
//! Builds reread the same packages in a loop, and on a loop larger than the cap LRU evicts each
//! just before its next use. So what is cold goes first, and after that the *most* recently used,
//! apart from the newest few, which are likely still being read.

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

const COLD_AFTER: Duration = Duration::from_secs(24 * 3600);
/// Capped writers share a running total. It misses other writers, so it is trusted this long.
const RECOUNT_AFTER: Duration = Duration::from_secs(5);
/// The newest entries are spared, up to this fraction of the cap.
const WINDOW: u64 = 10;
/// A little more than needed is freed, so that not every write has to look at every entry.
const SLACK: u64 = 50;
/// Listings, facts and notes go before packages while they have more than this fraction of the cap.
const LOOSE_SHARE: u64 = 4;

#[derive(Default)]
pub(super) struct Cap {
    bytes: Option<NonZeroU64>,
    /// Each record's footprint and blob, read once.
    known: HashMap<Key, (u64, Blake3)>,
    /// What a command has promised to leave in the store, which goes last.
    promised: HashSet<Key>,
    is_full: bool,
    counted_at: Option<Instant>,
}

impl Store {
    pub(crate) fn set_cap(&self, bytes: Option<NonZeroU64>) {
        let mut cap = self.cap.lock();
        *cap = Cap { bytes, promised: std::mem::take(&mut cap.promised), ..Cap::default() };
    }

    pub(super) fn is_capped(&self) -> bool {
        self.cap.lock().bytes.is_some()
    }

    pub(crate) fn promise(&self, keys: impl IntoIterator<Item = Key>) {
        self.cap.lock().promised.extend(keys);
    }

    /// Writes a listing or a package's facts.
    pub(super) fn write_loose(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        self.write(path, &[bytes])?;
        self.make_room(None, blocks(bytes.len() as u64));
        Ok(())
    }

    /// Whether the last write left it near its cap.
    pub(crate) fn is_full(&self) -> bool {
        self.cap.lock().is_full
    }

    /// Evicts until the store, which has grown by `size`, fits its cap. `added` stays, however large it is.
    pub(super) fn make_room(&self, added: Option<Key>, size: u64) {
        let mut cap = self.cap.lock();
        if let Some(bytes) = cap.bytes
            && let Err(error) = self.shrink(&mut cap, bytes.get(), added, size)
        {
            tracing::warn!(code = %crate::error::Code::GcFailed, "the store is not kept under MOCHI_CACHE_MAX_BYTES: {error}");
            cap.bytes = None;
        }
    }

    fn shrink(&self, cap: &mut Cap, limit: u64, added: Option<Key>, size: u64) -> io::Result<()> {
        let turn =
            FileLock::acquire(&self.root.join(METRICS).join("cap.lock"), "another process to make room in the store")?;
        if !turn.is_enforced {
            return Err(io::Error::other("its filesystem has no locks"));
        }
        let tally = self.root.join(METRICS).join("cap.total");
        let running = || std::fs::read_to_string(&tally).ok()?.parse::<u64>().ok()?.checked_add(size);
        let is_fresh = cap.counted_at.is_some_and(|at| at.elapsed() < RECOUNT_AFTER);
        let total = match running().filter(|&total| is_fresh && total <= limit) {
            Some(total) => total,
            None => self.recount_and_evict(cap, limit, added)?,
        };
        cap.is_full = total > limit - limit / WINDOW;
        // Without it, the next write only counts again.
        let _ = std::fs::write(tally, total.to_string());
        Ok(())
    }

    /// Returns what is left.
    fn recount_and_evict(&self, cap: &mut Cap, limit: u64, added: Option<Key>) -> io::Result<u64> {
        cap.counted_at = Some(Instant::now());
        let facts = |key| {
            cap.known
                .get(&key)
                .copied()
                .or_else(|| self.read_record(key).map(|record| (record.footprint(), record.hashes.blake3)))
        };
        cap.known = keys(&self.root.join(RECORDS))?.into_iter().filter_map(|key| Some((key, facts(key)?))).collect();
        let folders = [LISTINGS, FACTS].into_iter().chain(CacheBucket::ALL.map(CacheBucket::folder));
        let mut loose = Vec::from_iter(folders.flat_map(|folder| self.loose_files(folder)));
        let mut small: u64 = loose.iter().map(|it| it.1).sum();
        let mut total = small + cap.known.values().map(|(bytes, _)| bytes).sum::<u64>();
        if total <= limit {
            return Ok(total);
        }
        let goal = limit - limit / SLACK;
        loose.sort_unstable_by(|a, b| b.cmp(a));
        // Each costs a request to get back, as a whole package does, so they keep a share.
        let share = if cap.promised.is_empty() { limit / LOOSE_SHARE } else { 0 };
        while let Some((_, bytes, path)) = loose.pop().filter(|_| small > share && total > goal) {
            disk::remove(&path)?;
            (small, total) = (small - bytes, total - bytes);
        }
        let mut victims = self.victims(cap, limit, added);
        victims.sort_by_key(|(_, key)| cap.promised.contains(key));
        for (last_use, key) in victims {
            if total <= if cap.promised.contains(&key) { limit } else { goal } {
                break;
            }
            let Some(_lock) = self.try_lock(key)? else { continue };
            let (bytes, blob) = cap.known[&key];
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

    fn victims(&self, cap: &Cap, limit: u64, added: Option<Key>) -> Vec<(SystemTime, Key)> {
        let mut entries: Vec<_> = cap
            .known
            .keys()
            .filter(|&&key| Some(key) != added)
            .map(|&key| (self.last_use(key).unwrap_or(UNIX_EPOCH), key))
            .collect();
        entries.sort_unstable();
        // What has lain unused while `added` came and went twice is no part of the loop.
        let cold_before =
            (SystemTime::now() - COLD_AFTER).max(added.map_or(UNIX_EPOCH, |added| self.evictions(added)[1]));
        let (cold, warm) = entries.split_at(entries.partition_point(|(used, _)| *used < cold_before));
        let mut room = limit / WINDOW;
        let spared = warm
            .iter()
            .rev()
            .take_while(|(_, key)| room.checked_sub(cap.known[key].0).map(|left| room = left).is_some())
            .count();
        let (older, newest) = warm.split_at(warm.len() - spared);
        cold.iter().chain(older.iter().rev()).chain(newest).copied().collect()
    }

    /// The entry's last use before each of its last two evictions, newest first.
    fn evictions(&self, key: Key) -> [SystemTime; 2] {
        let text = std::fs::read_to_string(self.metrics_path(key)).unwrap_or_default();
        let mut times =
            text.split(' ').filter_map(|word| word.parse().ok()).map(|nanos| UNIX_EPOCH + Duration::from_nanos(nanos));
        [(); 2].map(|()| times.next().unwrap_or(UNIX_EPOCH))
    }

    fn note_eviction(&self, key: Key, last_use: SystemTime) -> io::Result<()> {
        let [newest, older] = [last_use, self.evictions(key)[0]]
            .map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos());
        fs_err::write(self.metrics_path(key), format!("{newest} {older}")).if_found().map(drop)
    }
}
