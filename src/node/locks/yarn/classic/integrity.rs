//! Writes `.yarn-integrity`, by which `yarn check --integrity` and `yarn install` see that an install is current.

use serde_json::{Value, json};

use super::super::syntax;
use super::read::RELOCK;
use crate::basics::text;
use crate::error::{Error, Result};
use crate::node::entry::Need;
use crate::node::graph::{Graph, ROOT};
use crate::node::locks::Setup;
use crate::node::yaml::entries;
use crate::node::{Manifest, Omit, json, machine, tool};
use crate::plan::{Inventory, Plan};

const PATH: &str = "node_modules/.yarn-integrity";
const SECTIONS: [&str; 3] = ["dependencies", "devDependencies", "optionalDependencies"];

/// The name and the spec of each dependency in these sections of a manifest.
fn patterns(manifest: &Value, sections: &[&str]) -> Vec<(String, String)> {
    let specs = sections.iter().flat_map(|section| entries(&manifest[section]));
    specs.filter_map(|(name, spec)| Some((name.clone(), spec.as_str()?.into()))).collect()
}

/// Each `name@spec` that the project asks for, sorted. With members, Yarn adds the patterns of each member, and
/// those of a member that it makes up, which has the root's dependencies and all the members.
fn top_level_patterns(setup: &Setup, graph: &Graph) -> Result<Vec<String>> {
    let own = patterns(&setup.manifest.0, &SECTIONS);
    let members = Vec::from_iter(graph.packages.iter().filter(|entry| entry.is_workspace));
    let leads_to_a_member = |name: &str| {
        let mut edges =
            graph.packages[ROOT].edges.iter().filter(|edge| edge.name == name && edge.need != Need::Workspace);
        edges.any(|edge| edge.to.is_some_and(|to| graph.follow_link(to).is_workspace))
    };
    let mut all = Vec::from_iter(own.iter().filter(|(name, _)| !leads_to_a_member(name)).cloned());
    if !members.is_empty() {
        let is_replaced = |name: &str| members.iter().any(|member| member.name.as_deref() == Some(name));
        all.extend(patterns(&setup.manifest.0, &SECTIONS[..1]).into_iter().filter(|(name, _)| !is_replaced(name)));
        all.extend(patterns(&setup.manifest.0, &SECTIONS[1..]));
    }
    for member in members {
        if let (Some(name), Some(version)) = (&member.name, &member.version) {
            all.push((name.clone(), version.clone()));
        }
        let manifest = Manifest::load(&setup.config.root.join(&member.folder))?.0;
        all.extend(patterns(&manifest, &SECTIONS));
        all.extend(patterns(&manifest, &["peerDependencies"]));
    }
    let mut all = Vec::from_iter(all.into_iter().map(|(name, spec)| format!("{name}@{spec}")));
    all.sort();
    Ok(all)
}

/// Makes the file. Returns `None` where there is no Node, whose ABI the file has to name.
pub(super) fn inventory(setup: &Setup, graph: &Graph, omit: Omit, plan: &Plan) -> Result<Option<Inventory>> {
    let Some(abi) = tool::node_abi() else { return Ok(None) };
    let source = json::read_text(&setup.lock.path, text::MAX_LOCK)?.unwrap_or_default();
    let mut locked = serde_json::Map::new();
    for (keys, block) in syntax::parse(&setup.lock.path, &source, RELOCK)? {
        locked.extend(keys.into_iter().map(|key| (key, block["resolved"].as_str().unwrap_or_default().into())));
    }
    let flags = [("ignoreScripts", setup.config.is_on("ignore-scripts")), ("production", omit.dev)];
    let file = json!({
        "systemParams": format!("{}-{}-{abi}", machine::os(), machine::cpu()),
        "modulesFolders": plan.roots,
        "flags": Vec::from_iter(flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag)),
        "linkedModules": [],
        "topLevelPatterns": top_level_patterns(setup, graph)?,
        "lockfileEntries": locked,
        "files": [],
        "artifacts": {},
    });
    Ok(Some(Inventory { path: PATH.parse().map_err(Error::other)?, text: format!("{file:#}") }))
}
