//! Answers questions about a tree: lookups, attributes, listings and links.
//!
//! A folder has up to two sources of names: the entries of its node, and a folder in a package's listing. Where both
//! have a name, the node wins.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::instance::Opened;
use super::{Entries, File, Ino, Kind, Name, Node, Owner, PackageInstance, Tree, TreeError};
use crate::fetch::Slot;
use crate::store::Contents;
use crate::store::listing::EntryId;

/// The type of a file, as `stat` tells it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Type {
    Folder,
    File,
    Link,
    Fifo,
    Socket,
}

/// What `stat` says of an inode.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attr {
    pub(crate) ino: Ino,
    pub(crate) kind: Type,
    pub(crate) size: u64,
    pub(crate) mode: u16,
    pub(crate) links: u32,
    pub(crate) owner: Option<Owner>,
    pub(crate) atime: SystemTime,
    pub(crate) mtime: SystemTime,
    pub(crate) ctime: SystemTime,
}

impl Attr {
    /// Makes the attributes of a node. `size` is used only for a regular file.
    pub(crate) fn new(ino: Ino, node: &Node, size: u64, links: u32) -> Self {
        let (kind, size) = match &node.kind {
            Kind::Folder | Kind::MergedDir { .. } => (Type::Folder, 0),
            Kind::Packed | Kind::File => (Type::File, size),
            Kind::Link(text) => (Type::Link, text.0.len() as u64),
            Kind::Fifo => (Type::Fifo, 0),
            Kind::Socket => (Type::Socket, 0),
        };
        let [atime, mtime, ctime] = [node.atime, node.mtime, node.ctime].map(SystemTime::from);
        Self { ino, kind, size, mode: node.mode, links, owner: node.owner, atime, mtime, ctime }
    }

    pub(crate) fn is_executable(&self) -> bool {
        self.mode & 0o100 != 0
    }
}

type Children = Vec<(Name, Attr)>;

/// The files of one folder that are just as the store has them, so that a checkout can link them.
pub(crate) struct Shareable {
    /// The top of the package's place.
    pub(crate) top: Ino,
    pub(crate) contents: Arc<Contents>,
    pub(crate) entries: Vec<EntryId>,
}

/// An inode that is an entry of a package's listing, with the open instance that it belongs to.
pub(super) struct PackedEntry<'a> {
    pub(super) ino: Ino,
    pub(super) instance: &'a Arc<PackageInstance>,
    pub(super) opened: &'a Opened,
}

impl PackedEntry<'_> {
    fn entry(&self) -> EntryId {
        self.opened.entry_of(self.ino)
    }

    /// Finds a name in this folder of the package. The place's hidden folder is not found.
    fn child(&self, name: &[u8]) -> Option<Ino> {
        let child = self.opened.listing.child(self.entry(), std::str::from_utf8(name).ok()?)?;
        (Some(child) != self.opened.hidden).then(|| self.ino.at(child))
    }
}

impl Tree {
    /// The slots of the packages that are placed below a folder, apart from folders of commands.
    fn nested_slots(&self, folder: Ino) -> Vec<Arc<Slot>> {
        let mut slots = Vec::new();
        let mut stack = vec![folder];
        while let Some(folder) = stack.pop() {
            for (_, ino, _) in self.inode_children(folder).filter(|(.., inode)| inode.node.is_folder()) {
                if let Some(instance) = self.instance(ino)
                    && !instance.source.package.is_commands()
                {
                    slots.push(instance.slot.clone());
                }
                stack.push(ino);
            }
        }
        slots
    }

