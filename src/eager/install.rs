//! Brings the disk to the plan, once a comparison has found what differs.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::cache::{self, Remembered, StatusCache};
use super::compare::Difference;
use super::link::{LinkMode, Linker};
use super::write::{self, Replacements, Staged};
use super::{Eager, Unit, VerifyLevel};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fetch::Slot;
use crate::fs::protocol::STAGING;
use crate::plan::RelPath;
use crate::store::Temp;

#[derive(Default)]
pub(crate) struct Installed {
    pub(crate) written: usize,
    /// Files that had been changed by hand, and are now as the lock says.
    pub(crate) mended: Vec<String>,
    pub(crate) link_mode: Option<LinkMode>,
}

impl Eager {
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
