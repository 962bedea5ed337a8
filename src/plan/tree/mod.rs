//! What an install looks like: the plan's nodes, with each package's listing below its place. The
//! mount serves this tree and the eager install writes it, so the two cannot differ.
//!
//! Nothing here waits. Where a package is not at hand, the answer says what to fetch first.

mod nodes;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use parking_lot::RwLock;

use crate::basics::digest::Blake3;
use crate::error::Result;
use crate::fetch::{Fetcher, Job, Need, Slot};
use crate::plan::outline::Site;
use crate::store::Contents;
use crate::store::listing::{EntryId, FileInfo};
use crate::store::unpack::{SHEBANG_WINDOW, shebang_cr};
pub(crate) use nodes::Change;
use nodes::{Builder, Kind, Node, NodeId, Opened, Place};

/// With 32 bits of node above them, inode numbers stay below 2^53, which JavaScript can hold.
const ENTRY_BITS: u32 = 20;
const _: () = assert!(crate::store::listing::MAX_ENTRIES < (1 << ENTRY_BITS) - 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ino(pub(crate) u64);

impl Ino {
    /// The root comes out as 1, as FUSE requires.
    fn new(node: NodeId, entry: EntryId) -> Self {
        Self(((u64::from(node.0) << ENTRY_BITS) | u64::from(entry.0)) + 1)
    }

    fn split(self) -> (usize, EntryId) {
        let number = self.0.wrapping_sub(1);
        ((number >> ENTRY_BITS) as usize, EntryId((number & ((1 << ENTRY_BITS) - 1)) as u32))
    }
}

impl Change {
    pub(crate) fn folder(&self) -> Ino {
        Ino::new(self.folder, EntryId::ROOT)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Type {
    Folder,
    File { executable: bool },
    Link,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attr {
    pub(crate) ino: Ino,
    pub(crate) kind: Type,
    pub(crate) size: u64,
    pub(crate) mtime: SystemTime,
}

pub(crate) enum Refusal {
    /// Ask again once this has been fetched.
    Cold(Wait),
    /// There is no such inode, or it is of another type.
    Invalid,
}

pub(crate) struct Wait {
    pub(crate) slots: Vec<Arc<Slot>>,
    pub(crate) need: Need,
    /// The package's top was listed, as only a crawl does.
    pub(crate) is_listed: bool,
}

pub(crate) struct Tree {
    pub(crate) fetcher: Arc<Fetcher>,
    site: Site,
    /// Old nodes stay, so that what was open when the plan changed can still be read.
    nodes: RwLock<Vec<Arc<Node>>>,
}

/// A folder's two sources of names: the plan, and a package.
struct Folder<'a> {
    planned: Option<&'a Node>,
    packed: Option<(&'a Place, &'a Opened, EntryId)>,
}

impl Tree {
    pub(crate) fn new(fetcher: Arc<Fetcher>, site: Site) -> Self {
        Self { fetcher, site, nodes: RwLock::new(vec![Arc::new(Node::empty(NodeId::ROOT))]) }
    }

    /// Shows a new plan, and returns the names whose meaning that changed.
    pub(crate) fn show(&self, job: &Job) -> Result<Vec<Change>> {
        let plugged = (self.site == Site::Mount && !job.plan.unplugged.is_empty()).then(|| job.plan.plugged());
        let outline = plugged.as_ref().unwrap_or(&job.plan).outline()?;
        let mut nodes = self.nodes.write();
        let mut builder = Builder { nodes: &mut nodes, job, site: self.site, changes: Vec::new() };
        builder.update(NodeId::ROOT, &outline);
        Ok(builder.changes)
    }

    fn node(&self, ino: Ino) -> Result<(Arc<Node>, EntryId), Refusal> {
        let (node, entry) = ino.split();
        Ok((self.nodes.read().get(node).ok_or(Refusal::Invalid)?.clone(), entry))
    }

    /// A package opens only together with those nested in it. Otherwise Node would take a nested
    /// package's failure for its absence, and load another version from further up.
    fn open<'a>(&self, place: &'a Place) -> Result<&'a Opened, Refusal> {
        if let Some(opened) = place.opened.get() {
            return Ok(opened);
        }
        let listings: Option<Vec<_>> = place.slots.iter().map(|slot| self.fetcher.listing(slot)).collect();
        let listing = listings
            .and_then(|listings| listings.into_iter().next())
            .ok_or_else(|| cold(place, &place.slots, Need::Listing))?;
        let bins = place.bins.iter().filter_map(|bin| listing.find(bin.as_str())).collect();
        Ok(place.opened.get_or_init(|| Opened { listing, bins }))
    }

    /// The package's own entry behind an inode.
    fn entry<'a>(&self, node: &'a Node, entry: EntryId) -> Result<(&'a Place, &'a Opened), Refusal> {
        let Kind::Packed { place, .. } = &node.kind else { return Err(Refusal::Invalid) };
        Ok((place, Some(self.open(place)?).filter(|opened| opened.listing.contains(entry)).ok_or(Refusal::Invalid)?))
    }

    fn folder<'a>(&self, node: &'a Node, entry: EntryId) -> Result<Folder<'a>, Refusal> {
        match &node.kind {
            Kind::Folder if entry == EntryId::ROOT => Ok(Folder { planned: Some(node), packed: None }),
            Kind::Packed { place, path } if entry == EntryId::ROOT => {
                let opened = self.open(place)?;
                Ok(Folder {
                    planned: Some(node),
                    packed: opened.listing.find(path).map(|entry| (&**place, opened, entry)),
                })
            }
            _ => self
                .entry(node, entry)
                .map(|(place, opened)| Folder { planned: None, packed: Some((place, opened, entry)) }),
        }
    }

    fn node_attr(&self, id: NodeId) -> Attr {
        let node = &self.nodes.read()[id.0 as usize];
        let (kind, size) = match &node.kind {
            Kind::Link(text) => (Type::Link, text.len() as u64),
            Kind::Folder | Kind::Packed { .. } => (Type::Folder, 0),
        };
        Attr { ino: Ino::new(id, EntryId::ROOT), kind, size, mtime: node.mtime() }
    }

    pub(crate) fn attr(&self, ino: Ino) -> Result<Attr, Refusal> {
        match self.node(ino)? {
            (_, EntryId::ROOT) => Ok(self.node_attr(NodeId(ino.split().0 as u32))),
            (node, entry) => self.entry(&node, entry).map(|(place, opened)| entry_attr(place, opened, entry)),
        }
    }

    pub(crate) fn parent(&self, ino: Ino) -> Result<Ino, Refusal> {
        match self.node(ino)? {
            (node, EntryId::ROOT) => Ok(Ino::new(node.parent, EntryId::ROOT)),
            (node, entry) => {
                self.entry(&node, entry).map(|(place, opened)| Ino::new(place.node, opened.listing.parent(entry)))
            }
        }
    }

    pub(crate) fn lookup(&self, folder: Ino, name: &str) -> Result<Option<Attr>, Refusal> {
        let (node, entry) = self.node(folder)?;
        let Folder { planned, packed } = self.folder(&node, entry)?;
        if let Some(child) = planned.and_then(|node| node.child(name)) {
            return Ok(Some(self.node_attr(child)));
        }
        Ok(packed
            .and_then(|(place, opened, entry)| Some(entry_attr(place, opened, opened.listing.child(entry, name)?))))
    }

    /// Calls `each` with the entries from `position` on, and with the position after each, until
    /// it returns false. It refuses before the first call or not at all.
    pub(crate) fn list(
        &self,
        folder: Ino,
        position: u64,
        mut each: impl FnMut(u64, &str, Attr) -> bool,
    ) -> Result<(), Refusal> {
        let (node, entry) = self.node(folder)?;
        if let (Kind::Packed { place, .. }, EntryId::ROOT) = (&node.kind, entry) {
            place.is_listed.store(true, Relaxed);
        }
        let Folder { planned, packed } = self.folder(&node, entry)?;
        let children = planned.map_or(&[][..], |node| &node.children);
        for (index, (name, child)) in children.iter().enumerate().skip(position as usize) {
            if !each(index as u64 + 1, name, self.node_attr(*child)) {
                return Ok(());
            }
        }
        let Some((place, opened, entry)) = packed else { return Ok(()) };
        let skipped = (position as usize).saturating_sub(children.len());
        for (index, child) in opened.listing.children(entry).map(EntryId).enumerate().skip(skipped) {
            let name = opened.listing.name(child);
            let is_hidden = planned.is_some_and(|node| node.child(name).is_some());
            if !is_hidden && !each((children.len() + index) as u64 + 1, name, entry_attr(place, opened, child)) {
                break;
            }
        }
        Ok(())
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<String, Refusal> {
        match &self.node(ino)?.0.kind {
            Kind::Link(text) => Ok(text.clone()),
            Kind::Folder | Kind::Packed { .. } => Err(Refusal::Invalid),
        }
    }

    pub(crate) fn file(&self, ino: Ino) -> Result<File, Refusal> {
        let (node, entry) = self.node(ino)?;
        let Kind::Packed { place, .. } = &node.kind else { return Err(Refusal::Invalid) };
        let opened = self.entry(&node, entry)?.1;
        let info = opened.listing.file(entry).ok_or(Refusal::Invalid)?;
        Ok(File {
            fetcher: self.fetcher.clone(),
            place: place.clone(),
            entry,
            info,
            is_bin: opened.bins.contains(&entry),
        })
    }

    /// The inode at a path that the plan spells out. It needs no package.
    pub(crate) fn planned(&self, path: &str) -> Option<Planned> {
        let nodes = self.nodes.read();
        let id = path.split('/').try_fold(NodeId::ROOT, |id, name| nodes[id.0 as usize].child(name))?;
        let node = &nodes[id.0 as usize];
        let Kind::Packed { place, .. } = &node.kind else { return None };
        Some(Planned { ino: Ino::new(id, EntryId::ROOT), signature: node.signature, slots: place.slots.clone() })
    }
}

