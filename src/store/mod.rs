//! The content-addressed store that a user's projects share.
//!
//! ```text
//! store/blobs/<hex 1-2>/<hex 3-4>/<blake3>   archives as downloaded
//! store/extracted/<blake3>/                  Mochi trees, each with `.integrity`
//! store/<FOREIGN_TREES>/<key>/               trees of other ecosystems' packages, and of recipes
//! store/git-v1/<key>/                        trees of git packages
//! store/records-v1/<key>                     an archive's hashes and listing
//! store/listings-v1/<blake3>                 pinned listings fetched ahead of their archives
//! store/facts-v1/<blake3>                    what a lock leaves out of a package's manifest
//! store/plans-v1/, store/habits-v1/          notes that only save time
//! store/locks/<key>.lock                     held to download or evict, and shared to pin
//! store/metrics/<key>                        its mtime is the package's last use
//! store/tmp-v1/<process>/                    unfinished work
//! ```
//!
//! Everything is written aside and renamed into place, and losing that race is success, so the
//! locks only save work. Any of it may be deleted at any moment.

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

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::basics::digest::{Blake3, Digest, Key};
use crate::basics::disk::IfFound;
use crate::basics::home::Home;
use crate::error::Result;
use crate::plan::Package;
use crate::platform;
use crate::platform::FileLock;
pub(crate) use contents::{Contents, Damaged};
pub(crate) use ingest::{Destination, MAX_BLOB, Received, Repack, Unpacking};
use listing::Listing;
pub(crate) use notes::CacheBucket;
pub(crate) use partial::{Part, Partial};
pub(crate) use record::Record;
use rules::MARKER;
pub(crate) use rules::Rules;
use scratch::Scratch;
pub(crate) use scratch::Temp;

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

pub(crate) struct Store {
    pub(crate) root: PathBuf,
    scratch: Mutex<Option<Scratch>>,
    cap: Mutex<cap::Cap>,
    /// Without it, a package that is locked by a zip's checksum is refused.
    pub(crate) repack: Option<Repack>,
}

impl Store {
    /// Creates nothing until something is written.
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

    pub(crate) fn add_facts(&self, path: &std::path::Path, facts: &serde_json::Value) -> io::Result<()> {
        self.write_loose(path, facts.to_string().as_bytes())
    }

    pub(crate) fn forget_facts(&self) -> io::Result<()> {
        crate::basics::disk::remove(&self.root.join(FACTS))
    }

    pub(crate) fn lock_path(&self, key: Key) -> PathBuf {
        self.root.join(LOCKS).join(format!("{key}.lock"))
    }

    /// `None` if another process holds it.
    pub(crate) fn try_lock(&self, key: Key) -> io::Result<Option<FileLock>> {
        if !self.root.is_dir() {
            platform::create_private_dir(&self.root)?;
        }
        FileLock::try_acquire(&self.lock_path(key))
    }

    /// Keeps GC away from a package. It waits only for a moment, for a download or an eviction
    /// to let go: without a pin, the worst case is a second download.
    pub(crate) fn pin(&self, key: Key) -> Option<FileLock> {
        for _ in (0..50).take_while(|_| self.root.is_dir()) {
            if let Some(pin) = FileLock::try_share(&self.lock_path(key)).ok()? {
                return Some(pin);
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        None
    }

    /// When the package's tree was written, mended or checked. `None` if there is none.
    pub(crate) fn tree_changed_at(&self, package: &Package) -> Option<std::time::SystemTime> {
        std::fs::metadata(self.tree_path(&package.digest)).ok().map(|metadata| platform::changed_at(&metadata))
    }

    /// It grows with the number of the package's files, and is 0 for one that is not here.
    pub(crate) fn size_of_record(&self, key: Key) -> u64 {
        std::fs::metadata(self.record_path(key)).map_or(0, |metadata| metadata.len())
    }

    /// An unused path on the store's filesystem.
    pub(crate) fn temp(&self) -> io::Result<Temp> {
        let mut scratch = self.scratch.lock();
        if let Some(scratch) = scratch.as_ref().filter(|scratch| scratch.is_intact()) {
            return Ok(scratch.temp());
        }
        platform::create_private_dir(&self.root)?;
        let parent = self.root.join(SCRATCH);
        let temp = scratch.insert(Scratch::create(&parent)?).temp();
        // Leftovers can be large, and a reader may be waiting on us. With no thread to be had, they stay.
        let _ = std::thread::Builder::new().spawn(move || scratch::sweep(&parent));
        Ok(temp)
    }

    /// Removes this process's unfinished work, ahead of an exit that runs no destructors.
    pub(crate) fn close(&self) {
        self.scratch.lock().take();
    }

    fn write(&self, path: &std::path::Path, parts: &[&[u8]]) -> io::Result<()> {
        let temp = self.temp()?;
        fs_err::File::create(&temp.0).and_then(|mut file| parts.iter().try_for_each(|part| file.write_all(part)))?;
        platform::move_into_place(&temp.0, path)
    }

    fn write_record(&self, Contents { key, record, .. }: &Contents) -> io::Result<()> {
        self.write(&self.record_path(*key), &[record.listing.as_bytes(), &record.tail(*key)])
    }

    /// What is known of a package's archive. Fails if that contradicts the lock.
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

    /// The package, if its tree has been written.
    pub(crate) fn contents(&self, package: &Package) -> Result<Option<Contents>> {
        let tree = self.tree_path(&package.digest);
        if !tree.is_dir() {
            return Ok(None);
        }
        Ok(self.record(package)?.map(|record| Contents::new(package, record, tree, None)))
    }

    /// The path of the package's archive, if it is here.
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

    /// The package's listing, from its record or from a copy fetched on its own.
    pub(crate) fn listing(&self, package: &Package) -> Result<Option<Arc<Listing>>> {
        if let Some(record) = self.record(package)? {
            return Ok(Some(record.listing));
        }
        let pinned = |hash| Listing::parse(std::fs::read(self.listing_path(hash)).ok()?).filter(|l| l.hash() == hash);
        Ok(package.listing.and_then(pinned).map(Arc::new))
    }

    pub(crate) fn has_listing(&self, package: &Package) -> bool {
        package.listing.is_some_and(|hash| self.listing_path(hash).exists())
    }

    /// The package's archive, checked, for passing on. `None` if it is absent, derived, damaged or larger
    /// than `limit`.
    pub(crate) fn read_blob(&self, package: &Package, limit: u64) -> Result<Option<Vec<u8>>> {
        let Some(record) =
            self.record(package)?.filter(|record| record.hashes.size <= limit && package.recipe().is_none())
        else {
            return Ok(None);
        };
        let Some(bytes) = fs_err::read(self.blob_path(record.hashes.blake3)).if_found()? else { return Ok(None) };
        if Blake3::of(&bytes) != record.hashes.blake3 {
            tracing::warn!("the stored archive of {package} is damaged, and is left out");
            return Ok(None);
        }
        Ok(Some(bytes))
    }

    pub(crate) fn add_listing(&self, listing: &Listing) -> io::Result<()> {
        self.write_loose(&self.listing_path(listing.hash()), listing.as_bytes())
    }
}
