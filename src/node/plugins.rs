//! Which of a project's dependencies a tool will load from its configuration. Nothing in a lock
//! says so, but a plugin has the tool as a peer, and is named after it. Likewise, a package is likely
//! to load an optional peer that the project has chosen to ship.

use std::collections::HashSet;

use super::entry::{Entry, Need};
use super::folder;
use super::graph::{Graph, ROOT};
use crate::plan::{PackageId, Plan};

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
    /// Each of the root's own dependencies, with each of its plugins and shipped peers among them.
    pub(crate) fn plugins(&self, plan: &Plan) -> Vec<(PackageId, PackageId)> {
        let own =
            Vec::from_iter(self.packages[ROOT].edges.iter().filter_map(|it| Some((&it.name, self.behind(it.to?)))));
        let planned = |entry: &Entry| {
            let (name, version) =
                (entry.name.as_deref().unwrap_or(folder::alias(&entry.folder)), entry.version.as_ref()?);
            let version = version.parse().ok()?;
            // A patched package comes after its archive.
            let is_it = |it: &crate::plan::Package| it.name.as_str() == name && it.version == version;
            plan.packages.iter().rposition(|package| is_it(package)).map(PackageId)
        };
        let mut pairs = Vec::new();
        for (name, plugin) in &own {
            for peer in plugin.edges.iter().filter(|edge| edge.need.is_peer() && is_named_for(name, &edge.name)) {
                let tool = own.iter().find(|(name, tool)| **name == peer.name && tool.has_commands());
                pairs.extend(tool.and_then(|(_, tool)| planned(tool).zip(planned(plugin))));
            }
        }
        let edges = &self.packages[ROOT].edges;
        let shipped = HashSet::<_>::from_iter(edges.iter().filter(|it| it.need == Need::Prod).map(|it| &it.name));
        for (_, host) in &own {
            for peer in host.edges.iter().filter(|it| it.need == Need::OptionalPeer && shipped.contains(&it.name)) {
                pairs.extend(peer.to.and_then(|to| planned(host).zip(planned(self.behind(to)))));
            }
        }
        pairs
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
