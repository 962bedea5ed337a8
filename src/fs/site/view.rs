//! A layer as one process sees it: the truth, but for a package manager's glance and for a delete
//! of everything.

use std::time::Duration;

use rustix::io::Errno;

use super::Site;
use super::inventory::{Glance, Inventory};
use super::sweep::{BINS, MARKER, PROBE};
use crate::fs::layer::{Creation, refuse};
use crate::plan::tree::{Attr, Ino, Kind, Name, Node, Refusal, Time, Tree, Type, Wait};

/// The positions of `.`, `..`, the marker and `.bin`, which come before the tree's.
const FIXED: u64 = 4;

pub(in crate::fs) struct Entry {
    pub(in crate::fs) attr: Option<Attr>,
    /// The kernel may keep it until it is told otherwise.
    pub(in crate::fs) is_lasting: bool,
}

/// The marker and the probe are no part of the layer. The probe has a byte, so that reading it
/// comes to us.
fn phantom(ino: Ino) -> Option<Attr> {
    let (size, time) =
        if ino == PROBE.1 { (1, Time::now()) } else { (0, crate::basics::digest::Key::latest_mtime().into()) };
    [MARKER.1, PROBE.1].contains(&ino).then(|| Attr::new(ino, &Node::new(Kind::File, 0o644, time), size, 1))
}

fn passing(ino: Option<Ino>) -> Entry {
    Entry { attr: ino.and_then(phantom), is_lasting: false }
}

impl Site {
    fn marker(&self, tree: &Tree) -> Option<(String, Ino)> {
        let own = || (MARKER.0.into(), tree.held_child(Ino::ROOT, MARKER.0).map_or(MARKER.1, |(ino, _)| ino));
        self.layer.is_writable().then(|| Inventory::find(&self.layer, tree).unwrap_or_else(own))
    }

    fn is_inventory(&self, tree: &Tree, ino: Ino) -> bool {
        tree.held(ino).is_some_and(|held| held.parent == Ino::ROOT && held.node.kind == Kind::File)
            && Inventory::find(&self.layer, tree).is_some_and(|(_, found)| found == ino)
    }

    /// Whether a deleter is kept from seeing what is in it.
    fn is_swept(tree: &Tree, folder: Ino) -> bool {
        let is_top_level = folder != Ino::ROOT && tree.held(folder).is_some_and(|held| held.parent == Ino::ROOT);
        tree.shown(folder).is_some()
            || (is_top_level && tree.held_child(Ino::ROOT, BINS).is_none_or(|(bins, _)| bins != folder))
    }

    /// To `git clean`, a package that holds no work of anyone's is empty.
    fn is_scouted(&self, tree: &Tree, folder: Ino, thread: u32) -> bool {
        tree.shown(folder).is_some() && self.sweep.is_scout(thread) && tree.is_untouched(folder)
    }

    /// For a folder that the thread is not to see into: whether it holds the probe.
    fn veil(&self, tree: &Tree, folder: Ino, offset: u64, thread: u32) -> Option<bool> {
        let is_bins = || tree.held_child(Ino::ROOT, BINS).is_some_and(|(bins, _)| bins == folder);
        let veil = match offset {
            0 if Self::is_swept(tree, folder) || is_bins() => self.sweep.listing(folder, thread),
            _ => self.sweep.with(thread, |it| it.shown.contains(&folder).then_some(!it.has_taken_probe)),
        };
        veil.filter(|_| !is_bins()).or_else(|| self.is_scouted(tree, folder, thread).then_some(false))
    }

    pub(in crate::fs) fn has_listed_root(&self, thread: u32) -> bool {
        self.sweep.listers.has(thread)
    }

    pub(in crate::fs) fn should_hesitate(&self, thread: u32) -> bool {
        self.sweep.may_begin_soon(thread)
    }

    /// In a listing, which does not count as a look at the file.
    fn entry(&self, tree: &Tree, ino: Ino) -> Result<Entry, Refusal> {
        match phantom(ino) {
            Some(attr) => Ok(Entry { attr: Some(attr), is_lasting: false }),
            None => Ok(Entry {
                attr: Some(self.layer.attr(tree, ino)?),
                is_lasting: !self.is_inventory(tree, ino) && !self.is_awaited(ino),
            }),
        }
    }

    pub(in crate::fs) fn stat(&self, ino: Ino, thread: u32) -> Result<Entry, Refusal> {
        let mut entry = self.entry(&self.layer.tree.read(), ino)?;
        if let Some(attr) =
            entry.attr.as_mut().filter(|attr| !entry.is_lasting && attr.kind == Type::File && phantom(ino).is_none())
        {
            attr.mtime = self.inventory.mtime(&self.layer.fetcher.job().plan, attr.mtime, thread);
        }
        Ok(entry)
    }

