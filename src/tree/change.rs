//! Changing a tree, and letting go of what has lost its last name.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Draft, Entries, Held, Ino, Kind, Name, Node, Refusal, Shown, Step, Tree};
use crate::plan::outline::Outline;

pub(crate) type MayBeOpen<'a> = &'a dyn Fn(Ino, &Node) -> bool;

/// More than can be under way at once, since each holds its folders' locks.
const EXCHANGES_KEPT: usize = 16;

impl Tree {
    pub(crate) fn draft(&self) -> Draft {
        Draft { next_serial: self.next_serial, steps: Vec::new() }
    }

    /// Adds a part of a plan that has no name in the tree, and returns its top.
    pub(crate) fn plant(&mut self, outline: &Outline<'_>) -> std::io::Result<Ino> {
        let mut draft = self.draft();
        let top = draft.plant(outline, &None)?;
        self.apply(draft.steps);
        Ok(top)
    }

    /// The node of `ino`. Where it has none yet, the draft gives one to it and to each folder
    /// above it, which changes nothing that shows. Pin all that a draft needs before its changes.
    pub(crate) fn pin(&self, ino: Ino, draft: &mut Draft) -> Result<Node, Refusal> {
        if let Some(held) = self.held(ino) {
            return Ok(held.node.clone());
        }
        // A top has a node for as long as it has a name.
        if ino == ino.top() {
            return Err(Refusal::Invalid);
        }
        let (packed, parent) = (self.packed(ino)?, self.parent(ino)?);
        let (node, _) = packed.shown.node(packed.opened, ino.entry());
        self.pin(parent, draft)?;
        let name = Name::new(packed.opened.listing.name(ino.entry()));
        let is_named = self.child(parent, &name.0)? == Some(ino);
        draft.steps.push(Step::Node(ino, node.clone()));
        draft.steps.extend(is_named.then_some(Step::Link(parent, name, ino)));
        Ok(node)
    }

    /// Returns the nodes that this has left without a name.
    pub(crate) fn apply(&mut self, steps: Vec<Step>) -> Vec<Ino> {
        let mut unlinked = Vec::new();
        for step in steps {
            match step {
                Step::Source(top, source) => {
                    self.reserve_up_to(top);
                    self.packages.insert(top, Arc::new(Shown::new(source, &self.fetcher)));
                }
                Step::Exchanged(request) => {
                    self.exchanges.insert(0, request);
                    self.exchanges.truncate(EXCHANGES_KEPT);
                }
                Step::Unplug(top) => drop(self.packages.remove(&top)),
                Step::Node(ino, node) => self.set(ino, node),
                Step::Link(folder, name, ino) => unlinked.extend(self.enter(folder, name, Some(Some(ino)))),
                Step::Hide(folder, name) => unlinked.extend(self.enter(folder, name, Some(None))),
                Step::Erase(folder, name) => unlinked.extend(self.enter(folder, name, None)),
                Step::Touch(folder, time) => {
                    self.nodes.entry(folder).and_modify(|held| (held.node.mtime, held.node.ctime) = (time, time));
                }
            }
        }
        unlinked.retain(|&ino| self.is_orphan(ino));
        unlinked
    }

    fn set(&mut self, ino: Ino, node: Node) {
        self.reserve_up_to(ino);
        if let Kind::Nest { top, path } = &node.kind {
            self.nests.insert((*top, path.clone()), ino);
        }
        match self.nodes.get_mut(&ino) {
            Some(held) => held.node = node,
            None => drop(self.nodes.insert(ino, Held { node, links: 0, parent: ino, entries: Entries::default() })),
        }
    }

    /// Returns what had the name before.
    fn enter(&mut self, folder: Ino, name: Name, entry: Option<Option<Ino>>) -> Option<Ino> {
        let old = self.nodes.get_mut(&folder)?.entries.set(name, entry);
        if let Some(held) = entry.flatten().and_then(|ino| self.nodes.get_mut(&ino)) {
            (held.links, held.parent) = (held.links + 1, folder);
        }
        old.inspect(|old| self.unlink(*old))
    }

    fn unlink(&mut self, ino: Ino) {
        self.nodes.entry(ino).and_modify(|held| held.links = held.links.saturating_sub(1));
    }

    pub(crate) fn is_orphan(&self, ino: Ino) -> bool {
        self.held(ino).is_some_and(|held| held.links == 0)
    }

    /// Drops these orphans and all that only they hold, but for those that are `in_use`. Returns
    /// the dropped files that had bytes of their own.
    pub(crate) fn collect(&mut self, mut orphans: Vec<Ino>, in_use: impl Fn(Ino) -> bool) -> Vec<Ino> {
        let mut files = Vec::new();
        while let Some(ino) = orphans.pop() {
            let Some(held) = (self.is_orphan(ino) && !in_use(ino)).then(|| self.nodes.remove(&ino)).flatten() else {
                continue;
            };
            for (_, child) in held.entries.present() {
                self.unlink(child);
                orphans.push(child);
            }
            match held.node.kind {
                Kind::File => files.push(ino),
                Kind::Nest { top, path } if self.nests.get(&(top, path.clone())) == Some(&ino) => {
                    self.nests.remove(&(top, path));
                }
                _ => {}
            }
        }
        files
    }

    /// Drops all that has no name. Where something may be open, every package stays.
    pub(crate) fn collect_all(&mut self, may_be_open: Option<MayBeOpen<'_>>) {
        let is_spared =
            |(ino, held): &(&Ino, &Held)| may_be_open.is_some_and(|may_be_open| may_be_open(**ino, &held.node));
        let spared: HashSet<_> = self.nodes.iter().filter(is_spared).map(|(ino, _)| *ino).collect();
        self.collect(self.nodes.keys().copied().collect(), |ino| spared.contains(&ino));
        if may_be_open.is_some() {
            return;
        }
        let needed: HashSet<_> =
            self.nodes.keys().map(|ino| ino.top()).chain(self.nests.keys().map(|(top, _)| *top)).collect();
        self.packages.retain(|top, _| needed.contains(top));
    }

    /// The fewest steps that make this tree again.
    pub(crate) fn steps(&self) -> impl Iterator<Item = Step> {
        let sources = self.packages.iter().map(|(top, shown)| Step::Source(*top, shown.source.clone()));
        let nodes = self.nodes.iter().map(|(ino, held)| Step::Node(*ino, held.node.clone()));
        let entries = self.nodes.iter().flat_map(|(&folder, held)| {
            held.entries.iter().map(move |(name, ino)| match ino {
                Some(ino) => Step::Link(folder, name.clone(), ino),
                None => Step::Hide(folder, name.clone()),
            })
        });
        sources.chain(nodes).chain(entries).chain(self.exchanges.iter().rev().copied().map(Step::Exchanged))
    }

    /// False if a folder has two names, which could make a loop, or a name could leave its folder.
    pub(crate) fn is_sound(&self) -> bool {
        let is_plain = |name: &Name| !matches!(&*name.0, b"" | b"." | b"..") && !name.0.contains(&b'/');
        self.held(Ino::ROOT).is_some_and(|root| root.node.is_folder())
            && self.nodes.values().all(|held| {
                (held.links <= 1 || !held.node.is_folder()) && held.entries.iter().all(|(name, _)| is_plain(name))
            })
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }
}
