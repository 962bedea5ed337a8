//! Reads the settings of Yarn 2 and later from the `.yarnrc.yml` of the home folder, the project and each folder above
//! it, and then from `YARN_*`.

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

/// The settings that npm has too, each with npm's name for it.
const NPM_NAMES: [(&str, &str); 6] = [
    ("npmRegistryServer", "registry"),
    ("caFilePath", "cafile"),
    ("httpsCaFilePath", "cafile"),
    ("enableStrictSsl", "strict-ssl"),
    ("httpProxy", "proxy"),
    ("httpsProxy", "https-proxy"),
];

/// Yarn's own settings, as [`configure`] has kept them.
pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["yarnrc"]
}

/// Merges the `.yarnrc.yml` files: the home folder's, and then each from the top folder down to the project. The
/// later wins.
fn read_files(root: &Path) -> Result<Value> {
    let name = environment::text("YARN_RC_FILENAME").unwrap_or(".yarnrc.yml".into());
    let mut all = json!({});
    let mut folders = Vec::from_iter(root.ancestors().map(Path::to_owned).chain(config::home()));
    while let Some(folder) = folders.pop() {
        let path = folder.join(&name);
        let mut file = yaml::parse(&path, &json::read_settings(&path)?, "correct the file")?;
        if !file.is_object() && !file.is_null() {
            return Err(Error::new(Code::NodeLockUnreadable, format!("{} holds no settings", path.display()))
                .hint("correct the file"));
        }
        // A path is relative to its file's folder.
        if folder != root {
            for key in ["cacheFolder", "caFilePath", "httpsCaFilePath"] {
                if let Some(Value::String(path)) = file.get_mut(key)
                    && !path.contains("${")
                {
                    *path = folder.join(&*path).display().to_string();
                }
            }
        }
        merge_into(&mut all, file);
    }
    Ok(all)
}

/// Reads Yarn's settings, puts them in npm's terms, and keeps them in the setup for [`of`].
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
    for (yarn_key, npm_key) in NPM_NAMES {
        config.set(npm_key, &all[yarn_key]);
    }
    for key in ["os", "cpu", "libc"] {
        config.set(key, &all["supportedArchitectures"][key]);
    }
    add_registries(config, &all);
    let built = entries(&setup.manifest.0["dependenciesMeta"])
        .filter_map(|(spec, meta)| Some((spec.clone(), meta["built"].as_bool()?)));
    setup.script_rules = ScriptRules {
        rules: built.collect(),
        names_cover_any_source: true,
        denies_the_rest: all["enableScripts"] == false,
    };
    setup.manifest.0["yarnrc"] = all;
    Ok(())
}

/// Sets the scopes' registries, and adds the logins. A package gets its scope's login, or else its registry's. A
/// registry that has no entry gets the login at the top of the settings. A package with no scope gets no login,
/// unless `npmAlwaysAuth` is set beside that login.
fn add_registries(config: &mut Npmrc, all: &Value) {
    let secret = |holder: &Value| Secret::of(holder["npmAuthToken"].as_str(), holder["npmAuthIdent"].as_str());
    let holder_for = |registry: Option<&str>| {
        let entry = entries(&all["npmRegistries"]).find(|(url, _)| Some(place_of(url)) == registry.map(place_of));
        entry.map_or(all, |(_, entry)| entry)
    };
    let audience = |holder: &Value| {
        let always_logs_in = holder["npmAlwaysAuth"] == true || holder["npmAlwaysAuth"] == "1";
        if always_logs_in { Audience::All } else { Audience::AnyScope }
    };
    let top_registry = all["npmRegistryServer"].as_str();
    config.add_login(top_registry, audience(holder_for(top_registry)), secret(holder_for(top_registry)));
    // Where nothing names the default registry, any of these may turn out to be it.
    if top_registry.is_none() {
        for (url, entry) in entries(&all["npmRegistries"]) {
            config.add_login(Some(url), audience(entry), secret(entry));
        }
    }
    for (scope, entry) in entries(&all["npmScopes"]) {
        // A scope that names no registry has Yarn's default, and not the one at the top.
        let registry = entry["npmRegistryServer"].as_str();
        if registry.is_some() || top_registry.is_some() {
            config.set(&format!("@{scope}:registry"), &registry.unwrap_or(DEFAULT_REGISTRY).into());
        }
        let secret = secret(entry).or_else(|| secret(holder_for(registry)));
        config.add_login(registry, Audience::Scope(format!("@{scope}")), secret);
    }
}
