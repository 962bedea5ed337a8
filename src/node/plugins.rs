//! What will be loaded although nothing depends on it or imports it. A lock only hints at that: a
//! plugin has its tool as a peer, and is named after it; a package is likely to load an optional peer
//! that the project has chosen to ship.

use std::collections::{HashMap, HashSet};

use super::entry::{Entry, Need};
use super::folder;
use super::graph::{Graph, ROOT};
use crate::plan::Plan;

/// `tool-plugin-x`, `@x/tool-config`, `@tooljs/plugin-x` and `x-tool`; but not `other-plugin-tool`.
fn is_named_for(plugin: &str, tool: &str) -> bool {
    let (scope, base) = plugin.strip_prefix('@').and_then(|rest| rest.split_once('/')).unwrap_or(("", plugin));
    match ["plugin", "config"].into_iter().find_map(|word| base.split_once(word)) {
        Some(("", _)) => scope.starts_with(tool),
        Some((before, _)) => before.strip_suffix('-') == Some(tool),
        None => base.strip_suffix(tool).is_some_and(|before| before.ends_with('-')),
    }
}

impl Graph {
    /// The root's own dependencies.
    fn own(&self) -> impl Iterator<Item = (&str, &Entry)> {
        self.packages[ROOT].edges.iter().filter_map(|it| Some((it.name.as_str(), self.behind(it.to?))))
    }

    /// Each of the root's dependencies, with each of its peers of that kind that the root has in `dependencies`.
    fn shipped_peers(&self, need: Need) -> impl Iterator<Item = (&Entry, &Entry)> {
        let edges = self.packages[ROOT].edges.iter();
        let shipped = HashSet::<_>::from_iter(edges.filter(|it| it.need == Need::Prod).map(|it| &it.name));
        let peers = self.own().flat_map(|(_, host)| host.edges.iter().map(move |edge| (host, edge)));
        peers
            .filter(move |(_, peer)| peer.need == need && shipped.contains(&peer.name))
            .filter_map(|(host, peer)| Some((host, self.behind(peer.to?))))
    }

    fn named_plugins(&self) -> impl Iterator<Item = (&Entry, &Entry)> {
        let tool = |wanted: &str| self.own().find(|(name, tool)| *name == wanted && tool.has_commands());
        self.own().flat_map(move |(name, plugin)| {
            let peers = plugin.edges.iter().filter(|edge| edge.need.is_peer() && is_named_for(name, &edge.name));
            peers.filter_map(move |peer| Some((tool(&peer.name)?.1, plugin)))
        })
    }

    /// Each package with what it tries to load, but for tools and native code, which are large and seldom used.
    fn tried(&self) -> impl Iterator<Item = (&Entry, &Entry)> {
        let find = |host: &Entry, name: &str| {
            let mut folders = std::iter::successors(Some(host.folder.as_str()), |it| folder::above(it));
            folders.find_map(|it| self.get(&format!("{}/{name}", folder::modules(it))))
        };
        let is_small = |it: &Entry| !it.has_commands() && it.edges.iter().all(|edge| edge.need != Need::Optional);
        let names = self.packages.iter().flat_map(|host| host.tried().map(move |name| (host, name)));
        names.filter_map(move |(host, name)| Some((host, find(host, name).filter(|it| is_small(it))?)))
    }

    /// Fills in the plan's `plugins` and `runtimes`.
    pub(crate) fn add_hints(&self, plan: &mut Plan) {
        // A patched package comes after its archive, and so takes its place.
        let ids = plan.packages.iter().map(|it| (it.name.as_str(), &it.version)).zip(plan.ids());
        let ids = HashMap::<_, _>::from_iter(ids);
        let planned = |entry: &Entry| {
            let name = entry.name.as_deref().unwrap_or(folder::alias(&entry.folder));
            ids.get(&(name, &entry.version.as_ref()?.parse().ok()?)).copied()
        };
        let both = |(first, second)| planned(first).zip(planned(second));
        let plugins = self.named_plugins().chain(self.shipped_peers(Need::OptionalPeer)).chain(self.tried());
        let runtimes = self.shipped_peers(Need::Peer).filter(|(_, peer)| !peer.has_commands());
        (plan.plugins, plan.runtimes) = (plugins.filter_map(both).collect(), runtimes.filter_map(both).collect());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_tells_whose_plugin_it_is() {
        let is_lints = |name| super::is_named_for(name, "lint");
        assert!(["lint-plugin-a", "@a/lint-config", "@lintjs/plugin-a", "types-lint"].into_iter().all(is_lints));
        assert!(!["pack-plugin-lint", "@pack/plugin-lint", "lint-types", "splint"].into_iter().any(is_lints));
    }
}
