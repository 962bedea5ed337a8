//! Says what pnpm's settings ask for, once `sources` has read them into the setup.

use serde_json::Value;

use super::release::LATEST;
use super::table::SETTINGS;
use crate::error::{Code, Error, Result};
use crate::node::graph::Graph;
use crate::node::layout::isolated::Hoisting;
use crate::node::locks::Setup;
use crate::node::yaml::{entries, words};

/// All of pnpm's settings as `sources::configure` has kept them, by their names in `pnpm-workspace.yaml`.
pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["pnpm"]
}

/// The major version of the pnpm whose install is to be matched.
pub(super) fn major(setup: &Setup) -> u64 {
    setup.manifest.0["pnpmMajor"].as_u64().unwrap_or(LATEST)
}

/// The major version to match, once the lock's version is known. Only pnpm 8 writes a version 6 lock, so such a lock
/// means pnpm 8 unless the project pins a release.
pub(super) fn major_for_lock(setup: &Setup, is_version_6: bool) -> u64 {
    if is_version_6 && setup.pinned().is_none() { 8 } else { major(setup) }
}

/// The registry that a lock names by a word, as in `name@work:1.0.0`.
pub(super) fn named_registry<'a>(setup: &'a Setup, name: &str) -> Option<&'a str> {
    let declared = entries(&of(setup)["registries"]).find(|(_, declaration)| declaration["prefix"] == name);
    declared.map(|(url, _)| url.as_str()).or(of(setup)["namedRegistries"][name].as_str())
}

/// The layout, as `nodeLinker` spells it: `hoisted` or `isolated`.
pub(super) fn linker(setup: &Setup) -> &'static str {
    if of(setup)["nodeLinker"] == "hoisted" { "hoisted" } else { "isolated" }
}

/// Refuses the settings that mochi does not serve.
pub(super) fn refuse_unsupported(setup: &Setup) -> Result<()> {
    SETTINGS.refuse_unserved(of(setup))?;
    // Other kinds of server keep their archives at other paths.
    let mut kinds = entries(&of(setup)["registries"]).filter_map(|(_, declaration)| declaration["serverType"].as_str());
    if let Some(kind) = kinds.find(|kind| *kind != "npm") {
        let message = format!("a registry's `serverType` is {kind}, which mochi does not serve");
        return Err(Error::new(Code::NodeUnsupported, message).delegable().hint("install with pnpm itself"));
    }
    Ok(())
}

/// The greatest length of a folder's name in the virtual store.
pub(super) fn longest_name(setup: &Setup, major: u64) -> usize {
    let set = of(setup)["virtualStoreDirMaxLength"].as_u64().map(|length| length.clamp(40, 255) as usize);
    set.unwrap_or(if cfg!(windows) && major >= 10 { 60 } else { 120 })
}

/// Which packages the isolated layout also links where others find them, and how the release links commands.
pub(super) fn hoisting(setup: &Setup, graph: &Graph) -> Hoisting {
    let all = of(setup);
    let is_version_6 = graph.packages.iter().any(|entry| entry.key.starts_with('/'));
    let major = major_for_lock(setup, is_version_6);
    let public_by_default = if major < 10 { vec!["*eslint*".into(), "*prettier*".into()] } else { Vec::new() };
    let public = if all["shamefullyHoist"] == true {
        vec!["*".into()]
    } else {
        words(&all["publicHoistPattern"]).unwrap_or(public_by_default)
    };
    let private =
        if all["hoist"] == false { Vec::new() } else { words(&all["hoistPattern"]).unwrap_or(vec!["*".into()]) };
    Hoisting {
        private,
        public,
        has_members: all["hoistWorkspacePackages"].as_bool().unwrap_or(major >= 9),
        has_scripts: true,
        has_own_commands: major >= 9,
        has_peers_commands: major >= 10,
        order: None,
    }
}

/// The path of the file that lists the packages which may run scripts, as the setting has it.
pub(super) fn allowlist_file(setup: &Setup) -> Option<&str> {
    of(setup)["onlyBuiltDependenciesFile"].as_str()
}
