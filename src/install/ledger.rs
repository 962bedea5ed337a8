//! What `.mochi` remembers of an npm project's scripts, and of an eager install's private copies.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::ecosystems;
use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::basics::text;
use crate::ecosystem::Memory;
use crate::error::Result;
use crate::fs::protocol::Written;
use crate::plan::{Plan, RelPath};
use crate::tree::{Build, Time};

/// In `.mochi`.
pub(super) const LEDGER: &str = "copies.json";
/// In `.mochi`: the names given to `mochi unplug`, one to a line.
pub(super) const BY_HAND: &str = "unplugged.txt";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Ledger {
    pub(super) copies: BTreeMap<RelPath, PrivateCopy>,
    /// What was added beside the packages while they were mounted.
    pub(super) added: BTreeSet<RelPath>,
    #[serde(flatten)]
    pub(super) memory: Memory,
    /// The project's own scripts have yet to succeed on this tree.
    pub(super) is_unfinished: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct PrivateCopy {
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

/// When a package manager has last finished an install here, by the mtime of its inventory. An inventory that is just as
/// mochi wrote it for the `last` plan does not count.
pub(super) fn manager_finished_at(project: &ProjectDir, last: Option<&Plan>) -> Option<SystemTime> {
    let mtime = |path: &str| std::fs::metadata(project.root().join(path)).and_then(|file| file.modified()).ok();
    let Some(ours) = last.and_then(|plan| plan.inventory.as_ref()) else {
        return ecosystems::writable_layouts().filter_map(|layout| mtime(&layout.inventory_path()?)).max();
    };
    let is_ours = disk::read(project.root().join(ours.path.as_str())).is_ok_and(|bytes| bytes == ours.text.as_bytes());
    if is_ours { None } else { mtime(ours.path.as_str()) }
}

fn mtimes(project: &ProjectDir, path: &str) -> Vec<SystemTime> {
    let files = is_real_folder(project, path).then(|| disk::files_below(&project.root().join(path), |_| false));
    files.into_iter().flatten().filter_map(|(.., mtime)| mtime).collect()
}

impl PrivateCopy {
    pub(super) fn is_edited(&self, folder: &Path) -> bool {
        self.baseline != fingerprint(folder)
    }

    /// False if it is gone, or npm has replaced it with its own, all of whose files are new.
    pub(super) fn is_there(&self, project: &ProjectDir, path: &str, by_manager: Option<SystemTime>) -> bool {
        let written_at = self.carried_at.map_or(Key::latest_mtime(), SystemTime::from);
        is_real_folder(project, path)
            && (by_manager.is_none() || mtimes(project, path).iter().any(|it| *it < written_at))
    }
}

impl Ledger {
    pub(super) fn load(project: &ProjectDir) -> Self {
        let read = || serde_json::from_slice::<Self>(&disk::read(project.private(LEDGER)).ok()?).ok();
        let mut ledger = read().unwrap_or_default();
        // These get removed, and the file might have come with a checkout.
        let is_installed =
            |path: &RelPath| ecosystems::writable_layouts().any(|layout| layout.split_at_root(path.as_str()).is_some());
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

    /// How each private copy stands. Telling whether one is edited takes a walk of it, so only those that `is_asked` are.
    pub(super) fn written(&self, project: &ProjectDir, is_asked: &dyn Fn(&str) -> bool) -> BTreeMap<String, Written> {
        let status = |(path, copy): (&RelPath, &PrivateCopy)| {
            let is_edited = is_asked(path.as_str()) && copy.is_edited(&project.root().join(path.as_str()));
            (path.to_string(), Written { is_edited, build: copy.build })
        };
        self.copies.iter().map(status).collect()
    }

    pub(super) fn forget_lost_copies(&mut self, project: &ProjectDir, by_manager: Option<SystemTime>) {
        self.copies.retain(|path, copy| copy.is_there(project, path.as_str(), by_manager));
    }

    pub(super) fn missing<'a>(&'a self, project: &'a ProjectDir) -> impl Iterator<Item = &'a RelPath> {
        self.copies.keys().filter(|path| !is_real_folder(project, path.as_str()))
    }
}

/// Whether it is a folder that is reached through no link.
pub(super) fn is_real_folder(project: &ProjectDir, path: &str) -> bool {
    let folder = project.root().join(path);
    let mut inside = folder.ancestors().take_while(|folder| !ecosystems::is_writable_root(folder));
    inside.all(|folder| std::fs::symlink_metadata(folder).is_ok_and(|metadata| metadata.is_dir()))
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
