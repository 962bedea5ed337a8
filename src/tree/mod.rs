//! The tree of names that an install shows. The mount serves it and the eager install writes it, so the two cannot
//! differ.
//!
//! The tree holds a *node* for each thing that the plan spells out or that has been changed, and for the folders above
//! those. All the rest is read from the packages' listings as it is asked for. A package that appears at a path is an
//! *instance*, and the inode at that path is its *top*.
//!
//! Nothing here waits: where a package is not at hand, the answer says what to fetch first.
//!
//! | file | its job |
//! |---|---|
//! | `ino`, `name`, `node` | the data: inode numbers, a folder's entries, nodes and the operations on them |
//! | `instance`, `file` | a package at one place, and the bytes of its files |
//! | `read` | lookups, attributes and listings |
//! | `transaction`, `change` | put operations together, and apply them |
//! | `error` | why there is no answer, and what to fetch |

mod change;
mod error;
mod file;
mod ino;
mod instance;
mod name;
mod node;
mod read;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::HashMap;
use std::sync::Arc;

use crate::fetch::Fetcher;
#[cfg_attr(not(target_os = "linux"), expect(unused_imports))]
pub(crate) use change::MayBeOpen;
#[cfg_attr(not(target_os = "linux"), expect(unused_imports))]
pub(crate) use error::{FetchRequest, TreeError};
pub(crate) use file::File;
pub(crate) use ino::Ino;
pub(crate) use instance::PackageInstance;
pub(crate) use name::{Entries, Name};
#[cfg_attr(not(target_os = "linux"), expect(unused_imports))]
pub(crate) use node::{Build, JournalOp, Kind, Node, Owner, Source, Tag, Time};
pub(crate) use read::{Attr, Shareable, Type};
#[cfg_attr(not(target_os = "linux"), expect(unused_imports))]
pub(crate) use transaction::{Inside, Transaction, descend, planned_time};

pub(crate) struct Tree {
    pub(crate) fetcher: Arc<Fetcher>,
    nodes: HashMap<Ino, InodeEntry>,
    /// The package instances, by their tops. An instance that has lost its place stays, so that files which were open
    /// in it can still be read.
    packages: HashMap<Ino, Arc<PackageInstance>>,
    /// The merged folders, by the top of the package that each lies in and its path there.
    merged_dirs: HashMap<(Ino, String), Ino>,
    /// The serial number of the next node that is added.
    pub(crate) next_serial: u64,
    /// The numbers of the last requests that swapped two names, the latest first. See [`JournalOp::Exchanged`].
    pub(crate) exchanges: Vec<u64>,
}

/// A node, with what ties it into the tree.
pub(crate) struct InodeEntry {
    pub(crate) node: Node,
    /// How many names the node has.
    pub(crate) links: u32,
    /// The folder in which the node was last given a name.
    pub(crate) parent: Ino,
    pub(crate) entries: Entries,
}

impl Tree {
    /// Makes a tree with an empty root.
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Self {
        let node = Node { is_planned: true, ..Node::new(Kind::Folder, 0o755, Time::now()) };
        let root = InodeEntry { node, links: 1, parent: Ino::ROOT, entries: Entries::default() };
        let nodes = HashMap::from([(Ino::ROOT, root)]);
        Self {
            fetcher,
            nodes,
            packages: HashMap::new(),
            merged_dirs: HashMap::new(),
            next_serial: 1,
            exchanges: Vec::new(),
        }
    }

    /// Makes an empty tree that gives out serial numbers from `next_serial` on, to replay a journal into.
    pub(crate) fn resuming(fetcher: Arc<Fetcher>, next_serial: u64) -> Self {
        Self { next_serial: next_serial.max(1), ..Self::new(fetcher) }
    }

    /// Keeps the serial number of `ino`, and all before it, from being given out again.
    pub(crate) fn reserve_up_to(&mut self, ino: Ino) {
        self.next_serial = self.next_serial.max(ino.serial() + 1);
    }

    /// Returns `None` if `ino` has no node, as an unchanged file of a package has none.
    pub(crate) fn inode(&self, ino: Ino) -> Option<&InodeEntry> {
        self.nodes.get(&ino)
    }

    /// Finds a name among those children of a folder that have nodes. No package has to be fetched for that.
    pub(crate) fn inode_child(&self, folder: Ino, name: impl AsRef<[u8]>) -> Option<(Ino, &InodeEntry)> {
        let ino = self.inode(folder)?.entries.get(name.as_ref())??;
        Some((ino, self.inode(ino)?))
    }

    /// Follows a path from the root, through nodes alone.
    pub(crate) fn inode_at(&self, path: &str) -> Option<Ino> {
        path.split('/').try_fold(Ino::ROOT, |folder, name| Some(self.inode_child(folder, name)?.0))
    }

    /// The children of a folder that have nodes. No package has to be fetched for that.
    pub(crate) fn inode_children(&self, folder: Ino) -> impl Iterator<Item = (&Name, Ino, &InodeEntry)> {
        let entries = self.inode(folder).into_iter().flat_map(|inode| inode.entries.present());
        entries.filter_map(|(name, ino)| Some((name, ino, self.inode(ino)?)))
    }

    /// The node of `top`, and all nodes below it.
    pub(crate) fn inodes_below(&self, top: Ino) -> impl Iterator<Item = (Ino, &InodeEntry)> {
        let mut stack = Vec::from_iter(self.inode(top).map(|inode| (top, inode)));
        std::iter::from_fn(move || {
            let (ino, inode) = stack.pop()?;
            stack.extend(self.inode_children(ino).map(|(_, child, inode)| (child, inode)));
            Some((ino, inode))
        })
    }

    /// Whether everything below a folder is as the plan has made it.
    pub(crate) fn is_untouched(&self, folder: Ino) -> bool {
        let mut entries = self.inode(folder).into_iter().flat_map(|inode| inode.entries.iter());
        entries.all(|(_, ino)| {
            // A whiteout is a change too.
            let Some(child) = ino else { return false };
            self.inode(child).is_some_and(|inode| inode.node.is_planned) && self.is_untouched(child)
        })
    }

    /// The package instance whose top is `top`, if there is one.
    pub(crate) fn instance(&self, top: Ino) -> Option<&Arc<PackageInstance>> {
        self.packages.get(&top)
    }

    pub(crate) fn package_tops(&self) -> impl Iterator<Item = Ino> {
        self.packages.keys().copied()
    }

    /// The package instance whose entries a folder shows.
    pub(crate) fn instance_in(&self, folder: Ino) -> Option<&Arc<PackageInstance>> {
        match self.inode(folder).map(|inode| &inode.node.kind) {
            Some(Kind::MergedDir { top, .. }) => self.instance(*top),
            _ => self.instance(folder.top()),
        }
    }
}
