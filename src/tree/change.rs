//! Applies operations to a tree, and drops the nodes that have lost their last name.
//!
//! A change is put together in a [`Transaction`] and then applied. A node that it leaves without a name is an *orphan*.
//! Orphans are collected in a step of their own, since a deleted file may still be open.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Entries, Ino, InodeEntry, JournalOp, Kind, Name, Node, PackageInstance, Transaction, Tree, TreeError};
use crate::plan::outline::Outline;

/// Tells whether a process may still have a node open.
pub(crate) type MayBeOpen<'a> = &'a dyn Fn(Ino, &Node) -> bool;

/// How many exchanges the tree remembers. That is more than can be under way at once, since each holds the locks of its
/// folders.
const EXCHANGES_KEPT: usize = 16;

impl Tree {
    /// Starts a transaction. The tree does not change until its operations are applied.
    pub(crate) fn begin(&self) -> Transaction {
        Transaction { next_serial: self.next_serial, ops: Vec::new() }
    }

    /// Adds a part of a plan without giving it a name in any folder, and returns its topmost inode.
    pub(crate) fn add_outline(&mut self, outline: &Outline<'_>) -> std::io::Result<Ino> {
        let mut transaction = self.begin();
        let top = transaction.add_outline(outline, &None)?;
        self.apply(transaction.ops);
        Ok(top)
    }

    /// Returns the node of `ino`. Where there is none yet, the transaction gives a node to `ino` and to each folder
    /// above it, which changes nothing that shows. Pin all that a transaction needs before adding its changes.
    pub(crate) fn pin(&self, ino: Ino, transaction: &mut Transaction) -> Result<Node, TreeError> {
        if let Some(inode) = self.inode(ino) {
            return Ok(inode.node.clone());
        }
        // A top has a node for as long as it has a name, so this one is gone.
        if ino == ino.top() {
            return Err(TreeError::Invalid);
        }
        let packed = self.packed_entry(ino)?;
        let parent = self.parent(ino)?;
        let (node, _) = packed.instance.node(packed.opened, ino.entry());
        self.pin(parent, transaction)?;
        let name = Name::new(packed.opened.listing.name(ino.entry()));
        let is_named = self.child(parent, &name.0)? == Some(ino);
        transaction.ops.push(JournalOp::Node(ino, node.clone()));
        if is_named {
            transaction.ops.push(JournalOp::Link(parent, name, ino));
        }
        Ok(node)
    }

    /// Carries out the operations in order. Returns the nodes that they have left without a name.
    pub(crate) fn apply(&mut self, ops: Vec<JournalOp>) -> Vec<Ino> {
        let mut unlinked = Vec::new();
        for op in ops {
            match op {
                JournalOp::Source(top, source) => {
                    self.reserve_up_to(top);
                    self.packages.insert(top, Arc::new(PackageInstance::new(source, &self.fetcher)));
                }
                JournalOp::Exchanged(request) => {
                    self.exchanges.insert(0, request);
                    self.exchanges.truncate(EXCHANGES_KEPT);
                }
                JournalOp::Unplug(top) => {
                    self.packages.remove(&top);
                }
                JournalOp::Node(ino, node) => self.set_node(ino, node),
                JournalOp::Link(folder, name, ino) => self.set_entry(folder, name, Some(Some(ino)), &mut unlinked),
                JournalOp::Whiteout(folder, name) => self.set_entry(folder, name, Some(None), &mut unlinked),
                JournalOp::Erase(folder, name) => self.set_entry(folder, name, None, &mut unlinked),
                JournalOp::Touch(folder, time) => {
                    if let Some(inode) = self.nodes.get_mut(&folder) {
                        inode.node.mtime = time;
                        inode.node.ctime = time;
                    }
                }
            }
        }
        unlinked.retain(|&ino| self.is_orphan(ino));
        unlinked
    }

    /// Adds a node, or replaces one while keeping its names and its entries.
    fn set_node(&mut self, ino: Ino, node: Node) {
        self.reserve_up_to(ino);
        if let Kind::MergedDir { top, path } = &node.kind {
            self.merged_dirs.insert((*top, path.clone()), ino);
        }
        match self.nodes.get_mut(&ino) {
            Some(inode) => inode.node = node,
            None => {
                self.nodes.insert(ino, InodeEntry { node, links: 0, parent: ino, entries: Entries::default() });
            }
        }
    }

