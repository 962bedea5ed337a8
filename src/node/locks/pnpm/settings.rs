//! pnpm's settings: `.npmrc`, then `pnpm` in `package.json`, then `pnpm-workspace.yaml`, the last winning.

use serde_json::{Map, Value, json};

use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::graph::Graph;
use crate::node::json;
use crate::node::layout::isolated::Hoisting;
use crate::node::locks::Setup;
use crate::node::locks::foreign::Terms;
use crate::node::yaml::{self, entries, words};

/// The last that reads settings from anywhere but its own file.
const LAST_WITH_OLD_PLACES: u64 = 10;
/// What is assumed where nothing names a version.
const LATEST: u64 = 12;
/// Those that matter here and that older projects have in `.npmrc`.
const IN_NPMRC: &str = "autoInstallPeers excludeLinksFromLockfile hoist hoistingLimits hoistPattern hoistWorkspacePackages modulesDir \
    nodeLinker publicHoistPattern shamefullyHoist sharedWorkspaceLockfile virtualStoreDir virtualStoreDirMaxLength";
/// Those that npm has too.
const LIKE_NPMS: &str = "cafile dangerouslyAllowAllBuilds engineStrict httpsProxy ignoreScripts nodeOptions noproxy proxy \
    registry scriptShell strictSsl";

fn dashed(key: &str) -> String {
    key.chars()
        .flat_map(|c| c.is_ascii_uppercase().then_some('-').into_iter().chain([c.to_ascii_lowercase()]))
        .collect()
}

/// All of them, by their names in `pnpm-workspace.yaml`.
pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["pnpm"]
}

pub(super) fn pinned_major(setup: &Setup) -> Option<u64> {
    setup.pinned()?.split('.').next()?.parse().ok()
}

/// Of the pnpm whose install is to be matched.
pub(super) fn major(setup: &Setup, is_version_6: bool) -> u64 {
    pinned_major(setup).unwrap_or(if is_version_6 { 8 } else { LATEST })
}

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    let (path, mut all) = (setup.config.root.join("pnpm-workspace.yaml"), Map::new());
    if pinned_major(setup).is_none_or(|major| major <= LAST_WITH_OLD_PLACES) {
        for key in IN_NPMRC.split(' ') {
            let value = match setup.config.all(&dashed(key)) {
                [] => continue,
                list if key.ends_with("Pattern") => list.iter().filter(|it| !it.is_empty()).cloned().collect(),
                [.., last] => serde_json::from_str(last).unwrap_or_else(|_| last.clone().into()),
            };
            all.insert(key.into(), value);
        }
        all.extend(entries(of(setup)).map(|(key, value)| (key.clone(), value.clone())));
    }
    let source = json::read_text(&path, text::MAX_MANIFEST)?.unwrap_or_default();
    match yaml::parse(&path, &source, "correct the file")? {
        Value::Object(own) => all.extend(own),
        Value::Null => {}
        _ => {
            return Err(Error::new(Code::NpmLockUnreadable, format!("{} holds no settings", path.display()))
                .hint("correct the file"));
        }
    }
    let mut all = Value::Object(all);
    if let Some(default) =
        all.get("catalog").cloned().filter(|_| all["catalogs"].is_object() || all["catalogs"].is_null())
    {
        all["catalogs"]["default"] = default;
    }
    in_npms_terms(&all).apply(setup, &format!("{LATEST}.0.0"));

    let mut allowed = Map::new();
    for (key, is_allowed) in
        [("onlyBuiltDependencies", true), ("neverBuiltDependencies", false), ("ignoredBuiltDependencies", false)]
    {
        allowed.extend(words(&all[key]).into_iter().flatten().map(|spec| (spec, is_allowed.into())));
    }
    allowed.extend(entries(&all["allowBuilds"]).map(|(spec, value)| (spec.clone(), value.clone())));
    let manifest = &mut setup.manifest.0;
    // pnpm does not read `workspaces`.
    manifest["workspaces"] = all["packages"].clone();
    manifest["pnpm"] = all;
    setup.script_rules = allowed.into_iter().filter_map(|(spec, value)| Some((spec, value.as_bool()?))).collect();
    Ok(())
}

fn in_npms_terms(all: &Value) -> Terms {
    let mut terms = Terms::default();
    LIKE_NPMS.split(' ').for_each(|key| terms.set(&dashed(key).replace("all-builds", "all-scripts"), &all[key]));
    for (scope, url) in entries(&all["registries"]) {
        terms.set(&if scope == "default" { "registry".into() } else { format!("{scope}:registry") }, url);
    }
    ["os", "cpu", "libc"].into_iter().for_each(|key| terms.set(key, &all["supportedArchitectures"][key]));
    terms
}

pub(super) fn linker(setup: &Setup) -> &'static str {
    if of(setup)["nodeLinker"] == "hoisted" { "hoisted" } else { "isolated" }
}

pub(super) fn refuse_unsupported(setup: &Setup) -> Result<()> {
    let all = of(setup);
    let usual = [
        ("nodeLinker", json!(linker(setup))),
        ("modulesDir", json!("node_modules")),
        ("virtualStoreDir", json!(super::names::STORE)),
        ("sharedWorkspaceLockfile", json!(true)),
    ];
    usual.into_iter().find(|(key, usual)| !all[key].is_null() && all[key] != *usual).map_or(Ok(()), |(key, usual)| {
        let message = format!("pnpm's `{key}` is {}, and mochi installs only with {usual}", all[key]);
        Err(Error::new(Code::NpmUnsupported, message).only_ours().hint("use `pnpm install`, or take the setting out"))
    })
}

pub(super) fn longest_name(setup: &Setup, major: u64) -> usize {
    let set = of(setup)["virtualStoreDirMaxLength"].as_u64().map(|length| length.clamp(40, 255) as usize);
    set.unwrap_or(if cfg!(windows) && major >= 10 { 60 } else { 120 })
}

pub(super) fn hoisting(setup: &Setup, graph: &Graph) -> Hoisting {
    let all = of(setup);
    let major = major(setup, graph.packages.iter().any(|entry| entry.key.starts_with('/')));
    let by_default = if major < 10 { json!(["*eslint*", "*prettier*"]) } else { json!([]) };
    let public = match all["shamefullyHoist"] == true {
        true => Some(vec!["*".into()]),
        false => words(&all["publicHoistPattern"]).or(words(&by_default)),
    };
    Hoisting {
        private: if all["hoist"] == false {
            Vec::new()
        } else {
            words(&all["hoistPattern"]).unwrap_or(vec!["*".into()])
        },
        public: public.unwrap_or_default(),
        has_members: all["hoistWorkspacePackages"].as_bool().unwrap_or(major >= 9),
        has_scripts: true,
        has_own_commands: major >= 9,
        has_peers_commands: major >= 10,
        order: None,
    }
}

/// Whether pnpm runs no dependency's script that the project has not allowed by name.
pub(super) fn builds_only_what_is_listed(setup: &Setup) -> bool {
    let all = of(setup);
    all["onlyBuiltDependencies"].is_array() || (major(setup, false) >= 10 && all["neverBuiltDependencies"].is_null())
}
