//! A `.bin` whose commands only the archives name.
//!
//! It is made from all its owners at once. If one of those cannot be fetched, a lookup is answered
//! from a *partial* one that is made from the rest. That has no name in the tree, and the kernel
//! keeps none of its answers, so all is whole again as soon as the fetch succeeds.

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
    /// The partial `.bin` for a whole one that has failed. `None` for any other package.
    pub(in crate::fs) async fn partial_bin(&self, failed: &Slot) -> Option<Ino> {
        let package = self.overlay.fetcher.available_commands(&failed.package()).await?;
        match self.partial_bins.lock().entry(package.digest.key()) {
            Occupied(known) => Some(*known.get()),
            Vacant(slot) => Some(*slot.insert(self.overlay.add_nameless(package).ok()?)),
        }
    }

    /// A miss is ENOENT, since any other error would end the search of `PATH` for every program.
    pub(super) fn lookup_in_partial_bin(
        &self,
        whole: Ino,
        partial: Ino,
        name: &[u8],
        caller: &Caller,
    ) -> Result<Entry, TreeError> {
        let tree = self.overlay.tree.read();
        let attr = tree.child(partial, name)?.map(|ino| tree.attr(ino)).transpose()?;
        let failure = tree.instance(whole).and_then(|instance| self.overlay.fetcher.failure_of(&instance.slot));
        drop(tree);
        if let Some(error) =
            failure.filter(|_| attr.is_none() && !is_systems_program(self.overlay.layout, OsStr::from_bytes(name)))
        {
            caller::tell_briefly(caller.thread, error);
        }
        Ok(Entry { attr, is_lasting: false })
    }

    /// Its stubs can be written only once its commands are known, which a lookup there shows.
    pub(super) fn note_known_commands(&self, tree: &Tree, folder: Ino) {
        let is_stubbed = || {
            let mut above =
                std::iter::successors(Some(folder), |&ino| Some(tree.inode(ino)?.parent).filter(|_| ino != Ino::ROOT));
            let served = tree.inode_at(SERVED_BINS);
            tree.inode_at(self.overlay.layout.bins) == Some(folder) || above.any(|ino| Some(ino) == served)
        };
        let is_bin = tree.instance(folder).is_some_and(|instance| instance.source.package.is_commands());
        if is_bin && self.known_bins.lock().insert(folder) && is_stubbed() {
            let overlay = Arc::clone(&self.overlay);
            self.overlay.fetcher.runtime.spawn_blocking(move || overlay.refresh_stubs());
        }
    }
}

/// Every script looks for these in `.bin` on its way along `PATH`, and is not told of a miss.
fn is_systems_program(layout: &Layout, name: &OsStr) -> bool {
    layout.runtime.is_some_and(|runtime| name == runtime || name == OsStr::new(&format!("{runtime}.exe")))
        || ["/bin", "/usr/bin"].iter().any(|folder| Path::new(folder).join(name).exists())
}
