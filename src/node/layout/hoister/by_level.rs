//! Hoists in the order of Yarn 2 and later, and of pnpm.
//!
//! Each package starts inside its dependent. The root lifts all that it can into its own `node_modules`, and then so
//! does each folder below it. Such passes are repeated until nothing moves. Where a name has several versions, the
//! packages below a folder vote on which it tries first.
//!
//! The fully nested tree is never built. A folder is *expanded*, which gives it a child for each of its
//! dependencies, only when the hoisting reaches it.

use std::cmp::Reverse;
use std::collections::hash_map::Entry::Vacant;
use std::collections::{HashMap, HashSet, VecDeque};

use indexmap::IndexMap;

use super::{Dependency, FolderTree, HoistOrder, Limit, Limits, PackageKey};
use crate::error::Result;
use crate::node::entry::{Edge, Need};
use crate::node::folder::is_outside;
use crate::node::graph::ROOT;

/// Moves packages up the tree, and remembers what has moved.
struct Lifter<'t, 'a> {
    tree: &'t mut FolderTree<'a>,
    order: HoistOrder,
    /// The folders that have been expanded, each with the dependencies that have been lifted out of it since.
    expanded: HashMap<usize, Vec<(&'a str, PackageKey)>>,
    /// For each folder of source code, the folders of source code whose parent it is.
    members: Vec<Vec<usize>>,
    /// The folders that nothing may be lifted out of.
    borders: HashSet<usize>,
    /// The entries that source code depends on directly. It is empty for pnpm, which does not favour them.
    direct: HashSet<usize>,
    /// Whether anything has been lifted in this pass.
    has_moved: bool,
}

/// The folder that packages are being lifted into.
struct Level<'a> {
    folder: usize,
    /// For each name, the versions that are still to be tried. Only the first may be lifted.
    candidates: HashMap<&'a str, VecDeque<PackageKey>>,
    /// The names that something in the folder finds above it, and that another version here would hide.
    found_above: HashSet<&'a str>,
}

/// One package's vote for a version that it depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Vote {
    voter: PackageKey,
    /// The voter takes the version as a peer.
    is_peer: bool,
}

/// The support for one version of a name.
#[derive(Default)]
struct Tally {
    /// This counts before any votes. It has a point for being a direct dependency of source code, and one for being
    /// source code outside the project.
    rank: u8,
    votes: HashSet<Vote>,
}

/// One step of the walk that counts the votes.
struct Visit<'a> {
    /// The vote of the dependent that the walk has come from. The walk's start has none.
    vote: Option<Vote>,
    name: &'a str,
    entry: usize,
    /// The entry's folder, if that has been expanded. Otherwise the walk goes on by the graph's edges.
    folder: Option<usize>,
}

/// Fills the tree with the dependencies of all its source code.
pub(super) fn arrange(tree: &mut FolderTree<'_>, order: HoistOrder, limits: Option<Limits<'_>>) -> Result<()> {
    let source_count = tree.sources.len();
    let mut lifter = Lifter {
        tree,
        order,
        expanded: HashMap::new(),
        members: vec![Vec::new(); source_count],
        borders: HashSet::new(),
        direct: HashSet::new(),
        has_moved: true,
    };
    for source in 0..source_count {
        lifter.add_source(source, limits)?;
    }
    // A package that has left a folder may have been in another's way, so each move calls for another pass.
    while lifter.has_moved {
        lifter.has_moved = false;
        let mut stack = vec![ROOT];
        while let Some(folder) = stack.pop() {
            lifter.lift_into(folder)?;
            let children = lifter.ordered_children(folder).into_iter().rev();
            stack.extend(children.filter(|&child| lifter.may_have_contents(child)));
        }
    }
    Ok(())
}

