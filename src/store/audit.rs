//! Finds damage in the store by hashing what it holds: one package's archive against its lock, or every entry.

use std::io;

use super::gc::Eviction;
use super::inventory::Entry;
use super::{Contents, MOCHI_TREES, Store, TreeCheck, checks};
use crate::basics::digest::{Digest, Hasher, Key};
use crate::basics::disk::IfFound;
use crate::basics::parallel;
use crate::error::Result;
use crate::plan::Package;

/// What hashing one package's archive has shown.
pub(crate) enum AuditResult {
    Sound,
    NotFetched,
    /// The archive does not match. The text says how it differs.
    Damaged(String),
}

/// A damaged entry of the store, as it is reported to the user.
#[derive(serde::Serialize)]
pub(crate) struct Damage {
    pub(crate) key: Key,
    pub(crate) cause: String,
    pub(crate) removed: bool,
}

impl Store {
    /// Hashes a package's archive against the lock.
    pub(crate) fn audit(&self, package: &Package) -> Result<AuditResult> {
        let Some(path) = self.blob(package) else { return Ok(AuditResult::NotFetched) };
        let Some(mut file) = fs_err::File::open(&path).if_found()? else { return Ok(AuditResult::NotFetched) };
        let mut hasher = Hasher::for_digest(&package.digest);
        io::copy(&mut file, &mut hasher)?;
        Ok(match package.digest.check(&hasher.finish()) {
            Err(mismatch) => AuditResult::Damaged(format!(
                "its {} is {}, not {}",
                mismatch.which, mismatch.actual, mismatch.expected
            )),
            Ok(()) if matches!(package.digest, Digest::Tree(_)) && !checks::hashes_to_its_name(&path) => {
                AuditResult::Damaged("it has changed since it was packed".into())
            }
            Ok(()) => AuditResult::Sound,
        })
    }

    /// Hashes every archive and every file. With `repair`, it removes what is damaged, which is restored when it is
    /// next needed.
    ///
    /// Returns the number of entries in the store, and the damaged ones.
    pub(crate) fn verify(&self, repair: bool) -> Result<(usize, Vec<Damage>)> {
        let entries = self.inventory()?;
        let check = |entry: &Entry| -> Result<Option<Damage>> {
            let pin = self.pin(entry.key);
            let Some((cause, damaged)) = self.find_damage(entry) else { return Ok(None) };
            drop(pin);
            let removed = repair && self.evict(&damaged, false)? == Eviction::Done;
            Ok(Some(Damage { key: entry.key, cause, removed }))
        };
        let damage = parallel::map(&entries, check).into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
        Ok((entries.len(), damage))
    }

    /// Hashes one entry. If it is damaged, returns the cause and the parts to remove. Of a damaged Mochi tree the
    /// archive stays, since it can restore the rest.
    fn find_damage(&self, entry: &Entry) -> Option<(String, Entry)> {
        let blob = entry.blob.map(|hash| self.blob_path(hash));
        let listing = entry.listing.map(|hash| self.listing_path(hash));
        let mut named_by_hash = blob.into_iter().chain(listing);
        if let Some(path) = named_by_hash.find(|path| !checks::hashes_to_its_name(path) && path.exists()) {
            return Some((format!("{} does not hash to its name", path.display()), entry.clone()));
        }
        let tree = entry.tree.clone().filter(|tree| tree.exists())?;
        let has_marker = tree.parent().is_some_and(|folder| folder.ends_with(MOCHI_TREES));
        let cause = match self.read_record(entry.key) {
            Some(record) => {
                let contents = Contents::of_tree(entry.key, has_marker, record, tree);
                let damage = contents.check_tree(TreeCheck::Hash).err()?;
                damage.0.to_string()
            }
            None => format!("{} has no readable record", tree.display()),
        };
        // The record goes with the tree. Only a Mochi archive can be found again without it, so any other goes too.
        let blob = if has_marker { None } else { entry.blob };
        Some((cause, Entry { blob, ..entry.clone() }))
    }
}