    /// Refuses for as long as a lookup in the folder has to wait.
    pub(in crate::fs) fn follow_lookups(&self, folder: Ino) -> Result<(), Refusal> {
        match self.is_awaited(folder) {
            true => self.layer.tree.read().is_packed(folder, b"").map(drop).map_err(Refusal::incidental),
            false => Ok(()),
        }
    }

    /// Runs `ask` on a folder, and notes the use of its package unless this is only a glance.
    fn look<T>(
        &self,
        tree: &Tree,
        (folder, name): (Ino, Option<&[u8]>),
        thread: u32,
        ask: impl FnOnce(bool) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let Some(shown) = tree.shown_in(folder).filter(|shown| !shown.is_used()) else { return ask(false) };
        let glance =
            self.layer.is_writable().then(|| self.inventory.glance(tree, folder, shown, name, thread)).flatten();
        match (ask(glance == Some(Glance::ByTheLock)), glance) {
            (Err(refusal), Some(_)) => Err(refusal.incidental()),
            (answer, Some(_)) => answer,
            (Err(refusal), None) if self.sweep.has_tried(thread, Duration::from_secs(1)) => Err(refusal.incidental()),
            (answer, None) => {
                self.layer.fetcher.note_reader(&shown.slot, thread);
                answer.inspect(|_| shown.note_use(&self.layer.fetcher))
            }
        }
    }

    pub(in crate::fs) fn lookup(&self, folder: Ino, name: &[u8], thread: u32) -> Result<Entry, Refusal> {
        if name.len() > crate::plan::path::MAX_COMPONENT {
            return refuse(Errno::NAMETOOLONG);
        }
        let tree = self.layer.tree.read();
        let is_git = name == b".git" && tree.shown(folder).is_some() && self.layer.is_writable();
        if is_git {
            self.sweep.asks_for_repository(thread);
        }
        let veil = self.sweep.with(thread, |deleter| {
            let is_shown = deleter.shown.contains(&folder) && Self::is_swept(&tree, folder);
            is_shown.then_some(name == PROBE.0.as_bytes() && !deleter.has_taken_probe)
        });
        if let Some(is_probe) = veil.or_else(|| self.is_scouted(&tree, folder, thread).then_some(false)) {
            return Ok(passing(is_probe.then_some(PROBE.1)));
        }
        if folder == Ino::ROOT && name == MARKER.0.as_bytes() && tree.held_child(folder, name).is_none() {
            return Ok(passing(self.marker(&tree).map(|(_, ino)| ino)));
        }
        let in_folder = |refusal| match refusal {
            Refusal::Cold(wait) => Refusal::Cold(Wait { folder: Some(folder), ..wait }),
            other => other,
        };
        let (found, is_lasting) = self.look(&tree, (folder, Some(name)), thread, |by_the_lock| match by_the_lock {
            true => Ok((tree.held_child(folder, name).map(|(ino, _)| ino), false)),
            false => Ok((tree.child(folder, name).map_err(in_folder)?, !is_git)),
        })?;
        drop(tree);
        found.map_or(Ok(Entry { attr: None, is_lasting }), |ino| self.stat(ino, thread))
    }

    /// Calls `add` with what follows `offset`, until it returns false. It refuses before the first
    /// call or not at all.
    pub(in crate::fs) fn list(
        &self,
        folder: Ino,
        offset: u64,
        thread: u32,
        mut add: impl FnMut(u64, &[u8], &Entry) -> bool,
    ) -> Result<(), Refusal> {
        let tree = self.layer.tree.read();
        let marker = (folder == Ino::ROOT).then(|| self.marker(&tree)).flatten();
        let bins = marker.as_ref().and_then(|_| tree.held_child(folder, BINS)).map(|(ino, _)| (BINS, ino));
        let has_probe = self.veil(&tree, folder, offset, thread);
        if marker.is_some() && offset == 0 {
            self.sweep.root_is_listed(thread);
        }
        let first =
            marker.as_ref().map(|(name, ino)| (name.as_str(), *ino)).or(has_probe.filter(|&it| it).map(|_| PROBE));
        let (mut count, mut refusal) = (0, None);
        let mut fill = |by_the_lock: bool| {
            if has_probe.is_none() && !by_the_lock {
                tree.list(folder, u64::MAX, |_, _, _| false)?;
            }
            let fixed = [Some((".", folder)), Some(("..", tree.parent(folder)?)), first, bins];
            let mut each = |position, name: &[u8], ino| match self.entry(&tree, ino) {
                Ok(entry) => add(position, name, &entry).then(|| count += 1).is_some(),
                Err(error) => refusal.replace(error).is_some(),
            };
            let mut rest = (1..).zip(fixed).filter(|(position, _)| *position > offset);
            if rest.all(|(position, entry)| entry.is_none_or(|(name, ino)| each(position, name.as_bytes(), ino))) {
                let is_fixed = |name: &[u8]| fixed[2..].iter().flatten().any(|(other, _)| other.as_bytes() == name);
                let each = |position, name: &[u8], ino| is_fixed(name) || each(position + FIXED, name, ino);
                match (has_probe, by_the_lock) {
                    (Some(_), _) => {}
                    (None, true) => tree.list_held(folder, offset.saturating_sub(FIXED), each),
                    (None, false) => tree.list(folder, offset.saturating_sub(FIXED), each)?,
                }
            }
            Ok(has_probe.is_none() && !by_the_lock)
        };
        let is_whole = if has_probe.is_some() { fill(false) } else { self.look(&tree, (folder, None), thread, fill) }?;
        drop(tree);
        // An entry that has to wait is the first of the next request.
        if let Some(refusal) = refusal.filter(|_| count == 0) {
            return Err(refusal);
        }
        // The kernel keeps a listing once it has seen its end, unless pages of it have gone by then.
        // The root's is never kept, since we must see who lists it.
        let is_tainted = match (is_whole, count) {
            (false, _) => self.tainted.lock().insert(folder) | true,
            (true, 0) => marker.is_some() || self.tainted.lock().remove(&folder),
            (true, _) => false,
        };
        if is_tainted && count == 0 {
            self.invalidate(folder);
        }
        Ok(())
    }

