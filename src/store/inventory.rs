//! What the store holds, how much disk each entry takes, and when it was last used.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::{BLOBS, FOREIGN_TREES, GIT_TREES, LISTINGS, METRICS, MOCHI_TREES, RECORDS, Record, Store};
use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, IfFound};

/// Most of a package's files are far smaller than the block that each takes.
const BLOCK: u64 = 4096;

/// All that the store has under one key.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) bytes: u64,
    pub(crate) last_use: SystemTime,
    pub(super) has_record: bool,
    pub(super) blob: Option<Blake3>,
    pub(super) tree: Option<PathBuf>,
    /// A listing that was fetched ahead of its archive.
    pub(super) listing: Option<Blake3>,
}

impl Entry {
    pub(crate) fn is_package(&self) -> bool {
        self.blob.is_some() || self.tree.is_some()
    }

    /// A tree or record whose archive is gone, so that nothing local could mend it; or a tree that
    /// nothing vouches for.
    pub(super) fn is_orphan(&self) -> bool {
        (self.blob.is_none() && (self.has_record || self.tree.is_some())) || (self.tree.is_some() && !self.has_record)
    }
}

pub(super) fn blocks(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK).saturating_mul(BLOCK)
}

impl Record {
    /// The record, the blob and the tree with its marker, whether or not that is written yet.
    pub(super) fn footprint(&self) -> u64 {
        let tree: u64 =
            self.listing.ids().map(|id| self.listing.file(id).map_or(BLOCK, |info| blocks(info.size))).sum();
        blocks(self.listing.as_bytes().len() as u64) + blocks(self.hashes.size) + tree + BLOCK
    }
}

/// The names in a folder that are hashes.
pub(super) fn keys(folder: &Path) -> io::Result<Vec<Key>> {
    let mut keys = Vec::new();
    for entry in fs_err::read_dir(folder).if_found()?.into_iter().flatten() {
        keys.extend(entry?.file_name().to_str().and_then(|name| name.parse::<Key>().ok()));
    }
    Ok(keys)
}

fn subfolders(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn mtime(path: &Path) -> Option<SystemTime> {
    std::fs::symlink_metadata(path).ok()?.modified().ok()
}

/// The disk that a file or folder takes.
pub(crate) fn measure(path: &Path) -> u64 {
    match std::fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => BLOCK + subfolders(path).iter().map(|path| measure(path)).sum::<u64>(),
        Ok(metadata) => blocks(metadata.len()),
        Err(_) => 0,
    }
}

impl Store {
    pub(super) fn metrics_path(&self, key: Key) -> PathBuf {
        self.root.join(METRICS).join(key.to_string())
    }

    /// Access times are often switched off, so a use is written down. A read-only store does without.
    pub(crate) fn note_use(&self, key: Key) {
        let path = self.metrics_path(key);
        let open = || std::fs::File::options().create(true).append(true).open(&path);
        let file = open().or_else(|_| std::fs::create_dir(self.root.join(METRICS)).and_then(|()| open()));
        let _ = file.and_then(|file| file.set_modified(SystemTime::now()));
    }

    pub(super) fn last_use(&self, key: Key) -> Option<SystemTime> {
        mtime(&self.metrics_path(key)).max(mtime(&self.record_path(key)))
    }

    pub(super) fn read_record(&self, key: Key) -> Option<Record> {
        Record::decode(key, std::fs::read(self.record_path(key)).ok()?)
    }

    /// Every entry, sorted by key.
    pub(crate) fn inventory(&self) -> io::Result<Vec<Entry>> {
        let shards = crate::basics::parallel::map(&subfolders(&self.root.join(BLOBS)), |shard| {
            subfolders(shard).iter().map(|folder| keys(folder)).collect::<io::Result<Vec<_>>>()
        });
        let blobs: HashSet<_> = shards
            .into_iter()
            .collect::<io::Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .flatten()
            .map(|key| Blake3(key.0))
            .collect();
        let listings: HashSet<_> = keys(&self.root.join(LISTINGS))?.into_iter().map(|key| Blake3(key.0)).collect();
        let empty = |key| Entry {
            key,
            bytes: 0,
            last_use: UNIX_EPOCH,
            has_record: false,
            blob: None,
            tree: None,
            listing: None,
        };
        let recorded = crate::basics::parallel::map(&keys(&self.root.join(RECORDS))?, |&key| {
            let record = self.read_record(key);
            Entry {
                bytes: record.as_ref().map_or(0, Record::footprint),
                last_use: self.last_use(key).unwrap_or(UNIX_EPOCH),
                has_record: record.is_some(),
                blob: record.as_ref().map(|record| record.hashes.blake3).filter(|hash| blobs.contains(hash)),
                listing: record.as_ref().map(|record| record.listing.hash()).filter(|hash| listings.contains(hash)),
                ..empty(key)
            }
        });
        let (claimed_blobs, claimed_listings): (HashSet<_>, HashSet<_>) =
            recorded.iter().map(|entry| (entry.blob, entry.listing)).unzip();
        let mut entries: BTreeMap<_, _> = recorded.into_iter().map(|entry| (entry.key, entry)).collect();
        // What no record accounts for is measured on the disk.
        let mut add = |key: Key, path: &Path, set: &dyn Fn(&mut Entry)| {
            let entry = entries.entry(key).or_insert_with(|| empty(key));
            if !entry.has_record {
                entry.bytes += measure(path);
                entry.last_use = entry.last_use.max(mtime(path).max(self.last_use(key)).unwrap_or(UNIX_EPOCH));
            }
            set(entry);
        };
        for &hash in blobs.iter().filter(|&&hash| !claimed_blobs.contains(&Some(hash))) {
            add(Key(hash.0), &self.blob_path(hash), &|entry| entry.blob = Some(hash));
        }
        for &hash in listings.iter().filter(|&&hash| !claimed_listings.contains(&Some(hash))) {
            add(Key(hash.0), &self.listing_path(hash), &|entry| entry.listing = Some(hash));
        }
        for folder in [MOCHI_TREES, FOREIGN_TREES, GIT_TREES].map(|name| self.root.join(name)) {
            for key in keys(&folder)? {
                let path = folder.join(key.to_string());
                add(key, &path, &|entry| entry.tree = Some(path.clone()));
            }
        }
        Ok(entries.into_values().collect())
    }

    /// Removes an entry. The caller holds its lock. The tree is renamed first, so that nobody
    /// sees part of one.
    pub(super) fn remove(&self, entry: &Entry) -> io::Result<()> {
        if let Some(tree) = &entry.tree {
            match self.temp() {
                Ok(trash) => drop(fs_err::rename(tree, &trash.0).if_found()?),
                // On a full disk there is nowhere to rename it to. Without its record it is not used.
                Err(_) => disk::remove(&self.record_path(entry.key)).and_then(|()| disk::remove(tree))?,
            }
        }
        let blob = entry.blob.map(|hash| self.blob_path(hash));
        let files = [Some(self.record_path(entry.key)), blob, entry.listing.map(|hash| self.listing_path(hash))];
        files.iter().flatten().try_for_each(|path| fs_err::remove_file(path).if_found().map(drop))
    }
}
