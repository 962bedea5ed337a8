//! A plan's places and links, nested by their paths.

use std::collections::BTreeMap;

use super::path::link_text;
use super::{Package, Place, Plan, RelPath};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};

#[derive(Default)]
pub(crate) struct Outline<'a> {
    pub(crate) item: Item<'a>,
    pub(crate) children: BTreeMap<&'a str, Outline<'a>>,
}

#[derive(Default)]
pub(crate) enum Item<'a> {
    #[default]
    Folder,
    Place(&'a Place, &'a std::sync::Arc<Package>),
    /// With its text.
    Link(String),
    /// The inventory or a note.
    Text(&'a str, Kept),
}

/// When the package manager's own version of a file may stay.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kept {
    Never,
    IfListedRight,
    Always,
}

impl Plan {
    /// What each root holds, by its path from the project's root, and what `.mochi/deps` holds if
    /// it is needed. Fails if two things want one path.
    pub(crate) fn outlines(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        self.outlines_of(|_| true)
    }

    /// As `outlines`, for only some of the tops.
    fn outlines_of(&self, is_wanted: impl Fn(&str) -> bool) -> Result<BTreeMap<&str, Outline<'_>>> {
        let all = self.roots.iter().map(RelPath::as_str).chain(self.roots.is_empty().then_some(ProjectDir::DEPS));
        let mut tops = BTreeMap::from_iter(all.filter(|top| is_wanted(top)).map(|top| (top, Outline::default())));
        let is_included = |path: &RelPath| is_wanted(self.root_of(path.as_str()).unwrap_or(ProjectDir::DEPS));
        for place in self.places.iter().filter(|place| is_included(&place.path)) {
            self.add_to(&mut tops, &place.path, Item::Place(place, self.package(place.package)))?;
        }
        for link in self.links.iter().filter(|link| is_included(&link.path)) {
            self.add_to(&mut tops, &link.path, Item::Link(self.text_of(link)))?;
        }
        if let Some(inventory) = self.inventory.as_ref().filter(|inventory| is_included(&inventory.path)) {
            self.add_to(&mut tops, &inventory.path, Item::Text(&inventory.text, Kept::IfListedRight))?;
        }
        for note in self.notes.iter().filter(|note| is_included(&note.path)) {
            let kept = if note.is_first_draft { Kept::Always } else { Kept::Never };
            self.add_to(&mut tops, &note.path, Item::Text(&note.text, kept))?;
        }
        Ok(tops)
    }

    fn add_to<'a>(&self, tops: &mut BTreeMap<&'a str, Outline<'a>>, path: &'a RelPath, item: Item<'a>) -> Result<()> {
        let root = self.root_of(path.as_str());
        let inside = path.below(root.unwrap_or_default()).unwrap_or_default();
        let top = tops.entry(root.unwrap_or(ProjectDir::DEPS)).or_default();
        top.add(inside, item).ok_or_else(|| self.clash(path))
    }

    /// As `outlines`, for mounting. Link folders are left out, but for their commands, and `.mochi/deps` also
    /// has a link to each root.
    pub(crate) fn mounts(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        let mut tops = self.outlines_of(|top| !self.link_folders.contains_key(top))?;
        for (_, place, served) in self.served_bins() {
            self.add_to(&mut tops, served, Item::Place(place, self.package(place.package)))?;
        }
        if let Some(deps) = tops.get_mut(ProjectDir::DEPS) {
            for root in &self.roots {
                deps.add(root.as_str(), Item::Link(link_to_root(root))).ok_or_else(|| self.clash(root))?;
            }
        }
        Ok(tops)
    }

    /// What each link folder holds while the plan is mounted.
    pub(crate) fn link_folder_outlines(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        if self.link_folders.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut tops = self.outlines_of(|root| self.link_folders.contains_key(root))?;
        for (root, place, served) in self.served_bins() {
            if let Some(bins) = tops.get_mut(root.as_str()).and_then(|top| top.children.get_mut(place.path.file_name()))
            {
                bins.item = Item::Link(link_text(place.path.as_str(), served.as_str()));
            }
        }
        Ok(tops)
    }

    fn clash(&self, path: &RelPath) -> Error {
        Error::other(format!("two dependencies need the path {}", self.location(path.as_str())))
            .hint("rename the package or workspace folder of that name")
    }
}

/// The text of the link at a root's path in `.mochi/deps`, which scripts may have come to use.
pub(crate) fn link_to_root(root: &RelPath) -> String {
    link_text(&format!("{}/{root}", ProjectDir::DEPS), root.as_str())
}

impl<'a> Outline<'a> {
    pub(crate) const EMPTY: Self = Self { item: Item::Folder, children: BTreeMap::new() };

    fn add(&mut self, path: &'a str, item: Item<'a>) -> Option<()> {
        let is_leaf = |item: &Item<'_>| match item {
            Item::Folder => false,
            Item::Place(place, _) => place.is_file(),
            Item::Link(_) | Item::Text(..) => true,
        };
        let mut node = self;
        for name in path.split('/') {
            if is_leaf(&node.item) || name.is_empty() {
                return None;
            }
            node = node.children.entry(name).or_default();
        }
        let is_free = matches!(node.item, Item::Folder) && (node.children.is_empty() || !is_leaf(&item));
        is_free.then(|| node.item = item)
    }

    /// Equal for outlines that show the same. Checkouts have these on record, so it must not change.
    pub(crate) fn signature(&self) -> Blake3 {
        let mut bytes = Vec::new();
        match &self.item {
            Item::Folder | Item::Text(..) => {}
            Item::Link(text) => bytes.extend(text.bytes()),
            Item::Place(place, package) => {
                bytes.extend(package.digest.key().0);
                bytes.extend(place.bins.iter().flat_map(|bin| bin.as_str().bytes().chain([0])));
                if let Some(part) = &place.part {
                    bytes.extend(format!("/{}\0", part.path).bytes());
                }
            }
        }
        for (name, child) in &self.children {
            bytes.extend(name.bytes().chain([0]).chain(child.signature().0));
        }
        Blake3::of(&bytes)
    }

    /// The places below it that are in no other, each with its outline.
    pub(crate) fn top_places(&self) -> Vec<(&'a Place, &Self)> {
        match self.item {
            Item::Place(place, _) => vec![(place, self)],
            _ => self.children.values().flat_map(Self::top_places).collect(),
        }
    }

    /// Its own place, if it is one, and then all that are nested in it.
    pub(crate) fn places(&self) -> Vec<&'a Place> {
        let own = if let Item::Place(place, _) = self.item { Some(place) } else { None };
        own.into_iter().chain(self.children.values().flat_map(Self::places)).collect()
    }
}