/// A package's place, with all that is nested in it.
#[derive(Clone)]
pub(crate) struct Planned {
    pub(crate) ino: Ino,
    pub(crate) signature: Blake3,
    pub(crate) slots: Vec<Arc<Slot>>,
}

fn cold(place: &Place, slots: &[Arc<Slot>], need: Need) -> Refusal {
    Refusal::Cold(Wait { slots: slots.to_vec(), need, is_listed: place.is_listed.load(Relaxed) })
}

fn entry_attr(place: &Place, opened: &Opened, entry: EntryId) -> Attr {
    let (kind, size) = match opened.listing.file(entry) {
        Some(info) if opened.bins.contains(&entry) => {
            (Type::File { executable: true }, info.size.saturating_sub(info.crlf_shebang.into()))
        }
        Some(info) => (Type::File { executable: info.executable }, info.size),
        None => (Type::Folder, 0),
    };
    Attr { ino: Ino::new(place.node, entry), kind, size, mtime: place.slots[0].key.mtime() }
}

pub(crate) struct File {
    fetcher: Arc<Fetcher>,
    place: Arc<Place>,
    entry: EntryId,
    pub(crate) info: FileInfo,
    is_bin: bool,
}

impl File {
    /// Whether its bytes are the store's. Those of a bin lose the CR of their `#!` line.
    pub(crate) fn is_verbatim(&self) -> bool {
        !(self.is_bin && self.info.crlf_shebang)
    }

