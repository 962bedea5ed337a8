//! The part of the tree that the plan alone decides, and how it changes with the plan.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use crate::basics::digest::{Blake3, Key};
use crate::fetch::{Job, Slot};
use crate::plan::RelPath;
use crate::plan::outline::{Item, Outline, Site};
use crate::store::listing::{EntryId, Listing};

/// Ids are never reused, so new content always has a new inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct NodeId(pub(super) u32);

impl NodeId {
    pub(super) const ROOT: Self = Self(0);
}

pub(super) struct Node {
    pub(super) parent: NodeId,
    pub(super) kind: Kind,
    /// Sorted by name. They hide whatever a package has under the same names.
    pub(super) children: Vec<(Box<str>, NodeId)>,
    /// Equal for nodes that show the same.
    pub(super) signature: Blake3,
}

pub(super) enum Kind {
    Folder,
    Link(String),
    /// A package's top, or a folder at `path` inside it that other packages are nested in.
    Packed {
        place: Arc<Place>,
        path: String,
    },
}

pub(super) struct Place {
    pub(super) node: NodeId,
    /// Its own package, then all that are nested in it.
    pub(super) slots: Vec<Arc<Slot>>,
    pub(super) bins: Vec<RelPath>,
    pub(super) opened: OnceLock<Opened>,
    pub(super) is_listed: AtomicBool,
}

pub(super) struct Opened {
    pub(super) listing: Arc<Listing>,
    pub(super) bins: Vec<EntryId>,
}

/// A name in a folder that now means something else, or nothing, or that was absent before.
pub(crate) struct Change {
    pub(super) folder: NodeId,
    pub(crate) name: Box<str>,
}

impl Node {
    pub(super) fn empty(parent: NodeId) -> Self {
        Self { parent, kind: Kind::Folder, children: Vec::new(), signature: Blake3([0; 32]) }
    }

    pub(super) fn child(&self, name: &str) -> Option<NodeId> {
        self.children.binary_search_by(|(other, _)| (**other).cmp(name)).ok().map(|index| self.children[index].1)
    }

    pub(super) fn mtime(&self) -> SystemTime {
        match &self.kind {
            Kind::Packed { place, .. } => place.slots[0].key.mtime(),
            Kind::Folder | Kind::Link(_) => Key(self.signature.0).mtime(),
        }
    }
}

pub(super) struct Builder<'a> {
    pub(super) nodes: &'a mut Vec<Arc<Node>>,
    pub(super) job: &'a Job,
    pub(super) site: Site,
    pub(super) changes: Vec<Change>,
}

impl Builder<'_> {
    /// Brings a plain folder up to date in place, keeping every child that is unchanged.
    pub(super) fn update(&mut self, id: NodeId, outline: &Outline<'_>) {
        let old = self.nodes[id.0 as usize].clone();
        let mut children = Vec::with_capacity(outline.children.len());
        for (&name, wanted) in &outline.children {
            let kept = old.child(name).filter(|&child| self.keep(child, wanted));
            if kept.is_none() {
                self.changes.push(Change { folder: id, name: name.into() });
            }
            children.push((name.into(), kept.unwrap_or_else(|| self.create(id, wanted, None))));
        }
        let gone = old.children.iter().filter(|(name, _)| !outline.children.contains_key(&**name));
        self.changes.extend(gone.map(|(name, _)| Change { folder: id, name: name.clone() }));
        let signature =
            self.sign(outline, children.iter().map(|(_, child): &(_, NodeId)| self.nodes[child.0 as usize].signature));
        self.nodes[id.0 as usize] = Arc::new(Node { parent: old.parent, kind: Kind::Folder, children, signature });
    }

    fn keep(&mut self, id: NodeId, wanted: &Outline<'_>) -> bool {
        let node = &self.nodes[id.0 as usize];
        if let (Kind::Folder, Item::Folder) = (&node.kind, wanted.item) {
            self.update(id, wanted);
            return true;
        }
        // A corrected hash in the lock gives the same key a new slot.
        let has_same_slots = match &node.kind {
            Kind::Packed { place, .. } => {
                place.slots.iter().map(Arc::as_ptr).eq(self.slots(wanted).iter().map(Arc::as_ptr))
            }
            Kind::Folder | Kind::Link(_) => true,
        };
        has_same_slots && node.signature == self.signature(wanted)
    }

    fn create(&mut self, parent: NodeId, outline: &Outline<'_>, inside: Option<(Arc<Place>, String)>) -> NodeId {
        let id = NodeId(self.nodes.len() as u32);
        self.nodes.push(self.nodes[0].clone());
        let kind = match (outline.item, inside) {
            (Item::Link(link), _) => Kind::Link(self.job.plan.link_text(link, self.site)),
            (Item::Place(place), _) => {
                let place = Place {
                    node: id,
                    slots: self.slots(outline),
                    bins: place.bins.clone(),
                    opened: OnceLock::new(),
                    is_listed: AtomicBool::new(false),
                };
                Kind::Packed { place: Arc::new(place), path: String::new() }
            }
            (Item::Folder, Some((place, path))) => Kind::Packed { place, path },
            (Item::Folder, None) => Kind::Folder,
        };
        let mut children = Vec::with_capacity(outline.children.len());
        for (&name, child) in &outline.children {
            let inside = match &kind {
                Kind::Packed { place, path } => Some((place.clone(), format!("{path}/{name}"))),
                Kind::Folder | Kind::Link(_) => None,
            };
            children.push((name.into(), self.create(id, child, inside)));
        }
        let signature =
            self.sign(outline, children.iter().map(|(_, child): &(_, NodeId)| self.nodes[child.0 as usize].signature));
        self.nodes[id.0 as usize] = Arc::new(Node { parent, kind, children, signature });
        id
    }

    fn slots(&self, outline: &Outline<'_>) -> Vec<Arc<Slot>> {
        let own = match outline.item {
            Item::Place(place) => Some(self.job.slot(place.package).clone()),
            Item::Folder | Item::Link(_) => None,
        };
        own.into_iter().chain(outline.children.values().flat_map(|child| self.slots(child))).collect()
    }

    fn signature(&self, outline: &Outline<'_>) -> Blake3 {
        self.sign(outline, outline.children.values().map(|child| self.signature(child)))
    }

    fn sign(&self, outline: &Outline<'_>, children: impl Iterator<Item = Blake3>) -> Blake3 {
        let mut bytes = Vec::new();
        match outline.item {
            Item::Folder => {}
            Item::Link(link) => bytes.extend(self.job.plan.link_text(link, self.site).bytes()),
            Item::Place(place) => {
                bytes.extend(self.job.slot(place.package).key.0);
                bytes.extend(place.bins.iter().flat_map(|bin| bin.as_str().bytes().chain([0])));
            }
        }
        for (name, signature) in outline.children.keys().zip(children) {
            bytes.extend(name.bytes().chain([0]).chain(signature.0));
        }
        Blake3::of(&bytes)
    }
}
