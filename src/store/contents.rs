//! Reads a stored package's files, each checked against its listing before a byte is returned.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::listing::{EntryId, FileInfo, Listing};
use super::{Record, Temp};
use crate::basics::digest::{Blake3, Digest, Key};
use crate::basics::parallel::MANY_FILES;
use crate::plan::Package;
use crate::platform;

/// Up to this size a file is hashed at every read, which is cheaper than remembering that it has been.
const SMALL: u64 = 128 << 10;
/// Up to this size, hashing a file takes well under a millisecond.
const QUICK_TO_HASH: u64 = 1 << 20;
/// How often a read of a large file is tried while the file's ctime keeps moving.
const MOST_READ_TRIES: usize = 8;

/// A temporary file that holds the files of a fresh archive, end to end. It serves reads until the tree is written.
pub(super) struct Spool {
    pub(super) path: Temp,
    /// Where each file starts in the spool, by its id in the listing.
    pub(super) offsets: Vec<u64>,
    /// The open spool. It is kept only for a package of many files, or a project would take a descriptor for each
    /// package.
    kept_open: OnceLock<Arc<File>>,
}

impl Spool {
    pub(super) fn new(path: Temp, offsets: Vec<u64>) -> Self {
        Self { path, offsets, kept_open: OnceLock::new() }
    }

    /// Opens the spool. Other threads may share the descriptor, so it is only for reads that give their own offset.
    fn open_shared(&self) -> io::Result<Arc<File>> {
        let file = match self.kept_open.get() {
            Some(file) => file.clone(),
            None => Arc::new(platform::open_quietly(&self.path.0)?),
        };
        if self.offsets.len() >= MANY_FILES {
            let _ = self.kept_open.set(file.clone());
        }
        Ok(file)
    }
}

/// A whole package in the store. Its files are read from the spool while there is one, and then from the tree.
pub(crate) struct Contents {
    pub(super) key: Key,
    /// Whether the tree has a marker file at its top, as the tree of a Mochi package does.
    pub(super) has_marker: bool,
    pub(super) record: Record,
    pub(super) tree: PathBuf,
    pub(super) spool: Mutex<Option<Arc<Spool>>>,
    /// Whether this process has just extracted the tree and nothing has been linked to it, so that its first check can
    /// be skipped.
    pub(super) is_fresh: AtomicBool,
    /// The large files that have been hashed, each with the ctime that it had then.
    verified: Mutex<HashMap<EntryId, SystemTime>>,
}

/// A file is missing or differs from its listing. The blob can restore it.
#[derive(Debug)]
pub(crate) struct Damaged(pub(crate) io::Error);

impl Contents {
    pub(super) fn new(package: &Package, record: Record, tree: PathBuf, spool: Option<Spool>) -> Self {
        let has_marker = matches!(package.digest, Digest::Mochi { .. });
        Self { spool: Mutex::new(spool.map(Arc::new)), ..Self::of_tree(package.digest.key(), has_marker, record, tree) }
    }

    /// Makes the contents of a package that this process is extracting straight into its tree.
    pub(super) fn extracted(package: &Package, record: Record, tree: PathBuf) -> Self {
        Self { is_fresh: true.into(), ..Self::new(package, record, tree, None) }
    }

    /// Makes the contents of a tree that is known only by its key, with no package at hand.
    pub(super) fn of_tree(key: Key, has_marker: bool, record: Record, tree: PathBuf) -> Self {
        Self {
            key,
            has_marker,
            record,
            tree,
            spool: Mutex::default(),
            is_fresh: false.into(),
            verified: Mutex::default(),
        }
    }

    pub(crate) fn listing(&self) -> &Arc<Listing> {
        &self.record.listing
    }

    /// The mtime that every file of the package has.
    pub(crate) fn mtime(&self) -> SystemTime {
        self.key.mtime()
    }

    /// The disk space that the package takes in the store.
    pub(crate) fn footprint(&self) -> u64 {
        self.record.footprint()
    }

