//! Looking things up in a tree.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::instance::Opened;
use super::{Entries, File, Ino, Kind, Name, Node, Owner, PackageInstance, Tree, TreeError};
use crate::fetch::Slot;
use crate::store::Contents;
use crate::store::listing::EntryId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Type {
    Folder,
    File,
    Link,
    Fifo,
    Socket,
}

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

/// Files of one folder that are just as the store has them.
pub(crate) struct Shareable {
    /// The top of the package's place.
    pub(crate) top: Ino,
    pub(crate) contents: Arc<Contents>,
    pub(crate) entries: Vec<EntryId>,
}

/// An entry of a package's listing.
pub(super) struct Packed<'a> {
    pub(super) ino: Ino,
    pub(super) instance: &'a Arc<PackageInstance>,
    pub(super) opened: &'a Opened,
}

impl Packed<'_> {
    fn entry(&self) -> EntryId {
        self.opened.entry_of(self.ino)
    }

    fn child(&self, name: &[u8]) -> Option<Ino> {
        let child = self.opened.listing.child(self.entry(), std::str::from_utf8(name).ok()?)?;
        (Some(child) != self.opened.hidden).then(|| self.ino.at(child))
    }
}

impl Tree {
    fn nested(&self, folder: Ino) -> Vec<Arc<Slot>> {
        let (mut slots, mut stack) = (Vec::new(), vec![folder]);
        while let Some(folder) = stack.pop() {
            for (_, ino, _) in self.inode_children(folder).filter(|(.., inode)| inode.node.is_folder()) {
                slots.extend(
                    self.instance(ino)
                        .filter(|instance| !instance.source.package.is_commands())
                        .map(|instance| instance.slot.clone()),
                );
                stack.push(ino);
            }
        }
        slots
    }

