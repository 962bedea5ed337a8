//! Keeps the package manager trusting its inventory, the file in which it lists what is installed.
//!
//! The package manager trusts the file if no package's folder is newer, and if it lists exactly the folders that are
//! there. Otherwise it reads every manifest, which here means fetching everything.
//!
//! The package manager writes the file when it has finished, so that write also shows which new packages are its work.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::fs::folder::Folder;
use crate::fs::overlay::Overlay;
use crate::plan::{Plan, Target};
use crate::tree::{Ino, Tree};

/// What is needed to look after the inventory. All of a project's mounts share it, since one file lists them all.
pub(crate) struct Inventory {
    pub(crate) project: Folder,
    pub(super) overlays: Mutex<Vec<TrackedOverlay>>,
}

/// One of the project's overlays.
pub(super) struct TrackedOverlay {
    pub(super) overlay: Weak<Overlay>,
    /// The folders that the package manager has made there since it last wrote the inventory.
    pub(super) made_by_manager: HashSet<Ino>,
}

impl Inventory {
    pub(crate) fn new(project: Folder) -> Self {
        Self { project, overlays: Mutex::default() }
    }

    /// The inventory's inode, if the file is in this overlay.
    pub(super) fn find(overlay: &Overlay, tree: &Tree) -> Option<Ino> {
        let job = overlay.fetcher.job();
        let name = job.plan.inventory.as_ref()?.path.below(&overlay.point)?;
        Some(tree.inode_child(Ino::ROOT, name)?.0)
    }

    fn writable_overlays(&self) -> Vec<Arc<Overlay>> {
        self.overlays
            .lock()
            .iter()
            .filter_map(|tracked| tracked.overlay.upgrade())
            .filter(|overlay| overlay.is_writable())
            .collect()
    }

    /// The mtime to show the package manager for an inventory that was `written` at that time.
    ///
    /// A tool's new cache, an edit or a file saved in a workspace moves a folder's mtime and leaves the list true, so
    /// the inventory's mtime moves along. It stays behind if a manifest has been written since.
    pub(super) fn mtime(&self, plan: &Plan, written: SystemTime) -> SystemTime {
        let mtime = |path: &str| std::fs::metadata(self.project.path().join(path)).ok()?.modified().ok();
        let folders: Option<Vec<_>> =
            self.writable_overlays().iter().map(|overlay| overlay.newest_folder_mtime(written)).collect();
        let Some(folders) = folders else { return written };
        let linked = plan.links.iter().filter_map(|link| match &link.target {
            // A look into one of the daemon's own mounts could wait for this very thread.
            Target::Project(path) if plan.root_of(path).is_none() => mtime(path),
            _ => None,
        });
        folders.into_iter().chain(linked).fold(written, SystemTime::max)
    }

    /// Remembers a folder that the package manager has made, which may turn out to be a package.
    pub(super) fn manager_has_made(&self, overlay: &Arc<Overlay>, folder: Ino) {
        const MOST_FOLDERS: usize = 100_000;
        for tracked in self.overlays.lock().iter_mut() {
            if tracked.overlay.as_ptr() == Arc::as_ptr(overlay) && tracked.made_by_manager.len() < MOST_FOLDERS {
                tracked.made_by_manager.insert(folder);
            }
        }
    }

    /// Has the packages that the package manager has made count as no edits. Call it when the inventory is written.
    pub(super) fn manager_has_finished(&self) {
        let mut finished = Vec::new();
        for tracked in self.overlays.lock().iter_mut() {
            finished.push((tracked.overlay.upgrade(), std::mem::take(&mut tracked.made_by_manager)));
        }
        for (overlay, made) in finished {
            if let Some(overlay) = overlay
                && !made.is_empty()
            {
                let _ = overlay.accept_managers_folders(&made);
            }
        }
    }
}
