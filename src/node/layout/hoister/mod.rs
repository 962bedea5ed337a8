//! Hoists a graph whose lock has no paths: it gives each package a folder, as near to the root as it can go.
//!
//! A package also loads what it has not declared, and peers that nobody has supplied. Which version it then gets
//! depends on the order in which a tool hoists, so there are two orders: `by_depth.rs` has Yarn 1's, and
//! `by_level.rs` that of later Yarns and pnpm. Both fill a [`FolderTree`], which this file defines. After either,
//! a last pass here makes every edge lead where the lock says, and the tree becomes a graph again.

mod by_depth;
mod by_level;

use std::collections::HashMap;

use indexmap::IndexMap;

use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder;
use crate::node::graph::{Graph, MOST_ENTRIES};
use crate::plan::path::MAX_DEPTH;

/// The tool whose order of hoisting is followed.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum HoistOrder {
    Yarn1,
    /// Yarn 2 and Yarn 3.
    Yarn3,
    Yarn4,
    Pnpm,
}

/// The folder that a package may not be hoisted out of.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Limit {
    /// The root or the workspace that brought the package.
    Project,
    /// The project's own dependency that brought the package.
    Dependency,
}

impl Limit {
    /// Reads the value of pnpm's or Yarn's setting. Returns `None` for one that sets no limit.
    pub(in crate::node) fn named(word: &serde_json::Value) -> Option<Self> {
        match word.as_str()? {
            "workspaces" => Some(Self::Project),
            "dependencies" => Some(Self::Dependency),
            _ => None,
        }
    }
}

/// Gives the limit for a project's packages. Under Yarn 1 it also gets the names that lead from the project to one
/// package.
pub(in crate::node) type Limits<'a> = &'a dyn Fn(&Entry, &[&str]) -> Option<Limit>;

/// Returns a graph with an entry for each folder of the hoisted tree. In `graph`, an entry with no key is source
/// code, and entries that share a key are copies of one package with different peers.
pub(in crate::node) fn hoist(graph: Graph, order: HoistOrder, limits: Option<Limits<'_>>) -> Result<Graph> {
    let mut tree = FolderTree::new(&graph);
    match order {
        HoistOrder::Yarn1 => by_depth::arrange(&mut tree, limits)?,
        HoistOrder::Yarn3 | HoistOrder::Yarn4 | HoistOrder::Pnpm => by_level::arrange(&mut tree, order, limits)?,
    }
    let packages = tree.into_entries()?;
    Ok(Graph { packages, ..graph }.sorted())
}

/// Identifies a package whatever its peers are. It is the index of the first entry that has the package's key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PackageKey(usize);

/// One folder of the tree. Folders refer to each other by their indexes in `FolderTree::folders`.
#[derive(Default)]
struct Folder<'a> {
    /// The index of the graph's entry that the folder shows.
    entry: usize,
    /// The folder's name in its parent's `node_modules`. It is empty for source code.
    name: &'a str,
    /// The folder in whose `node_modules` Node looks next.
    parent: Option<usize>,
    /// For a link, the folder that it leads to.
    target: Option<usize>,
    /// The folders in this one's `node_modules`, by name.
    children: IndexMap<&'a str, usize>,
}

/// The tree of `node_modules` that is being built for a graph.
struct FolderTree<'a> {
    graph: &'a Graph,
    /// The package of each of the graph's entries.
    packages: Vec<PackageKey>,
    /// The folders of source code come first, starting with the root. They never move.
    folders: Vec<Folder<'a>>,
    /// The folder of each entry that is source code.
    sources: HashMap<usize, usize>,
}

/// An edge that leads to an entry.
#[derive(Clone, Copy)]
struct Dependency<'a> {
    edge: &'a Edge,
    to: usize,
}

impl<'a> FolderTree<'a> {
    /// Starts a tree that has only the folders of source code.
    fn new(graph: &'a Graph) -> Self {
        let mut first_with_key = HashMap::new();
        let mut packages = Vec::with_capacity(graph.packages.len());
        let mut sources = Vec::new();
        for (at, entry) in graph.packages.iter().enumerate() {
            if entry.key.is_empty() {
                packages.push(PackageKey(at));
                sources.push((at, entry));
            } else {
                packages.push(PackageKey(*first_with_key.entry(&entry.key).or_insert(at)));
            }
        }
        sources.sort_by_key(|(_, entry)| &entry.folder);

        let mut tree = Self { graph, packages, folders: Vec::new(), sources: HashMap::new() };
        let mut by_path = HashMap::new();
        for (index, (at, entry)) in sources.into_iter().enumerate() {
            let mut outer = std::iter::successors(folder::above(&entry.folder), |outer| folder::above(outer));
            let parent = outer.find_map(|outer| by_path.get(outer).copied());
            tree.folders.push(Folder { entry: at, parent, ..Folder::default() });
            tree.sources.insert(at, index);
            by_path.insert(entry.folder.as_str(), index);
        }
        tree
    }

