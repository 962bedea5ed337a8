//! Binds peer dependencies, for the locks that leave that to the installer.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::entry::{Entry, Need};
use super::graph::{Graph, MOST_ENTRIES, ROOT};
use super::spec::{Spec, satisfies};
use crate::error::Result;

/// Who may supply a peer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Supplier {
    Parent,
    AnyAncestor,
}

/// A package with one choice of peers.
struct Copy<'a> {
    of: usize,
    given: BTreeMap<&'a str, usize>,
    /// Its peers and theirs, which is what tells it from other copies.
    signature: Signature<'a>,
}

type Signature<'a> = BTreeSet<(&'a str, usize)>;

/// For each entry, the names that it takes from above. Source code takes none: it has one folder.
fn wanted(graph: &Graph, supplier: Supplier) -> Vec<BTreeSet<&str>> {
    let (mut wanted, mut stack, dependents) =
        (vec![BTreeSet::new(); graph.packages.len()], Vec::new(), graph.dependents());
    for (at, entry) in graph.packages.iter().enumerate() {
        stack.extend(entry.edges.iter().filter(|edge| edge.need.is_peer()).map(|edge| (at, edge.name.as_str())));
    }
    while let Some((at, name)) = stack.pop() {
        if !graph.packages[at].key.is_empty() && wanted[at].insert(name) && supplier == Supplier::AnyAncestor {
            let lacks = |it: &Entry| it.name.as_deref() != Some(name) && it.edges.iter().all(|edge| edge.name != name);
            stack.extend(dependents[at].iter().filter(|it| lacks(&graph.packages[it.0])).map(|it| (it.0, name)));
        }
    }
    wanted
}

/// Makes a copy of a package for each choice of peers that it is given. A peer that nobody supplies
/// stays where its edge led.
pub(super) fn multiply(graph: Graph, supplier: Supplier) -> Result<Graph> {
    let wanted = wanted(&graph, supplier);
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

/// Yarn 1 has one copy of a package. Its peers are the nearest that fit, on the shortest way to it.
pub(super) fn bind_once(graph: &mut Graph) {
    let (mut askers, mut level, mut order) = (HashMap::from([(ROOT, None)]), vec![ROOT], Vec::new());
    for depth in 0.. {
        // To Yarn, the members are dependencies of a package that the root depends on.
        let mut next = Vec::new();
        for &at in level.iter().chain((depth == 1).then_some(&ROOT)) {
            let is_due = |need: Need| !need.is_peer() && (need == Need::Workspace) == (at == ROOT && depth == 1);
            for (to, _) in graph.packages[at].neighbours().filter(|(_, need)| is_due(*need)) {
                askers.entry(to).or_insert_with(|| (next.push(to), Some(at)).1);
            }
        }
        order.append(&mut std::mem::replace(&mut level, next));
        if level.is_empty() && depth > 0 {
            break;
        }
    }
    for at in order {
        for number in 0..graph.packages[at].edges.len() {
            let peer = &graph.packages[at].edges[number];
            let fits = |&to: &usize| match Spec::of(&peer.spec) {
                Spec::Range(range) => satisfies(graph.packages[to].version.as_deref(), &range),
                _ => true,
            };
            let supplied = |outer: usize| {
                let edges = graph.packages[outer].edges.iter();
                edges
                    .filter(|edge| edge.name == peer.name && !edge.need.is_peer())
                    .filter_map(|edge| edge.to)
                    .find(fits)
            };
            if peer.need.is_peer() {
                let to = std::iter::successors(askers[&at], |outer| askers[outer]).find_map(supplied);
                graph.packages[at].edges[number].to = to;
            }
        }
    }
}
