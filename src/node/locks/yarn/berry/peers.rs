//! Binds peers as Yarn 2 and later do: a peer is what the package's dependent has of that name.
//!
//! A package gets a copy for each choice of peers. The work starts at the folders of source code. Each copy in its turn
//! finds or makes a copy for each of its dependencies, and gives the new ones their peers from what it sees itself.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::error::Result;
use crate::node::entry::{Entry, Need};
use crate::node::graph::{Graph, MOST_ENTRIES};

/// A package with one choice of peers. A copy's index is also that of its entry in the new graph.
struct PackageCopy<'a> {
    /// The index of the package's entry in the original graph.
    original: usize,
    /// The copies that its dependent gives it as peers, by name.
    given: BTreeMap<&'a str, usize>,
    signature: Signature<'a>,
}

/// What tells a copy from the package's other copies: its peers and theirs, each as a name and an original entry.
type Signature<'a> = BTreeSet<(&'a str, usize)>;

/// What one copy can give to its dependencies as peers.
struct Scope<'a> {
    /// The original entries of the copy's own dependencies, by name. A peer that nobody has given it counts as one,
    /// if its edge leads to a default.
    own: BTreeMap<&'a str, usize>,
    /// The copies that it sees, by name. At first those are its given peers and itself. Its own dependencies are
    /// added once they have their copies.
    visible: BTreeMap<&'a str, usize>,
}

impl<'a> Scope<'a> {
    /// The scope of `copy`, which has the index `at` and is a copy of `entry`.
    fn new(entry: &'a Entry, copy: &PackageCopy<'a>, at: usize) -> Self {
        let mut visible = copy.given.clone();
        let edges =
            entry.edges.iter().filter(|edge| edge.need != Need::Workspace && !visible.contains_key(edge.name.as_str()));
        let own = BTreeMap::from_iter(edges.filter_map(|edge| Some((edge.name.as_str(), edge.to?))));
        if let Some(name) = entry.name.as_deref()
            && !own.contains_key(name)
        {
            visible.entry(name).or_insert(at);
        }
        Self { own, visible }
    }

    /// The signature that the entry `original` gets as a dependency in this scope.
    fn signature(
        &self,
        original: usize,
        peer_names: &[BTreeSet<&'a str>],
        copies: &[PackageCopy<'a>],
    ) -> Signature<'a> {
        let mut signature = Signature::new();
        let mut seen = HashSet::new();
        let mut stack = Vec::from_iter(&peer_names[original]);
        while let Some(&name) = stack.pop() {
            if let Some(&sibling) = self.own.get(name)
                && seen.insert(name)
            {
                signature.insert((name, sibling));
                stack.extend(&peer_names[sibling]);
            } else if let Some(&outer) = self.visible.get(name) {
                signature.extend(copies[outer].signature.iter().copied());
                signature.insert((name, copies[outer].original));
            }
        }
        signature
    }
}

/// The names that an entry takes from its dependent. Source code takes none, since it has only one folder.
fn peer_names(entry: &Entry) -> BTreeSet<&str> {
    if entry.key.is_empty() {
        return BTreeSet::new();
    }
    entry.edges.iter().filter(|edge| edge.need.is_peer()).map(|edge| edge.name.as_str()).collect()
}

/// Makes a copy of a package for each choice of peers that it is given. A peer that nobody supplies
/// stays where its edge led.
pub(super) fn copy_for_peers(graph: Graph) -> Result<Graph> {
    let peer_names = Vec::from_iter(graph.packages.iter().map(peer_names));
    let mut copies = Vec::new();
    // The index of each copy, by its original entry and its signature.
    let mut indices = HashMap::new();
    for original in (0..graph.packages.len()).filter(|&at| graph.packages[at].key.is_empty()) {
        indices.insert((original, Signature::new()), copies.len());
        copies.push(PackageCopy { original, given: BTreeMap::new(), signature: Signature::new() });
    }
    let mut packages = Vec::new();
    // A measure of the memory that the copies take.
    let mut size = 0;
    while let Some(copy) = copies.get(packages.len()) {
        let at = packages.len();
        let entry = &graph.packages[copy.original];
        let mut scope = Scope::new(entry, copy, at);
        let dependencies = Vec::from_iter(
            scope
                .own
                .iter()
                .map(|(&name, &original)| (name, original, scope.signature(original, &peer_names, &copies))),
        );
        let first_new = copies.len();
        for (name, original, signature) in dependencies {
            let index = *indices.entry((original, signature.clone())).or_insert(copies.len());
            if index == copies.len() {
                size += 1 + signature.len() / 16;
                copies.push(PackageCopy { original, given: BTreeMap::new(), signature });
            }
            scope.visible.insert(name, index);
        }
        // The new copies get their peers last, since one may be the peer of another.
        for new in &mut copies[first_new..] {
            let names = peer_names[new.original].iter();
            new.given = names.filter_map(|&name| Some((name, *scope.visible.get(name)?))).collect();
        }
        let mut entry = entry.clone();
        for edge in &mut entry.edges {
            edge.is_default = edge.need.is_peer() && scope.own.contains_key(edge.name.as_str());
            edge.to = match edge.need {
                Need::Workspace => edge.to.and_then(|member| indices.get(&(member, Signature::new())).copied()),
                _ => scope.visible.get(edge.name.as_str()).copied(),
            };
        }
        let signature = &copies[at].signature;
        entry.peers = signature.iter().map(|&(name, peer)| format!("({name} {})", graph.packages[peer].key)).collect();
        packages.push(entry);
        if size > MOST_ENTRIES {
            return Err(graph.too_large());
        }
    }
    Ok(Graph { packages, ..graph })
}