    pub(in crate::fs) fn read(&self, ino: Ino, offset: u64, length: u64) -> Result<Vec<u8>, Refusal> {
        if ino == PROBE.1 {
            // It keeps what it deletes, as `tar --remove-files` does.
            self.sweep.end();
            return refuse(Errno::IO);
        }
        if ino == MARKER.1 { Ok(Vec::new()) } else { self.layer.read(ino, offset, length) }
    }

    pub(in crate::fs) fn create(
        &self,
        folder: Ino,
        name: Option<&Name>,
        creation: &Creation,
        thread: u32,
    ) -> Result<Ino, Refusal> {
        let ino = self.layer.create(folder, name, creation.clone())?;
        if creation.kind == Kind::Folder {
            self.inventory.folder_is_made(&self.layer, ino, thread);
        }
        Ok(ino)
    }

    /// A file's bytes are about to change.
    pub(in crate::fs) fn will_write(&self, ino: Ino) -> Result<(), Refusal> {
        if phantom(ino).is_some() {
            return refuse(Errno::PERM);
        }
        if self.is_inventory(&self.layer.tree.read(), ino) {
            self.layer.disown(ino)?;
            self.inventory.is_being_written();
        }
        Ok(())
    }

    /// Returns whether that has left the mount empty.
    pub(in crate::fs) fn remove(&self, folder: Ino, name: &Name, thread: u32) -> Result<bool, Refusal> {
        let tree = self.layer.tree.read();
        let ino = tree.held_child(folder, &name.0).map(|(ino, _)| ino);
        let (is_swept, is_in_swept) =
            (ino.is_some_and(|ino| Self::is_swept(&tree, ino)), Self::is_swept(&tree, folder));
        let marker =
            (folder == Ino::ROOT).then(|| self.marker(&tree)).flatten().filter(|(it, _)| *it.as_bytes() == *name.0);
        if marker.is_some() && self.sweep.with(thread, |_| Some(())).is_none() && self.sweep.listers.has(thread) {
            // What the kernel has cached would show it the truth.
            let folders = tree.held_children(folder).filter(|(.., held)| held.node.is_folder());
            folders.for_each(|(_, ino, _)| self.invalidate(ino));
            self.sweep.begin(thread);
        }
        drop(tree);
        let (is_probe, is_whole) = self
            .sweep
            .with(thread, |deleter| {
                let is_probe = is_in_swept && *name.0 == *PROBE.0.as_bytes() && deleter.shown.contains(&folder);
                deleter.has_taken_probe |= is_probe;
                Some((
                    is_probe,
                    is_swept && deleter.has_taken_probe && ino.is_some_and(|it| deleter.shown.contains(&it)),
                ))
            })
            .unwrap_or_default();
        if is_probe || marker.is_some_and(|(_, ino)| ino == MARKER.1) {
            return Ok(false);
        }
        let tried = |_: &_| ino.filter(|_| is_swept).into_iter().for_each(|ino| self.sweep.tried(ino, thread));
        self.layer.remove(folder, name, is_whole).inspect_err(tried)?;
        self.sweep.with(thread, |deleter| Some(deleter.shown.remove(&ino?)));
        Ok(folder == Ino::ROOT && self.layer.is_blank())
    }

    /// The files that follow `position` in a folder and still have their package's bytes.
    pub(super) fn packed_files(&self, folder: Ino, position: u64, mut each: impl FnMut(u64, Attr) -> bool) {
        let tree = self.layer.tree.read();
        let _ = tree.list(folder, position, |position, _, ino| {
            let attr = tree.held(ino).is_none().then(|| tree.attr(ino).ok()).flatten();
            attr.filter(|attr| attr.kind == Type::File).is_none_or(|attr| each(position, attr))
        });
    }
}
