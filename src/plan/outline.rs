//! Nests a plan's places and links by their paths.
//!
//! A plan lists them flat, while the back ends work folder by folder. An [`Outline`] is the tree of one *top*, which is
//! a root or `.mochi/deps`. It does not go into the packages' archives, so it needs nothing fetched.

use std::collections::BTreeMap;

use super::path::link_text;
use super::{Package, Place, Plan, RelPath};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};

/// What the plan has at one path, and below it.
#[derive(Default)]
pub(crate) struct Outline<'a> {
    pub(crate) item: Item<'a>,
    pub(crate) children: BTreeMap<&'a str, Outline<'a>>,
}

/// What the plan has at one path.
#[derive(Default)]
pub(crate) enum Item<'a> {
    /// A folder that is only there to hold other items.
    #[default]
    Folder,
    Place(&'a Place, &'a std::sync::Arc<Package>),
    /// A link, with its text.
    Link(String),
    /// The inventory or a note, with its text.
    Text(&'a str, Kept),
}

/// When the package manager's own version of a file may stay.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kept {
    Never,
    /// The file may stay if it lists exactly the packages that the plan has.
    IfListedRight,
    Always,
}

impl Plan {
    /// The outline of each root, by its path from the project's root, and that of `.mochi/deps` if it is needed. Fails
    /// if two things want one path.
    pub(crate) fn outlines(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        self.outlines_of(|_| true)
    }

    /// Builds the outlines of just those tops that `is_wanted` accepts.
    fn outlines_of(&self, is_wanted: impl Fn(&str) -> bool) -> Result<BTreeMap<&str, Outline<'_>>> {
        let mut tops = BTreeMap::new();
        for root in self.roots.iter().map(RelPath::as_str).filter(|root| is_wanted(root)) {
            tops.insert(root, Outline::default());
        }
        if self.roots.is_empty() && is_wanted(ProjectDir::DEPS) {
            tops.insert(ProjectDir::DEPS, Outline::default());
        }
        let is_included = |path: &RelPath| is_wanted(self.root_of(path.as_str()).unwrap_or(ProjectDir::DEPS));
        for folder in self.folders.iter().filter(|folder| is_included(folder)) {
            self.add_to(&mut tops, folder, Item::Folder)?;
        }
        for place in self.places.iter().filter(|place| is_included(&place.path)) {
            self.add_to(&mut tops, &place.path, Item::Place(place, self.package(place.package)))?;
        }
        for link in self.links.iter().filter(|link| is_included(&link.path)) {
            self.add_to(&mut tops, &link.path, Item::Link(self.text_of(link)))?;
        }
        if let Some(inventory) = &self.inventory
            && is_included(&inventory.path)
        {
            self.add_to(&mut tops, &inventory.path, Item::Text(&inventory.text, Kept::IfListedRight))?;
        }
        for note in self.notes.iter().filter(|note| is_included(&note.path)) {
            let kept = if note.is_first_draft { Kept::Always } else { Kept::Never };
            self.add_to(&mut tops, &note.path, Item::Text(&note.text, kept))?;
        }
        Ok(tops)
    }

    /// Adds an item to the outline of the top that its path is in.
    fn add_to<'a>(&self, tops: &mut BTreeMap<&'a str, Outline<'a>>, path: &'a RelPath, item: Item<'a>) -> Result<()> {
        let root = self.root_of(path.as_str());
        let inside = path.below(root.unwrap_or_default()).unwrap_or_default();
        let top = tops.entry(root.unwrap_or(ProjectDir::DEPS)).or_default();
        top.add(inside, item).map_err(|PathTaken| self.clash(path))
    }

    /// The outline of each mount. Link folders are left out, apart from their served commands, and `.mochi/deps` also
    /// has a link to each root.
    pub(crate) fn mounts(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        let mut tops = self.outlines_of(|top| !self.link_folders.contains_key(top))?;
        for (_, place, served) in self.served_bins() {
            self.add_to(&mut tops, served, Item::Place(place, self.package(place.package)))?;
        }
        if let Some(deps) = tops.get_mut(ProjectDir::DEPS) {
            for root in &self.roots {
                deps.add(root.as_str(), Item::Link(link_to_root(root))).map_err(|PathTaken| self.clash(root))?;
            }
        }
        Ok(tops)
    }

    /// The outline of each link folder while the plan is mounted. Served commands appear in it as a link into the
    /// mount.
    pub(crate) fn link_folder_outlines(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        if self.link_folders.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut tops = self.outlines_of(|root| self.link_folders.contains_key(root))?;
        for (root, place, served) in self.served_bins() {
            if let Some(top) = tops.get_mut(root.as_str())
                && let Some(bins) = top.children.get_mut(place.path.file_name())
            {
                bins.item = Item::Link(link_text(place.path.as_str(), served.as_str()));
            }
        }
        Ok(tops)
    }

    /// The error for a path that two items want.
    fn clash(&self, path: &RelPath) -> Error {
        Error::other(format!("two dependencies need the path {}", self.location(path.as_str())))
            .hint("rename the package or workspace folder of that name")
    }
}

/// The text of the link that `.mochi/deps` has to a root, under the root's own path. Scripts may have come to use it.
pub(crate) fn link_to_root(root: &RelPath) -> String {
    link_text(&format!("{}/{root}", ProjectDir::DEPS), root.as_str())
}

/// An item cannot be added to an outline, because another has its path or stands in the way.
struct PathTaken;

impl Item<'_> {
    /// Whether the item is a file or a link, which can have nothing below it.
    fn is_leaf(&self) -> bool {
        match self {
            Item::Folder => false,
            Item::Place(place, _) => place.is_file(),
            Item::Link(_) | Item::Text(..) => true,
        }
    }
}

impl<'a> Outline<'a> {
    pub(crate) const EMPTY: Self = Self { item: Item::Folder, children: BTreeMap::new() };

    /// Puts an item at a path below this outline, with any folders that are needed on the way.
    fn add(&mut self, path: &'a str, item: Item<'a>) -> Result<(), PathTaken> {
        let mut node = self;
        for name in path.split('/') {
            if node.item.is_leaf() || name.is_empty() {
                return Err(PathTaken);
            }
            node = node.children.entry(name).or_default();
        }
        let is_free = matches!(node.item, Item::Folder) && (node.children.is_empty() || !item.is_leaf());
        if !is_free {
            return Err(PathTaken);
        }
        node.item = item;
        Ok(())
    }

    /// A hash that is equal for outlines that show the same. Checkouts have signatures on record, so the bytes that are
    /// hashed must not change.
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

    /// The places in this outline that are not nested in another, each with its own outline.
    pub(crate) fn top_places(&self) -> Vec<(&'a Place, &Self)> {
        match self.item {
            Item::Place(place, _) => vec![(place, self)],
            _ => self.children.values().flat_map(Self::top_places).collect(),
        }
    }

    /// Every place in this outline, with each before those that are nested in it.
    pub(crate) fn places(&self) -> Vec<&'a Place> {
        let own = if let Item::Place(place, _) = self.item { Some(place) } else { None };
        own.into_iter().chain(self.children.values().flat_map(Self::places)).collect()
    }
}
