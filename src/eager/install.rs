//! Brings the disk to the plan, once a comparison has found what differs.
//!
//! Every stale unit is written before any old one is replaced or removed, so that a failure leaves the old install
//! working. The links, the status cache and the package manager's own files follow.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::cache::{self, CachedPackage, StatusCache};
use super::compare::PendingWork;
use super::link::{LinkMode, Linker};
use super::write::{Replacements, Staged, StagingFolders, Writer};
use super::{Eager, Unit, VerifyLevel};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fetch::Slot;
use crate::fs::protocol::STAGING;
use crate::plan::RelPath;
use crate::store::Temp;

/// What an eager install has done.
#[derive(Default)]
pub(crate) struct Installed {
    /// The number of top-level packages that were written.
    pub(crate) written: usize,
    /// The files that had been changed by hand, and have been put back as the lock says.
    pub(crate) mended: Vec<String>,
    /// How files came from the store, if any package was written.
    pub(crate) link_mode: Option<LinkMode>,
}

/// A unit that has been written.
struct WrittenUnit {
    /// The unit's path from the project's root.
    path: String,
    cache_entry: CachedPackage,
    /// Set if something is in the unit's place, so that the unit still waits beside that.
    staged: Option<Staged>,
}

impl Eager {
    /// Makes the disk match the plan. Without `keeps_cache`, it leaves no status cache. `before_removing` is called
    /// once all that is new has been written. `progress` is told how many packages are done, of how many.
    pub(crate) async fn install(
        self: &Arc<Self>,
        PendingWork { diff, any_unit, mut stale, mut cache, mended }: PendingWork<'_>,
        (link_mode, keeps_cache): (Option<LinkMode>, bool),
        before_removing: impl FnOnce() -> Result<()>,
        progress: &dyn Fn(usize, usize),
    ) -> Result<Installed> {
        let root = self.project.root();
        diff.make_folders(root)?;
        self.sort_largest_first(&mut stale);
        let linker = Arc::new(Linker::new(link_mode));
        let replacements = self.write_units(&stale, &linker, &mut cache, progress).await?;
        let written = stale.len();

        before_removing()?;
        for path in diff.leftovers() {
            disk::remove(&root.join(path))?;
        }
        replacements.put_in_place()?;
        diff.link_present(root)?;

        if keeps_cache {
            self.save_cache(&cache, any_unit.as_ref())?;
        } else {
            StatusCache::remove(&self.project)?;
        }
        self.write_manager_files(written)?;
        Ok(Installed { written, mended, link_mode: (written > 0).then(|| linker.mode()) })
    }

    /// Puts the largest units first, since they would otherwise keep one core busy after the rest are done.
    fn sort_largest_first(&self, units: &mut [Unit]) {
        let size = |slot: &Arc<Slot>| self.tree.fetcher.store.size_of_record(slot.key);
        units.sort_by_cached_key(|unit| {
            (std::cmp::Reverse(unit.planned.slots.iter().map(size).sum::<u64>()), unit.path.clone())
        });
    }

    /// The folder in which a unit is written before it is renamed into place. That is in the unit's own root, since
    /// a root may be a volume of its own.
    fn staging_folder(&self, unit: &Unit) -> PathBuf {
        let root = self.job.plan.root_of(&unit.path).unwrap_or(ProjectDir::DEPS);
        self.project.root().join(root).join(STAGING)
    }

    /// Writes the units concurrently, and enters them in `cache`. Returns those that still have to replace something.
    async fn write_units(
        self: &Arc<Self>,
        units: &[Unit],
        linker: &Arc<Linker>,
        cache: &mut StatusCache,
        progress: &dyn Fn(usize, usize),
    ) -> Result<Replacements> {
        self.tree.fetcher.expect(units.iter().flat_map(|unit| &unit.planned.slots));
        let folders = BTreeSet::from_iter(units.iter().map(|unit| self.staging_folder(unit)));
        let folders = StagingFolders::new(folders.into_iter().map(Temp).collect());
        let mut replacements = Replacements { staged: Vec::new(), _staging: folders.clone() };
        let mut writes = FuturesUnordered::new();
        for (index, unit) in units.iter().enumerate() {
            writes.push(self.write_unit(unit, self.staging_folder(unit).join(index.to_string()), &folders, linker));
        }
        let mut done = 0;
        progress(done, units.len());
        while let Some(written) = writes.next().await {
            let WrittenUnit { path, cache_entry, staged } = written?;
            cache.packages.insert(path, cache_entry);
            if let Some(staged) = staged {
                replacements.staged.push(staged);
            }
            done += 1;
            progress(done, units.len());
        }
        Ok(replacements)
    }