    /// Changes a folder's entry, as [`Entries::set`] does, and keeps the counts of links right. The node that had the
    /// name before is added to `unlinked`.
    fn set_entry(&mut self, folder: Ino, name: Name, entry: Option<Option<Ino>>, unlinked: &mut Vec<Ino>) {
        let Some(parent) = self.nodes.get_mut(&folder) else { return };
        let replaced = parent.entries.set(name, entry);
        if let Some(Some(ino)) = entry
            && let Some(inode) = self.nodes.get_mut(&ino)
        {
            inode.links += 1;
            inode.parent = folder;
        }
        if let Some(replaced) = replaced {
            self.unlink(replaced);
            unlinked.push(replaced);
        }
    }

    fn unlink(&mut self, ino: Ino) {
        if let Some(inode) = self.nodes.get_mut(&ino) {
            inode.links = inode.links.saturating_sub(1);
        }
    }

    /// Whether `ino` has a node but no name.
    pub(crate) fn is_orphan(&self, ino: Ino) -> bool {
        self.inode(ino).is_some_and(|inode| inode.links == 0)
    }

    /// Drops the orphans, and all that has a name only below them, except for the nodes that are `in_use`. Returns the
    /// dropped files that had bytes of their own.
    pub(crate) fn collect(&mut self, mut orphans: Vec<Ino>, in_use: impl Fn(Ino) -> bool) -> Vec<Ino> {
        let mut files = Vec::new();
        while let Some(ino) = orphans.pop() {
            if !self.is_orphan(ino) || in_use(ino) {
                continue;
            }
            let Some(inode) = self.nodes.remove(&ino) else { continue };
            for (_, child) in inode.entries.present() {
                self.unlink(child);
                orphans.push(child);
            }
            match inode.node.kind {
                Kind::File => files.push(ino),
                Kind::MergedDir { top, path } if self.merged_dirs.get(&(top, path.clone())) == Some(&ino) => {
                    self.merged_dirs.remove(&(top, path));
                }
                _ => {}
            }
        }
        files
    }

    /// Drops every node that has no name, and then every package that no node needs. With `may_be_open`, the nodes that
    /// it picks stay, and so do all packages.
    pub(crate) fn collect_all(&mut self, may_be_open: Option<MayBeOpen<'_>>) {
        let mut spared = HashSet::new();
        if let Some(may_be_open) = may_be_open {
            for (&ino, inode) in &self.nodes {
                if may_be_open(ino, &inode.node) {
                    spared.insert(ino);
                }
            }
        }
        self.collect(self.nodes.keys().copied().collect(), |ino| spared.contains(&ino));
        if may_be_open.is_some() {
            return;
        }
        let tops_of_nodes = self.nodes.keys().map(|ino| ino.top());
        let tops_of_merged_dirs = self.merged_dirs.keys().map(|(top, _)| *top);
        let needed: HashSet<_> = tops_of_nodes.chain(tops_of_merged_dirs).collect();
        self.packages.retain(|top, _| needed.contains(top));
    }

    /// The fewest operations that build this tree again.
    pub(crate) fn ops(&self) -> impl Iterator<Item = JournalOp> {
        let sources = self.packages.iter().map(|(top, instance)| JournalOp::Source(*top, instance.source.clone()));
        let nodes = self.nodes.iter().map(|(ino, inode)| JournalOp::Node(*ino, inode.node.clone()));
        let entries = self.nodes.iter().flat_map(|(&folder, inode)| {
            inode.entries.iter().map(move |(name, ino)| match ino {
                Some(ino) => JournalOp::Link(folder, name.clone(), ino),
                None => JournalOp::Whiteout(folder, name.clone()),
            })
        });
        let exchanges = self.exchanges.iter().rev().copied().map(JournalOp::Exchanged);
        sources.chain(nodes).chain(entries).chain(exchanges)
    }

    /// Whether the tree is safe to walk. It is not if its root is no folder, if a folder has two names, which could
    /// make a loop, or if a name could lead out of its folder.
    pub(crate) fn is_sound(&self) -> bool {
        let is_plain = |name: &Name| !matches!(&*name.0, b"" | b"." | b"..") && !name.0.contains(&b'/');
        let is_sound = |inode: &InodeEntry| {
            let is_folder_with_two_names = inode.links > 1 && inode.node.is_folder();
            !is_folder_with_two_names && inode.entries.iter().all(|(name, _)| is_plain(name))
        };
        self.inode(Ino::ROOT).is_some_and(|root| root.node.is_folder()) && self.nodes.values().all(is_sound)
    }

    /// The number of nodes.
    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }
}
