//! Compares the disk with the plan, to report on it or to find what an install has to write.

use std::collections::{BTreeMap, HashSet};

use super::cache::{CachedPackage, StatusCache};
use super::check::{Checker, Findings};
use super::skeleton::{self, Skeleton, SkeletonDiff};
use super::{Eager, Unit, VerifyLevel};
use crate::basics::parallel;
use crate::error::Result;
use crate::fetch::Halt;
use crate::plan::Change;
use crate::platform;

/// What an install has to do.
pub(crate) struct PendingWork<'a> {
    /// How the folders and links around the units differ from the plan.
    pub(super) diff: SkeletonDiff<'a>,
    /// Any one of the units, beside which the filesystem can be tried out.
    pub(super) any_unit: Option<Unit>,
    /// The units that have to be written.
    pub(super) stale: Vec<Unit>,
    /// The new status cache. So far it has the units that are right already.
    pub(super) cache: StatusCache,
    /// The paths that have been changed by hand, and that the install will put back.
    pub(super) mended: Vec<String>,
}

impl PendingWork<'_> {
    /// The paths, from the project's root, that are removed before anything is written.
    pub(crate) fn obstacles(&self) -> impl Iterator<Item = &str> {
        self.diff.obstacles()
    }

    /// The paths that are removed or replaced once all that is new has been written.
    pub(crate) fn doomed(&self) -> impl Iterator<Item = &str> {
        let replaced = self.stale.iter().filter(|unit| std::fs::symlink_metadata(&unit.target).is_ok());
        self.diff.leftovers().chain(replaced.map(|unit| unit.path.as_str()))
    }
}

/// How the disk differs from the plan, for a report.
#[derive(Default)]
pub(crate) struct Inspection {
    /// The paths that differ, sorted and relative to the project's root.
    pub(crate) changes: Vec<(String, Change)>,
    /// The number of packages that could not be checked, because the store no longer has their listing.
    pub(crate) unchecked: usize,
    pub(crate) folders_listed: usize,
}

/// What a check has found at a unit's path.
enum UnitState {
    Missing,
    /// The unit is as planned, and this is its new entry for the status cache.
    Intact(CachedPackage),
    /// These paths in the unit differ from the plan.
    Changed(Vec<(String, Change)>),
}

impl Eager {
    /// Compares the skeleton with the disk. Also returns the units in it, which have not been checked yet.
    fn diff_skeleton(&self) -> Result<(SkeletonDiff<'_>, Vec<Unit>)> {
        let diff = Skeleton::new(&self.job.plan, self.layout_of)?.diff(self.project.root())?;
        let units = diff.packages.iter().filter_map(|(path, place)| self.unit(path, place)).collect();
        Ok((diff, units))
    }

    /// The status cache's entry for a unit, if it may stand in for a full check. The store's stamp has to be the same,
    /// unless a tree has left the store, which says nothing against the checkout.
    fn trusted_entry(&self, unit: &Unit) -> Option<&CachedPackage> {
        let is_evicted =
            || unit.planned.slots.iter().any(|slot| self.tree.fetcher.store.tree_changed_at(&slot.package()).is_none());
        self.cached(unit).filter(|cached| {
            self.verify_level == VerifyLevel::Cached
                && !cached.folders.is_empty()
                && (cached.store_stamp == self.store_stamp(unit) || is_evicted())
        })
    }

    fn checker<'a>(&'a self, unit: &'a Unit) -> Result<Checker<'a>, Halt> {
        let hashes_files =
            self.verify_level == VerifyLevel::Hash || self.cached(unit).is_some_and(|cached| cached.folders.is_empty());
        Ok(Checker {
            tree: &self.tree,
            duplicates: &self.units.duplicates,
            layout: (self.layout_of)(&unit.path),
            top: self.tree.attr(unit.planned.ino)?,
            target: &unit.target,
            hashes_files,
        })
    }

    /// Checks a unit that is on disk. With a trusted entry in the cache, only the folders that have changed are listed.
    fn check(&self, unit: &Unit) -> Result<Findings, Halt> {
        match self.trusted_entry(unit) {
            Some(cached) => self.checker(unit)?.check_folders(cached.changed_folders(&unit.target)),
            None => self.checker(unit)?.check_all(),
        }
    }