    /// Saves the status cache if it has changed. If a probe beside `any_unit` shows that folders' mtimes cannot be
    /// relied on there, the cache is removed instead.
    fn save_cache(&self, cache: &StatusCache, any_unit: Option<&Unit>) -> io::Result<()> {
        if self.cache.as_ref() == Some(cache) {
            return Ok(());
        }
        if any_unit.is_none_or(|unit| cache::keeps_folder_mtimes(&self.staging_folder(unit))) {
            cache.save(&self.project)
        } else {
            StatusCache::remove(&self.project)
        }
    }

    /// Writes the files that the package manager keeps for itself, where they are out of date: the plan's notes, and
    /// then its inventory.
    fn write_manager_files(&self, units_written: usize) -> io::Result<()> {
        let root = self.project.root();
        for note in &self.job.plan.notes {
            let path = root.join(note.path.as_str());
            let may_differ = note.is_first_draft && units_written == 0;
            let is_right = disk::read(&path).is_ok_and(|text| may_differ || text == note.text.as_bytes());
            if !is_right {
                disk::replace(&path, note.text.as_bytes(), disk::Audience::Shared)?;
            }
        }
        if let Some(inventory) = &self.job.plan.inventory {
            let path = root.join(inventory.path.as_str());
            if units_written > 0 || !disk::read(&path).is_ok_and(|text| text == inventory.text.as_bytes()) {
                // The inventory is trusted only while no folder is newer, so it is written last and not by a rename.
                disk::remove(&path)?;
                fs_err::write(&path, &inventory.text)?;
            }
        }
        Ok(())
    }

    /// Starts to fetch every package, beginning with the units at `first`. This is for an install that will write
    /// everything, so that neither the network nor the other cores idle while it gets ready and writes those units.
    pub(crate) fn start_fetching<'a>(&self, first: impl IntoIterator<Item = &'a RelPath>) {
        let first = first.into_iter().filter_map(|path| self.units.planned.get(path)).flat_map(|unit| &unit.slots);
        let rest = self.job.plan.places.iter().map(|place| self.job.slot(place.package));
        self.tree.fetcher.start(&Vec::from_iter(first.chain(rest)));
    }

    /// Writes top-level packages as copies that share nothing with the store. Returns those that still have to replace
    /// something.
    pub(crate) async fn copy(self: &Arc<Self>, paths: &[RelPath]) -> Result<Replacements> {
        let linker = Arc::new(Linker::new(Some(LinkMode::Copy)));
        let staging = format!("{STAGING}-copy");
        let units: Vec<_> = paths.iter().filter_map(|path| self.unit(path.as_str(), path)).collect();
        self.tree.fetcher.expect(units.iter().flat_map(|unit| &unit.planned.slots));
        let folders =
            StagingFolders::new(units.iter().map(|unit| Temp(unit.target.with_file_name(&staging))).collect());
        for folder in folders.iter() {
            disk::remove(&folder.0)?;
        }
        let mut writes = Vec::new();
        for (index, (unit, folder)) in units.iter().zip(folders.iter()).enumerate() {
            writes.push(self.write_unit(unit, folder.0.join(index.to_string()), &folders, &linker));
        }
        let written = futures_util::future::try_join_all(writes).await?;
        Ok(Replacements { staged: written.into_iter().filter_map(|unit| unit.staged).collect(), _staging: folders })
    }

    /// Fetches a unit's packages, and writes the unit by way of the unused path `staging` in one of `folders`.
    async fn write_unit(
        self: &Arc<Self>,
        unit: &Unit,
        staging: PathBuf,
        folders: &StagingFolders,
        linker: &Arc<Linker>,
    ) -> Result<WrittenUnit> {
        // Whatever changed the checkout may have changed the store too, through a hardlink.
        let hashes_store = self.cached(unit).is_some() || self.verify_level == VerifyLevel::Hash;
        let work = {
            let eager = self.clone();
            let unit = unit.clone();
            let linker = linker.clone();
            let staging_folders = folders.clone();
            move || {
                let _keeps_them = &staging_folders;
                let writer = Writer {
                    tree: &eager.tree,
                    duplicates: &eager.units.duplicates,
                    layout: (eager.layout_of)(&unit.path),
                    linker: &linker,
                };
                let top = eager.tree.attr(unit.planned.ino)?;
                let (folders, staged) = writer.write(top, staging.clone(), &unit.target)?;
                let store_stamp = eager.store_stamp(&unit);
                let cache_entry = CachedPackage { signature: unit.planned.signature, store_stamp, folders };
                Ok(WrittenUnit { path: unit.path.clone(), cache_entry, staged })
            }
        };
        self.tree.fetcher.with_trees(&unit.planned.slots, hashes_store, work).await
    }
}