    fn contents(&self) -> Result<Arc<Contents>, Refusal> {
        self.fetcher.contents(&self.place.slots[0]).ok_or_else(|| self.cold())
    }

    fn cold(&self) -> Refusal {
        cold(&self.place, &self.place.slots[..1], Need::Contents)
    }

    /// The store's file, if a checkout may share it. Empty files are not shared: they are the ones
    /// that tools fill in.
    pub(crate) fn shareable(&self) -> Result<Option<std::path::PathBuf>, Refusal> {
        let is_same = self.info.size > 0 && self.is_verbatim() && (self.info.executable || !self.is_bin);
        is_same.then(|| Ok(self.contents()?.path(self.entry))).transpose()
    }

    /// Checked bytes. Damage in the store makes the package cold again, which heals it.
    pub(crate) fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, Refusal> {
        let contents = self.contents()?;
        let read = |offset, length| {
            contents.read(self.entry, offset, length).map_err(|damage| {
                self.fetcher.discard(&self.place.slots[0], &contents, &damage);
                self.cold()
            })
        };
        let cr = if self.is_verbatim() { None } else { shebang_cr(&read(0, SHEBANG_WINDOW as u64)?) };
        match cr.map(|cr| cr as u64) {
            None => read(offset, length),
            Some(cr) if offset >= cr => read(offset.saturating_add(1), length),
            Some(cr) if offset + length <= cr => read(offset, length),
            Some(cr) => Ok([read(offset, cr - offset)?, read(cr + 1, length - (cr - offset))?].concat()),
        }
    }
}
