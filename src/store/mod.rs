//! The store holds packages by their content, and all of a user's projects share it.
//!
//! ```text
//! store/blobs/<hex 1-2>/<hex 3-4>/<blake3>   archives as downloaded
//! store/extracted/<blake3>/                  Mochi trees, each with `.integrity`
//! store/<FOREIGN_TREES>/<key>/               trees of other ecosystems' packages, and of recipes
//! store/git-v1/<key>/                        trees of git packages
//! store/records-v1/<key>                     an archive's hashes and listing
//! store/listings-v1/<blake3>                 pinned listings fetched ahead of their archives
//! store/facts-v1/<blake3>                    what a lock leaves out of a package's manifest
//! store/tails-v1/<key>                       the names and the description of a wheel, fetched ahead of it
//! store/plans-v1/, store/habits-v1/          notes that only save time
//! store/locks/<key>.lock                     held to download or evict, and shared to pin
//! store/metrics/<key>                        its mtime is the package's last use
//! store/tmp-v1/<process>/                    unfinished work
//! ```
//!
//! A *blob* is an archive as it was downloaded, and a *tree* is the folder of its files. A *listing* has each file's
//! path, size and hash. A *record* says that a blob has passed its checks. A *spool* is a temporary file with an
//! archive's files end to end, which serves reads until the tree is written.
//!
//! Everything is written aside and renamed into place, and losing that race is success, so the
//! locks only save work. Any of it may be deleted at any moment.
//!
//! This file has the paths, the locks and the look-ups. The other files divide the work as follows.
//!
//! - Taking an archive in: `ingest` is the one way in, and `checks` compares with the lock. `unpack` reads the tar with
//!   the help of `rules` and `old_tar`. `wheel` reads a zip. `extract` writes a tree straight from an archive, and
//!   `tree` from a spool.
//! - Reading: `contents` reads a whole package, and `partial` a large one of which only some frames have arrived.
//! - Formats: `listing`, `record` and `pieces`.
//! - Upkeep: `inventory` lists the store, `audit` hashes it, `gc` evicts on request, and `cap` evicts as the store
//!   grows.
//! - `notes` keeps what only saves time, and `scratch` holds unfinished work.

pub(crate) mod audit;
mod cap;
mod checks;
mod contents;
mod extract;
pub(crate) mod gc;
mod ingest;
pub(crate) mod inventory;
pub(crate) mod listing;
mod notes;
pub(crate) mod old_tar;
mod partial;
pub(crate) mod pieces;
mod record;
pub(crate) mod rules;
mod scratch;
mod tree;
pub(crate) mod unpack;
pub(crate) mod wheel;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::basics::digest::{Blake3, Digest, Key};
use crate::basics::disk::IfFound;
use crate::basics::home::Home;
use crate::error::Result;
use crate::plan::{ArchiveFormat, Package};
use crate::platform;
use crate::platform::FileLock;
pub(crate) use contents::{Contents, Damaged};
pub(crate) use ingest::{
    Destination, MAX_BLOB, Received, Repack, Unpacking, blames_the_archive, cannot_unpack, max_blob,
};
use listing::Listing;
pub(crate) use notes::CacheBucket;
pub(crate) use partial::{Part, Partial};
pub(crate) use record::Record;
use rules::MARKER;
pub(crate) use rules::Rules;
use scratch::Scratch;
pub(crate) use scratch::Temp;
pub(crate) use tree::TreeCheck;

const BLOBS: &str = "blobs";
const MOCHI_TREES: &str = "extracted";
const FOREIGN_TREES: &str = crate::basics::released::FOREIGN_PACKAGES;
const GIT_TREES: &str = "git-v1";
const RECORDS: &str = "records-v1";
const LISTINGS: &str = "listings-v1";
const FACTS: &str = "facts-v1";
const LOCKS: &str = "locks";
const METRICS: &str = "metrics";
const SCRATCH: &str = "tmp-v1";

/// A handle on the store. Any number of processes may use the same store at once.
pub(crate) struct Store {
    pub(crate) root: PathBuf,
    /// This process's folder for unfinished work, which is made on first use.
    scratch: Mutex<Option<Scratch>>,
    cap: Mutex<cap::Cap>,
    /// Computes the checksum of a package's zip. Without it, a package that is locked by such a checksum is refused.
    pub(crate) repack: Option<Repack>,
}

