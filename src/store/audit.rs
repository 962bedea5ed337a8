//! Hashes what the store holds.

use std::io;

use super::inventory::Entry;
use super::{Contents, MOCHI_TREES, Store, checks};
use crate::basics::digest::{Digest, Hasher, Key};
use crate::basics::disk::IfFound;
use crate::error::Result;
use crate::plan::Package;

pub(crate) enum AuditResult {
    Sound,
    NotFetched,
    Damaged(String),
}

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

    /// Hashes every archive and every file. Returns how many entries there are, and the damaged
    /// ones. With `repair`, what is damaged is removed, to be restored when it is next needed.
    pub(crate) fn verify(&self, repair: bool) -> Result<(usize, Vec<Damage>)> {
        let entries = self.inventory()?;
        let check = |entry: &Entry| -> Result<Option<Damage>> {
            let pin = self.pin(entry.key);
            let Some((cause, damaged)) = self.find_damage(entry) else { return Ok(None) };
            drop(pin);
            Ok(Some(Damage { key: entry.key, cause, removed: repair && self.evict(&damaged, false)? }))
        };
        let damage = crate::basics::parallel::map(&entries, check)
            .into_iter()
            .filter_map(Result::transpose)
            .collect::<Result<_>>()?;
        Ok((entries.len(), damage))
    }

    /// The cause, and the parts to remove: a sound archive stays, since it can restore the rest.
    fn find_damage(&self, entry: &Entry) -> Option<(String, Entry)> {
        let hashed = entry
            .blob
            .map(|hash| self.blob_path(hash))
            .into_iter()
            .chain(entry.listing.map(|hash| self.listing_path(hash)));
        if let Some(path) = hashed.into_iter().find(|path| !checks::hashes_to_its_name(path) && path.exists()) {
            return Some((format!("{} does not hash to its name", path.display()), entry.clone()));
        }
        let tree = entry.tree.clone().filter(|tree| tree.exists())?;
        let has_marker = tree.parent().is_some_and(|folder| folder.ends_with(MOCHI_TREES));
        let cause = match self.read_record(entry.key) {
            Some(record) => {
                Contents::of_tree(entry.key, has_marker, record, tree).check_tree(true).err()?.0.to_string()
            }
            None => format!("{} has no readable record", tree.display()),
        };
        // Only a Mochi archive can be found again without its record.
        Some((cause, Entry { blob: entry.blob.filter(|_| !has_marker), ..entry.clone() }))
    }
}
