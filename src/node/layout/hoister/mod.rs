//! Gives each package of a graph a folder.
//!
//! A package also loads what it has not declared, and peers that nobody has supplied. Which version
//! that is depends on the order in which a tool hoists, so there are two orders. After either, one
//! pass sees to it that every edge leads where the lock says.

mod by_depth;
mod by_level;

use std::collections::HashMap;

use indexmap::IndexMap;

use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder;
use crate::node::graph::{Graph, MOST_ENTRIES};
use crate::plan::path::MAX_DEPTH;

/// Whose order to follow.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Manner {
    Yarn1,
    /// And Yarn 2.
    Yarn3,
    Yarn4,
    Pnpm,
}

/// What a package must stay inside.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Limit {
    Project,
    /// The project's own dependency that brought it.
    Dependency,
}

impl Limit {
    /// From the words of pnpm's and Yarn's settings.
    pub(in crate::node) fn named(word: &serde_json::Value) -> Option<Self> {
        [("workspaces", Self::Project), ("dependencies", Self::Dependency)]
            .into_iter()
            .find(|it| word == it.0)
            .map(|it| it.1)
    }
}

/// Takes a project and, under Yarn 1, the names that lead from it to a package.
pub(in crate::node) type Limits<'a> = &'a dyn Fn(&Entry, &[&str]) -> Option<Limit>;

/// An entry with no key is source code. Entries with one key are copies of a package with other peers.
pub(in crate::node) fn hoist(graph: Graph, manner: Manner, limits: Option<Limits<'_>>) -> Result<Graph> {
    let mut folders = Folders::new(&graph);
    match manner {
        Manner::Yarn1 => by_depth::arrange(&mut folders, limits)?,
        Manner::Yarn3 | Manner::Yarn4 | Manner::Pnpm => by_level::arrange(&mut folders, manner, limits)?,
    }
    let packages = folders.into_entries()?;
    Ok(Graph { packages, ..graph }.sorted())
}

/// What all copies of a package have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Package(usize);

/// A folder. The first are the sources, which are where they are.
#[derive(Default)]
struct Spot<'a> {
    entry: usize,
    name: &'a str,
    /// Where Node looks next.
    above: Option<usize>,
    /// If it is a link.
    target: Option<usize>,
    inside: IndexMap<&'a str, usize>,
}

struct Folders<'a> {
    graph: &'a Graph,
    /// For each entry.
    packages: Vec<Package>,
    spots: Vec<Spot<'a>>,
    /// The spots of the entries that are source code.
    sources: HashMap<usize, usize>,
}

/// An edge that leads somewhere.
type Needed<'a> = (&'a Edge, usize);

impl<'a> Folders<'a> {
    fn new(graph: &'a Graph) -> Self {
        let (mut firsts, numbered) = (HashMap::new(), || graph.packages.iter().enumerate());
        let first =
            |(at, it): (_, &'a Entry)| if it.key.is_empty() { at } else { *firsts.entry(&it.key).or_insert(at) };
        let packages = numbered().map(first).map(Package).collect();
        let mut folders = Self { graph, packages, spots: Vec::new(), sources: HashMap::new() };
        let (mut sources, mut by_folder) =
            (Vec::from_iter(numbered().filter(|it| it.1.key.is_empty())), HashMap::new());
        sources.sort_by_key(|(_, entry)| &entry.folder);
        for (spot, (at, entry)) in sources.into_iter().enumerate() {
            let mut outer = std::iter::successors(folder::above(&entry.folder), |outer| folder::above(outer));
            let above = outer.find_map(|outer| by_folder.get(outer).copied());
            folders.spots.push(Spot { entry: at, above, ..Spot::default() });
            folders.sources.insert(at, spot);
            by_folder.insert(entry.folder.as_str(), spot);
        }
        folders
    }

    fn entry(&self, spot: usize) -> &'a Entry {
        &self.graph.packages[self.spots[spot].entry]
    }

    fn package(&self, spot: usize) -> Package {
        self.packages[self.spots[spot].entry]
    }

    fn is_source(&self, spot: usize) -> bool {
        spot < self.sources.len()
    }

