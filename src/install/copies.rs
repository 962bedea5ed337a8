//! An eager install's private copies. Its other files are the store's, so a package that scripts
//! or people write to must be a copy, which installs then neither check nor mend.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::ledger::{self, Copy, Ledger};
use super::{Installer, state};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::Eager;
use crate::eager::skeleton::{Skeleton, is_ours};
use crate::error::Result;
use crate::fs::protocol::Exported;
use crate::node::private::top_of;
use crate::plan::RelPath;
use crate::tree::Time;

/// Top-level packages, each with a hash of what it is a copy of and of the patches for that.
pub(super) type Copies = BTreeMap<RelPath, Blake3>;

/// Copies that have been written, and the ledger that has them.
pub(super) struct NewCopies {
    paths: Vec<RelPath>,
    ledger: Ledger,
}

impl NewCopies {
    /// Their files are flushed first. One that a power cut emptied would pass for an edit, and stay.
    pub(super) fn record(&self, project: &ProjectDir) -> Result<()> {
        for path in &self.paths {
            crate::platform::flush_tree(&project.root().join(path.as_str()))?;
        }
        self.ledger.save(project)
    }
}

impl Installer<'_> {
    /// What a copy of each top-level package would be of.
    fn signatures(&self, is_wanted: impl Fn(&RelPath) -> bool) -> Result<Copies> {
        let patches = self.node.map(|node| node.reasons.patches(&self.plan)).unwrap_or_default();
        let outlines = self.plan.outlines()?;
        let tops =
            outlines.values().flat_map(|outline| outline.top_places()).filter(|(place, _)| is_wanted(&place.path));
        let sign = |(place, outline): (&crate::plan::Place, &crate::plan::outline::Outline<'_>)| {
            let inside = outline.places().into_iter().filter_map(|place| patches.get(place.path.as_str()));
            let patches = inside
                .fold(None, |all: Option<Blake3>, one| Some(Blake3::of(&[all.unwrap_or(*one).0, one.0].concat())));
            (place.path.clone(), Blake3::of(&[outline.signature().0, patches.map_or([0; 32], |hash| hash.0)].concat()))
        };
        Ok(tops.map(sign).collect())
    }

    /// Records what has been written out from under a mount.
    pub(super) fn carry(&self, exported: BTreeMap<PathBuf, Exported>) -> Result<()> {
        let is_installs = |path: &RelPath| {
            is_ours(&crate::node::LAYOUT, path.file_name()) && self.plan.root_of(path.as_str()).is_some()
        };
        let parse = |(path, exported): (PathBuf, _)| Some((path.to_str()?.parse().ok().filter(is_installs)?, exported));
        let exported: BTreeMap<RelPath, Exported> = exported.into_iter().filter_map(parse).collect();
        let (signatures, mut ledger) =
            (self.signatures(|path| exported.contains_key(path))?, Ledger::load(self.project));
        let keys = self.plan.keys();
        for (path, Exported { is_edited, is_folder, build }) in exported {
            let Some(&signature) = signatures.get(&path).filter(|_| is_folder) else {
                ledger.added.insert(path);
                continue;
            };
            let folder = self.project.root().join(path.as_str());
            let baseline = if is_edited { Blake3([0; 32]) } else { ledger::fingerprint(&folder) };
            let key = keys.get(path.as_str()).copied();
            ledger.copies.insert(path, Copy { signature, key, baseline, build, carried_at: Some(Time::now()) });
        }
        ledger.save(self.project)
    }

    /// Tells the plan what to leave alone, and removes the copies that are outdated. Also returns
    /// whether there were any.
    pub(super) fn choose_copies(&mut self) -> Result<(Copies, bool)> {
        let (project, undo) = (self.project, &self.options.undo);
        let chosen = self.node.map(|node| node.private(project, &self.plan)).transpose()?.unwrap_or_default();
        let mut ledger = Ledger::load(project);
        let is_undone = |top: &RelPath| undo.paths.iter().any(|path| top_of(path) == top.as_str());
        for top in undo.paths.iter().map(|path| top_of(path)).filter(|_| undo.is_for_good) {
            disk::remove(&project.root().join(top))?;
        }
        if chosen.is_empty() && ledger.copies.is_empty() && ledger.added.is_empty() {
            return Ok((Copies::new(), false));
        }
        let by_npm = ledger::npm_finished_at(project, state::load_spec(project).map(|it| it.plan).as_deref());
        ledger.forget_lost_copies(project, by_npm);
        let mut copies = self.signatures(|path| chosen.contains(path) || ledger.copies.contains_key(path))?;
        let count = ledger.copies.len();
        ledger.retire(project, |path, copy| {
            let is_edited = || copy.is_edited(&project.root().join(path.as_str()));
            // A failed script gets a fresh copy, unless someone has been at work on this one.
            let is_usable = || !copy.build.is_running && (!copy.build.is_broken || is_edited());
            let is_needed = || chosen.contains(path) || copy.carried_at.is_some() || is_edited();
            copies.get(path) == Some(&copy.signature) && !is_undone(path) && is_usable() && is_needed()
        })?;
        copies.retain(|path, _| chosen.contains(path) || ledger.copies.contains_key(path));
        ledger.make_way(project, |path| self.plan.has(path))?;
        Arc::make_mut(&mut self.plan).unplugged = copies.keys().chain(&ledger.added).cloned().collect();
        Ok((copies, ledger.copies.len() < count))
    }

    /// Writes those that are missing. `None` if there were none.
    pub(super) fn write_copies(&self, eager: &Arc<Eager>, copies: &Copies) -> Result<Option<NewCopies>> {
        let mut ledger = Ledger::load(self.project);
        let new: Vec<_> = copies.keys().filter(|path| !ledger.copies.contains_key(*path)).cloned().collect();
        if new.is_empty() {
            return Ok(None);
        }
        let diff = Skeleton::new(&self.plan, crate::install::ecosystems::layout_of)?.diff(self.project.root())?;
        self.spare(diff.obstacles())?.set_aside(self.project)?;
        diff.make_folders(self.project.root())?;
        let spared = self.spare(new.iter().map(RelPath::as_str))?;
        let staged = self.context.runtime()?.block_on(eager.copy(&new))?;
        spared.set_aside(self.project)?;
        staged.put_in_place()?;
        let keys = self.plan.keys();
        for path in new.iter().cloned() {
            tracing::debug!("copied {path}");
            let (signature, baseline) = (copies[&path], ledger::fingerprint(&self.project.root().join(path.as_str())));
            let key = keys.get(path.as_str()).copied();
            ledger.copies.insert(path, Copy { signature, key, baseline, build: Default::default(), carried_at: None });
        }
        Ok(Some(NewCopies { paths: new, ledger: Ledger { is_unfinished: true, ..ledger } }))
    }
}
