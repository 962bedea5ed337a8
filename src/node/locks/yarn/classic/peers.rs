//! Yarn 1 has one copy of a package. Its peers are the nearest that fit, on the shortest way to it.

use std::collections::hash_map::Entry::Vacant;
use std::collections::{HashMap, VecDeque};

use crate::node::entry::Need;
use crate::node::graph::{Graph, ROOT};
use crate::node::spec::allows;

/// How Yarn first came to a package.
#[derive(Clone, Copy)]
struct Way {
    asker: Option<usize>,
    length: usize,
}

fn needs(graph: &Graph, at: usize) -> Vec<(usize, Need)> {
    let mut needs = Vec::from_iter(graph.packages[at].neighbours().filter(|(_, need)| !need.is_peer()));
    let second = if at == ROOT { Need::Dev } else { Need::Optional };
    needs.sort_by_key(|it| (it.1 != Need::Prod, it.1 != second, it.1 == Need::Workspace));
    needs
}

pub(super) fn bind(graph: &mut Graph) {
    let (mut ways, mut order) = (HashMap::from([(ROOT, Way { asker: None, length: 0 })]), vec![ROOT]);
    // Yarn follows each of the root's dependencies to its end before the next, and then all members
    // together, as dependencies of a package that it makes up.
    let (members, own): (Vec<_>, Vec<_>) = needs(graph, ROOT).into_iter().partition(|it| it.1 == Need::Workspace);
    for (starts, length) in own.chunks(1).map(|it| (it, 1)).chain([(&members[..], 2)]) {
        let mut queue = VecDeque::from_iter(starts.iter().map(|it| (it.0, Way { asker: Some(ROOT), length })));
        while let Some((at, way)) = queue.pop_front() {
            if let Vacant(slot) = ways.entry(at) {
                slot.insert(way);
                order.push(at);
                let further = Way { asker: Some(at), length: way.length + 1 };
                queue.extend(needs(graph, at).into_iter().map(|it| (it.0, further)));
            }
        }
    }
    let mut nearest = HashMap::<usize, usize>::new();
    for (asker, (to, _)) in order.iter().flat_map(|&at| needs(graph, at).into_iter().map(move |need| (at, need))) {
        let best = nearest.entry(to).or_insert(asker);
        *best = std::cmp::min_by_key(*best, asker, |it| ways[it].length);
    }
    for at in order {
        for number in 0..graph.packages[at].edges.len() {
            let peer = &graph.packages[at].edges[number];
            let fits = |&to: &usize| allows(&peer.spec, graph.packages[to].version.as_deref());
            let supplied = |outer: usize| {
                let edges = graph.packages[outer].edges.iter();
                edges
                    .filter(|edge| edge.name == peer.name && !edge.need.is_peer())
                    .filter_map(|edge| edge.to)
                    .find(fits)
            };
            if peer.need.is_peer() {
                let to = std::iter::successors(nearest.get(&at).copied(), |outer| ways[outer].asker).find_map(supplied);
                // Once bound, it is installed like any dependency.
                let peer = &mut graph.packages[at].edges[number];
                (peer.to, peer.need) = (to, if to.is_some() { Need::Peer } else { peer.need });
            }
        }
    }
}
