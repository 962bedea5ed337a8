//! The eager install: the same tree as the mount's, as real files linked from the store.

pub(crate) mod cache;
mod check;
mod link;
pub(crate) mod skeleton;
#[cfg(test)]
mod tests;
mod units;
mod write;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::fetch::{Fetcher, Halt, Job, Slot};
use crate::fs::protocol::STAGING;
use crate::plan::layout::LayoutOf;
use crate::plan::{Change, RelPath};
use crate::platform;
use crate::store::Temp;
use crate::tree::{Tree, TreeError};
use cache::{Remembered, StatusCache};
use check::{Checker, Findings};
pub(crate) use link::LinkMode;
use link::Linker;
use skeleton::{Skeleton, SkeletonDiff};
use units::{Planned, Units};
use write::{Replacements, Staged};

/// How hard to look at what is already there.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum VerifyLevel {
    /// List only the folders that the status cache shows to have changed.
    Cached,
    /// `stat` every file.
    Stat,
    Hash,
}

pub(crate) struct Eager {
    project: ProjectDir,
    job: Arc<Job>,
    tree: Tree,
    units: Units,
    layout_of: LayoutOf,
    verify_level: VerifyLevel,
    cache: Option<StatusCache>,
}

/// A top-level package, with all that is nested in it.
#[derive(Clone)]
struct Unit {
    /// From the project's root.
    path: String,
    target: PathBuf,
    planned: Planned,
}

impl Unit {
    fn is_there(&self) -> bool {
        std::fs::symlink_metadata(&self.target)
            .is_ok_and(|found| if self.planned.is_file { found.is_file() } else { found.is_dir() })
    }

    /// The path from the project's root of what is at `inside` in the package. That is empty for the unit itself.
    fn path_of(&self, inside: &str) -> String {
        if inside.is_empty() { self.path.clone() } else { format!("{}/{inside}", self.path) }
    }
}

/// What an install has to do.
pub(crate) struct Difference<'a> {
    diff: SkeletonDiff<'a>,
    /// Any package, beside which the filesystem can be tried out.
    first: Option<Unit>,
    stale: Vec<Unit>,
    /// It has the packages that are right already.
    cache: StatusCache,
    mended: Vec<String>,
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
pub(crate) struct Installed {
    pub(crate) written: usize,
    /// Files that had been changed by hand, and are now as the lock says.
    pub(crate) mended: Vec<String>,
    pub(crate) link_mode: Option<LinkMode>,
}

#[derive(Default)]
pub(crate) struct Inspection {
    /// Sorted, by path from the project's root.
    pub(crate) changes: Vec<(String, Change)>,
    /// Packages whose listing the store no longer has.
    pub(crate) unchecked: usize,
    pub(crate) folders_listed: usize,
}

impl From<TreeError> for Halt {
    fn from(error: TreeError) -> Self {
        match error {
            TreeError::NeedsFetch(_) => Self::NeedsFetch,
            TreeError::Io(error) => error.into(),
            TreeError::Invalid => {
                Self::Failed(Error::other("a bug asked the tree for something that it does not have"))
            }
        }
    }
}

impl Eager {
    /// For the plan that the fetcher has adopted.
    pub(crate) fn new(
        project: &ProjectDir,
        fetcher: &Arc<Fetcher>,
        layout_of: LayoutOf,
        verify_level: VerifyLevel,
    ) -> Result<Arc<Self>> {
        let (job, mut tree) = (fetcher.job(), Tree::new(fetcher.clone()));
        let units = Units::add_outline(&mut tree, &job)?;
        let cache = StatusCache::load(project).filter(|cache| cache.filesystem == StatusCache::filesystem_of(project));
        Ok(Arc::new(Self { project: project.clone(), job, tree, units, layout_of, verify_level, cache }))
    }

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

    fn store_stamp(&self, unit: &Unit) -> Blake3 {
        let stamps: Vec<_> =
            unit.planned.slots.iter().map(|slot| self.tree.fetcher.store.tree_changed_at(&slot.package())).collect();
        hash_of(&stamps)
    }

