//! Keeps the package manager trusting its inventory, and lets it check that without a download.
//!
//! The package manager trusts the file if no package's folder is newer, and if it lists exactly the folders that
//! are there. Otherwise it reads every manifest, which here means fetching everything.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::fs::folder::Folder;
use crate::fs::overlay::Overlay;
use crate::plan::{Plan, Target};
use crate::tree::{Ino, Tree};

/// It is shared by all of a project's mounts.
pub(crate) struct Inventory {
    pub(crate) project: Folder,
    /// Each with the folders that the package manager has made there since it last wrote the file.
    pub(crate) overlays: Mutex<Vec<(Weak<Overlay>, HashSet<Ino>)>>,
}

impl Inventory {
    pub(crate) fn new(project: Folder) -> Self {
        Self { project, overlays: Mutex::default() }
    }

    /// Its inode, if it is in this overlay.
    pub(super) fn find(overlay: &Overlay, tree: &Tree) -> Option<Ino> {
        let job = overlay.fetcher.job();
        let name = job.plan.inventory.as_ref()?.path.below(&overlay.point)?;
        Some(tree.inode_child(Ino::ROOT, name)?.0)
    }

    fn overlays(&self) -> Vec<Arc<Overlay>> {
        self.overlays
            .lock()
            .iter()
            .filter_map(|(overlay, _)| overlay.upgrade())
            .filter(|overlay| overlay.is_writable())
            .collect()
    }

    /// The mtime to show the package manager for it. A new `.cache`, an edit or a file saved in a workspace moves a
    /// folder's mtime and leaves the list true, so the file moves along.
    pub(super) fn mtime(&self, plan: &Plan, written: SystemTime) -> SystemTime {
        let mtime = |path: &str| std::fs::metadata(self.project.path().join(path)).and_then(|it| it.modified()).ok();
        let folders: Option<Vec<_>> =
            self.overlays().iter().map(|overlay| overlay.newest_folder_mtime(written)).collect();
        let Some(folders) = folders else { return written };
        let linked = plan.links.iter().filter_map(|link| match &link.target {
            // A look into one of our own mounts could wait for this very thread.
            Target::Project(path) if plan.root_of(path).is_none() => mtime(path),
            _ => None,
        });
        folders.into_iter().chain(linked).fold(written, SystemTime::max)
    }

    pub(super) fn manager_has_made(&self, overlay: &Arc<Overlay>, folder: Ino) {
        const MOST: usize = 100_000;
        for (other, made) in self.overlays.lock().iter_mut() {
            if other.as_ptr() == Arc::as_ptr(overlay) && made.len() < MOST {
                made.insert(folder);
            }
        }
    }

    /// The package manager writes it when it has finished.
    pub(super) fn manager_has_finished(&self) {
        let all: Vec<_> =
            self.overlays.lock().iter_mut().map(|(overlay, made)| (overlay.upgrade(), std::mem::take(made))).collect();
        for (overlay, made) in all.into_iter().filter(|(_, made)| !made.is_empty()) {
            overlay.map(|overlay| overlay.accept_managers_folders(&made));
        }
    }
}