impl Store {
    /// Makes a handle on the store in `home`. Nothing is created on disk until something is written.
    pub(crate) fn new(home: &Home) -> Self {
        Self { root: home.0.join("store"), scratch: Mutex::default(), cap: Mutex::default(), repack: None }
    }

    pub(crate) fn blob_path(&self, blake3: Blake3) -> PathBuf {
        self.root.join(BLOBS).join(blake3.sharded())
    }

    fn tree_path(&self, digest: &Digest) -> PathBuf {
        let folder = match digest {
            Digest::Mochi { .. } => MOCHI_TREES,
            Digest::Integrity(_) | Digest::Repacked(_) | Digest::Derived(_) => FOREIGN_TREES,
            Digest::Tree(_) => GIT_TREES,
        };
        self.root.join(folder).join(digest.key().to_string())
    }

    fn record_path(&self, key: Key) -> PathBuf {
        self.root.join(RECORDS).join(key.to_string())
    }

    fn listing_path(&self, hash: Blake3) -> PathBuf {
        self.root.join(LISTINGS).join(hash.to_string())
    }

    pub(crate) fn facts_path(&self, hash: Blake3) -> PathBuf {
        self.root.join(FACTS).join(hash.to_string())
    }

    /// Saves what a lock leaves out of a package's manifest, at a path from [`Self::facts_path`].
    pub(crate) fn add_facts(&self, path: &std::path::Path, facts: &serde_json::Value) -> io::Result<()> {
        self.write_loose(path, facts.to_string().as_bytes())
    }

    pub(crate) fn forget_facts(&self) -> io::Result<()> {
        crate::basics::disk::remove(&self.root.join(FACTS))
    }

    pub(crate) fn lock_path(&self, key: Key) -> PathBuf {
        self.root.join(LOCKS).join(format!("{key}.lock"))
    }

    /// Takes a package's lock exclusively. Returns `None` if someone else holds it.
    pub(crate) fn try_lock(&self, key: Key) -> io::Result<Option<FileLock>> {
        if !self.root.is_dir() {
            platform::create_private_dir(&self.root)?;
        }
        FileLock::try_acquire(&self.lock_path(key))
    }