    /// Of two with one name, a dependency beats a member.
    fn needs(&self, entry: usize) -> impl Iterator<Item = Needed<'a>> + use<'a> {
        let edges = &self.graph.packages[entry].edges;
        let own = &edges[..edges.partition_point(|edge| edge.need != Need::Workspace)];
        let is_beaten = |edge: &Edge| own.iter().any(|it| it.name == edge.name && it.to.is_some());
        let counts = move |edge: &&Edge| edge.need != Need::Workspace || !is_beaten(edge);
        edges.iter().filter(counts).filter_map(|edge| Some((edge, edge.to?)))
    }

    fn chain(&self, spot: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(spot), |&spot| self.spots[spot].above)
    }

    fn held(&self, level: usize, name: &str) -> Option<Package> {
        self.spots[level].inside.get(name).map(|&found| self.package(found))
    }

    fn visible(&self, from: usize, name: &str) -> Option<usize> {
        self.chain(from).find_map(|level| self.spots[level].inside.get(name).copied())
    }

    fn finds(&self, from: usize, name: &str, package: Package) -> bool {
        self.visible(from, name).is_some_and(|found| self.package(found) == package)
    }

    fn add(&mut self, level: usize, name: &'a str, entry: usize) -> Result<usize> {
        // Most are made only to find that a copy is in sight.
        if self.spots.len() > 4 * MOST_ENTRIES || self.chain(level).count() > MAX_DEPTH {
            return Err(self.graph.too_large());
        }
        let (new, target) = (self.spots.len(), self.sources.get(&entry).copied());
        self.spots.push(Spot { entry, name, above: Some(level), target, inside: IndexMap::new() });
        self.spots[level].inside.insert(name, new);
        Ok(new)
    }

    /// Meets the edges that the order has left unmet, as it does in a cycle of versions. Returns the
    /// spots that are left, each after its holder.
    fn settle(&mut self) -> Result<Vec<usize>> {
        let (mut all, mut next) = (Vec::from_iter(0..self.sources.len()), 0);
        while let Some(&spot) = all.get(next) {
            let needs = self.needs(self.spots[spot].entry).filter(|_| self.spots[spot].target.is_none());
            let unmet = Vec::from_iter(needs.filter(|(edge, to)| !self.finds(spot, &edge.name, self.packages[*to])));
            let outer = || self.chain(spot).skip(1).find(|&outer| self.package(outer) == self.package(spot));
            if let Some(outer) = unmet.first().and_then(|_| outer()) {
                // It would nest for ever.
                self.spots[spot].target = Some(outer);
                self.spots[spot].inside.clear();
            } else {
                unmet.into_iter().try_for_each(|(edge, to)| self.add(spot, &edge.name, to).map(drop))?;
            }
            all.extend(self.spots[spot].inside.values());
            next += 1;
        }
        if all.len() > MOST_ENTRIES { Err(self.graph.too_large()) } else { Ok(all) }
    }

    fn into_entries(mut self) -> Result<Vec<Entry>> {
        let order = self.settle()?;
        let (mut all, mut numbers) = (Vec::<Entry>::with_capacity(order.len()), vec![0; self.spots.len()]);
        order.iter().enumerate().for_each(|(number, &at)| numbers[at] = number);
        for (at, spot) in order.into_iter().map(|at| (at, &self.spots[at])) {
            let folder = match spot.above.filter(|_| !self.is_source(at)) {
                Some(above) => format!("{}/{}", folder::modules(&all[numbers[above]].folder), spot.name),
                None => self.entry(at).folder.clone(),
            };
            let mut entry = match spot.target.map(|target| numbers[target]) {
                Some(target) => Entry {
                    name: all[target].name.clone(),
                    resolved: Some(all[target].folder.clone()),
                    link: true,
                    target: Some(target),
                    ..Entry::default()
                },
                None => self.entry(at).clone(),
            };
            for edge in &mut entry.edges {
                let meets = |&found: &usize| edge.to.is_some_and(|to| self.package(found) == self.packages[to]);
                let found = self.visible(at, &edge.name).filter(meets).map(|found| numbers[found]);
                edge.to = found.or_else(|| self.sources.get(&edge.to?).copied());
            }
            all.push(Entry { folder, ..entry });
        }
        Ok(all)
    }
}
