//! Compares the disk with the plan, to report on it or to find what an install has to write.

use super::cache::{Remembered, StatusCache};
use super::check::{Checker, Findings};
use super::skeleton::{self, Skeleton, SkeletonDiff};
use super::{Eager, Unit, VerifyLevel};
use crate::error::Result;
use crate::fetch::Halt;
use crate::plan::{Change, RelPath};
use crate::platform;

/// What an install has to do.
pub(crate) struct Difference<'a> {
    pub(super) diff: SkeletonDiff<'a>,
    /// Any package, beside which the filesystem can be tried out.
    pub(super) first: Option<Unit>,
    pub(super) stale: Vec<Unit>,
    /// It has the packages that are right already.
    pub(super) cache: StatusCache,
    pub(super) mended: Vec<String>,
}

impl Difference<'_> {
    /// What is removed before anything is written, by its path from the project's root.
    pub(crate) fn obstacles(&self) -> impl Iterator<Item = &str> {
        self.diff.obstacles()
    }

    /// What is removed or replaced once all that is new has been written.
    pub(crate) fn doomed(&self) -> impl Iterator<Item = &str> {
        let replaced = self.stale.iter().filter(|unit| std::fs::symlink_metadata(&unit.target).is_ok());
        self.diff.leftovers().chain(replaced.map(|unit| unit.path.as_str()))
    }
}

#[derive(Default)]
pub(crate) struct Inspection {
    /// Sorted, by path from the project's root.
    pub(crate) changes: Vec<(String, Change)>,
    /// Packages whose listing the store no longer has.
    pub(crate) unchecked: usize,
    pub(crate) folders_listed: usize,
}

impl Eager {
    fn diff(&self) -> Result<(SkeletonDiff<'_>, Vec<Unit>)> {
        let diff = Skeleton::new(&self.job.plan, self.layout_of)?.diff(self.project.root())?;
        let unit = |(path, planned): &(String, &RelPath)| {
            Some(Unit {
                path: path.clone(),
                target: self.project.root().join(path),
                planned: self.units.planned.get(*planned)?.clone(),
            })
        };
        let units = diff.packages.iter().filter_map(unit).collect();
        Ok((diff, units))
    }

    /// The cache's entry, if it may stand in for a full check. A tree that has left the store
    /// says nothing against it.
    fn trusted(&self, unit: &Unit) -> Option<&Remembered> {
        let is_evicted =
            || unit.planned.slots.iter().any(|slot| self.tree.fetcher.store.tree_changed_at(&slot.package()).is_none());
        self.remembered(unit).filter(|known| {
            self.verify_level == VerifyLevel::Cached
                && !known.folders.is_empty()
                && (known.store_stamp == self.store_stamp(unit) || is_evicted())
        })
    }

    fn checker<'a>(&'a self, unit: &'a Unit) -> Result<Checker<'a>, Halt> {
        let hashes = self.verify_level == VerifyLevel::Hash
            || self.remembered(unit).is_some_and(|known| known.folders.is_empty());
        Ok(Checker {
            tree: &self.tree,
            twins: &self.units.twins,
            layout: (self.layout_of)(&unit.path),
            top: self.tree.attr(unit.planned.ino)?,
            target: &unit.target,
            hashes,
        })
    }

    /// For a package that is there.
    fn check(&self, unit: &Unit) -> Result<Findings, Halt> {
        match self.trusted(unit) {
            Some(known) => self.checker(unit)?.only(known.changed(&unit.target)),
            None => self.checker(unit)?.everything(),
        }
    }

    /// Says how the disk differs from the plan. It writes and downloads nothing.
    pub(crate) fn inspect(&self) -> Result<Inspection> {
        let (diff, units) = self.diff()?;
        let root = self.project.root();
        let mut changes = std::collections::BTreeMap::from_iter(
            diff.changes(|path, text| !skeleton::is_dangling_bin((self.layout_of)(path), &root.join(path), text)),
        );
        let mut inspection = Inspection::default();
        let check = |unit: &Unit| unit.is_there().then(|| self.check(unit)).transpose();
        for (unit, checked) in units.iter().zip(crate::basics::parallel::map(&units, check)) {
            match checked {
                Ok(Some(findings)) => {
                    inspection.folders_listed += findings.listed.len();
                    changes.extend(findings.changes.into_iter().map(|(path, change)| (unit.path_of(&path), change)));
                }
                Ok(None) => drop(changes.insert(unit.path.clone(), Change::Missing)),
                Err(Halt::NeedsFetch) => inspection.unchecked += 1,
                Err(Halt::Failed(error)) => return Err(error),
            }
        }
        Ok(Inspection { changes: changes.into_iter().collect(), ..inspection })
    }

    /// Finds what has to change. It writes no package and removes nothing.
    pub(crate) fn compare(&self) -> Result<Difference<'_>> {
        let (diff, units) = self.diff()?;
        let mut cache = StatusCache::new(&self.project, self.job.plan.fingerprint());
        let mut mended = Vec::new();
        let mut stale = Vec::new();
        for (unit, verdict) in units.iter().zip(crate::basics::parallel::map(&units, |unit| self.confirm(unit))) {
            match verdict {
                Ok(Ok(known)) => drop(cache.packages.insert(unit.path.clone(), known)),
                Err(Halt::Failed(error)) => return Err(error),
                Ok(Err(changes)) if self.remembered(unit).is_some() => {
                    // The package manager writes its own commands, which is no edit.
                    let layout = (self.layout_of)(&unit.path);
                    let bins = format!("{}/{}/", layout.root, layout.bins);
                    let changes = changes.into_iter().filter(|(path, _)| {
                        !unit.path_of(&path).contains(&bins)
                            || !unit.planned.slots.iter().any(|slot| slot.package().is_commands())
                    });
                    mended.extend(changes.map(|(path, _)| unit.path_of(&path)));
                    stale.push(unit.clone());
                }
                Ok(Err(_)) | Err(Halt::NeedsFetch) => stale.push(unit.clone()),
            }
        }
        Ok(Difference { diff, first: units.into_iter().next(), stale, cache, mended })
    }

    /// The cache's new entry if the unit is right as it is, or else what is wrong with it.
    fn confirm(&self, unit: &Unit) -> Result<Result<Remembered, Vec<(String, Change)>>, Halt> {
        if !unit.is_there() {
            return Ok(Err(Vec::new()));
        }
        let store_stamp = self.store_stamp(unit);
        let mut findings = self.check(unit)?;
        let folders = self.trusted(unit).map_or_else(|| findings.listed.clone(), |known| known.folders.clone());
        if findings.changes.is_empty() {
            // A folder that was only touched gets its mtime back, and is then listed once more in
            // case something changed just before that.
            let listed = Remembered {
                signature: unit.planned.signature,
                store_stamp,
                folders: std::mem::take(&mut findings.listed),
            };
            let touched: std::collections::HashSet<_> = listed.changed(&unit.target).collect();
            for (prefix, mtime) in listed.folders.iter().filter(|(prefix, _)| touched.contains(prefix.as_str())) {
                platform::seal(&unit.target.join(prefix), true, *mtime)?;
            }
            findings = self.checker(unit)?.only(touched)?;
        }
        Ok(if findings.changes.is_empty() {
            Ok(Remembered { signature: unit.planned.signature, store_stamp, folders })
        } else {
            Err(findings.changes)
        })
    }
}
