//! Reads bun's settings from `.npmrc`, then the user's `.bunfig.toml`, then the project's `bunfig.toml`. The later
//! wins.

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

/// The files that `bun install` takes variables from. The later wins.
const ENV_FILES: [&str; 4] = [".env", ".env.production", ".env.local", ".env.production.local"];
/// The settings that npm has too, each with npm's name for it.
const NPM_NAMES: [(&str, &str); 4] =
    [("cafile", "cafile"), ("ca", "ca"), ("ignoreScripts", "ignore-scripts"), ("production", "production")];

/// The settings under `[install]` in the `bunfig.toml` files, as [`configure`] has kept them.
pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["bunfig"]
}

/// Merges the `[install]` tables of these files. The later wins.
fn read_bunfigs(paths: impl Iterator<Item = PathBuf>) -> Result<Value> {
    let mut all = json!({});
    for path in paths {
        let source = json::read_settings(&path)?;
        Syntax::TOML.refuse_if_too_dense(&path, &source)?;
        // The parser's own display of an error is not used, since it quotes a line that may hold a token.
        let mut file: Value = toml::from_str(&source).map_err(|error| {
            let offset = error.span().unwrap_or_default().start;
            let (line, why) =
                text::unseen_cause(&source, offset).unwrap_or((text::position(&source, offset).0, error.message()));
            Error::new(Code::NodeLockUnreadable, format!("{}:{line}: {why}", path.display())).hint("correct the file")
        })?;
        let install = file["install"].take();
        if install.is_object() {
            merge_into(&mut all, install);
        }
    }
    Ok(all)
}

/// Finds the user's `.npmrc`: the one that a variable names, or else the one in `user_folder` or the home folder.
fn user_npmrc(user_folder: Option<PathBuf>) -> Option<PathBuf> {
    let folders = user_folder.into_iter().chain(config::home());
    let in_folders = folders.map(|folder| folder.join(".npmrc")).find(|path| path.is_file());
    let by_variable = ["NPM_CONFIG_USERCONFIG", "npm_config_userconfig"].into_iter().find_map(environment::get);
    by_variable.map(PathBuf::from).or(in_folders)
}

/// Reads bun's settings, puts them in npm's terms, and keeps them in the setup for [`of`].
pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    setup.switch_to_lock_tool("1.0.0");
    let root = setup.config.root.clone();
    let variables = Variables::read(ENV_FILES.map(|name| root.join(name)))?;
    let user_folder = environment::get("XDG_CONFIG_HOME").map(PathBuf::from).or_else(config::home);
    let user_bunfig = user_folder.as_ref().map(|folder| folder.join(".bunfig.toml"));
    let mut all = read_bunfigs(user_bunfig.into_iter().chain([root.join("bunfig.toml")]))?;
    rewrite_strings(&mut all, &|text| {
        let Some(name) = text.strip_prefix('$') else { return text.into() };
        variables.get(name).unwrap_or_else(|| {
            // A password may start with `$` too, and then stays as it is.
            if !name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_') {
                return text.into();
            }
            environment::note_missing(name);
            format!("${{{name}}}")
        })
    });
    setup.warnings.extend(SETTINGS.validate(&mut all));
    setup.unchecked = SETTINGS.unchecked_notice(&all, "`bun install --dry-run` runs its scanner");

    let config = &mut setup.config;
    config.drop_npm_settings();
    for path in user_npmrc(user_folder).into_iter().chain([root.join(".npmrc")]) {
        config.values.extend(config::read(&path, &|text| config::expand(text, &|name| variables.get(name)))?);
    }
    config.drop_npm_only_settings("dry-run ignore-scripts include install-strategy omit");
    let first_variable =
        |names: &[&str]| names.iter().find_map(|name| variables.get(name)).filter(|value| !value.is_empty());
    let by_variable = first_variable(&["BUN_CONFIG_REGISTRY", "NPM_CONFIG_REGISTRY", "npm_config_registry"]);
    merge_into(&mut all["registry"], by_variable.into());
    add_registry(config, None, &all["registry"]);
    for (scope, registry) in entries(&all["scopes"]) {
        add_registry(config, Some(format!("@{}", scope.trim_start_matches('@'))), registry);
    }
    let token = first_variable(&["BUN_CONFIG_TOKEN", "NPM_CONFIG_TOKEN", "npm_config_token"]);
    let registry = config.get("registry").map(str::to_owned);
    config.add_login(registry.as_deref(), Audience::All, Secret::of(token.as_deref(), None));
    for (bun_key, npm_key) in NPM_NAMES {
        config.set(npm_key, &all[bun_key]);
    }
    let omitted = Vec::from_iter(["dev", "optional", "peer"].into_iter().filter(|kind| all[kind] == false));
    if !omitted.is_empty() {
        config.set("omit", &omitted.into());
    }
    let trusted = words(&setup.manifest.0["trustedDependencies"]).unwrap_or_default();
    setup.script_rules.rules = trusted.into_iter().map(|name| (name, true)).collect();
    setup.manifest.0["bunfig"] = all;
    Ok(())
}

/// Sets the default registry or that of a scope, and adds its login. `registry` is a URL, or a table with a login.
/// A scope's table that has no URL is for the default registry.
fn add_registry(config: &mut Npmrc, scope: Option<String>, registry: &Value) {
    let url = registry.get("url").unwrap_or(registry).as_str();
    let key = scope.as_ref().map_or("registry".into(), |scope| format!("{scope}:registry"));
    config.set(&key, &url.into());
    let pair = registry["username"].as_str().zip(registry["password"].as_str());
    let pair = pair.map(|(name, password)| format!("{name}:{password}"));
    let url = url.or(config.get("registry")).map(str::to_owned);
    let audience = scope.map_or(Audience::All, Audience::Scope);
    config.add_login(url.as_deref(), audience, Secret::of(registry["token"].as_str(), pair.as_deref()));
}

/// Whether the layout is the isolated one. `by_default` is the answer where no setting names a linker.
pub(super) fn is_isolated(setup: &Setup, by_default: bool) -> bool {
    let named =
        of(setup)["linker"].as_str().or(setup.config.get("node-linker")).or(setup.config.get("install-strategy"));
    named.map_or(by_default, |linker| matches!(linker, "isolated" | "linked"))
}

/// Which packages the isolated layout also links where others find them without depending on them.
pub(super) fn hoisting(setup: &Setup) -> Hoisting {
    let patterns = |bun_key, npm_key| {
        let in_npmrc = setup.config.all(npm_key);
        words(&of(setup)[bun_key]).or_else(|| (!in_npmrc.is_empty()).then(|| in_npmrc.to_vec()))
    };
    let hoists = of(setup)["hoist"].as_bool().unwrap_or(!setup.config.is_off("hoist"));
    Hoisting {
        private: if hoists {
            patterns("hoistPattern", "hoist-pattern").unwrap_or(vec!["*".into()])
        } else {
            Vec::new()
        },
        public: patterns("publicHoistPattern", "public-hoist-pattern").unwrap_or_default(),
        ..Hoisting::default()
    }
}
