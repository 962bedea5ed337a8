//! One mount: a layer, and what the kernel and the processes that use it are to be told of it.

pub(super) mod inventory;
pub(super) mod push;
mod recent;
mod sweep;
mod view;

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::layer::Layer;
use super::mounts::{self, Mount};
use crate::error::Result;
use crate::plan::tree::{Ino, Name};
use inventory::Inventory;
use sweep::Sweep;
pub(super) use view::Entry;

pub(super) struct Site {
    pub(super) layer: Arc<Layer>,
    inventory: Arc<Inventory>,
    sweep: Sweep,
    /// Set once it is mounted.
    pub(super) kernel: OnceLock<(Notifier, Mount)>,
    /// Folders of which the kernel may have cached a listing that was not for everyone.
    tainted: Mutex<HashSet<Ino>>,
}

impl Site {
    pub(super) fn new(layer: Layer, inventory: &Arc<Inventory>) -> Self {
        let layer = Arc::new(layer);
        let mut layers = inventory.layers.lock();
        layers.retain(|(layer, _)| layer.strong_count() > 0);
        layers.push((Arc::downgrade(&layer), HashSet::new()));
        let (sweep, kernel, tainted) = Default::default();
        Self { layer, inventory: inventory.clone(), sweep, kernel, tainted }
    }

    /// Its mount, wherever the project has moved. `None` once it is detached.
    pub(super) fn mount(&self, table: &[Mount]) -> Option<Mount> {
        let (_, first) = self.kernel.get()?;
        table.iter().find(|mount| mount.is_of(first)).cloned()
    }

    pub(super) fn detach(&self) -> Result<()> {
        self.mount(&mounts::all()).iter().try_for_each(Mount::detach)
    }

    /// Has the kernel ask again for a folder's attributes and listing.
    fn invalidate(&self, folder: Ino) {
        // It fails for what the kernel does not have, which is as good.
        self.kernel.get().map(|(kernel, _)| kernel.inval_inode(INodeNo(folder.0), 0, 0));
    }

    /// Has the kernel forget these names. It waits for their folders' requests to be answered, so
    /// no handler may call it.
    pub(super) fn invalidate_names(&self, names: &[(Ino, Name)]) {
        let Some((kernel, _)) = self.kernel.get() else { return };
        for (folder, name) in names {
            let _ = kernel.inval_entry(INodeNo(folder.0), OsStr::from_bytes(&name.0));
        }
        HashSet::<Ino>::from_iter(names.iter().map(|(folder, _)| *folder))
            .into_iter()
            .for_each(|it| self.invalidate(it));
    }

    /// A mount point cannot be removed, so one that has been emptied makes way for the real
    /// folder, with nothing left in that.
    pub(super) fn vanish(&self) {
        match self.detach().and_then(|()| Ok(self.layer.discard()?)) {
            Ok(()) => tracing::info!("{} has been deleted", self.layer.point),
            Err(error) => tracing::error!("{}", error.on_one_line()),
        }
    }
}
