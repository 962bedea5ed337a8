//! Binds peers for bun's isolated layout, and makes a copy of a package for each choice of peers.
//!
//! A peer is what the nearest of a package's dependents has of that name, on the path by which bun reaches the
//! package. So the graph is walked depth first, in bun's order, and each arrival at a package is a *visit*. An earlier
//! visit is reused if the same entries were on offer for every name that the package may take from above. Afterwards,
//! the visits of a package that have taken the same peers become one copy.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::graph::{Graph, MOST_ENTRIES, ROOT};

/// A name, and the index of the entry that it means.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Binding<'a> {
    name: &'a str,
    entry: usize,
}

const ROOT_BINDING: Binding<'_> = Binding { name: "", entry: ROOT };

/// A package, as one path from the root reaches it.
struct Visit<'a> {
    package: Binding<'a>,
    /// The package's edges that lead somewhere, in bun's order.
    edges: Vec<VisitEdge>,
    /// The peers that this visit and all below it take from above. Visits that agree in this share a folder.
    taken: BTreeSet<Binding<'a>>,
}

#[derive(Clone, Copy)]
struct VisitEdge {
    /// The edge's index among those of its entry.
    index: usize,
    /// The index of an entry until the walk has followed the edge, and from then on the index of a visit.
    to: usize,
}

/// The state of the depth-first walk. A visit is known by its index in `visits`.
struct Walk<'a> {
    graph: &'a Graph,
    /// For each entry, the names that it or anything below it may take from above.
    wanted: Vec<BTreeSet<&'a str>>,
    visits: Vec<Visit<'a>>,
    /// For each name, the entries that the visits on the current path have for it, nearest last.
    supplies: HashMap<&'a str, Vec<usize>>,
    /// The visits on the current path, by package.
    on_path: HashMap<Binding<'a>, usize>,
    /// The visits so far, by their package and the entry that was on offer for each name that it may want.
    by_offer: HashMap<(Binding<'a>, Vec<Option<usize>>), usize>,
    /// A measure of the memory that the visits take, by which a walk that grows too large is ended.
    size: usize,
}

/// The indices of an entry's edges in bun's order: members, development, optional and plain dependencies, then peers.
fn edge_order(entry: &Entry) -> Vec<usize> {
    let mut indices = Vec::from_iter(0..entry.edges.len());
    let sections = [Need::Workspace, Need::Dev, Need::Optional, Need::Prod];
    indices.sort_by_key(|&index| sections.map(|need| entry.edges[index].need != need));
    indices
}

/// For each entry, the names that it or anything below it may take from above.
fn wanted_names(graph: &Graph) -> Vec<BTreeSet<&str>> {
    let count = graph.packages.len();
    // For each entry, the names that edges call it by, and the entries that depend on it other than as a peer.
    let mut aliases = vec![BTreeSet::new(); count];
    let mut dependents = vec![Vec::new(); count];
    // For each name, the entries that take it as a peer.
    let mut takers = HashMap::<_, Vec<_>>::new();
    // Each entry with each name that it has a dependency for, and so never takes from above.
    let mut supplied = HashSet::new();
    let mut stack = Vec::new();
    for (at, entry) in graph.packages.iter().enumerate() {
        for Edge { name, need, to, .. } in &entry.edges {
            let name = name.as_str();
            if let Some(to) = *to {
                aliases[to].insert(name);
            }
            if need.is_peer() {
                takers.entry(name).or_default().push(at);
                stack.push((at, name));
            } else {
                supplied.insert((at, name));
                if let Some(to) = *to {
                    dependents[to].push(at);
                }
            }
        }
    }
    let mut wanted = vec![BTreeSet::new(); count];
    while let Some((at, name)) = stack.pop() {
        if !supplied.contains(&(at, name)) && wanted[at].insert(name) {
            // The entry may also end up below any entry that takes one of its aliases as a peer.
            let takers = aliases[at].iter().filter_map(|alias| takers.get(alias)).flatten();
            stack.extend(dependents[at].iter().chain(takers).map(|&above| (above, name)));
        }
    }
    wanted
}

