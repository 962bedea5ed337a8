//! The part of a checkout's state that installs add to as they go: the private copies of an eager install with their
//! baselines, and what has been learnt of scripts and optional packages.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::basics::digest::{Blake3, Key};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::ecosystem::Memory;
use crate::fs::protocol::Written;
use crate::install::ecosystems;
use crate::plan::{Plan, RelPath};
use crate::tree::{Build, Time};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ledger {
    pub(in crate::install) copies: BTreeMap<RelPath, PrivateCopy>,
    /// What was added beside the packages while they were mounted.
    pub(in crate::install) added: BTreeSet<RelPath>,
    #[serde(flatten)]
    pub(in crate::install) memory: Memory,
    /// The project's own scripts have yet to succeed on this tree.
    pub(in crate::install) is_unfinished: bool,
    /// The names given to `mochi unplug`.
    pub(crate) unplugged: Vec<String>,
    pub(in crate::install) has_hinted_at_packs: bool,
    /// The bytes that installs have downloaded themselves, and not through a daemon.
    pub(in crate::install) downloaded: u64,
    /// Git has changed the lock since the user's last install, so the project's settings may be a stranger's.
    pub(in crate::install) is_followed: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::install) struct PrivateCopy {
    /// A hash of what the plan has there, and of the patches for that.
    pub(in crate::install) signature: Blake3,
    /// The key of the top-level package. The first release did not record it.
    pub(in crate::install) key: Option<Key>,
    /// The copy's [`fingerprint`] as the install left it.
    pub(in crate::install) baseline: Blake3,
    #[serde(flatten)]
    pub(in crate::install) build: Build,
    /// When the copy was written out from under a mount, if it was.
    pub(in crate::install) carried_at: Option<Time>,
}

/// When a package manager has last finished an install here, by the mtime of its inventory. An inventory that is just as
/// mochi wrote it for the `last` plan does not count.
pub(in crate::install) fn manager_finished_at(project: &ProjectDir, last: Option<&Plan>) -> Option<SystemTime> {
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
    pub(in crate::install) fn is_edited(&self, folder: &Path) -> bool {
        self.baseline != fingerprint(folder)
    }

    /// Whether the copy still exists. A package manager may have replaced it with its own, all of whose files are new.
    pub(in crate::install) fn is_there(
        &self,
        project: &ProjectDir,
        path: &str,
        by_manager: Option<SystemTime>,
    ) -> bool {
        let written_at = self.carried_at.map_or(Key::latest_mtime(), SystemTime::from);
        // The package manager that keeps an inventory does not write to a merged root.
        let may_be_replaced = by_manager.is_some() && !ecosystems::layout_of(path).is_merged;
        is_real_copy(project, path) && (!may_be_replaced || mtimes(project, path).iter().any(|it| *it < written_at))
    }
}

impl Ledger {
    pub(super) fn forget_paths_outside_roots(&mut self) {
        let is_in_a_root =
            |path: &RelPath| ecosystems::writable_layouts().any(|layout| layout.split_at_root(path.as_str()).is_some());
        self.copies.retain(|path, _| is_in_a_root(path));
        self.added.retain(is_in_a_root);
    }

    /// How each private copy stands. Telling whether one is edited takes a walk of it, so only those that `is_asked` are.
    pub(in crate::install) fn written(
        &self,
        project: &ProjectDir,
        is_asked: &dyn Fn(&str) -> bool,
    ) -> BTreeMap<String, Written> {
        let status = |(path, copy): (&RelPath, &PrivateCopy)| {
            let is_edited = is_asked(path.as_str()) && copy.is_edited(&project.root().join(path.as_str()));
            (path.to_string(), Written { is_edited, build: copy.build })
        };
        self.copies.iter().map(status).collect()
    }

    pub(in crate::install) fn forget_lost_copies(&mut self, project: &ProjectDir, by_manager: Option<SystemTime>) {
        self.copies.retain(|path, copy| copy.is_there(project, path.as_str(), by_manager));
    }

    pub(in crate::install) fn missing<'a>(&'a self, project: &'a ProjectDir) -> impl Iterator<Item = &'a RelPath> {
        self.copies.keys().filter(|path| !is_real_copy(project, path.as_str()))
    }
}

/// Whether the path is a folder that is reached from its root through no link.
pub(in crate::install) fn is_real_folder(project: &ProjectDir, path: &str) -> bool {
    let folder = project.root().join(path);
    let mut inside = folder.ancestors().take_while(|folder| !ecosystems::is_writable_root(folder));
    inside.all(|folder| std::fs::symlink_metadata(folder).is_ok_and(|metadata| metadata.is_dir()))
}

/// Whether a copy is at the path. Where packages are merged, one may be a single file.
pub(in crate::install) fn is_real_copy(project: &ProjectDir, path: &str) -> bool {
    let is_file = || std::fs::symlink_metadata(project.root().join(path)).is_ok_and(|metadata| metadata.is_file());
    match path.rsplit_once('/') {
        Some((folder, _)) if ecosystems::layout_of(path).is_merged && is_file() => is_real_folder(project, folder),
        _ => is_real_folder(project, path),
    }
}

/// A hash of the names, sizes and dates of the files in a copy, but for the runtime's caches.
pub(in crate::install) fn fingerprint(top: &Path) -> Blake3 {
    if let Ok(file) = std::fs::symlink_metadata(top)
        && file.is_file()
    {
        return disk::fingerprint_of(&[(Default::default(), file.len(), file.modified().ok())]);
    }
    let owner = top.ancestors().find_map(ecosystems::owner_of_root);
    disk::fingerprint(top, |folder| owner.is_some_and(|owner| owner.layout().is_cache_folder(folder)))
}
