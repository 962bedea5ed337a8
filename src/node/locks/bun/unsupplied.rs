//! The peers that nobody supplies. bun chooses those by version, whatever their paths in the lock.

use std::collections::{BTreeMap, HashMap, HashSet};

use semver::Version;

use crate::node::entry::{Edge, Need};
use crate::node::graph::{Graph, ROOT};
use crate::node::spec::{Spec, satisfies};

fn admits(edge: &Edge, version: &Version) -> bool {
    match Spec::of(&edge.spec) {
        Spec::Range(range) => satisfies(Some(&version.to_string()), &range),
        other => matches!(other, Spec::Any),
    }
}

/// Leads each peer to the highest version that suits all who lack it, or else to the highest that
/// suits itself.
pub(super) fn choose(mut graph: Graph) -> Graph {
    let (mut versions, mut takers) = (HashMap::<_, BTreeMap<_, _>>::new(), BTreeMap::<_, Vec<_>>::new());
    for (at, entry) in graph.packages.iter().enumerate().filter(|(_, it)| !it.in_bundle) {
        let version = entry.version.as_deref().filter(|_| !entry.key.is_empty()).and_then(|it| it.parse().ok());
        if let Some((name, version)) = entry.name.as_ref().zip(version) {
            versions.entry(name).or_default().entry(version).or_insert(at);
        }
        for (number, edge) in entry.edges.iter().enumerate().filter(|(_, edge)| edge.need == Need::Peer) {
            takers.entry(&edge.name).or_default().push((at, number, edge));
        }
    }
    let mut chosen = Vec::new();
    for (name, takers) in takers {
        let Some(all) = versions.get(name).filter(|all| all.len() > 1) else { continue };
        let supplies = |at: usize| {
            let counts = |need: Need| !need.is_peer() || (need == Need::Peer && graph.is_project(at));
            graph.packages[at].edges.iter().any(|edge| edge.name == *name && counts(edge.need))
        };
        let lacking = graph.reach(vec![(ROOT, Need::Prod)], |at, need| !need.is_peer() && !supplies(at));
        let suppliers = (0..lacking.len()).filter(|&at| supplies(at)).map(|at| (at, Need::Prod));
        let supplied = graph.reach(suppliers.collect(), |_, need| !need.is_peer());
        let mut ranges = HashSet::new();
        let counts = |&(at, _, edge): &(usize, usize, &Edge)| {
            lacking[at] && !graph.packages[at].key.is_empty() && ranges.insert(edge.spec.clone())
        };
        let voters = Vec::from_iter(takers.iter().copied().filter(counts));
        let shared = all.iter().rfind(|(version, _)| voters.iter().all(|it| admits(it.2, version)));
        for (at, number, edge) in takers {
            let shared = shared.filter(|it| !supplied[at] && admits(edge, it.0));
            chosen.extend(shared.or_else(|| all.iter().rfind(|it| admits(edge, it.0))).map(|it| (at, number, *it.1)));
        }
    }
    chosen.into_iter().for_each(|(at, number, to)| graph.packages[at].edges[number].to = Some(to));
    graph
}