    /// Whether the package's tree has yet to be written.
    pub(crate) fn is_spooled(&self) -> bool {
        self.spool.lock().is_some()
    }

    /// The file's path in the tree.
    pub(crate) fn path(&self, id: EntryId) -> PathBuf {
        self.tree.join(self.listing().path(id))
    }

    /// Whether the file is hashed once, and not at every read.
    pub(crate) fn is_large(info: &FileInfo) -> bool {
        info.size > SMALL
    }

    /// Whether a read of a large file has to hash much first, or to wait for another read that is hashing.
    pub(crate) fn is_slow_to_read(&self, id: EntryId) -> bool {
        let size = self.listing().file(id).map_or(0, |info| info.size);
        match self.verified.try_lock() {
            Some(verified) => size > QUICK_TO_HASH && !verified.contains_key(&id),
            None => true,
        }
    }

    /// Reads up to `length` bytes of a file from `offset`, after checking the file against the listing.
    pub(crate) fn read(&self, id: EntryId, offset: u64, length: u64) -> Result<Vec<u8>, Damaged> {
        self.try_read(id, offset, length)
            .map_err(|error| Damaged(crate::basics::disk::at(&self.path(id), "read", error)))
    }

    fn try_read(&self, id: EntryId, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let info = self.listing().file(id).ok_or(io::ErrorKind::IsADirectory)?;
        let start = offset.min(info.size);
        let end = offset.saturating_add(length).min(info.size);
        let spool = self.spool.lock().clone();
        // `base` is where the file's bytes start in `file`. Hashing a large file seeks, so that takes its own
        // descriptor.
        let (file, base) = match &spool {
            Some(spool) if info.size <= SMALL => (spool.open_shared()?, spool.offsets[id.0 as usize]),
            Some(spool) => (platform::open_quietly(&spool.path.0)?.into(), spool.offsets[id.0 as usize]),
            None => (platform::open_quietly(&self.path(id))?.into(), 0),
        };
        if info.size <= SMALL {
            let mut bytes = vec![0; info.size as usize];
            platform::read_exact_at(&file, &mut bytes, base)?;
            expect_hash(Blake3::of(&bytes), &info)?;
            bytes.truncate(end as usize);
            bytes.drain(..start as usize);
            return Ok(bytes);
        }
        let mut bytes = vec![0; (end - start) as usize];
        // The bytes count only if the file stood still from its hashing until after the read.
        // Linking it into a checkout also moves its ctime, hence the further tries.
        for _ in 0..MOST_READ_TRIES {
            let changed_at = self.verify_large(id, &info, &file, base)?;
            platform::read_exact_at(&file, &mut bytes, base + start)?;
            if platform::changed_at(&file.metadata()?) == changed_at {
                return Ok(bytes);
            }
        }
        Err(io::Error::other("it keeps changing"))
    }

    /// Hashes a large file, unless that has been done since its last change. Returns the ctime for which the check
    /// holds.
    fn verify_large(&self, id: EntryId, info: &FileInfo, file: &File, base: u64) -> io::Result<SystemTime> {
        let changed_at = platform::changed_at(&file.metadata()?);
        // Held while hashing, so that the kernel's parallel readahead does not hash it twice.
        let mut verified = self.verified.lock();
        if verified.get(&id) != Some(&changed_at) {
            verify(file, base, info)?;
            verified.insert(id, changed_at);
        }
        Ok(changed_at)
    }
}

/// Hashes the `info.size` bytes that start at `base`, and fails if they are not the listed file.
pub(super) fn verify(mut file: &File, base: u64, info: &FileInfo) -> io::Result<()> {
    file.seek(SeekFrom::Start(base))?;
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(file.take(info.size))?;
    expect_hash(Blake3::from(&hasher), info)
}

fn expect_hash(actual: Blake3, info: &FileInfo) -> io::Result<()> {
    if actual == info.hash { Ok(()) } else { Err(io::Error::other("it differs from its listing")) }
}
