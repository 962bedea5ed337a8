//! Binds peers as Yarn 1 does.
//!
//! Yarn 1 has one copy of a package, whoever depends on it. Each peer is the nearest dependency of that name which
//! fits, on the shortest path from the root to the package.

use std::collections::hash_map::Entry::Vacant;
use std::collections::{HashMap, VecDeque};

use crate::node::entry::{Edge, Need};
use crate::node::graph::{Graph, ROOT};
use crate::node::spec::allows;

/// How Yarn first came to a package.
#[derive(Clone, Copy)]
struct Arrival {
    /// The entry that Yarn came from, or `None` for the root.
    parent: Option<usize>,
    depth: usize,
}

/// Where an entry's edges lead, in the order in which Yarn follows them. Peers are left out.
fn dependencies(graph: &Graph, at: usize) -> Vec<(usize, Need)> {
    let mut dependencies = Vec::from_iter(graph.packages[at].neighbours().filter(|(_, need)| !need.is_peer()));
    let second = if at == ROOT { Need::Dev } else { Need::Optional };
    dependencies.sort_by_key(|&(_, need)| (need != Need::Prod, need != second, need == Need::Workspace));
    dependencies
}

/// Walks the graph as Yarn does. Returns the entries in the order in which they are reached, and how each was.
fn walk(graph: &Graph) -> (Vec<usize>, HashMap<usize, Arrival>) {
    let mut order = vec![ROOT];
    let mut arrivals = HashMap::from([(ROOT, Arrival { parent: None, depth: 0 })]);
    // Yarn follows each of the root's dependencies to its end before the next, and then all members
    // together, as dependencies of a package that it makes up.
    let (members, direct): (Vec<_>, Vec<_>) =
        dependencies(graph, ROOT).into_iter().partition(|&(_, need)| need == Need::Workspace);
    let rounds = direct.chunks(1).map(|one| (one, 1)).chain([(&members[..], 2)]);
    for (starts, depth) in rounds {
        let mut queue = VecDeque::from_iter(starts.iter().map(|&(to, _)| (to, Arrival { parent: Some(ROOT), depth })));
        while let Some((at, arrival)) = queue.pop_front() {
            if let Vacant(slot) = arrivals.entry(at) {
                slot.insert(arrival);
                order.push(at);
                let next = Arrival { parent: Some(at), depth: arrival.depth + 1 };
                queue.extend(dependencies(graph, at).into_iter().map(|(to, _)| (to, next)));
            }
        }
    }
    (order, arrivals)
}

/// The dependency of the entry `ancestor` that has a peer's name and a version that fits it.
fn supplied_by(graph: &Graph, ancestor: usize, peer: &Edge) -> Option<usize> {
    let edges = graph.packages[ancestor].edges.iter().filter(|edge| edge.name == peer.name && !edge.need.is_peer());
    edges.filter_map(|edge| edge.to).find(|&to| allows(&peer.spec, graph.packages[to].version.as_deref()))
}

/// Leads each peer to the entry that supplies it, or nowhere if none does.
pub(super) fn bind(graph: &mut Graph) {
    let (order, arrivals) = walk(graph);
    // For each entry, its dependent that is nearest to the root.
    let mut nearest = HashMap::<usize, usize>::new();
    for &dependent in &order {
        for (to, _) in dependencies(graph, dependent) {
            let best = nearest.entry(to).or_insert(dependent);
            if arrivals[&dependent].depth < arrivals[&*best].depth {
                *best = dependent;
            }
        }
    }
    for at in order {
        for index in 0..graph.packages[at].edges.len() {
            let peer = &graph.packages[at].edges[index];
            if !peer.need.is_peer() {
                continue;
            }
            let mut ancestors = std::iter::successors(nearest.get(&at).copied(), |ancestor| arrivals[ancestor].parent);
            let to = ancestors.find_map(|ancestor| supplied_by(graph, ancestor, peer));
            let peer = &mut graph.packages[at].edges[index];
            peer.to = to;
            // Once it is bound, even an optional peer is installed like any dependency.
            if to.is_some() {
                peer.need = Need::Peer;
            }
        }
    }
}
