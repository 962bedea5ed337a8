//! Which dependencies pnpm's settings allow to run scripts.

use std::collections::BTreeMap;

use super::settings;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::json;
use crate::node::locks::Setup;
use crate::node::yaml::{entries, words};

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    let all = settings::of(setup);
    let mut rules = BTreeMap::new();
    // One that a config dependency brings is read once that has been fetched.
    if let Some(path) = list_file(setup).filter(|path| !path.contains("node_modules/")) {
        rules.extend(read_list(&setup.config.resolve("", path))?);
    }
    for (key, is_allowed) in
        [("onlyBuiltDependencies", true), ("neverBuiltDependencies", false), ("ignoredBuiltDependencies", false)]
    {
        rules.extend(words(&all[key]).into_iter().flatten().map(|spec| (spec, is_allowed)));
    }
    rules.extend(entries(&all["allowBuilds"]).filter_map(|(spec, value)| Some((spec.clone(), value.as_bool()?))));
    if all["ignoreDepScripts"] == true {
        rules.values_mut().for_each(|is_allowed| *is_allowed = false);
        setup.config.values.remove("dangerously-allow-all-scripts");
    }
    setup.script_rules = rules.into_iter().collect();
    Ok(())
}

pub(super) fn list_file(setup: &Setup) -> Option<&str> {
    settings::of(setup)["onlyBuiltDependenciesFile"].as_str()
}

pub(super) fn read_list(path: &std::path::Path) -> Result<Vec<(String, bool)>> {
    let source = json::read_text(path, text::MAX_MANIFEST)?.ok_or_else(|| {
        Error::new(Code::NpmLockUnreadable, format!("{} does not exist", path.display()))
            .hint("correct pnpm's `onlyBuiltDependenciesFile`")
    })?;
    let names: Vec<String> = json::parse(path, &source, "make it a list of packages' names")?;
    Ok(names.into_iter().map(|name| (name, true)).collect())
}

/// Whether pnpm runs no dependency's script that the project has not allowed by name.
pub(super) fn are_only_those_listed(setup: &Setup) -> bool {
    let all = settings::of(setup);
    let has_list = all["onlyBuiltDependencies"].is_array() || list_file(setup).is_some();
    has_list || (settings::major(setup, false) >= 10 && all["neverBuiltDependencies"].is_null())
}
