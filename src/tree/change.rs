//! Changing a tree, and letting go of what has lost its last name.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Entries, Ino, InodeEntry, JournalOp, Kind, Name, Node, PackageInstance, Transaction, Tree, TreeError};
use crate::plan::outline::Outline;

pub(crate) type MayBeOpen<'a> = &'a dyn Fn(Ino, &Node) -> bool;

/// More than can be under way at once, since each holds its folders' locks.
const EXCHANGES_KEPT: usize = 16;

impl Tree {
    pub(crate) fn begin(&self) -> Transaction {
        Transaction { next_serial: self.next_serial, ops: Vec::new() }
    }

    /// Adds a part of a plan that has no name in the tree, and returns its top.
    pub(crate) fn add_outline(&mut self, outline: &Outline<'_>) -> std::io::Result<Ino> {
        let mut transaction = self.begin();
        let top = transaction.add_outline(outline, &None)?;
        self.apply(transaction.ops);
        Ok(top)
    }

    /// The node of `ino`. Where it has none yet, the transaction gives one to it and to each folder
    /// above it, which changes nothing that shows. Pin all that a transaction needs before its changes.
    pub(crate) fn pin(&self, ino: Ino, transaction: &mut Transaction) -> Result<Node, TreeError> {
        if let Some(inode) = self.inode(ino) {
            return Ok(inode.node.clone());
        }
        // A top has a node for as long as it has a name.
        if ino == ino.top() {
            return Err(TreeError::Invalid);
        }
        let (packed, parent) = (self.packed(ino)?, self.parent(ino)?);
        let (node, _) = packed.instance.node(packed.opened, ino.entry());
        self.pin(parent, transaction)?;
        let name = Name::new(packed.opened.listing.name(ino.entry()));
        let is_named = self.child(parent, &name.0)? == Some(ino);
        transaction.ops.push(JournalOp::Node(ino, node.clone()));
        transaction.ops.extend(is_named.then_some(JournalOp::Link(parent, name, ino)));
        Ok(node)
    }

    /// Returns the nodes that this has left without a name.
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
                JournalOp::Unplug(top) => drop(self.packages.remove(&top)),
                JournalOp::Node(ino, node) => self.set(ino, node),
                JournalOp::Link(folder, name, ino) => unlinked.extend(self.enter(folder, name, Some(Some(ino)))),
                JournalOp::Whiteout(folder, name) => unlinked.extend(self.enter(folder, name, Some(None))),
                JournalOp::Erase(folder, name) => unlinked.extend(self.enter(folder, name, None)),
                JournalOp::Touch(folder, time) => {
                    self.nodes.entry(folder).and_modify(|inode| (inode.node.mtime, inode.node.ctime) = (time, time));
                }
            }
        }
        unlinked.retain(|&ino| self.is_orphan(ino));
        unlinked
    }

    fn set(&mut self, ino: Ino, node: Node) {
        self.reserve_up_to(ino);
        if let Kind::MergedDir { top, path } = &node.kind {
            self.merged_dirs.insert((*top, path.clone()), ino);
        }
        match self.nodes.get_mut(&ino) {
            Some(inode) => inode.node = node,
            None => {
                drop(self.nodes.insert(ino, InodeEntry { node, links: 0, parent: ino, entries: Entries::default() }))
            }
        }
    }

    /// Returns what had the name before.
    fn enter(&mut self, folder: Ino, name: Name, entry: Option<Option<Ino>>) -> Option<Ino> {
        let old = self.nodes.get_mut(&folder)?.entries.set(name, entry);
        if let Some(inode) = entry.flatten().and_then(|ino| self.nodes.get_mut(&ino)) {
            (inode.links, inode.parent) = (inode.links + 1, folder);
        }
        old.inspect(|old| self.unlink(*old))
    }

    fn unlink(&mut self, ino: Ino) {
        self.nodes.entry(ino).and_modify(|inode| inode.links = inode.links.saturating_sub(1));
    }

    pub(crate) fn is_orphan(&self, ino: Ino) -> bool {
        self.inode(ino).is_some_and(|inode| inode.links == 0)
    }

    /// Drops these orphans and all that only they hold, but for those that are `in_use`. Returns
    /// the dropped files that had bytes of their own.
    pub(crate) fn collect(&mut self, mut orphans: Vec<Ino>, in_use: impl Fn(Ino) -> bool) -> Vec<Ino> {
        let mut files = Vec::new();
        while let Some(ino) = orphans.pop() {
            let Some(inode) = (self.is_orphan(ino) && !in_use(ino)).then(|| self.nodes.remove(&ino)).flatten() else {
                continue;
            };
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

    /// Drops all that has no name. Where something may be open, every package stays.
    pub(crate) fn collect_all(&mut self, may_be_open: Option<MayBeOpen<'_>>) {
        let is_spared =
            |(ino, inode): &(&Ino, &InodeEntry)| may_be_open.is_some_and(|may_be_open| may_be_open(**ino, &inode.node));
        let spared: HashSet<_> = self.nodes.iter().filter(is_spared).map(|(ino, _)| *ino).collect();
        self.collect(self.nodes.keys().copied().collect(), |ino| spared.contains(&ino));
        if may_be_open.is_some() {
            return;
        }
        let needed: HashSet<_> =
            self.nodes.keys().map(|ino| ino.top()).chain(self.merged_dirs.keys().map(|(top, _)| *top)).collect();
        self.packages.retain(|top, _| needed.contains(top));
    }

    /// The fewest operations that make this tree again.
    pub(crate) fn ops(&self) -> impl Iterator<Item = JournalOp> {
        let sources = self.packages.iter().map(|(top, instance)| JournalOp::Source(*top, instance.source.clone()));
        let nodes = self.nodes.iter().map(|(ino, inode)| JournalOp::Node(*ino, inode.node.clone()));
        let entries = self.nodes.iter().flat_map(|(&folder, inode)| {
            inode.entries.iter().map(move |(name, ino)| match ino {
                Some(ino) => JournalOp::Link(folder, name.clone(), ino),
                None => JournalOp::Whiteout(folder, name.clone()),
            })
        });
        sources.chain(nodes).chain(entries).chain(self.exchanges.iter().rev().copied().map(JournalOp::Exchanged))
    }

    /// False if a folder has two names, which could make a loop, or a name could leave its folder.
    pub(crate) fn is_sound(&self) -> bool {
        let is_plain = |name: &Name| !matches!(&*name.0, b"" | b"." | b"..") && !name.0.contains(&b'/');
        self.inode(Ino::ROOT).is_some_and(|root| root.node.is_folder())
            && self.nodes.values().all(|inode| {
                (inode.links <= 1 || !inode.node.is_folder()) && inode.entries.iter().all(|(name, _)| is_plain(name))
            })
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }
}