    /// Says how the disk differs from the plan. It writes and downloads nothing.
    pub(crate) fn inspect(&self) -> Result<Inspection> {
        let (diff, units) = self.diff_skeleton()?;
        let root = self.project.root();
        let is_wanted =
            |path: &str, text: &str| !skeleton::is_dangling_bin((self.layout_of)(path), &root.join(path), text);
        let mut changes = BTreeMap::from_iter(diff.changes(is_wanted));
        let mut inspection = Inspection::default();
        let check_if_there = |unit: &Unit| if unit.is_there() { self.check(unit).map(Some) } else { Ok(None) };
        for (unit, checked) in units.iter().zip(parallel::map(&units, check_if_there)) {
            match checked {
                Ok(Some(findings)) => {
                    inspection.folders_listed += findings.listed.len();
                    changes.extend(findings.changes.into_iter().map(|(path, change)| (unit.path_of(&path), change)));
                }
                Ok(None) => {
                    changes.insert(unit.path.clone(), Change::Missing);
                }
                Err(Halt::NeedsFetch) => inspection.unchecked += 1,
                Err(Halt::Failed(error)) => return Err(error),
            }
        }
        Ok(Inspection { changes: changes.into_iter().collect(), ..inspection })
    }

    /// Finds what an install has to change. It writes no package and removes nothing.
    pub(crate) fn compare(&self) -> Result<PendingWork<'_>> {
        let (diff, units) = self.diff_skeleton()?;
        let mut cache = StatusCache::new(&self.project, self.job.plan.fingerprint());
        let mut mended = Vec::new();
        let mut stale = Vec::new();
        for (unit, state) in units.iter().zip(parallel::map(&units, |unit| self.state_of(unit))) {
            match state {
                Ok(UnitState::Intact(entry)) => {
                    cache.packages.insert(unit.path.clone(), entry);
                }
                Ok(UnitState::Changed(changes)) => {
                    // Without an entry in the cache, the changes may as well come from another plan as from a person.
                    if self.cached(unit).is_some() {
                        mended.extend(self.edited_paths(unit, &changes));
                    }
                    stale.push(unit.clone());
                }
                Ok(UnitState::Missing) | Err(Halt::NeedsFetch) => stale.push(unit.clone()),
                Err(Halt::Failed(error)) => return Err(error),
            }
        }
        Ok(PendingWork { diff, any_unit: units.into_iter().next(), stale, cache, mended })
    }

    /// Picks the changes in a unit that count as edits, and returns their paths from the project's root. A package
    /// manager writes its own commands in place of those that a recipe has made, and that is no edit.
    fn edited_paths(&self, unit: &Unit, changes: &[(String, Change)]) -> Vec<String> {
        let layout = (self.layout_of)(&unit.path);
        let bins = format!("{}/{}/", layout.root, layout.bins);
        let has_commands = || unit.planned.slots.iter().any(|slot| slot.package().is_commands());
        let is_command = |path: &str| path.contains(&bins) && has_commands();
        changes.iter().map(|(path, _)| unit.path_of(path)).filter(|path| !is_command(path)).collect()
    }

    /// Checks a unit for an install. If nothing but folders' mtimes have moved, it puts those back.
    fn state_of(&self, unit: &Unit) -> Result<UnitState, Halt> {
        if !unit.is_there() {
            return Ok(UnitState::Missing);
        }
        let signature = unit.planned.signature;
        let store_stamp = self.store_stamp(unit);
        let Findings { changes, listed } = self.check(unit)?;
        let folders = match self.trusted_entry(unit) {
            Some(cached) => cached.folders.clone(),
            None => listed.clone(),
        };
        if !changes.is_empty() {
            return Ok(UnitState::Changed(changes));
        }
        let late_changes = self.restore_mtimes(unit, &CachedPackage { signature, store_stamp, folders: listed })?;
        if !late_changes.is_empty() {
            return Ok(UnitState::Changed(late_changes));
        }
        Ok(UnitState::Intact(CachedPackage { signature, store_stamp, folders }))
    }

    /// Gives each of the listed folders that was only touched its mtime back. Those are then listed once more, in case
    /// something changed just before that. Returns what this second listing finds.
    fn restore_mtimes(&self, unit: &Unit, listed: &CachedPackage) -> Result<Vec<(String, Change)>, Halt> {
        let touched: HashSet<_> = listed.changed_folders(&unit.target).collect();
        for (prefix, mtime) in &listed.folders {
            if touched.contains(prefix.as_str()) {
                platform::seal(&unit.target.join(prefix), true, *mtime)?;
            }
        }
        Ok(self.checker(unit)?.check_folders(touched)?.changes)
    }
}
