//! bun's settings: `.npmrc`, then the user's `.bunfig.toml`, then the project's `bunfig.toml`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::table::SETTINGS;
use crate::basics::density::Syntax;
use crate::basics::environment;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::layout::isolated::Hoisting;
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{Variables, merge_into, rewrite_strings};
use crate::node::login::Secret;
use crate::node::yaml::{entries, words};
use crate::node::{Npmrc, config, json};
use crate::registry::net::Audience;

/// Those that `bun install` takes variables from, the later winning.
const ENV_FILES: [&str; 4] = [".env", ".env.production", ".env.local", ".env.production.local"];

pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["bunfig"]
}

/// The `[install]` tables of these files as one.
fn read_bunfigs(paths: impl Iterator<Item = PathBuf>) -> Result<Value> {
    let mut all = json!({});
    for path in paths {
        let source = json::read_settings(&path)?;
        Syntax::TOML.refuse_if_too_dense(&path, &source)?;
        // Not the parser's own display, which quotes a line that may hold a token.
        let mut file: Value = toml::from_str(&source).map_err(|error| {
            let offset = error.span().unwrap_or_default().start;
            let (line, why) =
                text::unseen_cause(&source, offset).unwrap_or((text::position(&source, offset).0, error.message()));
            Error::new(Code::NpmLockUnreadable, format!("{}:{line}: {why}", path.display())).hint("correct the file")
        })?;
        merge_into(&mut all, Some(file["install"].take()).filter(Value::is_object).unwrap_or_default());
    }
    Ok(all)
}

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    setup.switch_to_lock_tool("1.0.0");
    let root = setup.config.root.clone();
    let variables = Variables::read(ENV_FILES.map(|name| root.join(name)))?;
    let user = environment::get("XDG_CONFIG_HOME").map(PathBuf::from).or_else(config::home);
    let mut all =
        read_bunfigs(user.iter().map(|folder| folder.join(".bunfig.toml")).chain([root.join("bunfig.toml")]))?;
    rewrite_strings(&mut all, &|text| {
        text.strip_prefix('$').and_then(|name| variables.get(name)).unwrap_or(text.into())
    });
    setup.warnings.extend(SETTINGS.validate(&mut all));
    setup.unchecked = SETTINGS.unchecked_notice(&all, "`bun install --dry-run` runs its scanner");

    let config = &mut setup.config;
    config.drop_npm_settings();
    let in_folders =
        user.into_iter().chain(config::home()).map(|folder| folder.join(".npmrc")).find(|path| path.is_file());
    let by_variable = ["NPM_CONFIG_USERCONFIG", "npm_config_userconfig"].into_iter().find_map(environment::get);
    for path in by_variable.map(PathBuf::from).or(in_folders).into_iter().chain([root.join(".npmrc")]) {
        config.values.extend(config::read(&path, &|text| config::expand(text, &|name| variables.get(name)))?);
    }
    config.drop_npm_only_settings("dry-run ignore-scripts include install-strategy omit");
    let named = |names: &[&str]| names.iter().find_map(|name| variables.get(name)).filter(|value| !value.is_empty());
    merge_into(
        &mut all["registry"],
        named(&["BUN_CONFIG_REGISTRY", "NPM_CONFIG_REGISTRY", "npm_config_registry"]).into(),
    );
    add_registry(config, None, &all["registry"]);
    for (scope, registry) in entries(&all["scopes"]) {
        add_registry(config, Some(format!("@{}", scope.trim_start_matches('@'))), registry);
    }
    let token = named(&["BUN_CONFIG_TOKEN", "NPM_CONFIG_TOKEN", "npm_config_token"]);
    let registry = config.get("registry").map(str::to_owned);
    config.add_login(registry.as_deref(), Audience::All, Secret::of(token.as_deref(), None));
    for (npms, own) in
        [("cafile", "cafile"), ("ca", "ca"), ("ignore-scripts", "ignoreScripts"), ("production", "production")]
    {
        config.set(npms, &all[own]);
    }
    let omitted = Vec::from_iter(["dev", "optional", "peer"].into_iter().filter(|kind| all[kind] == false));
    config.set("omit", &(!omitted.is_empty()).then_some(omitted).into());
    let trusted = words(&setup.manifest.0["trustedDependencies"]).unwrap_or_default();
    setup.script_rules.rules = trusted.into_iter().map(|name| (name, true)).collect();
    setup.manifest.0["bunfig"] = all;
    Ok(())
}

/// `registry` is a URL, or a table with a login. A scope's that has no URL uses the default's.
fn add_registry(config: &mut Npmrc, scope: Option<String>, registry: &Value) {
    let url = registry.get("url").unwrap_or(registry).as_str();
    config.set(&scope.as_ref().map_or("registry".into(), |scope| format!("{scope}:registry")), &url.into());
    let pair = registry["username"].as_str().zip(registry["password"].as_str());
    let pair = pair.map(|(name, password)| format!("{name}:{password}"));
    let url = url.or(config.get("registry")).map(str::to_owned);
    let audience = scope.map_or(Audience::All, Audience::Scope);
    config.add_login(url.as_deref(), audience, Secret::of(registry["token"].as_str(), pair.as_deref()));
}

pub(super) fn is_isolated(setup: &Setup, by_default: bool) -> bool {
    let named =
        of(setup)["linker"].as_str().or(setup.config.get("node-linker")).or(setup.config.get("install-strategy"));
    named.map_or(by_default, |linker| matches!(linker, "isolated" | "linked"))
}

pub(super) fn hoisting(setup: &Setup) -> Hoisting {
    let patterns =
        |own, npms| words(&of(setup)[own]).or(Some(setup.config.all(npms).to_vec()).filter(|it| !it.is_empty()));
    Hoisting {
        private: match of(setup)["hoist"].as_bool().unwrap_or(!setup.config.is_off("hoist")) {
            true => patterns("hoistPattern", "hoist-pattern").unwrap_or(vec!["*".into()]),
            false => Vec::new(),
        },
        public: patterns("publicHoistPattern", "public-hoist-pattern").unwrap_or_default(),
        ..Hoisting::default()
    }
}
