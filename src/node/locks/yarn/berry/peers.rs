//! Binds each peer to what the package's dependent has of that name.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::error::Result;
use crate::node::entry::Need;
use crate::node::graph::{Graph, MOST_ENTRIES};

/// A package with one choice of peers.
struct Copy<'a> {
    of: usize,
    given: BTreeMap<&'a str, usize>,
    /// Its peers and theirs, which is what tells it from other copies.
    signature: Signature<'a>,
}

type Signature<'a> = BTreeSet<(&'a str, usize)>;

/// For each entry, the names that it takes from above. Source code takes none: it has one folder.
fn wanted(graph: &Graph) -> Vec<BTreeSet<&str>> {
    let peers =
        graph.packages.iter().map(|it| it.edges.iter().filter(|edge| edge.need.is_peer() && !it.key.is_empty()));
    peers.map(|edges| edges.map(|edge| edge.name.as_str()).collect()).collect()
}

/// Makes a copy of a package for each choice of peers that it is given. A peer that nobody supplies
/// stays where its edge led.
pub(super) fn multiply(graph: Graph) -> Result<Graph> {
    let wanted = wanted(&graph);
    let sources = (0..wanted.len()).filter(|&at| graph.packages[at].key.is_empty());
    let mut copies = Vec::from_iter(sources.map(|of| Copy { of, given: BTreeMap::new(), signature: BTreeSet::new() }));
    let mut numbers =
        HashMap::<_, _>::from_iter(copies.iter().enumerate().map(|(at, it)| ((it.of, BTreeSet::new()), at)));
    let (mut packages, mut size) = (Vec::new(), 0);
    while let Some(copy) = copies.get(packages.len()) {
        let (entry, mut known) = (&graph.packages[copy.of], copy.given.clone());
        let edges = entry.edges.iter().filter(|edge| edge.need != Need::Workspace);
        let own = edges.filter(|edge| !known.contains_key(edge.name.as_str()));
        let own = BTreeMap::from_iter(own.filter_map(|edge| Some((edge.name.as_str(), edge.to?))));
        if let Some(name) = entry.name.as_deref().filter(|name| !own.contains_key(name)) {
            known.entry(name).or_insert(packages.len());
        }
        let signature = |of: usize| {
            let (mut signature, mut seen, mut stack) = (Signature::new(), HashSet::new(), Vec::from_iter(&wanted[of]));
            while let Some(&name) = stack.pop() {
                if let Some(&sibling) = own.get(name).filter(|_| seen.insert(name)) {
                    signature.insert((name, sibling));
                    stack.extend(&wanted[sibling]);
                } else if let Some(outer) = known.get(name).map(|&outer| &copies[outer]) {
                    signature.extend(outer.signature.iter().copied().chain([(name, outer.of)]));
                }
            }
            signature
        };
        let (signed, first_new) =
            (Vec::from_iter(own.iter().map(|(&name, &of)| (name, of, signature(of)))), copies.len());
        for (name, of, signature) in signed {
            let number = numbers.entry((of, signature.clone())).or_insert_with(|| {
                size += 1 + signature.len() / 16;
                copies.push(Copy { of, given: BTreeMap::new(), signature });
                copies.len() - 1
            });
            known.insert(name, *number);
        }
        for new in &mut copies[first_new..] {
            new.given = wanted[new.of].iter().filter_map(|&name| Some((name, *known.get(name)?))).collect();
        }
        let mut entry = entry.clone();
        for edge in &mut entry.edges {
            edge.is_default = edge.need.is_peer() && own.contains_key(edge.name.as_str());
            edge.to = match edge.need {
                Need::Workspace => edge.to.and_then(|member| numbers.get(&(member, Signature::new()))),
                _ => known.get(edge.name.as_str()),
            }
            .copied();
        }
        let signature = &copies[packages.len()].signature;
        entry.peers = signature.iter().map(|&(name, at)| format!("({name} {})", graph.packages[at].key)).collect();
        packages.push(entry);
        if size > MOST_ENTRIES {
            return Err(graph.too_large());
        }
    }
    Ok(Graph { packages, ..graph })
}