    /// Opens the package that `ino` came from. Fails if `ino` is no entry of a package.
    pub(super) fn packed_entry(&self, ino: Ino) -> Result<PackedEntry<'_>, TreeError> {
        let instance = self.instance(ino.top()).ok_or(TreeError::Invalid)?;
        let opened = instance.open(&self.fetcher, || self.nested_slots(ino.top()))?;
        if !opened.listing.contains(ino.entry()) {
            return Err(TreeError::Invalid);
        }
        Ok(PackedEntry { ino, instance, opened })
    }

    /// A folder's two sources of names: the entries of its node, which take precedence, and a folder of a package.
    fn name_sources(&self, ino: Ino) -> Result<(Option<&Entries>, Option<PackedEntry<'_>>), TreeError> {
        let Some(inode) = self.inode(ino) else { return Ok((None, Some(self.packed_entry(ino)?))) };
        let packed = match &inode.node.kind {
            Kind::MergedDir { top, path } => {
                let top = self.packed_entry(*top)?;
                match top.opened.find(path) {
                    Some(entry) if top.opened.hidden.is_none() => Some(PackedEntry { ino: top.ino.at(entry), ..top }),
                    _ => None,
                }
            }
            Kind::Folder if self.instance(ino.top()).is_some() => Some(self.packed_entry(ino)?),
            Kind::Folder => None,
            _ => return Err(TreeError::Invalid),
        };
        Ok((Some(&inode.entries), packed))
    }

    /// Whether the folder's package has an entry of that name, even if a whiteout hides it.
    pub(crate) fn is_packed(&self, folder: Ino, name: &[u8]) -> Result<bool, TreeError> {
        let (_, packed) = self.name_sources(folder)?;
        Ok(packed.is_some_and(|packed| packed.child(name).is_some()))
    }

    /// The attributes of an inode. A file with bytes of its own has size 0 here, since the tree does not keep those.
    pub(crate) fn attr(&self, ino: Ino) -> Result<Attr, TreeError> {
        let as_archived = || self.packed_entry(ino).map(|packed| packed.instance.node(packed.opened, packed.entry()));
        match self.inode(ino) {
            Some(inode) if inode.node.kind == Kind::Packed => {
                let planned_size = self.instance(ino).and_then(|instance| instance.source.part.as_ref()?.size);
                let size = match planned_size {
                    Some(size) => size,
                    None => as_archived()?.1,
                };
                Ok(Attr::new(ino, &inode.node, size, inode.links))
            }
            Some(inode) => Ok(Attr::new(ino, &inode.node, 0, inode.links)),
            None => {
                let (node, size) = as_archived()?;
                Ok(Attr::new(ino, &node, size, 1))
            }
        }
    }

    pub(crate) fn parent(&self, ino: Ino) -> Result<Ino, TreeError> {
        if let Some(inode) = self.inode(ino) {
            return Ok(inode.parent);
        }
        let opened = self.packed_entry(ino)?.opened;
        let entry = opened.listing.parent(ino.entry());
        let parent = if entry == opened.top { ino.top() } else { ino.at(entry) };
        // Where the plan has a folder at the same path, that merged folder shows the entry, and so is its parent.
        if self.inode(parent).is_none()
            && let Some(&merged) = self.merged_dirs.get(&(ino.top(), opened.path(entry)))
            && !self.is_orphan(merged)
        {
            return Ok(merged);
        }
        Ok(parent)
    }

    /// Finds the inode that has a name in a folder.
    pub(crate) fn child(&self, folder: Ino, name: &[u8]) -> Result<Option<Ino>, TreeError> {
        let (entries, packed) = self.name_sources(folder)?;
        match entries.and_then(|entries| entries.get(name)) {
            Some(child_or_whiteout) => Ok(child_or_whiteout),
            None => Ok(packed.and_then(|packed| packed.child(name))),
        }
    }

    /// Finds a name in a folder, and returns the attributes of what has it.
    pub(crate) fn lookup(&self, folder: Ino, name: &str) -> Result<Option<Attr>, TreeError> {
        self.child(folder, name.as_bytes())?.map(|ino| self.attr(ino)).transpose()
    }

    /// Calls `each` with the position, name and inode of the folder's entries after `position`, until it returns false.
    /// Positions stay valid through any change to the folder.
    pub(crate) fn list(
        &self,
        folder: Ino,
        position: u64,
        mut each: impl FnMut(u64, &[u8], Ino) -> bool,
    ) -> Result<(), TreeError> {
        if let Some(instance) = self.instance(folder) {
            instance.is_listed.store(true, Relaxed);
        }
        let (entries, packed) = self.name_sources(folder)?;
        // The package's names come first. Their positions count from 1, in the order of its listing.
        if let Some(PackedEntry { ino, opened, .. }) = &packed {
            let children = opened.listing.children(opened.entry_of(*ino));
            let start = u64::from(children.start).saturating_add(position).min(children.end.into()) as u32;
            for child in (start..children.end).map(EntryId).filter(|&child| Some(child) != opened.hidden) {
                let name = opened.listing.name(child).as_bytes();
                // The folder's node may have replaced the entry, or hidden it with a whiteout.
                let shown = entries.and_then(|entries| entries.get(name)).unwrap_or(Some(ino.at(child)));
                if let Some(shown) = shown
                    && !each(u64::from(child.0 - children.start) + 1, name, shown)
                {
                    return Ok(());
                }
            }
        }
        // The names that only the node has follow, at far higher positions.
        let is_in_package = |name: &[u8]| packed.as_ref().is_some_and(|packed| packed.child(name).is_some());
        self.list_inodes(folder, position, |position, name, ino| is_in_package(name) || each(position, name, ino));
        Ok(())
    }

    /// Lists a folder as [`Self::list`] does, but only the entries that have nodes. No package has to be fetched for
    /// that.
    pub(crate) fn list_inodes(&self, folder: Ino, position: u64, mut each: impl FnMut(u64, &[u8], Ino) -> bool) {
        let Some(inode) = self.inode(folder) else { return };
        for (position, name, ino) in inode.entries.after(position) {
            if let Some(ino) = ino
                && !each(position, &name.0, ino)
            {
                return;
            }
        }
    }

    pub(crate) fn children(&self, folder: Ino) -> Result<Children, TreeError> {
        self.children_except(folder, |_| false)
    }

    fn children_except(&self, folder: Ino, mut skips: impl FnMut(Ino) -> bool) -> Result<Children, TreeError> {
        let mut children = Vec::new();
        self.list(folder, 0, |_, name, ino| {
            if !skips(ino) {
                children.push((Name::new(name), ino));
            }
            true
        })?;
        children.into_iter().map(|(name, ino)| Ok((name, self.attr(ino)?))).collect()
    }

    /// Splits a folder's children into the files that a checkout may link from the store, which are nearly all, and the
    /// others.
    pub(crate) fn split_shareable(&self, folder: Ino) -> Result<(Option<Shareable>, Children), TreeError> {
        let (_, Some(PackedEntry { ino, instance, opened })) = self.name_sources(folder)? else {
            return Ok((None, self.children(folder)?));
        };
        let top = ino.top();
        let mut entries = Vec::new();
        let others = self.children_except(folder, |child| {
            let is_shareable = child.top() == top && self.inode(child).is_none() && opened.is_shareable(child.entry());
            if is_shareable {
                entries.push(child.entry());
            }
            is_shareable
        })?;
        if entries.is_empty() {
            return Ok((None, others));
        }
        let contents = instance.contents(&self.fetcher)?;
        Ok((Some(Shareable { top, contents, entries }), others))
    }

    /// Every file and folder that shows something of the package at `top`, wherever it has been moved.
    pub(crate) fn dependents(&self, top: Ino) -> Result<Vec<Attr>, TreeError> {
        let mut all = Vec::new();
        let Some(package) = self.instance(top) else { return Ok(all) };
        for &ino in self.nodes.keys() {
            if self.instance_in(ino).is_some_and(|instance| Arc::ptr_eq(instance, package)) {
                all.push(self.attr(ino)?);
            }
        }
        // What has no node is found by walking down from the folders that have one.
        let mut next = 0;
        while let Some(&attr) = all.get(next) {
            if attr.kind == Type::Folder {
                let children = self.children(attr.ino)?.into_iter().map(|(_, child)| child);
                all.extend(children.filter(|child| self.inode(child.ino).is_none()));
            }
            next += 1;
        }
        Ok(all)
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<&Name, TreeError> {
        match self.inode(ino).map(|inode| &inode.node.kind) {
            Some(Kind::Link(text)) => Ok(text),
            _ => Err(TreeError::Invalid),
        }
    }

    /// Opens the bytes that a file has in its package.
    pub(crate) fn file(&self, ino: Ino) -> Result<File, TreeError> {
        let packed = self.packed_entry(ino)?;
        File::new(&self.fetcher, packed.instance, packed.opened, packed.entry()).ok_or(TreeError::Invalid)
    }
}
