//! Puts the files of all wheels into one tree, with as few places as will do.
//!
//! A wheel *claims* a path for one of its folders, and so for all below it. Where another wheel wants the same folder,
//! the folder becomes the plan's own, and each claims its names in it. Of two files with one path, the later stays.

use std::collections::BTreeMap;

use super::VENV;
use crate::error::{Error, Result};
use crate::plan::{PackageId, Part, Place};
use crate::store::listing::{EntryId, Listing};

/// Programs add their own files to folders such as `share/jupyter/kernels`. Outside `site-packages`, folders down to this
/// depth are the plan's, so that doing so is no edit of a package.
const SHARED_DEPTH: usize = 3;

#[derive(Clone)]
pub(super) enum Claim<'a> {
    /// An entry of a wheel, with all that is below it.
    Packed { package: PackageId, listing: &'a Listing, entry: EntryId },
    /// A file that a package has at this path.
    File { package: PackageId, path: String, size: u64, executable: bool },
    /// All of a package, to which no other adds.
    Whole(PackageId),
    /// A link of the environment's, which no package replaces.
    Link,
}

enum Node<'a> {
    Claimed(Claim<'a>),
    Shared(BTreeMap<String, Node<'a>>),
}

/// The tree of an environment.
pub(super) struct Merged<'a> {
    top: Node<'a>,
    site_packages: &'a str,
}

impl<'a> Claim<'a> {
    /// The claims to each name in a wheel's folder. Returns `None` for any other claim.
    fn split(&self) -> Option<impl Iterator<Item = (&'a str, Self)> + use<'a>> {
        let &Self::Packed { package, listing, entry } = self else { return None };
        let child = move |entry| (listing.name(entry), Self::Packed { package, listing, entry });
        listing.file(entry).is_none().then(|| listing.children(entry).map(EntryId).map(child))
    }
}

impl<'a> Node<'a> {
    fn empty() -> Self {
        Self::Shared(BTreeMap::new())
    }

    /// Makes a wheel's folder the plan's, and returns its names. Returns `None` for what cannot be shared.
    fn share(&mut self) -> Option<&mut BTreeMap<String, Self>> {
        if let Self::Claimed(claim) = self {
            *self = Self::Shared(claim.split()?.map(|(name, claim)| (name.into(), Self::Claimed(claim))).collect());
        }
        match self {
            Self::Shared(children) => Some(children),
            Self::Claimed(_) => None,
        }
    }

    fn add_child(&mut self, name: &str, claim: Claim<'a>) {
        let Some(children) = self.share() else { return };
        let Some(taken) = children.get_mut(name) else {
            children.insert(name.into(), Self::Claimed(claim));
            return;
        };
        match (claim.split(), &*taken) {
            (Some(names), _) => {
                for (name, claim) in names {
                    taken.add_child(name, claim);
                }
            }
            (None, Self::Shared(_) | Self::Claimed(Claim::Link | Claim::Whole(_))) => {}
            (None, Self::Claimed(_)) => *taken = Self::Claimed(claim),
        }
    }
}

impl<'a> Merged<'a> {
    pub(super) fn new(site_packages: &'a str) -> Self {
        let mut merged = Self { top: Node::empty(), site_packages };
        merged.folder(site_packages);
        merged
    }

    /// Finds or makes the folder at a path. Returns `None` if something that cannot be shared is in the way.
    fn folder(&mut self, path: &str) -> Option<&mut Node<'a>> {
        let mut node = &mut self.top;
        for name in path.split_terminator('/') {
            node = node.share()?.entry(name.into()).or_insert_with(Node::empty);
        }
        Some(node)
    }

    /// Claims a path from the environment's top.
    pub(super) fn add(&mut self, path: &str, claim: Claim<'a>) {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        // Names that start so are mochi's own.
        if !path.starts_with(".mochi")
            && let Some(folder) = self.folder(folder)
        {
            folder.add_child(name, claim);
        }
    }

    pub(super) fn into_places(self) -> Result<Vec<Place>> {
        let site_packages = format!("{VENV}/{}/", self.site_packages);
        let mut places = Vec::new();
        let mut stack = vec![(VENV.to_owned(), self.top)];
        while let Some((path, mut node)) = stack.pop() {
            if let Node::Claimed(Claim::Packed { listing, entry, .. }) = node
                && !listing.children(entry).is_empty()
                && if path.starts_with(&site_packages) {
                    is_namespace(listing, entry)
                } else {
                    path.matches('/').count() <= SHARED_DEPTH
                }
            {
                node.share();
            }
            match node {
                Node::Shared(children) => {
                    stack.extend(children.into_iter().map(|(name, node)| (format!("{path}/{name}"), node)))
                }
                Node::Claimed(claim) => places.extend(place_of(&path, claim).map_err(Error::other)?),
            }
        }
        Ok(places)
    }
}

/// Whether a folder is a *namespace package*: it holds packages and is none itself, so that others may add theirs.
fn is_namespace(listing: &Listing, folder: EntryId) -> bool {
    let children = |folder| listing.children(folder).map(EntryId);
    let is_package = |folder| children(folder).any(|child| listing.name(child).starts_with("__init__."));
    !is_package(folder) && children(folder).any(|child| is_package(child) || is_namespace(listing, child))
}

fn place_of(path: &str, claim: Claim<'_>) -> Result<Option<Place>, String> {
    let (package, inside, file) = match claim {
        Claim::Link => return Ok(None),
        Claim::Whole(package) => return Ok(Some(Place::new(path.parse()?, package))),
        Claim::File { package, path, size, executable } => (package, path, Some((size, executable))),
        Claim::Packed { package, listing, entry } => {
            (package, listing.path(entry), listing.file(entry).map(|info| (info.size, info.executable)))
        }
    };
    let part = Part { path: inside.parse()?, is_file: file.is_some(), size: file.map(|(size, _)| size) };
    let bins = if file.is_some_and(|(_, executable)| executable) { vec![part.path.clone()] } else { Vec::new() };
    Ok(Some(Place { part: Some(part), bins, ..Place::new(path.parse()?, package) }))
}
