//! Works out which dependencies pnpm's settings allow to run scripts.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::release::Release;
use super::{config_packages, settings};
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::json;
use crate::node::locks::Setup;
use crate::node::yaml::{entries, words};

/// The settings that `allowBuilds` replaces in pnpm 11, which passes over them.
const OLD_SETTINGS: [&str; 5] = [
    "ignoreDepScripts",
    "ignoredBuiltDependencies",
    "neverBuiltDependencies",
    "onlyBuiltDependencies",
    "onlyBuiltDependenciesFile",
];

/// Takes out of the settings those that the release no longer reads, and returns a warning for each.
pub(super) fn drop_old_settings(all: &mut Map<String, Value>, release: &Release) -> Vec<String> {
    let mut warnings = Vec::new();
    for key in OLD_SETTINGS {
        if !release.reads_legacy_config() && all.remove(key).is_some() {
            warnings.push(format!("ignoring `{key}`, as pnpm 11 and later do; use `allowBuilds`"));
        }
    }
    warnings
}

/// Sets the setup's rules for scripts. Where several settings name a package, `allowBuilds` wins, and then a denial.
pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    let all = settings::of(setup);
    let mut rules = BTreeMap::new();
    if let Some(path) = settings::allowlist_file(setup) {
        rules.extend(read_list(setup, path)?.into_iter().map(|name| (name, true)));
    }
    let lists =
        [("onlyBuiltDependencies", true), ("neverBuiltDependencies", false), ("ignoredBuiltDependencies", false)];
    for (key, is_allowed) in lists {
        rules.extend(words(&all[key]).into_iter().flatten().map(|spec| (spec, is_allowed)));
    }
    rules.extend(entries(&all["allowBuilds"]).filter_map(|(spec, value)| Some((spec.clone(), value.as_bool()?))));
    if all["ignoreDepScripts"] == true {
        for is_allowed in rules.values_mut() {
            *is_allowed = false;
        }
        setup.config.values.remove("dangerously-allow-all-scripts");
    }
    setup.script_rules.rules = rules.into_iter().collect();
    Ok(())
}

/// Reads the file of allowed packages. A file in a config dependency counts as empty until that has been fetched.
fn read_list(setup: &Setup, written: &str) -> Result<Vec<String>> {
    let path = setup.config.resolve("", written);
    let source = if written.contains("node_modules/") {
        config_packages::file(setup, written).unwrap_or("[]").into()
    } else {
        json::read_text(&path, text::MAX_MANIFEST)?.ok_or_else(|| {
            Error::new(Code::NodeLockUnreadable, format!("{} does not exist", path.display()))
                .hint("correct pnpm's `onlyBuiltDependenciesFile`")
        })?
    };
    serde_json::from_str(&source).map_err(|error| {
        Error::new(Code::NodeLockUnreadable, format!("{}: {error}", path.display()))
            .hint("make it a list of packages' names")
    })
}

/// Whether pnpm runs no dependency's script that the project has not allowed by name.
pub(super) fn needs_allowlist(setup: &Setup) -> bool {
    let all = settings::of(setup);
    let has_list = all["onlyBuiltDependencies"].is_array() || settings::allowlist_file(setup).is_some();
    has_list || (settings::major(setup) >= 10 && all["neverBuiltDependencies"].is_null())
}