impl<'a> Visit<'a> {
    fn new(package: Binding<'a>) -> Self {
        Self { package, edges: Vec::new(), taken: BTreeSet::new() }
    }
}

impl<'a> Walk<'a> {
    fn new(graph: &'a Graph) -> Self {
        Self {
            graph,
            wanted: wanted_names(graph),
            visits: Vec::new(),
            supplies: HashMap::new(),
            on_path: HashMap::new(),
            by_offer: HashMap::new(),
            size: 0,
        }
    }

    /// The entry that a visit is of.
    fn entry(&self, visit: usize) -> &'a Entry {
        &self.graph.packages[self.visits[visit].package.entry]
    }

    /// The entry that the nearest visit on the current path has for a name.
    fn supply(&self, name: &str) -> Option<usize> {
        self.supplies.get(name)?.last().copied()
    }

    /// Starts a visit, binds its peers, and returns its index. A peer that nobody supplies stays where its edge led.
    fn enter(&mut self, package: Binding<'a>) -> usize {
        let entry = &self.graph.packages[package.entry];
        let mut visit = Visit::new(package);
        for index in edge_order(entry) {
            let edge = &entry.edges[index];
            let to = if edge.need.is_peer() { self.supply(&edge.name).or(edge.to) } else { edge.to };
            let Some(to) = to else { continue };
            if edge.need.is_peer() {
                visit.taken.insert(Binding { name: &edge.name, entry: to });
            }
            visit.edges.push(VisitEdge { index, to });
            self.supplies.entry(&edge.name).or_default().push(to);
        }
        self.on_path.insert(package, self.visits.len());
        self.visits.push(visit);
        self.visits.len() - 1
    }

    /// Takes a visit, and all that it supplies, off the current path.
    fn leave(&mut self, visit: usize) {
        let entry = self.entry(visit);
        for edge in &self.visits[visit].edges {
            if let Some(supplies) = self.supplies.get_mut(entry.edges[edge.index].name.as_str()) {
                supplies.pop();
            }
        }
        self.on_path.remove(&self.visits[visit].package);
    }

    /// Has a visit take each peer that the visit `below` it has taken, unless it has an edge of that name itself.
    fn inherit(&mut self, visit: usize, below: usize) {
        let entry = self.entry(visit);
        let lacks = |name: &str| self.visits[visit].edges.iter().all(|edge| entry.edges[edge.index].name != name);
        let inherited = Vec::from_iter(self.visits[below].taken.iter().copied().filter(|peer| lacks(peer.name)));
        self.visits[visit].taken.extend(inherited);
    }

    /// Walks the whole graph, and leads every edge of every visit to a visit. The root's visit is the first.
    fn run(&mut self) -> Result<()> {
        let graph = self.graph;
        let mut edges_to_sources = Vec::new();
        // The visits on the current path, each with the position of the edge that it follows next.
        let mut stack = vec![(self.enter(ROOT_BINDING), 0)];
        while let Some((visit, position)) = stack.pop() {
            let Some(&VisitEdge { index, to }) = self.visits[visit].edges.get(position) else {
                self.leave(visit);
                if let Some(&(above, _)) = stack.last() {
                    self.inherit(above, visit);
                }
                continue;
            };
            stack.push((visit, position + 1));
            let edge = &self.entry(visit).edges[index];
            if graph.packages[to].key.is_empty() && edge.need != Need::Workspace {
                edges_to_sources.push((visit, position));
                continue;
            }
            let package = Binding { name: &edge.name, entry: to };
            let offer = (package, Vec::from_iter(self.wanted[to].iter().map(|name| self.supply(name))));
            let below = if let Some(&ancestor) = self.on_path.get(&package) {
                ancestor
            } else if let Some(&earlier) = self.by_offer.get(&offer) {
                self.inherit(visit, earlier);
                earlier
            } else {
                self.size += 1 + offer.1.len() / 16;
                let new = self.enter(package);
                self.by_offer.insert(offer, new);
                stack.push((new, 0));
                new
            };
            self.visits[visit].edges[position].to = below;
            if self.size > 4 * MOST_ENTRIES {
                return Err(graph.too_large());
            }
        }
        self.link_sources(edges_to_sources);
        Ok(())
    }

    /// Leads all edges to one folder of source code to the same visit, since it has one folder whoever depends on it.
    /// Each edge is given as a visit, and a position among that visit's edges.
    fn link_sources(&mut self, edges: Vec<(usize, usize)>) {
        let mut by_entry =
            HashMap::<_, _>::from_iter(self.visits.iter().enumerate().map(|(at, visit)| (visit.package.entry, at)));
        for (visit, position) in edges {
            let entry = self.visits[visit].edges[position].to;
            let source = *by_entry.entry(entry).or_insert(self.visits.len());
            if source == self.visits.len() {
                self.visits.push(Visit::new(Binding { name: "", entry }));
            }
            self.visits[visit].edges[position].to = source;
        }
    }

    /// The peers that tell a visit's copy from the package's other copies. Source code has none, and a package that is
    /// its own peer is not counted.
    fn distinguishing_peers(&self, visit: usize) -> Vec<Binding<'a>> {
        if self.entry(visit).key.is_empty() {
            return Vec::new();
        }
        let Visit { package, taken, .. } = &self.visits[visit];
        taken.iter().copied().filter(|peer| peer.entry != package.entry).collect()
    }
}

