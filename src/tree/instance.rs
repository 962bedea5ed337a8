//! A package as one place shows it: its listing and its files, with its bins made runnable.
//!
//! An instance is made from the plan alone. It is *opened* when something first looks inside, which needs the package's
//! listing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::error::{FetchRequest, TreeError};
use super::ino::Ino;
use super::node::{Kind, Node, Source};
use crate::fetch::{Fetcher, Level, Need, Slot};
use crate::plan::outline::Outline;
use crate::plan::path::below;
use crate::store::Contents;
use crate::store::listing::{EntryId, FileInfo, Listing};

/// One appearance of a package in the tree. Instances of the same package share its slot in the fetcher.
pub(crate) struct PackageInstance {
    pub(crate) source: Source,
    pub(crate) slot: Arc<Slot>,
    pub(super) opened: OnceLock<Opened>,
    /// Whether the instance's top has been listed.
    pub(super) is_listed: AtomicBool,
    /// Whether the fetcher has been told that a reader looked inside.
    is_used: AtomicBool,
    /// Whether the companions have been found to be here, so that they need not be checked again.
    has_companions: AtomicBool,
    /// How far readers have got with the package's code. Each step is told to the prefetcher once.
    pub(crate) code_use: Level,
    /// How far readers have got with the package's type declarations. Each step is told to the prefetcher once.
    pub(crate) types_use: Level,
}

/// What is known of an instance once its listing is here.
pub(super) struct Opened {
    pub(super) listing: Arc<Listing>,
    /// The entry that the place shows: the listing's root, or the place's part.
    pub(super) top: EntryId,
    /// The entry of the place's hidden folder, if the archive has that folder.
    pub(super) hidden: Option<EntryId>,
    pub(super) bins: Vec<EntryId>,
    /// The package's own slot, and then those of the packages that are nested in it.
    slots: Vec<Arc<Slot>>,
}

/// Whether a file shows exactly the bytes that the store has. A bin does not if its `#!` line ends in a CR.
pub(super) fn is_verbatim(info: FileInfo, is_bin: bool) -> bool {
    !(is_bin && info.crlf_shebang)
}

impl Opened {
    /// The entry that one of the instance's inodes stands for.
    pub(super) fn entry_of(&self, ino: Ino) -> EntryId {
        if ino == ino.top() { self.top } else { ino.entry() }
    }

    /// Finds the entry at a path below the place.
    pub(super) fn find(&self, path: &str) -> Option<EntryId> {
        path.split('/').try_fold(self.top, |folder, name| self.listing.child(folder, name))
    }

    /// An entry's path below the place.
    pub(super) fn path(&self, entry: EntryId) -> String {
        below(&self.listing.path(entry), &self.listing.path(self.top)).unwrap_or_default().into()
    }

    /// Whether an entry is a file that a checkout may have in common with the store, which takes the same bytes and the
    /// same mode. Empty files are never shared, since they are the ones that tools fill in.
    pub(super) fn is_shareable(&self, entry: EntryId) -> bool {
        let is_bin = self.bins.contains(&entry);
        let is_as_stored = |info: FileInfo| is_verbatim(info, is_bin) && (info.executable || !is_bin);
        self.listing.file(entry).is_some_and(|info| info.size > 0 && is_as_stored(info))
    }
}

impl PackageInstance {
    pub(super) fn new(source: Source, fetcher: &Fetcher) -> Self {
        let slot = fetcher.slot(&source.package);
        Self {
            source,
            slot,
            opened: OnceLock::new(),
            is_listed: false.into(),
            is_used: false.into(),
            has_companions: false.into(),
            code_use: Level::default(),
            types_use: Level::default(),
        }
    }

    /// Opens the instance if it is not open yet. `nested` gives the slots of the packages that are nested in it, whose
    /// listings have to be here too. Otherwise a module loader would take a nested package's failure for its absence,
    /// and load another version from further up.
    pub(super) fn open(
        &self,
        fetcher: &Fetcher,
        nested: impl FnOnce() -> Vec<Arc<Slot>>,
    ) -> Result<&Opened, TreeError> {
        if let Some(opened) = self.opened.get() {
            return Ok(opened);
        }
        let slots = [vec![self.slot.clone()], nested()].concat();
        let listings: Option<Vec<_>> = slots.iter().map(|slot| fetcher.listing(slot)).collect();
        let Some(listing) = listings.and_then(|listings| listings.into_iter().next()) else {
            return Err(self.needs_fetch(&slots, Need::Listing));
        };
        let manifest_commands = if self.source.has_unnamed_bins {
            fetcher.commands(&self.slot).ok_or_else(|| self.needs_fetch(&slots, Need::Contents))?
        } else {
            Vec::new()
        };
        let planned_bins = self.source.bins.iter().map(|bin| bin.as_str());
        let manifest_bins = manifest_commands.iter().map(|(_, file)| file.as_str());
        let bins = planned_bins.chain(manifest_bins).filter_map(|bin| listing.find(bin)).collect();
        let top = self.top_in(&listing)?;
        let hidden = self.source.hidden_folder.as_ref().and_then(|name| listing.child(top, name));
        Ok(self.opened.get_or_init(|| Opened { listing, top, hidden, bins, slots }))
    }

