//! What `.mochi` remembers of an npm project's scripts, and of an eager install's private copies.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::basics::text;
use crate::error::Result;
use crate::fs::protocol::set_aside_warning;
use crate::node::complete::LeftOut;
use crate::plan::{Plan, RelPath};
use crate::tree::{Build, Time};

/// In `.mochi`.
pub(super) const LEDGER: &str = "copies.json";
/// In `.mochi`: the names given to `mochi unplug`, one to a line.
pub(super) const BY_HAND: &str = "unplugged.txt";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Ledger {
    pub(super) copies: BTreeMap<RelPath, Copy>,
    /// What was added beside the packages while they were mounted.
    pub(super) added: BTreeSet<RelPath>,
    /// Optional packages whose scripts have failed, each with its attempt.
    pub(super) left_out: LeftOut,
    /// Optional packages that could not be fetched. Only `mochi install` tries them again.
    pub(super) unfetched: LeftOut,
    /// The project's own scripts have yet to succeed on this tree.
    pub(super) is_unfinished: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Copy {
    /// What it is a copy of, with the patches for it.
    pub(super) signature: Blake3,
    /// The top-level package. The first release did not record it.
    pub(super) key: Option<Key>,
    /// Its files as the install left them.
    pub(super) baseline: Blake3,
    #[serde(flatten)]
    pub(super) build: Build,
    /// When it was written out from under a mount.
    pub(super) carried_at: Option<Time>,
}

/// The mtime of the package manager's inventory, unless it is the one that we wrote for the `last` plan.
pub(super) fn npm_finished_at(project: &ProjectDir, last: Option<&Plan>) -> Option<SystemTime> {
    let inventory = last.and_then(|plan| plan.inventory.as_ref());
    let path = project.root().join(inventory.map_or(crate::node::locks::LISTING, |own| own.path.as_str()));
    let ours = inventory.map(|inventory| inventory.text.as_bytes());
    let is_ours = ours.is_some() && disk::read(&path).ok().as_deref() == ours;
    std::fs::metadata(path).and_then(|metadata| metadata.modified()).ok().filter(|_| !is_ours)
}

fn mtimes(project: &ProjectDir, path: &str) -> Vec<SystemTime> {
    let files = is_real_folder(project, path).then(|| disk::files_below(&project.root().join(path), |_| false));
    files.into_iter().flatten().filter_map(|(.., mtime)| mtime).collect()
}

impl Copy {
    pub(super) fn is_edited(&self, folder: &Path) -> bool {
        self.baseline != fingerprint(folder)
    }

    /// False if it is gone, or npm has replaced it with its own, all of whose files are new.
    pub(super) fn is_there(&self, project: &ProjectDir, path: &str, by_npm: Option<SystemTime>) -> bool {
        let written_at = self.carried_at.map_or(Key::latest_mtime(), SystemTime::from);
        is_real_folder(project, path) && (by_npm.is_none() || mtimes(project, path).iter().any(|it| *it < written_at))
    }
}

impl Ledger {
    pub(super) fn load(project: &ProjectDir) -> Self {
        let read = || serde_json::from_slice::<Self>(&disk::read(project.private(LEDGER)).ok()?).ok();
        let mut ledger = read().unwrap_or_default();
        // These get removed, and the file might have come with a checkout.
        let is_installed = |path: &RelPath| path.components().rev().skip(1).any(|name| name == "node_modules");
        ledger.copies.retain(|path, _| is_installed(path));
        ledger.added.retain(is_installed);
        ledger
    }

    pub(super) fn save(&self, project: &ProjectDir) -> Result<()> {
        let path = project.private(LEDGER);
        if *self == Self::load(project) {
            return Ok(());
        }
        Ok(match *self == Self::default() {
            true => disk::remove(&path),
            false => disk::replace(&path, &serde_json::to_vec(self).map_err(std::io::Error::from)?, Audience::Shared),
        }?)
    }

    pub(super) fn change(project: &ProjectDir, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut ledger = Self::load(project);
        change(&mut ledger);
        ledger.save(project)
    }

    pub(super) fn forget_lost_copies(&mut self, project: &ProjectDir, by_npm: Option<SystemTime>) {
        self.copies.retain(|path, copy| copy.is_there(project, path.as_str(), by_npm));
    }

    pub(super) fn missing<'a>(&'a self, project: &'a ProjectDir) -> impl Iterator<Item = &'a RelPath> {
        self.copies.keys().filter(|path| !is_real_folder(project, path.as_str()))
    }

    /// Removes the copies that `keeps` refuses. One that was edited is set aside instead.
    pub(super) fn retire(&mut self, project: &ProjectDir, keeps: impl Fn(&RelPath, &Copy) -> bool) -> Result<()> {
        let retired: Vec<_> = self.copies.extract_if(.., |path, copy| !keeps(path, copy)).collect();
        for (path, copy) in retired.iter().filter(|(path, _)| is_real_folder(project, path.as_str())) {
            let folder = project.root().join(path.as_str());
            if copy.is_edited(&folder) { set_aside(project, path)? } else { disk::remove(&folder)? }
        }
        self.save(project)
    }

    /// Sets aside what was added at a path that `is_wanted` for something else.
    pub(super) fn make_way(&mut self, project: &ProjectDir, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
        self.added.retain(|path| {
            let is_inside = path.as_str().rsplit_once('/').is_some_and(|(above, _)| is_real_folder(project, above));
            is_inside && std::fs::symlink_metadata(project.root().join(path.as_str())).is_ok()
        });
        self.added.extract_if(.., |path| is_wanted(path.as_str())).try_for_each(|path| set_aside(project, &path))?;
        self.save(project)
    }
}

/// Whether it is a folder that is reached through no link.
fn is_real_folder(project: &ProjectDir, path: &str) -> bool {
    let folder = project.root().join(path);
    let mut inside = folder.ancestors().take_while(|folder| !folder.ends_with("node_modules"));
    inside.all(|folder| std::fs::symlink_metadata(folder).is_ok_and(|metadata| metadata.is_dir()))
}

fn set_aside(project: &ProjectDir, path: &RelPath) -> Result<()> {
    let place = super::spare::move_aside(project, Path::new(path.as_str()))?;
    tracing::warn!("{}", set_aside_warning(path.as_str(), &place));
    Ok(())
}

pub(super) fn fingerprint(top: &Path) -> Blake3 {
    disk::fingerprint(top, |_| false)
}

pub(crate) fn by_hand(project: &ProjectDir) -> Result<Vec<String>> {
    let list = text::read(&project.private(BY_HAND), text::MAX_MANIFEST)?.unwrap_or_default();
    Ok(list.split_whitespace().map(str::to_owned).collect())
}

pub(crate) fn save_by_hand(project: &ProjectDir, names: &[String]) -> Result<()> {
    let list: String = names.iter().map(|name| format!("{name}\n")).collect();
    Ok(disk::replace(&project.private(BY_HAND), list.as_bytes(), Audience::Shared)?)
}
