//! One mount: an overlay, and what the kernel and the processes that use it are to be told of it.

mod commands;
mod deleting;
mod gate;
mod give_way;
pub(super) mod inventory;
mod listing;
pub(super) mod prefill;
mod readahead;
mod recent;
mod served_bins;
mod signals;
mod unbuilt;
mod view;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::caller::CallerCache;
use super::mount_table::{self, MountEntry};
use super::overlay::Overlay;
use super::process::NOTIFIER;
use super::rules::MountRules;
use crate::basics::digest::Key;
use crate::error::Result;
use crate::prefetch::Prefetcher;
use crate::tree::{Ino, Name};
pub(super) use deleting::AfterRemoval;
use gate::Gate;
pub(super) use gate::Unanswered;
use inventory::Inventory;
use recent::Recent;
pub(super) use view::Entry;

pub(super) struct Mount {
    pub(super) overlay: Arc<Overlay>,
    pub(super) gate: Gate,
    rules: &'static dyn MountRules,
    inventory: Arc<Inventory>,
    prefetcher: Arc<Prefetcher>,
    callers: CallerCache,
    /// A hint for prefetching, on which no answer depends.
    root_listers: Recent,
    /// Set once it is mounted.
    pub(super) kernel: OnceLock<KernelLink>,
    /// Set when the kernel's INIT request is handled.
    pub(super) kernel_offer: OnceLock<KernelOffer>,
    /// The cold folders in which a lookup is waiting, each with how many are.
    awaited: Mutex<HashMap<Ino, usize>>,
    has_given_way: Mutex<bool>,
    /// The packages, by their tops, that have been looked at for skipped scripts.
    checked_for_scripts: Mutex<HashSet<Ino>>,
    partial_bins: Mutex<HashMap<Key, Ino>>,
    /// The `.bin` folders whose commands have been learnt.
    known_bins: Mutex<HashSet<Ino>>,
    /// The threads that have been sent back from a served `.bin`, each with that.
    diverted: Mutex<HashSet<(u32, Ino)>>,
}

/// How the daemon reaches a mount's side in the kernel.
pub(super) struct KernelLink {
    /// Invalidates and fills the kernel's caches.
    pub(super) notifier: Notifier,
    /// The mount's line in the mount table when this daemon began to serve it. The project may have moved since.
    pub(super) table_entry: MountEntry,
}

/// What the kernel said of itself in its INIT request. A successor needs it, since INIT is sent only once.
pub(super) struct KernelOffer {
    pub(super) capabilities: u64,
    /// The minor version of the FUSE protocol.
    pub(super) minor_version: u32,
}

pub(super) struct WaitingLookup(Arc<Mount>, Ino);

impl Drop for WaitingLookup {
    fn drop(&mut self) {
        let mut awaited = self.0.awaited.lock();
        awaited.entry(self.1).and_modify(|count| *count -= 1);
        awaited.retain(|_, count| *count > 0);
    }
}

impl Mount {
    pub(super) fn new(
        overlay: Overlay,
        rules: &'static dyn MountRules,
        inventory: &Arc<Inventory>,
        prefetcher: &Arc<Prefetcher>,
    ) -> Self {
        let overlay = Arc::new(overlay);
        let mut overlays = inventory.overlays.lock();
        overlays.retain(|(overlay, _)| overlay.strong_count() > 0);
        overlays.push((Arc::downgrade(&overlay), HashSet::new()));
        Self {
            overlay,
            gate: Gate::default(),
            rules,
            inventory: inventory.clone(),
            prefetcher: prefetcher.clone(),
            callers: CallerCache::default(),
            root_listers: Recent::default(),
            kernel: OnceLock::new(),
            kernel_offer: OnceLock::new(),
            awaited: Mutex::default(),
            has_given_way: Mutex::new(false),
            checked_for_scripts: Mutex::default(),
            partial_bins: Mutex::default(),
            known_bins: Mutex::default(),
            diverted: Mutex::default(),
        }
    }

    /// How many threads take its requests. A project may have hundreds of members, each with a few packages.
    pub(super) fn thread_count(&self) -> usize {
        let is_members = self.overlay.is_writable() && self.overlay.point.contains('/');
        if is_members { 1 } else { crate::basics::parallel::cores().clamp(2, 4) }
    }

    /// Its mount, wherever the project has moved. `None` once it is detached.
    pub(super) fn table_entry(&self, table: &[MountEntry]) -> Option<MountEntry> {
        let first = &self.kernel.get()?.table_entry;
        table.iter().find(|entry| entry.is_same_filesystem(first)).cloned()
    }

    pub(super) fn detach(&self) -> Result<()> {
        self.table_entry(&mount_table::all()).iter().try_for_each(MountEntry::detach)
    }

    /// Has the kernel ask again for a folder's attributes and listing.
    fn invalidate(&self, folder: Ino) {
        // It fails for what the kernel does not have, which is as good.
        self.kernel.get().map(|kernel| kernel.notifier.inval_inode(INodeNo(folder.0), 0, 0));
    }

    /// Has the kernel forget these names. It waits for their folders' requests to be answered, so
    /// no handler may call it.
    pub(super) fn invalidate_names(&self, names: &[(Ino, Name)]) {
        let Some(KernelLink { notifier: kernel, .. }) = self.kernel.get() else { return };
        let tell = || {
            names
                .iter()
                .for_each(|(folder, name)| drop(kernel.inval_entry(INodeNo(folder.0), OsStr::from_bytes(&name.0))))
        };
        std::thread::scope(|scope| {
            if std::thread::Builder::new().name(NOTIFIER.into()).spawn_scoped(scope, tell).is_err() {
                tell();
            }
        });
        HashSet::<Ino>::from_iter(names.iter().map(|(folder, _)| *folder))
            .into_iter()
            .for_each(|it| self.invalidate(it));
    }

    /// A lookup in this folder has to wait. Another process that wants the same name would wait
    /// behind it in the kernel, where we cannot see it and no signal ends that. With the folder's
    /// attributes gone it asks for those first, and waits with us.
    pub(super) fn note_waiting_lookup(self: &Arc<Self>, folder: Ino) -> WaitingLookup {
        *self.awaited.lock().entry(folder).or_default() += 1;
        self.kernel.get().map(|kernel| kernel.notifier.inval_inode(INodeNo(folder.0), -1, 0));
        WaitingLookup(self.clone(), folder)
    }

    fn is_awaited(&self, folder: Ino) -> bool {
        self.awaited.lock().contains_key(&folder)
    }
}