    /// What the cache has for a unit, if the plan still wants the same there.
    fn remembered(&self, unit: &Unit) -> Option<&Remembered> {
        self.cache.as_ref()?.packages.get(&unit.path).filter(|known| known.signature == unit.planned.signature)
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

    /// Makes the disk match the plan. `before_removing` is called once all that is new has been
    /// written. `progress` is told how many packages are done, of how many.
    pub(crate) async fn install(
        self: &Arc<Self>,
        Difference { diff, first, mut stale, mut cache, mended }: Difference<'_>,
        (link_mode, keeps_cache): (Option<LinkMode>, bool),
        before_removing: impl FnOnce() -> Result<()>,
        progress: &dyn Fn(usize, usize),
    ) -> Result<Installed> {
        let root = self.project.root();
        diff.make_folders(root)?;
        let mut installed = Installed { mended, ..Installed::default() };
        // The largest would otherwise keep one core busy after the rest are done.
        let size = |slot: &Arc<Slot>| self.tree.fetcher.store.size_of_record(slot.key);
        stale.sort_by_cached_key(|unit| {
            (std::cmp::Reverse(unit.planned.slots.iter().map(size).sum::<u64>()), unit.path.clone())
        });
        // Beside the packages, since their root may be a volume of its own.
        let staging =
            |unit: &Unit| root.join(self.job.plan.root_of(&unit.path).unwrap_or(ProjectDir::DEPS)).join(STAGING);
        let linker = Arc::new(Linker::new(link_mode));
        self.tree.fetcher.expect(stale.iter().flat_map(|unit| &unit.planned.slots));
        let folders = BTreeSet::from_iter(stale.iter().map(staging));
        let mut replacements = Replacements { staged: Vec::new(), _staging: folders.into_iter().map(Temp).collect() };
        let mut writes: FuturesUnordered<_> = stale
            .iter()
            .enumerate()
            .map(|(index, unit)| self.write(unit, staging(unit).join(index.to_string()), &linker))
            .collect();
        progress(0, stale.len());
        while let Some(written) = writes.next().await {
            let (path, remembered, staged) = written?;
            cache.packages.insert(path, remembered);
            replacements.staged.extend(staged);
            installed.written += 1;
            progress(installed.written, stale.len());
        }
        before_removing()?;
        diff.leftovers().try_for_each(|path| disk::remove(&root.join(path)))?;
        replacements.put_in_place()?;
        diff.link_present(root)?;
        let is_unchanged = self.cache.as_ref() == Some(&cache);
        if keeps_cache && (is_unchanged || first.is_none_or(|unit| cache::keeps_folder_mtimes(&staging(&unit)))) {
            (!is_unchanged).then(|| cache.save(&self.project)).transpose()?;
        } else {
            StatusCache::remove(&self.project)?;
        }
        for note in &self.job.plan.notes {
            let path = root.join(note.path.as_str());
            let is_right = disk::read(&path)
                .is_ok_and(|text| text == note.text.as_bytes() || (note.is_first_draft && installed.written == 0));
            (!is_right).then(|| disk::replace(&path, note.text.as_bytes(), disk::Audience::Shared)).transpose()?;
        }
        if let Some(inventory) = &self.job.plan.inventory {
            let path = root.join(inventory.path.as_str());
            if installed.written > 0 || disk::read(&path).ok().as_deref() != Some(inventory.text.as_bytes()) {
                // Last and not by a rename, since it is trusted only while no folder is newer.
                disk::remove(&path).and_then(|()| fs_err::write(&path, &inventory.text))?;
            }
        }
        Ok(Installed { link_mode: (installed.written > 0).then(|| linker.mode()), ..installed })
    }

    /// For an install that will write everything, so that neither the link nor the other cores idle
    /// while it gets ready and writes `first`.
    pub(crate) fn start_fetching<'a>(&self, first: impl IntoIterator<Item = &'a RelPath>) {
        let first = first.into_iter().filter_map(|path| self.units.planned.get(path)).flat_map(|unit| &unit.slots);
        let rest = self.job.plan.places.iter().map(|place| self.job.slot(place.package));
        self.tree.fetcher.start(&Vec::from_iter(first.chain(rest)));
    }

    /// Writes top-level packages as copies that share nothing with the store.
    pub(crate) async fn copy(self: &Arc<Self>, paths: &[RelPath]) -> Result<Replacements> {
        let (linker, staging) = (Arc::new(Linker::new(Some(LinkMode::Copy))), format!("{STAGING}-copy"));
        let unit = |path: &RelPath| {
            let (target, planned) = (self.project.root().join(path.as_str()), self.units.planned.get(path)?.clone());
            Some(Unit { path: path.to_string(), target, planned })
        };
        let units: Vec<_> = paths.iter().filter_map(unit).collect();
        self.tree.fetcher.expect(units.iter().flat_map(|unit| &unit.planned.slots));
        let folders: Vec<_> = units.iter().map(|unit| Temp(unit.target.with_file_name(&staging))).collect();
        folders.iter().try_for_each(|folder| disk::remove(&folder.0))?;
        let writes = (0..).zip(units.iter().zip(&folders));
        let writes = writes.map(|(index, (unit, folder))| self.write(unit, folder.0.join(index.to_string()), &linker));
        let written = futures_util::future::try_join_all(writes).await?;
        Ok(Replacements { staged: written.into_iter().filter_map(|(.., staged)| staged).collect(), _staging: folders })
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

    async fn write(
        self: &Arc<Self>,
        unit: &Unit,
        staging: PathBuf,
        linker: &Arc<Linker>,
    ) -> Result<(String, Remembered, Option<Staged>)> {
        let (eager, owned, linker) = (self.clone(), unit.clone(), linker.clone());
        // Whatever changed the checkout may have changed the store too, through a hardlink.
        let is_suspect = self.remembered(unit).is_some() || self.verify_level == VerifyLevel::Hash;
        let work = move || {
            let writer = write::Writer {
                tree: &eager.tree,
                twins: &eager.units.twins,
                layout: (eager.layout_of)(&owned.path),
                linker: &linker,
            };
            let (folders, staged) =
                writer.write(eager.tree.attr(owned.planned.ino)?, staging.clone(), &owned.target)?;
            let store_stamp = eager.store_stamp(&owned);
            Ok((owned.path.clone(), Remembered { signature: owned.planned.signature, store_stamp, folders }, staged))
        };
        self.tree.fetcher.with_trees(&unit.planned.slots, is_suspect, work).await
    }
}
