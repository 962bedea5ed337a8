//! Works out a package's edges: those of its block in the lock, and those that Yarn adds at each install.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::builtins::Builtins;
use super::settings;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::locks::Setup;
use crate::node::origin::split_spec;
use crate::node::spec::allows;
use crate::node::yaml::{as_text, entries};

/// Dependencies to add to the versions of a package that are in `range`.
struct Extension<'a> {
    range: &'a str,
    block: &'a Value,
    is_builtin: bool,
}

/// Yarn's built-in extensions and then the project's `packageExtensions`, by the name of the package.
pub(super) struct Extensions<'a>(HashMap<&'a str, Vec<Extension<'a>>>);

impl<'a> Extensions<'a> {
    pub(super) fn new(setup: &'a Setup, builtins: &'a Builtins) -> Self {
        let own = entries(&settings::of(setup)["packageExtensions"]).map(|(key, block)| (key, block, false));
        let builtin = builtins.extensions.iter().map(|(key, block)| (key, block, true));
        let mut all = HashMap::<_, Vec<_>>::new();
        for (key, block, is_builtin) in builtin.chain(own) {
            let (name, range) = split_spec(key);
            all.entry(name).or_default().push(Extension { range, block, is_builtin });
        }
        Self(all)
    }

    /// Adds the edges that Yarn would add to an entry, and sorts its edges. A built-in extension adds a dependency only
    /// if `is_locked` says that the lock has it.
    pub(super) fn apply(&self, entry: &mut Entry, is_locked: impl Fn(&Edge) -> bool) {
        let is_new = |edges: &[Edge], name: &str| edges.iter().all(|edge| edge.name != name);
        let extensions = entry.name.as_deref().and_then(|name| self.0.get(name));
        for Extension { range, block, is_builtin } in extensions.into_iter().flatten() {
            if allows(range, entry.version.as_deref()) {
                let mut more = edges_of(block);
                more.retain(|new| {
                    is_new(&entry.edges, &new.name) && (!is_builtin || new.spec.is_empty() || is_locked(new))
                });
                entry.edges.append(&mut more);
            }
        }
        // Each peer of a package brings its `@types` package, as an optional peer.
        let peers = entry.edges.iter().filter(|edge| edge.need.is_peer() && !edge.name.starts_with("@types/"));
        let types = peers.map(|peer| format!("@types/{}", peer.name.trim_start_matches('@').replace('/', "__")));
        let types = Vec::from_iter(types.filter(|name| !entry.key.is_empty() && is_new(&entry.edges, name)));
        entry.edges.extend(types.iter().map(|name| Edge::new(name, Need::OptionalPeer, None)));
        // Yarn sorts by descriptor, so that `a-b@1` is before `a@1`.
        entry.edges.sort_by(|a, b| a.name.bytes().chain([b'@']).cmp(b.name.bytes().chain([b'@'])));
    }
}

/// The edges that a block of the lock or an extension declares. A peer's spec is that of the dependency to fall
/// back on, and is empty if there is no such dependency.
pub(super) fn edges_of(block: &Value) -> Vec<Edge> {
    let is_optional = |section: &str, name: &str| block[section][name]["optional"] == true;
    let is_peer =
        |name: &str| ["peerDependencies", "peerDependenciesMeta"].iter().any(|section| !block[section][name].is_null());
    let sections = ["dependencies", "peerDependencies", "peerDependenciesMeta"];
    let names = BTreeSet::from_iter(sections.iter().flat_map(|section| entries(&block[section])).map(|(name, _)| name));
    let edge = |name: &String| {
        let need = if is_peer(name) {
            let has_default = !block["dependencies"][name].is_null();
            if is_optional("peerDependenciesMeta", name) && !has_default { Need::OptionalPeer } else { Need::Peer }
        } else if is_optional("dependenciesMeta", name) {
            Need::Optional
        } else {
            Need::Prod
        };
        Edge { spec: as_text(&block["dependencies"][name]).unwrap_or_default(), ..Edge::new(name, need, None) }
    };
    names.into_iter().map(edge).collect()
}
