//! Looks after a folder of commands whose names only the archives have.
//!
//! Such a folder is made from all the packages that own its commands at once. If one of those cannot be fetched, a
//! lookup is answered from a *partial* folder that is made from the rest. That folder has no name in the tree, and the
//! kernel keeps none of its answers, so the whole folder shows as soon as the fetch succeeds.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::{Entry, Mount};
use crate::fetch::Slot;
use crate::fs::caller::{self, Caller};
use crate::plan::layout::{Layout, SERVED_BINS};
use crate::tree::{Ino, Tree, TreeError};

impl Mount {
    /// Finds or makes the partial folder for a folder of commands whose fetch has failed. Returns `None` if what has
    /// failed is any other package.
    pub(in crate::fs) async fn partial_bin(&self, failed: &Slot) -> Option<Ino> {
        let package = self.overlay.fetcher.available_commands(&failed.package()).await?;
        match self.partial_bins.lock().entry(package.digest.key()) {
            Occupied(known) => Some(*known.get()),
            Vacant(slot) => Some(*slot.insert(self.overlay.add_nameless(package).ok()?)),
        }
    }

    /// Looks a command up in the `partial` folder that stands in for the `whole` one.
    ///
    /// A miss is ENOENT, since any other error would end the search of `PATH` for every program. The caller is told on
    /// its standard error why the folder is incomplete.
    pub(super) fn lookup_in_partial_bin(
        &self,
        whole: Ino,
        partial: Ino,
        name: &[u8],
        caller: &Caller,
    ) -> Result<Entry, TreeError> {
        let tree = self.overlay.tree.read();
        let attr = match tree.child(partial, name)? {
            Some(ino) => Some(tree.attr(ino)?),
            None => None,
        };
        let failure = tree.instance(whole).and_then(|instance| self.overlay.fetcher.failure_of(&instance.slot));
        drop(tree);
        if let Some(error) = failure
            && attr.is_none()
            && !is_systems_program(self.overlay.layout, OsStr::from_bytes(name))
        {
            caller::tell_briefly(caller.thread, error);
        }
        Ok(Entry { attr, is_lasting: false })
    }

    /// Notes that a lookup in the folder has succeeded. If it is a folder of commands, their names are then known, and
    /// its stubs can be written.
    pub(super) fn note_known_commands(&self, tree: &Tree, folder: Ino) {
        if !tree.instance(folder).is_some_and(|instance| instance.source.package.is_commands()) {
            return;
        }
        if self.learnt_bins.lock().insert(folder) && self.gets_stubs(tree, folder) {
            let overlay = Arc::clone(&self.overlay);
            self.overlay.fetcher.runtime.spawn_blocking(move || overlay.refresh_stubs());
        }
    }

    /// Whether a folder of commands is the root's own, or is served for a link folder. Only those have stubs.
    fn gets_stubs(&self, tree: &Tree, folder: Ino) -> bool {
        let parent = |&ino: &Ino| if ino == Ino::ROOT { None } else { Some(tree.inode(ino)?.parent) };
        let mut ancestors = std::iter::successors(Some(folder), parent);
        let served = tree.inode_at(SERVED_BINS);
        tree.inode_at(self.overlay.layout.bins) == Some(folder) || ancestors.any(|ino| Some(ino) == served)
    }
}

/// Whether the name is that of the runtime or of one of the system's programs. Every script looks for those in the
/// folder of commands on its way along `PATH`, and is not told of a miss.
fn is_systems_program(layout: &Layout, name: &OsStr) -> bool {
    layout.runtime.is_some_and(|runtime| name == runtime || name == OsStr::new(&format!("{runtime}.exe")))
        || ["/bin", "/usr/bin"].iter().any(|folder| Path::new(folder).join(name).exists())
}
