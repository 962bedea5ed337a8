//! A [`Mount`] is one overlay, with what the kernel and the processes that use it are to be told of it.
//!
//! The overlay knows only the truth. A mount adds what depends on who is asking, and on what the kernel has cached.
//!
//! | file | its job |
//! |---|---|
//! | `view.rs`, `listing.rs` | answer one caller's lookups, reads and listings, and prepare its changes |
//! | `deleting.rs` | removes names, with short cuts for a known deleter |
//! | `inventory.rs` | keeps the package manager trusting its list of what is installed |
//! | `give_way.rs` | unmounts for a package manager that hardlinks |
//! | `commands.rs`, `served_bins.rs` | look after the folders of commands that are made from archives |
//! | `unbuilt.rs` | tells a reader of install scripts that have not run |
//! | `prefill.rs`, `readahead.rs` | put small files into the kernel's page cache before they are read |
//! | `prefetch_events.rs`, `recent.rs` | tell the prefetcher what readers do |
//! | `gate.rs` | brings the mount to rest for a handover |

mod commands;
mod deleting;
mod gate;
mod give_way;
pub(super) mod inventory;
mod listing;
mod prefetch_events;
pub(super) mod prefill;
mod readahead;
mod recent;
mod served_bins;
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
use inventory::{Inventory, TrackedOverlay};
use recent::RecentProcesses;
pub(super) use view::Entry;

/// An overlay that is being served to the kernel.
pub(super) struct Mount {
    pub(super) overlay: Arc<Overlay>,
    pub(super) gate: Gate,
    rules: &'static dyn MountRules,
    inventory: Arc<Inventory>,
    prefetcher: Arc<Prefetcher>,
    callers: CallerCache,
    /// The processes that have lately listed the root. They are a hint for prefetching, on which no answer depends.
    root_listers: RecentProcesses,
    /// Set once the mount exists.
    pub(super) kernel: OnceLock<KernelLink>,
    /// Set when the kernel's INIT request is handled.
    pub(super) kernel_offer: OnceLock<KernelOffer>,
    /// The folders in which lookups are waiting for a fetch, each with the number of those lookups.
    waiting_lookups: Mutex<HashMap<Ino, usize>>,
    /// Locked while the mount is giving way, so that it does so only once.
    has_given_way: Mutex<bool>,
    /// The packages, by their tops, that have been looked at for skipped scripts.
    checked_for_scripts: Mutex<HashSet<Ino>>,
    /// The partial folders of commands that have been made, by their package's key.
    partial_bins: Mutex<HashMap<Key, Ino>>,
    /// The folders of commands whose names have been learnt from the archives.
    learnt_bins: Mutex<HashSet<Ino>>,
    /// The threads that have been sent back from a served folder of commands, each with that folder.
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

/// Counts a lookup as waiting in its folder, until this is dropped.
pub(super) struct WaitingLookup {
    mount: Arc<Mount>,
    folder: Ino,
}

impl Drop for WaitingLookup {
    fn drop(&mut self) {
        let mut counts = self.mount.waiting_lookups.lock();
        if let Some(count) = counts.get_mut(&self.folder) {
            *count -= 1;
        }
        counts.retain(|_, count| *count > 0);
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
        overlays.retain(|tracked| tracked.overlay.strong_count() > 0);
        overlays.push(TrackedOverlay { overlay: Arc::downgrade(&overlay), made_by_manager: HashSet::new() });
        Self {
            overlay,
            gate: Gate::default(),
            rules,
            inventory: inventory.clone(),
            prefetcher: prefetcher.clone(),
            callers: CallerCache::default(),
            root_listers: RecentProcesses::default(),
            kernel: OnceLock::new(),
            kernel_offer: OnceLock::new(),
            waiting_lookups: Mutex::default(),
            has_given_way: Mutex::new(false),
            checked_for_scripts: Mutex::default(),
            partial_bins: Mutex::default(),
            learnt_bins: Mutex::default(),
            diverted: Mutex::default(),
        }
    }

    /// How many threads take the mount's requests. A workspace member's mount gets only one, since a project may have
    /// hundreds of members, each with a few packages.
    pub(super) fn thread_count(&self) -> usize {
        let is_a_members = self.overlay.is_writable() && self.overlay.point.contains('/');
        if is_a_members { 1 } else { crate::basics::parallel::cores().clamp(2, 4) }
    }

    /// Finds this mount in the mount table, wherever the project has moved. `None` once it is detached.
    pub(super) fn table_entry(&self, table: &[MountEntry]) -> Option<MountEntry> {
        let at_first = &self.kernel.get()?.table_entry;
        table.iter().find(|line| line.is_same_filesystem(at_first)).cloned()
    }

    /// Takes the mount out of the project, if it is still there.
    pub(super) fn detach(&self) -> Result<()> {
        match self.table_entry(&mount_table::all()) {
            Some(table_entry) => table_entry.detach(),
            None => Ok(()),
        }
    }

    /// Has the kernel ask again for a folder's attributes and listing.
    fn invalidate_folder(&self, folder: Ino) {
        if let Some(kernel) = self.kernel.get() {
            // This fails for an inode that the kernel does not have, which is just as good.
            let _ = kernel.notifier.inval_inode(INodeNo(folder.0), 0, 0);
        }
    }

    /// Has the kernel forget these names, each in its folder. It waits for those folders' requests to be answered, so
    /// no handler may call it.
    pub(super) fn invalidate_names(&self, names: &[(Ino, Name)]) {
        let Some(kernel) = self.kernel.get() else { return };
        let notify = || {
            for (folder, name) in names {
                let _ = kernel.notifier.inval_entry(INodeNo(folder.0), OsStr::from_bytes(&name.0));
            }
        };
        // The wait is on a thread with the name by which a successor knows it to be harmless.
        std::thread::scope(|scope| {
            if std::thread::Builder::new().name(NOTIFIER.into()).spawn_scoped(scope, notify).is_err() {
                notify();
            }
        });
        for folder in HashSet::<Ino>::from_iter(names.iter().map(|(folder, _)| *folder)) {
            self.invalidate_folder(folder);
        }
    }

    /// Notes that a lookup in this folder has to wait for a fetch, and has the kernel drop the folder's attributes.
    ///
    /// Another process that wants the same name would wait behind that lookup in the kernel, where the daemon cannot
    /// see it and no signal ends its wait. With the attributes gone it asks for those first, and waits in the daemon.
    pub(super) fn note_waiting_lookup(self: &Arc<Self>, folder: Ino) -> WaitingLookup {
        *self.waiting_lookups.lock().entry(folder).or_default() += 1;
        if let Some(kernel) = self.kernel.get() {
            // A negative offset leaves the cached listing alone.
            let _ = kernel.notifier.inval_inode(INodeNo(folder.0), -1, 0);
        }
        WaitingLookup { mount: self.clone(), folder }
    }

    fn has_waiting_lookup(&self, folder: Ino) -> bool {
        self.waiting_lookups.lock().contains_key(&folder)
    }
}
