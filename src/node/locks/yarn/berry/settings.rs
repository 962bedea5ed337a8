//! Yarn's settings: the `.yarnrc.yml` of the home folder and of each above the project, then `YARN_*`.

use std::path::Path;

use serde_json::{Value, json};

use super::table::SETTINGS;
use crate::basics::environment;
use crate::error::{Code, Error, Result};
use crate::node::allow::ScriptRules;
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{Variables, expand, kebab_case, merge_into, rewrite_strings};
use crate::node::login::{DEFAULT_REGISTRY, Secret, place_of};
use crate::node::yaml::{self, entries, words};
use crate::node::{Npmrc, config, json};
use crate::registry::net::Audience;

/// Each with npm's name for it.
const LIKE_NPMS: [(&str, &str); 6] = [
    ("npmRegistryServer", "registry"),
    ("caFilePath", "cafile"),
    ("httpsCaFilePath", "cafile"),
    ("enableStrictSsl", "strict-ssl"),
    ("httpProxy", "proxy"),
    ("httpsProxy", "https-proxy"),
];

pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["yarnrc"]
}

fn read_files(root: &Path) -> Result<Value> {
    let name = environment::text("YARN_RC_FILENAME").unwrap_or(".yarnrc.yml".into());
    let mut all = json!({});
    let mut folders = Vec::from_iter(root.ancestors().map(Path::to_owned).chain(config::home()));
    while let Some(folder) = folders.pop() {
        let path = folder.join(&name);
        let mut file = yaml::parse(&path, &json::read_settings(&path)?, "correct the file")?;
        if !file.is_object() && !file.is_null() {
            return Err(Error::new(Code::NpmLockUnreadable, format!("{} holds no settings", path.display()))
                .hint("correct the file"));
        }
        // A path is meant from its file's folder.
        for key in ["cacheFolder", "caFilePath", "httpsCaFilePath"].into_iter().filter(|_| folder != root) {
            if let Some(Value::String(path)) = file.get_mut(key).filter(|it| !it.to_string().contains("${")) {
                *path = folder.join(&*path).display().to_string();
            }
        }
        merge_into(&mut all, file);
    }
    Ok(all)
}

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    setup.switch_to_lock_tool("4.0.0");
    let root = setup.config.root.clone();
    let mut all = read_files(&root)?;
    let injected = words(&all["injectEnvironmentFiles"]).unwrap_or(vec![".env.yarn".into()]);
    let variables = Variables::read(injected.iter().map(|name| root.join(name.trim_end_matches('?'))))?;
    rewrite_strings(&mut all, &|text| {
        expand(text, &|name| variables.in_files(name).or_else(|| environment::text(name)))
    });
    let by_variable = config::from_environment("yarn_");
    for key in SETTINGS.significant() {
        if let Some(text) = by_variable.get(&kebab_case(key)).and_then(|list| list.last()) {
            all[key] = text.parse::<bool>().map_or(text.as_str().into(), Value::Bool);
        }
    }
    let unknown = SETTINGS.validate(&mut all);
    // A plugin may have settings of its own.
    if all["plugins"].is_null() {
        setup.warnings.extend(unknown);
    }
    setup.unchecked = SETTINGS.unchecked_notice(&all, "`yarn install --immutable` does");

    let config = &mut setup.config;
    config.drop_npm_settings();
    for (own, npms) in LIKE_NPMS {
        config.set(npms, &all[own]);
    }
    for key in ["os", "cpu", "libc"] {
        config.set(key, &all["supportedArchitectures"][key]);
    }
    add_registries(config, &all);
    let built = entries(&setup.manifest.0["dependenciesMeta"])
        .filter_map(|(spec, it)| Some((spec.clone(), it["built"].as_bool()?)));
    setup.script_rules = ScriptRules {
        rules: built.collect(),
        names_cover_any_source: true,
        denies_the_rest: all["enableScripts"] == false,
    };
    setup.manifest.0["yarnrc"] = all;
    Ok(())
}

/// A package gets its scope's login, or else its registry's; a registry that has no entry gets the one at
/// the top. A package with no scope gets none, unless `npmAlwaysAuth` is set beside that login.
fn add_registries(config: &mut Npmrc, all: &Value) {
    let secret = |holder: &Value| Secret::of(holder["npmAuthToken"].as_str(), holder["npmAuthIdent"].as_str());
    let holder_for = |registry: Option<&str>| {
        let entry = entries(&all["npmRegistries"]).find(|(url, _)| Some(place_of(url)) == registry.map(place_of));
        entry.map_or(all, |(_, entry)| entry)
    };
    let audience = |holder: &Value| match holder["npmAlwaysAuth"] == true || holder["npmAlwaysAuth"] == "1" {
        true => Audience::All,
        false => Audience::AnyScope,
    };
    let usual = all["npmRegistryServer"].as_str();
    config.add_login(usual, audience(holder_for(usual)), secret(holder_for(usual)));
    // Where nothing names the usual registry, one of these may be it.
    for (url, entry) in entries(&all["npmRegistries"]).filter(|_| usual.is_none()) {
        config.add_login(Some(url), audience(entry), secret(entry));
    }
    for (scope, entry) in entries(&all["npmScopes"]) {
        // A scope that names no registry has Yarn's default, and not the one at the top.
        let registry = entry["npmRegistryServer"].as_str();
        config.set(&format!("@{scope}:registry"), &registry.or(usual.map(|_| DEFAULT_REGISTRY)).into());
        let secret = secret(entry).or_else(|| secret(holder_for(registry)));
        config.add_login(registry, Audience::Scope(format!("@{scope}")), secret);
    }
}
