//! Chooses the peers that no dependent supplies. bun chooses those by version, whatever their paths in the lock.

use std::collections::{BTreeMap, HashMap, HashSet};

use semver::Version;

use crate::node::entry::{Edge, Need};
use crate::node::graph::{Graph, ROOT};
use crate::node::spec::{Spec, satisfies};

/// An edge to a peer that is not optional.
struct PeerEdge<'a> {
    /// The entry that has the edge.
    from: usize,
    /// The edge's index among those of its entry.
    index: usize,
    edge: &'a Edge,
}

impl PeerEdge<'_> {
    fn accepts(&self, version: &Version) -> bool {
        match Spec::of(&self.edge.spec) {
            Spec::Range(range) => satisfies(Some(&version.to_string()), &range),
            other => matches!(other, Spec::Any),
        }
    }
}

/// Leads each peer to the highest version that suits all the packages which lack that peer, or else to the highest
/// that suits the one package. The later binding of peers overrides this wherever a dependent supplies the peer.
pub(super) fn choose(mut graph: Graph) -> Graph {
    // By name: the first entry of each version, and the edges that ask for the name as a peer.
    let mut versions = HashMap::<_, BTreeMap<Version, usize>>::new();
    let mut peer_edges = BTreeMap::<_, Vec<_>>::new();
    for (at, entry) in graph.packages.iter().enumerate().filter(|(_, entry)| !entry.in_bundle) {
        if !entry.key.is_empty()
            && let Some(name) = &entry.name
            && let Some(version) = entry.version.as_deref().and_then(|text| text.parse().ok())
        {
            versions.entry(name).or_default().entry(version).or_insert(at);
        }
        for (index, edge) in entry.edges.iter().enumerate().filter(|(_, edge)| edge.need == Need::Peer) {
            peer_edges.entry(&edge.name).or_default().push(PeerEdge { from: at, index, edge });
        }
    }
    let mut chosen = Vec::new();
    for (name, peers) in peer_edges {
        let Some(candidates) = versions.get(name).filter(|candidates| candidates.len() > 1) else { continue };
        let supplies = |at: usize| {
            let counts = |need: Need| !need.is_peer() || (need == Need::Peer && graph.is_project(at));
            graph.packages[at].edges.iter().any(|edge| edge.name == *name && counts(edge.need))
        };
        // An entry lacks the peer if some path to it has no supplier, and is supplied if some path has one.
        let is_lacking = graph.reach(vec![(ROOT, Need::Prod)], |at, need| !need.is_peer() && !supplies(at));
        let suppliers = (0..graph.packages.len()).filter(|&at| supplies(at)).map(|at| (at, Need::Prod));
        let is_supplied = graph.reach(suppliers.collect(), |_, need| !need.is_peer());
        // One edge is enough for each range that the lacking packages ask for.
        let mut ranges = HashSet::new();
        let mut lacking = Vec::new();
        for peer in &peers {
            if is_lacking[peer.from] && !graph.packages[peer.from].key.is_empty() && ranges.insert(&peer.edge.spec) {
                lacking.push(peer);
            }
        }
        let shared = candidates.iter().rfind(|(version, _)| lacking.iter().all(|peer| peer.accepts(version)));
        for peer in &peers {
            let choice = match shared {
                Some((version, _)) if !is_supplied[peer.from] && peer.accepts(version) => shared,
                _ => candidates.iter().rfind(|(version, _)| peer.accepts(version)),
            };
            if let Some((_, &to)) = choice {
                chosen.push((peer.from, peer.index, to));
            }
        }
    }
    for (from, index, to) in chosen {
        graph.packages[from].edges[index].to = Some(to);
    }
    graph
}
