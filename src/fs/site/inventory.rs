//! Keeps the package manager trusting its inventory, and lets it check that without a download.
//!
//! npm trusts the file if no package's folder is newer, and if it lists exactly the folders that
//! are there. Otherwise it reads every `package.json`, which here means fetching everything.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::recent::Recent;
use crate::basics::digest::Blake3;
use crate::basics::text;
use crate::fs::folder::Folder;
use crate::fs::layer::Layer;
use crate::plan::tree::{Ino, Kind, Shown, Tree};
use crate::plan::{Plan, Target};

/// It is shared by all of a project's mounts.
pub(crate) struct Inventory {
    pub(crate) project: Folder,
    /// Each with the folders that a reader of the file has made there since it was last written.
    pub(crate) layers: Mutex<Vec<(Weak<Layer>, HashSet<Ino>)>>,
    /// Those that have looked at the file.
    readers: Recent,
}

/// How to answer one of those readers about a package that nothing has used.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Glance {
    /// From the lock, without the archive. The kernel must not remember that.
    ByTheLock,
    /// From the archive, but with no prefetch.
    Incidental,
}

impl Inventory {
    pub(crate) fn new(project: Folder) -> Self {
        Self { project, layers: Mutex::default(), readers: Recent::default() }
    }

    /// Its name and inode, if it is in this layer.
    pub(super) fn find(layer: &Layer, tree: &Tree) -> Option<(String, Ino)> {
        let job = layer.fetcher.job();
        let name = job.plan.inventory.as_ref()?.path.below(&layer.point)?;
        Some((name.into(), tree.held_child(Ino::ROOT, name)?.0))
    }

    fn layers(&self) -> Vec<Arc<Layer>> {
        self.layers.lock().iter().filter_map(|(layer, _)| layer.upgrade()).filter(|layer| layer.is_writable()).collect()
    }

    /// The mtime to show for it. A new `.cache`, an edit or a file saved in a workspace moves a
    /// folder's mtime and leaves the list true, so the file moves along.
    pub(super) fn mtime(&self, plan: &Plan, written: SystemTime, thread: u32) -> SystemTime {
        self.readers.add(thread);
        let mtime = |path: &str| std::fs::metadata(self.project.path().join(path)).and_then(|it| it.modified()).ok();
        // A makefile may compare the two, to learn that it must install.
        let is_outdated = plan.inventory.iter().any(|inventory| {
            let hash = || {
                Some(Blake3::of(
                    text::read(&self.project.path().join(inventory.lock.as_str()), text::MAX_LOCK).ok()??.as_bytes(),
                ))
            };
            mtime(inventory.lock.as_str()) > Some(written) && hash() != Some(inventory.lock_hash)
        });
        let folders: Option<Vec<_>> = self.layers().iter().map(|layer| layer.newest_folder(written)).collect();
        let Some(folders) = folders.filter(|_| !is_outdated) else { return written };
        let linked = plan.links.iter().filter_map(|link| match &link.target {
            // A look into one of our own mounts could wait for this very thread.
            Target::Project(path) if plan.root_of(path).is_none() => mtime(path),
            _ => None,
        });
        folders.into_iter().chain(linked).fold(written, SystemTime::max)
    }

    pub(super) fn folder_is_made(&self, layer: &Arc<Layer>, ino: Ino, thread: u32) {
        const MOST: usize = 100_000;
        if self.readers.has(thread) {
            let mut layers = self.layers.lock();
            let made =
                layers.iter_mut().filter(|(other, made)| other.as_ptr() == Arc::as_ptr(layer) && made.len() < MOST);
            made.for_each(|(_, made)| made.extend([ino]));
        }
    }

    /// The package manager writes it when it has finished.
    pub(super) fn is_being_written(&self) {
        let all: Vec<_> =
            self.layers.lock().iter_mut().map(|(layer, made)| (layer.upgrade(), std::mem::take(made))).collect();
        for (layer, made) in all.into_iter().filter(|(_, made)| !made.is_empty()) {
            layer.map(|layer| layer.accept(&made));
        }
    }

    /// `name` is `None` for a listing of the folder.
    pub(super) fn glance(
        &self,
        tree: &Tree,
        folder: Ino,
        shown: &Shown,
        name: Option<&[u8]>,
        thread: u32,
    ) -> Option<Glance> {
        let is_nest = tree.held(folder).is_some_and(|held| matches!(held.node.kind, Kind::Nest { .. }));
        let by_the_lock = |is_known| if is_known && !shown.is_open() { Glance::ByTheLock } else { Glance::Incidental };
        let is_bin = |name: &[u8]| shown.source.bins.iter().any(|bin| bin.components().any(|it| it.as_bytes() == name));
        let glance = match name {
            _ if is_nest => by_the_lock(!shown.source.has_bundle),
            Some(b"node_modules") => by_the_lock(!shown.source.has_bundle),
            // `npm rebuild` asks each package whether it has something to compile.
            Some(b"binding.gyp") => by_the_lock(!shown.source.has_script),
            // `npm install` makes sure that each bin's link leads somewhere.
            Some(name) if is_bin(name) => Glance::Incidental,
            _ if shown.is_open() && folder != folder.top() => Glance::Incidental,
            _ => return None,
        };
        self.readers.has(thread).then_some(glance)
    }
}