    fn entry(&self, folder: usize) -> &'a Entry {
        &self.graph.packages[self.folders[folder].entry]
    }

    fn package(&self, folder: usize) -> PackageKey {
        self.packages[self.folders[folder].entry]
    }

    fn is_source(&self, folder: usize) -> bool {
        folder < self.sources.len()
    }

    fn is_link(&self, folder: usize) -> bool {
        self.folders[folder].target.is_some()
    }

    /// The edges of an entry that lead somewhere. Where a dependency and a member have one name, only the
    /// dependency counts.
    fn dependencies(&self, entry: usize) -> impl Iterator<Item = Dependency<'a>> + use<'a> {
        let edges = &self.graph.packages[entry].edges;
        // The edges to members come last.
        let declared = &edges[..edges.partition_point(|edge| edge.need != Need::Workspace)];
        let is_beaten = |edge: &Edge| declared.iter().any(|other| other.name == edge.name && other.to.is_some());
        let counts = move |edge: &&Edge| edge.need != Need::Workspace || !is_beaten(edge);
        edges.iter().filter(counts).filter_map(|edge| Some(Dependency { edge, to: edge.to? }))
    }

    /// The folder itself, and then each one above it: all whose `node_modules` Node searches, in that order.
    fn ancestors(&self, folder: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(folder), |&folder| self.folders[folder].parent)
    }

    /// The package that has this name in the folder's own `node_modules`.
    fn package_in(&self, folder: usize, name: &str) -> Option<PackageKey> {
        self.folders[folder].children.get(name).map(|&child| self.package(child))
    }

    /// The folder that Node would find for a name, from the folder `from`.
    fn resolve(&self, from: usize, name: &str) -> Option<usize> {
        self.ancestors(from).find_map(|folder| self.folders[folder].children.get(name).copied())
    }

    fn resolves_to(&self, from: usize, name: &str, package: PackageKey) -> bool {
        self.resolve(from, name).is_some_and(|found| self.package(found) == package)
    }

    /// Makes a folder for an entry in the `node_modules` of `parent`, and returns it. For source code it is a link.
    fn add(&mut self, parent: usize, name: &'a str, entry: usize) -> Result<usize> {
        // This limit is wider than the result's, since most folders are dropped again when a copy is found above them.
        if self.folders.len() > 4 * MOST_ENTRIES || self.ancestors(parent).count() > MAX_DEPTH {
            return Err(self.graph.too_large());
        }
        let new = self.folders.len();
        let target = self.sources.get(&entry).copied();
        self.folders.push(Folder { entry, name, parent: Some(parent), target, children: IndexMap::new() });
        self.folders[parent].children.insert(name, new);
        Ok(new)
    }

    /// Adds a folder for each edge that hoisting has left unmet, as it does in a cycle of versions. Returns the
    /// folders that are in the final tree, each after its parent.
    fn meet_all_edges(&mut self) -> Result<Vec<usize>> {
        // The list grows as it is walked.
        let mut order = Vec::from_iter(0..self.sources.len());
        let mut next = 0;
        while let Some(&folder) = order.get(next) {
            if !self.is_link(folder) {
                self.meet_edges_of(folder)?;
            }
            order.extend(self.folders[folder].children.values());
            next += 1;
        }
        if order.len() > MOST_ENTRIES { Err(self.graph.too_large()) } else { Ok(order) }
    }

    /// Nests in a folder each dependency that Node would not find from there.
    fn meet_edges_of(&mut self, folder: usize) -> Result<()> {
        let is_unmet =
            |&Dependency { edge, to }: &Dependency<'_>| !self.resolves_to(folder, &edge.name, self.packages[to]);
        let unmet = Vec::from_iter(self.dependencies(self.folders[folder].entry).filter(is_unmet));
        if unmet.is_empty() {
            return Ok(());
        }
        let outer_copy = self.ancestors(folder).skip(1).find(|&outer| self.package(outer) == self.package(folder));
        if let Some(outer_copy) = outer_copy {
            // A package inside itself would nest for ever, so the folder becomes a link to the outer copy.
            self.folders[folder].target = Some(outer_copy);
            self.folders[folder].children.clear();
        } else {
            for Dependency { edge, to } in unmet {
                self.add(folder, &edge.name, to)?;
            }
        }
        Ok(())
    }

    /// Finishes the tree, and makes an entry for each of its folders, with edges that lead to the new entries.
    fn into_entries(mut self) -> Result<Vec<Entry>> {
        let order = self.meet_all_edges()?;
        // For each folder, the index of its new entry. The folders of source code keep their indexes.
        let mut new_index = vec![0; self.folders.len()];
        for (index, &at) in order.iter().enumerate() {
            new_index[at] = index;
        }
        let mut entries = Vec::<Entry>::with_capacity(order.len());
        for at in order {
            let Folder { name, parent, target, .. } = self.folders[at];
            let path = match parent {
                Some(parent) if !self.is_source(at) => {
                    format!("{}/{name}", folder::modules(&entries[new_index[parent]].folder))
                }
                _ => self.entry(at).folder.clone(),
            };
            let mut entry = match target.map(|target| new_index[target]) {
                Some(target) => Entry {
                    name: entries[target].name.clone(),
                    resolved: Some(entries[target].folder.clone()),
                    link: true,
                    target: Some(target),
                    ..Entry::default()
                },
                None => self.entry(at).clone(),
            };
            for edge in &mut entry.edges {
                let Some(to) = edge.to else { continue };
                edge.to = match self.resolve(at, &edge.name) {
                    Some(found) if self.package(found) == self.packages[to] => Some(new_index[found]),
                    _ => self.sources.get(&to).copied(),
                };
            }
            entries.push(Entry { folder: path, ..entry });
        }
        Ok(entries)
    }
}