    pub(super) fn packed(&self, ino: Ino) -> Result<Packed<'_>, TreeError> {
        let instance = self.instance(ino.top()).ok_or(TreeError::Invalid)?;
        let opened = instance.open(&self.fetcher, || self.nested(ino.top()))?;
        opened.listing.contains(ino.entry()).then_some(Packed { ino, instance, opened }).ok_or(TreeError::Invalid)
    }

    /// A folder's two sources of names: its node, which comes first, and a package.
    fn folder(&self, ino: Ino) -> Result<(Option<&Entries>, Option<Packed<'_>>), TreeError> {
        let Some(inode) = self.inode(ino) else { return Ok((None, Some(self.packed(ino)?))) };
        let packed = match &inode.node.kind {
            Kind::MergedDir { top, path } => {
                let top = self.packed(*top)?;
                let entry = top.opened.find(path).filter(|_| top.opened.hidden.is_none());
                entry.map(|entry| Packed { ino: top.ino.at(entry), ..top })
            }
            Kind::Folder => self.instance(ino.top()).map(|_| self.packed(ino)).transpose()?,
            _ => return Err(TreeError::Invalid),
        };
        Ok((Some(&inode.entries), packed))
    }

    /// Whether the folder's package has an entry of that name, hidden or not.
    pub(crate) fn is_packed(&self, folder: Ino, name: &[u8]) -> Result<bool, TreeError> {
        Ok(self.folder(folder)?.1.is_some_and(|packed| packed.child(name).is_some()))
    }

    /// A file with bytes of its own has size 0 here.
    pub(crate) fn attr(&self, ino: Ino) -> Result<Attr, TreeError> {
        let packed = || self.packed(ino).map(|packed| packed.instance.node(packed.opened, packed.entry()));
        match self.inode(ino) {
            Some(inode) if inode.node.kind == Kind::Packed => Ok(Attr::new(ino, &inode.node, packed()?.1, inode.links)),
            Some(inode) => Ok(Attr::new(ino, &inode.node, 0, inode.links)),
            None => packed().map(|(node, size)| Attr::new(ino, &node, size, 1)),
        }
    }

    pub(crate) fn parent(&self, ino: Ino) -> Result<Ino, TreeError> {
        if let Some(inode) = self.inode(ino) {
            return Ok(inode.parent);
        }
        let opened = self.packed(ino)?.opened;
        let entry = opened.listing.parent(ino.entry());
        let parent = if entry == opened.top { ino.top() } else { ino.at(entry) };
        // Where the plan has a folder at the same path, that shows the entries of both.
        if self.inode(parent).is_none()
            && let Some(&merged) = self.merged_dirs.get(&(ino.top(), opened.path(entry)))
            && !self.is_orphan(merged)
        {
            return Ok(merged);
        }
        Ok(parent)
    }

    pub(crate) fn child(&self, folder: Ino, name: &[u8]) -> Result<Option<Ino>, TreeError> {
        let (entries, packed) = self.folder(folder)?;
        Ok(entries.and_then(|entries| entries.get(name)).unwrap_or_else(|| packed?.child(name)))
    }

    pub(crate) fn lookup(&self, folder: Ino, name: &str) -> Result<Option<Attr>, TreeError> {
        self.child(folder, name.as_bytes())?.map(|ino| self.attr(ino)).transpose()
    }

    /// Calls `each` with the entries after `position`, and the position of each, until it returns
    /// false. Positions outlast any change to the folder.
    pub(crate) fn list(
        &self,
        folder: Ino,
        position: u64,
        mut each: impl FnMut(u64, &[u8], Ino) -> bool,
    ) -> Result<(), TreeError> {
        self.instance(folder).inspect(|instance| instance.is_listed.store(true, Relaxed));
        let (entries, packed) = self.folder(folder)?;
        if let Some(Packed { ino, opened, .. }) = &packed {
            let children = opened.listing.children(opened.entry_of(*ino));
            let start = u64::from(children.start).saturating_add(position).min(children.end.into()) as u32;
            for child in (start..children.end).map(EntryId).filter(|&child| Some(child) != opened.hidden) {
                let name = opened.listing.name(child).as_bytes();
                let found = entries.and_then(|entries| entries.get(name)).unwrap_or(Some(ino.at(child)));
                if found.is_some_and(|found| !each(u64::from(child.0 - children.start) + 1, name, found)) {
                    return Ok(());
                }
            }
        }
        let is_listed = |name: &[u8]| packed.as_ref().is_some_and(|packed| packed.child(name).is_some());
        self.list_inodes(folder, position, |position, name, ino| is_listed(name) || each(position, name, ino));
        Ok(())
    }

    /// As `list`, but only what has a node. It needs no package.
    pub(crate) fn list_inodes(&self, folder: Ino, position: u64, mut each: impl FnMut(u64, &[u8], Ino) -> bool) {
        let mut entries = self.inode(folder).into_iter().flat_map(|inode| inode.entries.after(position));
        entries.all(|(position, name, ino)| ino.is_none_or(|ino| each(position, &name.0, ino)));
    }

    pub(crate) fn children(&self, folder: Ino) -> Result<Children, TreeError> {
        self.children_but(folder, |_| false)
    }

    fn children_but(&self, folder: Ino, mut skips: impl FnMut(Ino) -> bool) -> Result<Children, TreeError> {
        let mut children = Vec::new();
        self.list(folder, 0, |_, name, ino| {
            children.extend((!skips(ino)).then(|| (Name::new(name), ino)));
            true
        })?;
        children.into_iter().map(|(name, ino)| Ok((name, self.attr(ino)?))).collect()
    }

    /// The files that a checkout may link from the store, which are nearly all, and the other children.
    pub(crate) fn split(&self, folder: Ino) -> Result<(Option<Shareable>, Children), TreeError> {
        let Some(Packed { ino, instance, opened }) = self.folder(folder)?.1 else {
            return Ok((None, self.children(folder)?));
        };
        let (top, mut entries) = (ino.top(), Vec::new());
        let others = self.children_but(folder, |child| {
            let is_shareable = child.top() == top && self.inode(child).is_none() && opened.is_shareable(child.entry());
            entries.extend(is_shareable.then(|| child.entry()));
            is_shareable
        })?;
        let contents = (!entries.is_empty()).then(|| instance.contents(&self.fetcher)).transpose()?;
        Ok((contents.map(|contents| Shareable { top, contents, entries }), others))
    }

    /// All that shows something of a package, wherever it has been moved.
    pub(crate) fn dependents(&self, top: Ino) -> Result<Vec<Attr>, TreeError> {
        let is_its = |ino: &Ino| self.instance_in(*ino).zip(self.instance(top)).is_some_and(|(a, b)| Arc::ptr_eq(a, b));
        let mut all =
            self.nodes.keys().copied().filter(is_its).map(|ino| self.attr(ino)).collect::<Result<Vec<_>, _>>()?;
        let mut next = 0;
        while let Some(&attr) = all.get(next) {
            let children = (attr.kind == Type::Folder).then(|| self.children(attr.ino)).transpose()?;
            all.extend(
                children.into_iter().flatten().map(|(_, child)| child).filter(|it| self.inode(it.ino).is_none()),
            );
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

    /// The bytes that its package gave a file.
    pub(crate) fn file(&self, ino: Ino) -> Result<File, TreeError> {
        let packed = self.packed(ino)?;
        File::new(&self.fetcher, packed.instance, packed.opened, packed.entry()).ok_or(TreeError::Invalid)
    }
}