    /// Keeps GC away from a package for as long as the returned lock lives. It waits only a moment for a download or an
    /// eviction to let go, and then returns `None`: without a pin, the worst case is a second download.
    pub(crate) fn pin(&self, key: Key) -> Option<FileLock> {
        for _ in 0..50 {
            if !self.root.is_dir() {
                break;
            }
            if let Some(pin) = FileLock::try_share(&self.lock_path(key)).ok()? {
                return Some(pin);
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        None
    }

    /// Returns when the package's tree was last written, mended or checked, or `None` if the package has no tree.
    pub(crate) fn tree_changed_at(&self, package: &Package) -> Option<std::time::SystemTime> {
        std::fs::metadata(self.tree_path(&package.digest)).ok().map(|metadata| platform::changed_at(&metadata))
    }

    /// Returns the size of a package's record, which grows with the number of its files. It is 0 for a package that is
    /// not stored.
    pub(crate) fn size_of_record(&self, key: Key) -> u64 {
        std::fs::metadata(self.record_path(key)).map_or(0, |metadata| metadata.len())
    }

    /// Returns an unused path on the store's filesystem. Whatever is at that path is removed when the result is
    /// dropped.
    pub(crate) fn temp(&self) -> io::Result<Temp> {
        let mut scratch = self.scratch.lock();
        if let Some(scratch) = scratch.as_ref().filter(|scratch| scratch.is_intact()) {
            return Ok(scratch.temp());
        }
        platform::create_private_dir(&self.root)?;
        let parent = self.root.join(SCRATCH);
        let temp = scratch.insert(Scratch::create(&parent)?).temp();
        // Dead processes' leftovers can be large and a reader may be waiting, so another thread removes them. If no
        // thread can be started, they stay.
        let _ = std::thread::Builder::new().spawn(move || scratch::sweep(&parent));
        Ok(temp)
    }

    /// Removes this process's unfinished work, ahead of an exit that runs no destructors.
    pub(crate) fn close(&self) {
        self.scratch.lock().take();
    }

    /// Writes `parts` end to end into a temporary file, and renames that to `path`.
    fn write(&self, path: &std::path::Path, parts: &[&[u8]]) -> io::Result<()> {
        let temp = self.temp()?;
        let mut file = fs_err::File::create(&temp.0)?;
        for part in parts {
            file.write_all(part)?;
        }
        drop(file);
        platform::move_into_place(&temp.0, path)
    }

    fn write_record(&self, Contents { key, record, .. }: &Contents) -> io::Result<()> {
        self.write(&self.record_path(*key), &[record.listing.as_bytes(), &record.tail(*key)])
    }

    /// Reads the record of a package's archive, if the store has one. Fails if the record contradicts the lock.
    pub(crate) fn record(&self, package: &Package) -> Result<Option<Record>> {
        let Some(mut record) = self.read_record(package.digest.key()) else {
            return Ok(None);
        };
        // The key is derived from the integrity, so a record under it has matched that already.
        if let Digest::Integrity(integrity) = &package.digest {
            record.hashes.integrity = Some(integrity.clone());
        }
        checks::check_hashes(package, &record.hashes, "the store")?;
        checks::check_listing(package, &record.listing)?;
        Ok(Some(record))
    }

    /// Opens the package for reading. Returns `None` unless both its tree and its record are there.
    pub(crate) fn contents(&self, package: &Package) -> Result<Option<Contents>> {
        let tree = self.tree_path(&package.digest);
        if !tree.is_dir() {
            return Ok(None);
        }
        Ok(self.record(package)?.map(|record| Contents::new(package, record, tree, None)))
    }

    /// Returns the path of the package's archive, if the store has it.
    pub(crate) fn blob(&self, package: &Package) -> Option<PathBuf> {
        let blake3 = match &package.digest {
            Digest::Mochi { blake3, .. } => *blake3,
            Digest::Integrity(_) | Digest::Repacked(_) | Digest::Tree(_) | Digest::Derived(_) => {
                self.record(package).ok()??.hashes.blake3
            }
        };
        Some(self.blob_path(blake3)).filter(|path| path.is_file())
    }

    /// Whether the package can be read without the network.
    pub(crate) fn has(&self, package: &Package) -> bool {
        let has_tree = self.record_path(package.digest.key()).exists() && self.tree_path(&package.digest).is_dir();
        has_tree || self.blob(package).is_some()
    }

    /// Reads the package's listing from its record, or else from a copy that was fetched on its own.
    pub(crate) fn listing(&self, package: &Package) -> Result<Option<Arc<Listing>>> {
        if let Some(record) = self.record(package)? {
            return Ok(Some(record.listing));
        }
        let Some(pinned) = package.listing else { return Ok(None) };
        if package.format == ArchiveFormat::Wheel {
            return Ok(self.tail(package)?.map(|tail| tail.preview));
        }
        let listing = std::fs::read(self.listing_path(pinned)).ok().and_then(Listing::parse);
        Ok(listing.filter(|listing| listing.hash() == pinned).map(Arc::new))
    }

    /// Whether the store has a copy of the package's pinned listing that was fetched on its own.
    pub(crate) fn has_listing(&self, package: &Package) -> bool {
        if package.format == ArchiveFormat::Wheel {
            return self.has_tail(package);
        }
        package.listing.is_some_and(|hash| self.listing_path(hash).exists())
    }

    /// Reads and checks the package's archive, for passing it on. Returns `None` if the archive is absent, derived,
    /// damaged or larger than `limit`.
    pub(crate) fn read_blob(&self, package: &Package, limit: u64) -> Result<Option<Vec<u8>>> {
        let Some(record) = self.record(package)? else { return Ok(None) };
        if record.hashes.size > limit || package.recipe().is_some() {
            return Ok(None);
        }
        let Some(bytes) = fs_err::read(self.blob_path(record.hashes.blake3)).if_found()? else { return Ok(None) };
        if Blake3::of(&bytes) != record.hashes.blake3 {
            tracing::warn!("the stored archive of {package} is damaged, and is left out");
            return Ok(None);
        }
        Ok(Some(bytes))
    }

    /// Saves a listing that has been fetched ahead of its archive.
    pub(crate) fn add_listing(&self, listing: &Listing) -> io::Result<()> {
        self.write_loose(&self.listing_path(listing.hash()), listing.as_bytes())
    }
}
