//! Hoists in Yarn 1's order: the packages nearer to the projects choose first, and each goes as high as it can.
//!
//! The graph is walked one depth at a time, and a package never moves once it is placed. Placing it *claims* its
//! name in each folder from its dependent up to its own, so that no other version comes between the two.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Dependency, FolderTree, Limits, PackageKey};
use crate::error::Result;
use crate::node::entry::{Edge, Need};
use crate::node::graph::ROOT;

/// Places dependencies one at a time, and remembers what those so far rely on.
struct Placer<'t, 'a> {
    tree: &'t mut FolderTree<'a>,
    limits: Option<Limits<'t>>,
    /// For each folder that has been added, the folder whose edge it was made for.
    dependents: HashMap<usize, usize>,
    /// The package that a name must mean in a folder, since something there or below relies on it.
    claims: HashMap<(usize, &'a str), PackageKey>,
}

/// Fills the tree with the dependencies of all its source code.
pub(super) fn arrange(tree: &mut FolderTree<'_>, limits: Option<Limits<'_>>) -> Result<()> {
    // The cast shortens the lifetime of the function to that of the tree's borrow.
    let limits = limits.map(|limits| limits as _);
    let mut placer = Placer { tree, limits, dependents: HashMap::new(), claims: HashMap::new() };
    // The folders whose dependencies are placed in the next round.
    let mut pending = Vec::new();
    for Dependency { edge, to } in most_used_versions(placer.tree).into_iter().chain(placer.tree.dependencies(ROOT)) {
        if let Some(new) = placer.place(ROOT, &edge.name, to)? {
            pending.push(new);
        }
    }
    pending.extend(1..placer.tree.sources.len());
    while !pending.is_empty() {
        let tree = &*placer.tree;
        let mut round = Vec::new();
        for dependent in pending.drain(..).filter(|&folder| !tree.is_link(folder)) {
            round.extend(tree.dependencies(tree.folders[dependent].entry).map(|dependency| (dependent, dependency)));
        }
        // Packages that have peers go after those that have none.
        round.sort_by_cached_key(|&(_, dependency)| {
            (peers(tree, dependency.to).next().is_some(), pattern(tree, dependency))
        });
        for (dependent, Dependency { edge, to }) in round {
            if let Some(new) = placer.place(dependent, &edge.name, to)? {
                pending.push(new);
            }
        }
    }
    Ok(())
}

fn peers<'a>(tree: &FolderTree<'a>, entry: usize) -> impl Iterator<Item = &'a Edge> + use<'a> {
    tree.graph.packages[entry].edges.iter().filter(|edge| edge.need.is_peer())
}

/// Yarn's `name@range` for a dependency. A peer goes by the first such pattern in its package's key.
fn pattern(tree: &FolderTree<'_>, Dependency { edge, to }: Dependency<'_>) -> String {
    if edge.need.is_peer() {
        tree.graph.packages[to].key.split(", ").next().unwrap_or_default().to_owned()
    } else {
        format!("{}@{}", edge.name, edge.spec)
    }
}

/// How much one version of a name is used.
struct Usage<'a> {
    /// The first dependency that was found to lead to this version.
    dependency: Dependency<'a>,
    /// The entries that depend on this version.
    dependents: HashSet<usize>,
}

