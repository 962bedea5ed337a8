//! A plan's places and links as a tree of names.

use std::collections::BTreeMap;

use super::path::link_text;
use super::{Link, Place, Plan, RelPath, Target};
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};

#[derive(Default)]
pub(crate) struct Outline<'a> {
    pub(crate) item: Item<'a>,
    pub(crate) children: BTreeMap<&'a str, Outline<'a>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) enum Item<'a> {
    #[default]
    Folder,
    Place(&'a Place),
    Link(&'a Link),
}

/// Where a link is to be made, which decides its text.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Site {
    Mount,
    Disk,
}

impl Plan {
    /// Fails if two things want one path.
    pub(crate) fn outline(&self) -> Result<Outline<'_>> {
        let mut top = Outline::default();
        let places = self.places.iter().map(|place| (&place.path, Item::Place(place)));
        let links = self.links.iter().map(|link| (&link.path, Item::Link(link)));
        for (path, item) in places.chain(links).chain(self.roots.iter().map(|root| (root, Item::Folder))) {
            let mut node = &mut top;
            for name in path.components() {
                if matches!(node.item, Item::Link(_)) {
                    return Err(clash(path));
                }
                node = node.children.entry(name).or_default();
            }
            if !matches!(node.item, Item::Folder) || (matches!(item, Item::Link(_)) && !node.children.is_empty()) {
                return Err(clash(path));
            }
            node.item = item;
        }
        Ok(top)
    }

    pub(crate) fn link_text(&self, link: &Link, site: Site) -> String {
        let location = |path: &RelPath| match site {
            Site::Mount => format!("{}/{path}", ProjectDir::DEPS),
            Site::Disk => self.location(path.as_str()),
        };
        match &link.target {
            Target::Planned(target) => link_text(&location(&link.path), &location(target)),
            Target::Project(target) => link_text(&location(&link.path), target),
        }
    }
}

fn clash(path: &RelPath) -> Error {
    Error::other(format!("two dependencies need the path {}/{path}", ProjectDir::DEPS))
        .hint("rename the package or workspace folder of that name")
}