/// Makes a copy of a package for each choice of peers. The new graph has only what the root reaches.
pub(super) fn copy_for_peers(graph: Graph) -> Result<Graph> {
    let mut walk = Walk::new(&graph);
    walk.run()?;
    // The first visit of each copy, and the index of each copy by its entry and its peers.
    let mut first_visits = vec![ROOT];
    let mut copies = HashMap::from([((ROOT, Vec::new()), ROOT)]);
    let mut packages = Vec::new();
    while let Some(&visit) = first_visits.get(packages.len()) {
        let mut entry = walk.entry(visit).clone();
        for edge in &mut entry.edges {
            edge.to = None;
        }
        for &VisitEdge { index, to: below } in &walk.visits[visit].edges {
            let identity = (walk.visits[below].package.entry, walk.distinguishing_peers(below));
            let copy = *copies.entry(identity).or_insert(first_visits.len());
            if copy == first_visits.len() {
                first_visits.push(below);
            }
            let edge = &mut entry.edges[index];
            edge.to = Some(copy);
            // The copy that an optional peer leads to may have no other dependent. So the edge becomes a plain peer,
            // if the peer's package is installed wherever this entry is.
            let Entry { flags, demands, .. } = walk.entry(below);
            let is_everywhere = demands.os.is_empty() && demands.cpu.is_empty() && (!flags.dev || entry.flags.dev);
            if edge.need == Need::OptionalPeer && is_everywhere {
                edge.need = Need::Peer;
            }
        }
        let describe = |peer: Binding<'_>| format!("({} {})", peer.name, graph.packages[peer.entry].key);
        entry.peers = walk.distinguishing_peers(visit).into_iter().map(describe).collect();
        packages.push(entry);
    }
    if packages.len() > MOST_ENTRIES { Err(graph.too_large()) } else { Ok(Graph { packages, ..graph }) }
}

/// Lists the root, and then each name with each chosen entry that it leads to, those nearest to the root first.
pub(super) fn breadth_first(graph: &Graph) -> Vec<(String, usize)> {
    let mut order = vec![ROOT_BINDING];
    let mut seen = HashSet::new();
    let mut next = 0;
    while let Some(reached) = order.get(next) {
        let entry = &graph.packages[reached.entry];
        for index in edge_order(entry) {
            let edge = &entry.edges[index];
            let Some(to) = edge.to else { continue };
            let binding = Binding { name: &edge.name, entry: to };
            if graph.packages[to].is_chosen && seen.insert(binding) {
                order.push(binding);
            }
        }
        next += 1;
    }
    order.into_iter().map(|binding| (binding.name.into(), binding.entry)).collect()
}