    /// Finds the entry that the place shows. Fails if the plan has promised a part that the archive does not have.
    fn top_in(&self, listing: &Listing) -> std::io::Result<EntryId> {
        let Some(part) = &self.source.part else { return Ok(EntryId::ROOT) };
        let is_as_promised = |&entry: &EntryId| match listing.file(entry) {
            Some(info) => part.is_file && part.size.is_none_or(|size| size == info.size),
            None => !part.is_file,
        };
        let found = listing.find(part.path.as_str()).filter(is_as_promised);
        let kind = if part.is_file { "file" } else { "folder" };
        found.ok_or_else(|| std::io::Error::other(format!("{} has no {kind} `{}`", self.source.package, part.path)))
    }

    /// Asks for a fetch unless the listings of the package's companions are here. Its code must not be found before
    /// that: were a companion to fail later, a module loader would take another version from further up.
    pub(crate) fn require_companions(&self, fetcher: &Fetcher) -> Result<(), TreeError> {
        if self.source.companions.is_empty() || self.has_companions.load(Relaxed) {
            return Ok(());
        }
        let companions = self.source.companions.iter().map(|package| fetcher.slot(package));
        let slots = Vec::from_iter([self.slot.clone()].into_iter().chain(companions));
        if slots.iter().any(|slot| fetcher.listing(slot).is_none()) {
            return Err(self.needs_fetch(&slots, Need::Listing));
        }
        self.has_companions.store(true, Relaxed);
        Ok(())
    }

    /// Whether the instance shows what the outline asks for. Where its archive comes from does not matter.
    pub(crate) fn is_as_planned(&self, outline: &Outline<'_>, fetcher: &Fetcher) -> bool {
        let Some(wanted) = Source::of(outline) else { return false };
        // A corrected hash in the lock gives the same key a new slot.
        if !Arc::ptr_eq(&self.slot, &fetcher.slot(&wanted.package)) {
            return false;
        }
        // The slot has settled the package, and companions do not change what is shown. All the rest must be equal.
        let package = self.source.package.clone();
        let companions = self.source.companions.clone();
        self.source == Source { package, companions, ..wanted }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.opened.get().is_some()
    }

    /// Whether a reader has looked inside the instance.
    pub(crate) fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// Whether a reader has looked inside the instance, and the package's archive has been needed.
    pub(crate) fn is_read(&self) -> bool {
        self.is_used() && self.slot.is_read()
    }

    /// Tells the fetcher that a reader has looked inside, unless it has been told or the instance is not open. Returns
    /// whether this call told it.
    pub(crate) fn note_use(&self, fetcher: &Fetcher) -> bool {
        let Some(opened) = self.opened.get() else { return false };
        let is_first = !self.is_used() && !self.is_used.swap(true, Relaxed);
        if is_first {
            for slot in &opened.slots {
                fetcher.touched(slot, Need::Listing);
            }
        }
        is_first
    }

    /// The name that the archive has for one of the instance's files. Returns `None` for a folder, and while the
    /// instance is not open.
    pub(crate) fn name_of(&self, file: Ino) -> Option<&str> {
        let opened = self.opened.get()?;
        let entry = opened.entry_of(file);
        (opened.listing.contains(entry) && opened.listing.file(entry).is_some()).then(|| opened.listing.name(entry))
    }

    pub(super) fn contents(&self, fetcher: &Fetcher) -> Result<Arc<Contents>, TreeError> {
        fetcher.contents(&self.slot).ok_or_else(|| TreeError::NeedsFetch(self.contents_request()))
    }

    pub(super) fn contents_request(&self) -> FetchRequest {
        self.request(std::slice::from_ref(&self.slot), Need::Contents)
    }

    fn needs_fetch(&self, slots: &[Arc<Slot>], need: Need) -> TreeError {
        TreeError::NeedsFetch(self.request(slots, need))
    }

    fn request(&self, slots: &[Arc<Slot>], need: Need) -> FetchRequest {
        let is_listed = self.is_listed.load(Relaxed);
        FetchRequest { slots: slots.to_vec(), need, part: None, is_listed, is_incidental: false, folder: None }
    }

    /// Makes the node of an entry as the archive has it, with a bin made runnable. Also returns the entry's size.
    pub(super) fn node(&self, opened: &Opened, entry: EntryId) -> (Node, u64) {
        let (kind, executable, size) = match opened.listing.file(entry) {
            Some(info) if opened.bins.contains(&entry) => {
                (Kind::Packed, true, info.size.saturating_sub(info.crlf_shebang.into()))
            }
            Some(info) => (Kind::Packed, info.executable, info.size),
            None => (Kind::Folder, true, 0),
        };
        (Node::new(kind, crate::platform::mode(executable) as u16, self.slot.key.mtime().into()), size)
    }
}
