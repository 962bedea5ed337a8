//! A package's edges: those of its block, and those that Yarn adds at each install.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::builtins::Builtins;
use super::settings;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::locks::Setup;
use crate::node::origin::split_spec;
use crate::node::spec::allows;
use crate::node::yaml::{as_text, entries};

struct Extension<'a> {
    range: &'a str,
    block: &'a Value,
    is_builtin: bool,
}

/// By the name of the package.
pub(super) struct Extensions<'a>(HashMap<&'a str, Vec<Extension<'a>>>);

impl<'a> Extensions<'a> {
    pub(super) fn new(setup: &'a Setup, builtins: &'a Builtins) -> Self {
        let own = entries(&settings::of(setup)["packageExtensions"]).map(|(key, block)| (key, block, false));
        let mut all = HashMap::<_, Vec<_>>::new();
        for (key, block, is_builtin) in builtins.extensions.iter().map(|it| (&it.0, &it.1, true)).chain(own) {
            let (name, range) = split_spec(key);
            all.entry(name).or_default().push(Extension { range, block, is_builtin });
        }
        Self(all)
    }

    /// A built-in extension adds only the dependencies that are `locked`.
    pub(super) fn apply(&self, entry: &mut Entry, is_locked: impl Fn(&Edge) -> bool) {
        let is_new = |edges: &[Edge], name: &str| edges.iter().all(|edge| edge.name != name);
        for Extension { range, block, is_builtin } in
            entry.name.as_deref().and_then(|it| self.0.get(it)).into_iter().flatten()
        {
            if allows(range, entry.version.as_deref()) {
                let mut more = edges(block);
                more.retain(|new| {
                    is_new(&entry.edges, &new.name) && (!is_builtin || new.spec.is_empty() || is_locked(new))
                });
                entry.edges.append(&mut more);
            }
        }
        // Each peer brings its types, as an optional peer.
        let peers = entry.edges.iter().filter(|edge| edge.need.is_peer() && !edge.name.starts_with("@types/"));
        let types = peers.map(|peer| format!("@types/{}", peer.name.trim_start_matches('@').replace('/', "__")));
        let types = Vec::from_iter(types.filter(|name| !entry.key.is_empty() && is_new(&entry.edges, name)));
        entry.edges.extend(types.iter().map(|name| Edge::new(name, Need::OptionalPeer, None)));
        // By descriptor, in which `a-b@1` is before `a@1`.
        entry.edges.sort_by(|a, b| a.name.bytes().chain([b'@']).cmp(b.name.bytes().chain([b'@'])));
    }
}

/// A peer's spec is the dependency to fall back on, if there is one.
pub(super) fn edges(block: &Value) -> Vec<Edge> {
    let is_optional = |section: &str, name: &str| block[section][name]["optional"] == true;
    let is_peer = |name: &str| ["peerDependencies", "peerDependenciesMeta"].iter().any(|it| !block[it][name].is_null());
    let sections = ["dependencies", "peerDependencies", "peerDependenciesMeta"];
    let names = BTreeSet::from_iter(sections.iter().flat_map(|section| entries(&block[section])).map(|it| it.0));
    let edge = |name: &String| {
        let need = match is_peer(name) {
            true if is_optional("peerDependenciesMeta", name) && block["dependencies"][name].is_null() => {
                Need::OptionalPeer
            }
            true => Need::Peer,
            false if is_optional("dependenciesMeta", name) => Need::Optional,
            false => Need::Prod,
        };
        Edge { spec: as_text(&block["dependencies"][name]).unwrap_or_default(), ..Edge::new(name, need, None) }
    };
    names.into_iter().map(edge).collect()
}
