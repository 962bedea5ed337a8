//! Lists what the store holds, how much disk space each entry takes, and when it was last used.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::{BLOBS, FOREIGN_TREES, GIT_TREES, LISTINGS, METRICS, MOCHI_TREES, RECORDS, Record, Store};
use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, IfFound};
use crate::basics::parallel;

/// Sizes are counted in blocks of this many bytes, since most of a package's files are far smaller than the block that
/// each takes.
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
    fn empty(key: Key) -> Self {
        Self { key, bytes: 0, last_use: UNIX_EPOCH, has_record: false, blob: None, tree: None, listing: None }
    }

    /// Whether the entry has an archive or a tree, and not just a listing or a record.
    pub(crate) fn is_package(&self) -> bool {
        self.blob.is_some() || self.tree.is_some()
    }

    /// Whether the entry is a tree or a record whose archive is gone, so that nothing local could mend it, or a tree
    /// that no record vouches for.
    pub(super) fn is_orphan(&self) -> bool {
        let lacks_archive = self.blob.is_none() && (self.has_record || self.tree.is_some());
        let lacks_record = self.tree.is_some() && !self.has_record;
        lacks_archive || lacks_record
    }
}

/// Rounds a size up to whole blocks. The result is in bytes.
pub(super) fn blocks(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK).saturating_mul(BLOCK)
}

impl Record {
    /// The disk space of the record, the blob and the tree with its marker, whether or not the tree is written yet.
    pub(super) fn footprint(&self) -> u64 {
        let tree: u64 =
            self.listing.ids().map(|id| self.listing.file(id).map_or(BLOCK, |info| blocks(info.size))).sum();
        blocks(self.listing.as_bytes().len() as u64) + blocks(self.hashes.size) + tree + BLOCK
    }
}

/// Lists the names in a folder that are keys. A missing folder has none.
pub(super) fn keys(folder: &Path) -> io::Result<Vec<Key>> {
    let mut keys = Vec::new();
    for entry in fs_err::read_dir(folder).if_found()?.into_iter().flatten() {
        if let Some(name) = entry?.file_name().to_str()
            && let Ok(key) = name.parse()
        {
            keys.push(key);
        }
    }
    Ok(keys)
}

/// Lists the paths directly in a folder, leaving out whatever cannot be read.
fn children(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn mtime(path: &Path) -> Option<SystemTime> {
    std::fs::symlink_metadata(path).ok()?.modified().ok()
}

/// Measures the disk space that a file takes, or a folder with all that is below it.
pub(crate) fn measure(path: &Path) -> u64 {
    match std::fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => BLOCK + children(path).iter().map(|path| measure(path)).sum::<u64>(),
        Ok(metadata) => blocks(metadata.len()),
        Err(_) => 0,
    }
}

impl Store {
    pub(super) fn metrics_path(&self, key: Key) -> PathBuf {
        self.root.join(METRICS).join(key.to_string())
    }

    /// Records that a package is being used, in the mtime of its metrics file, since access times are often switched
    /// off. A read-only store does without.
    pub(crate) fn note_use(&self, key: Key) {
        let path = self.metrics_path(key);
        let open = || std::fs::File::options().create(true).append(true).open(&path);
        let file = open().or_else(|_| {
            std::fs::create_dir(self.root.join(METRICS))?;
            open()
        });
        if let Ok(file) = file {
            let _ = file.set_modified(SystemTime::now());
        }
    }

    /// When the package was last used or stored, if either has left a trace.
    pub(super) fn last_use(&self, key: Key) -> Option<SystemTime> {
        mtime(&self.metrics_path(key)).max(mtime(&self.record_path(key)))
    }

    pub(super) fn read_record(&self, key: Key) -> Option<Record> {
        Record::decode(key, std::fs::read(self.record_path(key)).ok()?)
    }

    /// Lists the hashes of all stored archives.
    fn blob_hashes(&self) -> io::Result<HashSet<Blake3>> {
        let shards = parallel::map(&children(&self.root.join(BLOBS)), |shard| {
            children(shard).iter().map(|folder| keys(folder)).collect::<io::Result<Vec<_>>>()
        });
        let mut hashes = HashSet::new();
        for shard in shards {
            hashes.extend(shard?.into_iter().flatten().map(|key| Blake3(key.0)));
        }
        Ok(hashes)
    }

    /// Lists every entry of the store, sorted by key.
    pub(crate) fn inventory(&self) -> io::Result<Vec<Entry>> {
        let blobs = self.blob_hashes()?;
        let listings: HashSet<_> = keys(&self.root.join(LISTINGS))?.into_iter().map(|key| Blake3(key.0)).collect();
        let recorded = parallel::map(&keys(&self.root.join(RECORDS))?, |&key| {
            let record = self.read_record(key);
            Entry {
                bytes: record.as_ref().map_or(0, Record::footprint),
                last_use: self.last_use(key).unwrap_or(UNIX_EPOCH),
                has_record: record.is_some(),
                blob: record.as_ref().map(|record| record.hashes.blake3).filter(|hash| blobs.contains(hash)),
                listing: record.as_ref().map(|record| record.listing.hash()).filter(|hash| listings.contains(hash)),
                ..Entry::empty(key)
            }
        });
        let (claimed_blobs, claimed_listings): (HashSet<_>, HashSet<_>) =
            recorded.iter().map(|entry| (entry.blob, entry.listing)).unzip();
        let mut entries: BTreeMap<_, _> = recorded.into_iter().map(|entry| (entry.key, entry)).collect();
        // What no record accounts for is measured on the disk.
        let mut add = |key: Key, path: &Path, set_part: &dyn Fn(&mut Entry)| {
            let entry = entries.entry(key).or_insert_with(|| Entry::empty(key));
            if !entry.has_record {
                entry.bytes += measure(path);
                entry.last_use = entry.last_use.max(mtime(path).max(self.last_use(key)).unwrap_or(UNIX_EPOCH));
            }
            set_part(entry);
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

    /// Removes an entry, whose lock the caller holds. The tree is renamed away first, so that nobody sees half a tree.
    pub(super) fn remove(&self, entry: &Entry) -> io::Result<()> {
        if let Some(tree) = &entry.tree {
            match self.temp() {
                // Dropping `trash` deletes the tree.
                Ok(trash) => {
                    fs_err::rename(tree, &trash.0).if_found()?;
                }
                // On a full disk there is nowhere to rename the tree to. Without its record, nobody uses it.
                Err(_) => {
                    disk::remove(&self.record_path(entry.key))?;
                    disk::remove(tree)?;
                }
            }
        }
        let blob = entry.blob.map(|hash| self.blob_path(hash));
        let listing = entry.listing.map(|hash| self.listing_path(hash));
        for path in [Some(self.record_path(entry.key)), blob, listing].iter().flatten() {
            fs_err::remove_file(path).if_found()?;
        }
        Ok(())
    }
}