impl<'a> Lifter<'_, 'a> {
    /// Expands a folder of source code, and records its place among the others, its dependencies and its limit.
    fn add_source(&mut self, source: usize, limits: Option<Limits<'_>>) -> Result<()> {
        self.expand(source)?;
        let folder = &self.tree.folders[source];
        if let Some(parent) = folder.parent {
            self.members[parent].push(source);
        }
        if self.order != HoistOrder::Pnpm {
            self.direct.extend(self.tree.dependencies(folder.entry).map(|dependency| dependency.to));
        }
        if let Some(limit) = limits.and_then(|limits| limits(self.tree.entry(source), &[])) {
            self.borders.insert(source);
            if limit == Limit::Dependency {
                self.borders.extend(folder.children.values());
            }
        }
        Ok(())
    }

    /// Whether an edge is one that the package's dependent has to supply. Under pnpm none is, since its lock has
    /// bound the peers for good.
    fn is_peer(&self, edge: &Edge) -> bool {
        self.order != HoistOrder::Pnpm && edge.need.is_peer() && !edge.is_default
    }

    /// The peers of a folder's package. A link has none.
    fn peers(&self, folder: usize) -> impl Iterator<Item = &'a Edge> {
        let is_link = self.tree.is_link(folder);
        self.tree.entry(folder).edges.iter().filter(move |edge| !is_link && self.is_peer(edge))
    }

    /// An entry's dependencies without its peers, in the tool's order.
    fn own_dependencies(&self, entry: usize) -> impl Iterator<Item = Dependency<'a>> + use<'a> {
        let mut own = Vec::from_iter(self.tree.dependencies(entry).filter(|dependency| !self.is_peer(dependency.edge)));
        if self.order == HoistOrder::Pnpm {
            own.sort_by_key(|dependency| match dependency.edge.need {
                Need::Prod | Need::Peer | Need::OptionalPeer => 0,
                Need::Dev => 1,
                Need::Optional => 2,
                Need::Workspace => 3,
            });
        }
        own.into_iter()
    }

    /// The folders of source code whose parent is `folder`.
    fn members_in(&self, folder: usize) -> &[usize] {
        self.members.get(folder).map_or(&[], Vec::as_slice)
    }

    /// The name and the package of each dependency that has been lifted out of `folder`.
    fn lifted_from(&self, folder: usize) -> &[(&'a str, PackageKey)] {
        self.expanded.get(&folder).map_or(&[], Vec::as_slice)
    }

    /// Gives a folder a child for each of its dependencies other than itself, unless that has been done.
    fn expand(&mut self, folder: usize) -> Result<()> {
        if let Vacant(slot) = self.expanded.entry(folder) {
            slot.insert(Vec::new());
            let itself = (self.tree.folders[folder].name, self.tree.package(folder));
            for Dependency { edge, to } in self.own_dependencies(self.tree.folders[folder].entry) {
                if (edge.name.as_str(), self.tree.packages[to]) != itself {
                    self.tree.add(folder, &edge.name, to)?;
                }
            }
        }
        Ok(())
    }

    /// Whether there may be anything to hoist inside a folder. A package inside itself is left as it is.
    fn may_have_contents(&self, folder: usize) -> bool {
        let tree = &*self.tree;
        let own = &tree.folders[folder];
        let is_same = |outer: usize| match self.order {
            HoistOrder::Pnpm => tree.package(outer) == tree.package(folder),
            _ => tree.folders[outer].entry == own.entry,
        };
        let is_emptied = own.children.is_empty() && self.expanded.contains_key(&folder) && !tree.is_source(folder);
        !tree.is_link(folder) && !is_emptied && !tree.ancestors(folder).skip(1).any(is_same)
    }

    /// A folder's children, each after those that are its peers, and then the members in it.
    fn ordered_children(&self, folder: usize) -> Vec<usize> {
        let children = &self.tree.folders[folder].children;
        let mut seen = HashSet::new();
        let mut ordered = Vec::new();
        let mut stack = Vec::from_iter(children.values().rev().map(|&child| (child, false)));
        while let Some((child, are_peers_done)) = stack.pop() {
            if are_peers_done {
                ordered.push(child);
            } else if seen.insert(child) {
                let peers = Vec::from_iter(self.peers(child).filter_map(|peer| children.get(peer.name.as_str())));
                stack.push((child, true));
                stack.extend(peers.into_iter().rev().map(|&peer| (peer, false)));
            }
        }
        ordered.extend(self.members_in(folder));
        ordered
    }

    /// The package that a folder binds a name to, by having it as a child or as a peer.
    fn binding(&self, folder: usize, name: &str) -> Option<PackageKey> {
        let peer = || self.peers(folder).find(|peer| peer.name == name)?.to.map(|to| self.tree.packages[to]);
        self.tree.package_in(folder, name).or_else(peer)
    }

    /// The package that a folder binds a name to, where it also binds its own name to itself unless it has a
    /// dependency of that name.
    fn binding_or_self(&self, folder: usize, name: &str) -> Option<PackageKey> {
        let tree = &*self.tree;
        let is_own = tree.folders[folder].name == name && tree.entry(folder).edges.iter().all(|edge| edge.name != name);
        self.binding(folder, name).or(is_own.then(|| tree.package(folder)))
    }

    /// Ranks the versions of each name below `top`: first what source code needs, then what most packages do, then
    /// what is met first. Up to Yarn 3, the packages that take a version as a peer count before all others.
    fn rank_versions(&self, top: usize) -> HashMap<&'a str, VecDeque<PackageKey>> {
        let mut tallies = self.count_votes(top);
        tallies.sort_by_cached_key(|_, Tally { rank, votes }| {
            let peer_votes =
                if self.order == HoistOrder::Yarn3 { votes.iter().filter(|vote| vote.is_peer).count() } else { 0 };
            Reverse((*rank, peer_votes, votes.len()))
        });
        let mut ranked = HashMap::<_, VecDeque<_>>::new();
        for (name, package) in tallies.into_keys() {
            ranked.entry(name).or_default().push_back(package);
        }
        ranked
    }

    /// Walks depth first through all that is or will be below `top`. Returns the support for each name and package,
    /// in the order in which they were met.
    fn count_votes(&self, top: usize) -> IndexMap<(&'a str, PackageKey), Tally> {
        let tree = &*self.tree;
        let mut seen = HashSet::new();
        let mut tallies = IndexMap::<_, Tally>::new();
        let mut stack = vec![Visit { vote: None, name: "", entry: tree.folders[top].entry, folder: Some(top) }];
        while let Some(Visit { vote, name, entry, folder }) = stack.pop() {
            let package = tree.packages[entry];
            if let Some(vote) = vote {
                let is_source = tree.graph.packages[entry].key.is_empty();
                let is_foreign = is_source && is_outside(&tree.graph.packages[entry].folder);
                let tally = tallies.entry((name, package)).or_default();
                tally.rank = tally.rank.max(u8::from(self.direct.contains(&entry)) + u8::from(is_foreign));
                tally.votes.insert(vote);
                // The walk ends at a peer and at a link to source code, and follows an entry's edges only once.
                if vote.is_peer || (folder.is_none() && (is_source || !seen.insert(entry))) {
                    continue;
                }
            }
            let by_edge = |Dependency { edge, to }: Dependency<'a>, is_peer: bool| Visit {
                vote: Some(Vote { voter: package, is_peer }),
                name: &edge.name,
                entry: to,
                folder: None,
            };
            let by_folder = |&child: &usize| Visit {
                vote: Some(Vote { voter: package, is_peer: false }),
                name: tree.folders[child].name,
                entry: tree.folders[child].entry,
                folder: self.expanded.contains_key(&child).then_some(child),
            };
            let start = stack.len();
            if folder != Some(top) {
                let peers = tree.dependencies(entry).filter(|dependency| self.is_peer(dependency.edge));
                stack.extend(peers.map(|peer| by_edge(peer, true)));
            }
            match folder {
                Some(folder) => {
                    stack.extend(tree.folders[folder].children.values().chain(self.members_in(folder)).map(by_folder));
                }
                None => stack.extend(self.own_dependencies(entry).map(|dependency| by_edge(dependency, false))),
            }
            // The new visits are to be popped in the order in which they were pushed.
            stack[start..].reverse();
        }
        tallies
    }

    /// The names that have been lifted out of `top` or a folder below it, and that no folder between has.
    fn names_found_above(&self, top: usize) -> HashSet<&'a str> {
        let mut names = HashSet::new();
        if top == ROOT {
            return names;
        }
        let tree = &*self.tree;
        let mut stack = vec![top];
        while let Some(folder) = stack.pop() {
            let between = || tree.ancestors(folder).take_while(|&outer| outer != top);
            let lifted = self.lifted_from(folder).iter().map(|&(name, _)| name);
            names.extend(lifted.filter(|name| between().all(|outer| tree.package_in(outer, name).is_none())));
            stack.extend(tree.folders[folder].children.values().chain(self.members_in(folder)));
        }
        names
    }

    /// Lifts into a folder's `node_modules` all that can come up from below it.
    fn lift_into(&mut self, folder: usize) -> Result<()> {
        self.expand(folder)?;
        let mut level =
            Level { folder, candidates: self.rank_versions(folder), found_above: self.names_found_above(folder) };
        loop {
            let mut queue = VecDeque::from(self.ordered_children(folder));
            while let Some(child) = queue.pop_front() {
                let mut stack = vec![child];
                while let Some(holder) = stack.pop() {
                    if !self.borders.contains(&holder) && self.may_have_contents(holder) {
                        self.lift_out_of(&level, holder, &mut queue)?;
                        stack.extend(self.ordered_children(holder).into_iter().rev());
                    }
                }
            }
            // A version that could not be lifted gives way to the next.
            let mut has_new_candidates = false;
            for (name, versions) in &mut level.candidates {
                if versions.len() > 1 && self.binding_or_self(folder, name).is_none() {
                    versions.pop_front();
                    has_new_candidates = true;
                }
            }
            if !has_new_candidates {
                return Ok(());
            }
        }
    }

    /// Takes out of `holder` the children that can go up to `level`. One that the level has already is dropped, and
    /// any other moves there and joins `queue`.
    fn lift_out_of(&mut self, level: &Level<'a>, holder: usize, queue: &mut VecDeque<usize>) -> Result<()> {
        self.expand(holder)?;
        let mut leaving = self.ordered_children(holder);
        leaving.retain(|&child| !self.tree.is_source(child) && self.may_lift(level, holder, child));
        loop {
            // A package stays if one of its peers stays in the same folder, which may in turn keep others.
            let children = &self.tree.folders[holder].children;
            let was_leaving = HashSet::<_>::from_iter(leaving.clone());
            let stays =
                |peer: &Edge| children.get(peer.name.as_str()).is_some_and(|child| !was_leaving.contains(child));
            leaving.retain(|&child| !self.peers(child).any(stays));
            if leaving.len() == was_leaving.len() {
                self.tree.folders[holder].children.retain(|_, child| !was_leaving.contains(child));
                break;
            }
        }
        for child in leaving {
            let name = self.tree.folders[child].name;
            self.expanded.entry(holder).or_default().push((name, self.tree.package(child)));
            if self.binding_or_self(level.folder, name).is_none() {
                self.tree.folders[child].parent = Some(level.folder);
                self.tree.folders[level.folder].children.insert(name, child);
                queue.push_back(child);
            }
            self.has_moved = true;
        }
        Ok(())
    }

    /// Whether `child` can go from `holder` up to `level` without changing what any package finds. Peers that are in
    /// `holder` too are left for `lift_out_of` to check.
    fn may_lift(&self, level: &Level<'a>, holder: usize, child: usize) -> bool {
        let tree = &*self.tree;
        let top = level.folder;
        let name = tree.folders[child].name;
        let package = tree.package(child);
        let between = || tree.ancestors(holder).take_while(|&folder| folder != top);
        // The version that the level has, or else the one whose turn it is.
        let admitted = self.binding_or_self(top, name).or_else(|| level.candidates.get(name)?.front().copied());
        let binds_another_version = |folder| {
            let bound = if self.order == HoistOrder::Pnpm {
                self.binding(folder, name)
            } else {
                self.binding_or_self(folder, name)
            };
            bound.is_some_and(|bound| bound != package)
        };
        let is_supplied_below_level = |peer: &Edge| {
            let passes_on = |folder| self.peers(folder).any(|own| own.name == peer.name && own.to.is_some());
            let Some(supplier) = between().find(|&folder| !passes_on(folder)) else { return false };
            // A package that is its own dependency's peer is in sight once it is at the level.
            let bound = if tree.folders[supplier].parent == Some(top) {
                self.binding(supplier, &peer.name)
            } else {
                self.binding_or_self(supplier, &peer.name)
            };
            bound.is_some() && !(supplier == holder && tree.package_in(holder, &peer.name).is_some())
        };
        admitted == Some(package)
            && !self.peers(top).any(|peer| peer.name == name)
            && (!level.found_above.contains(name) || tree.resolves_to(top, name, package))
            && !between().any(binds_another_version)
            && !self.peers(child).any(is_supplied_below_level)
            && self.lifted_from(child).iter().all(|&(name, lifted)| tree.resolves_to(top, name, lifted))
    }
}