/// The dependencies that are placed at the top before all others. Where a name has several versions and the root
/// asks for none, the top goes to the version that most packages need, provided that at least two do.
fn most_used_versions<'a>(tree: &FolderTree<'a>) -> Vec<Dependency<'a>> {
    enum Visit<'a> {
        Enter { from: usize, dependency: Dependency<'a> },
        Leave(usize),
    }
    let mut direct = Vec::from_iter(tree.dependencies(ROOT));
    direct.sort_by_cached_key(|&dependency| Reverse(pattern(tree, dependency)));
    let mut stack = Vec::from_iter(direct.iter().map(|&dependency| Visit::Enter { from: ROOT, dependency }));
    // The entries between the root and the one that is being visited.
    let mut on_path = HashSet::new();
    let mut seen_patterns = HashSet::new();
    // By name, and then by version.
    let mut usages = BTreeMap::<&str, BTreeMap<_, Usage<'a>>>::new();
    while let Some(visit) = stack.pop() {
        match visit {
            Visit::Leave(entry) => {
                on_path.remove(&entry);
            }
            Visit::Enter { dependency, .. } if on_path.contains(&dependency.to) => {}
            Visit::Enter { from, dependency: dependency @ Dependency { edge, to } } => {
                let usage = usages.entry(&edge.name).or_default().entry(&tree.graph.packages[to].version);
                usage.or_insert(Usage { dependency, dependents: HashSet::new() }).dependents.insert(from);
                if seen_patterns.insert(pattern(tree, dependency)) {
                    let mut next = Vec::from_iter(tree.dependencies(to));
                    next.sort_by_key(|dependency| match dependency.edge.need {
                        Need::Prod => 0,
                        Need::Optional => 1,
                        Need::Dev => 2,
                        Need::Peer | Need::OptionalPeer | Need::Workspace => 3,
                    });
                    on_path.insert(to);
                    stack.push(Visit::Leave(to));
                    stack.extend(next.into_iter().rev().map(|dependency| Visit::Enter { from: to, dependency }));
                }
            }
        }
    }
    for dependency in &direct {
        usages.remove(dependency.edge.name.as_str());
    }
    let contested = usages.into_values().filter(|versions| versions.len() > 1);
    // Of versions that tie, `min_by_key` takes the first, where `max_by_key` would take the last.
    let winners =
        contested.filter_map(|versions| versions.into_values().min_by_key(|usage| Reverse(usage.dependents.len())));
    winners.filter(|usage| usage.dependents.len() > 1).map(|usage| usage.dependency).collect()
}

impl<'a> Placer<'_, 'a> {
    /// The folders that may hold the dependency `name` of `dependent`, starting with `dependent` itself and going up.
    fn levels(&self, dependent: usize, name: &'a str) -> Vec<usize> {
        let project = self.confining_project(dependent, name);
        let mut levels = Vec::from_iter(self.tree.ancestors(dependent));
        if let Some(last) = levels.iter().position(|&folder| Some(folder) == project) {
            levels.truncate(last + 1);
        }
        levels
    }

    /// The folder of the project that brought a dependency, if a limit keeps the dependency inside it.
    fn confining_project(&self, dependent: usize, name: &'a str) -> Option<usize> {
        let limits = self.limits?;
        let chain =
            Vec::from_iter(std::iter::successors(Some(dependent), |folder| self.dependents.get(folder).copied()));
        let (&project, between) = chain.split_last()?;
        let names = between.iter().rev().map(|&folder| self.tree.folders[folder].name).chain([name]);
        limits(self.tree.entry(project), &Vec::from_iter(names)).is_some().then_some(project)
    }

    /// Chooses which of `levels` is to hold the entry `to` under `name`, and returns its index in that list.
    fn choose_level(&self, levels: &[usize], name: &'a str, to: usize) -> usize {
        let tree = &*self.tree;
        let package = tree.packages[to];
        let claim = |at: usize| self.claims.get(&(levels[at], name));
        let is_free = |&at: &usize| claim(at).is_none_or(|claimed| *claimed == package);
        let has_copy = |&at: &usize| tree.package_in(levels[at], name) == Some(package);
        // A copy further up will do, if no other version is claimed on the way to it.
        if let Some(at) = (1..levels.len()).take_while(is_free).find(has_copy) {
            return at;
        }
        // The package rises as far as a level that holds one of its peers, or to just below one that has a claim.
        let has_peer = |at: usize| peers(tree, to).any(|peer| tree.package_in(levels[at], &peer.name).is_some());
        let top = levels.len() - 1;
        let highest = match (0..top).find(|&at| has_peer(at) || (at > 0 && claim(at).is_some())) {
            Some(at) if has_peer(at) => at,
            Some(claimed) => claimed - 1,
            None => top,
        };
        (0..=highest).rfind(is_free).unwrap_or(0)
    }

    /// Makes `name` lead from `dependent` to the entry `to`. Returns the folder that this has added, if there is
    /// one and its own dependencies are to be placed.
    fn place(&mut self, dependent: usize, name: &'a str, to: usize) -> Result<Option<usize>> {
        let package = self.tree.packages[to];
        let levels = self.levels(dependent, name);
        let at = self.choose_level(&levels, name, to);
        for &level in &levels[..=at] {
            self.claims.entry((level, name)).or_insert(package);
        }
        if self.tree.package_in(levels[at], name) == Some(package) {
            return Ok(None);
        }
        let new = self.tree.add(levels[at], name, to)?;
        self.dependents.insert(new, dependent);
        // Yarn's order would never end a cycle of versions, so it is cut at the third nested copy of a package.
        let copies = self.tree.ancestors(new).filter(|&folder| self.tree.package(folder) == package).count();
        Ok((copies < 3).then_some(new))
    }
}
