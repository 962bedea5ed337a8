//! Reads pnpm's settings from the places that the project's release reads.
//!
//! The later of these wins: `.npmrc` files and `npm_config_*`, the global `config.yaml`, `pnpm-workspace.yaml`, `pnpm`
//! in `package.json`, and `pnpm_config_*`.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::release::{LATEST, Release};
use super::table::{GLOBAL, SETTINGS};
use super::{builds, npmrc, settings};
use crate::basics::environment;
use crate::error::{Code, Error, Result};
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{has_word, kebab_case, rewrite_strings};
use crate::node::yaml::{self, entries, words};
use crate::node::{Npmrc, Values, config, json};

type Settings = Map<String, Value>;

/// The settings that npm has too, each with npm's name for it.
const NPM_NAMES: [(&str, &str); 20] = [
    ("ca", "ca"),
    ("cafile", "cafile"),
    ("cpu", "cpu"),
    ("dangerouslyAllowAllBuilds", "dangerously-allow-all-scripts"),
    ("dev", "dev"),
    ("engineStrict", "engine-strict"),
    ("httpProxy", "proxy"),
    ("httpsProxy", "https-proxy"),
    ("ignoreScripts", "ignore-scripts"),
    ("libc", "libc"),
    ("nodeOptions", "node-options"),
    ("nodeVersion", "node-version"),
    ("noproxy", "noproxy"),
    ("noProxy", "noproxy"),
    ("optional", "optional"),
    ("os", "os"),
    ("production", "production"),
    ("proxy", "proxy"),
    ("scriptShell", "script-shell"),
    ("strictSsl", "strict-ssl"),
];

const ADDRESSES: &str = "httpProxy httpsProxy namedRegistries noproxy noProxy proxy registries registry";

const USUAL_RELEASE_AGE: u64 = 1440;

fn read_yaml(path: &Path) -> Result<Settings> {
    match yaml::parse(path, &json::read_settings(path)?, "correct the file")? {
        Value::Object(settings) => Ok(settings),
        Value::Null => Ok(Settings::new()),
        _ => Err(Error::new(Code::NodeLockUnreadable, format!("{} holds no settings", path.display()))
            .hint("correct the file")),
    }
}

/// Picks the settings that matter from `values`, whose names have dashes and whose values are text. Returns them with
/// the names and the types that they would have in `pnpm-workspace.yaml`.
fn from_npm_style(values: &Values) -> Settings {
    let mut settings = Settings::new();
    for key in SETTINGS.significant().chain(["trustLockfile"]).filter(|key| !matches!(*key, "_auth" | "registry")) {
        let value = match values.get(&kebab_case(key)).map_or(&[][..], Vec::as_slice) {
            [] => continue,
            [one] if one.starts_with('[') => serde_json::from_str(one).unwrap_or_default(),
            list if key.ends_with("Pattern") || key.ends_with("BuiltDependencies") || key == "ca" => {
                list.iter().filter(|item| !item.is_empty()).cloned().collect()
            }
            [.., last] => serde_json::from_str(last).unwrap_or_else(|_| last.clone().into()),
        };
        settings.insert(key.into(), value);
    }
    settings
}

/// Reads `pnpm-workspace.yaml`, without the settings that the release does not take from a project.
fn read_workspace_file(setup: &mut Setup, release: &Release) -> Result<Settings> {
    let mut own = read_yaml(&setup.config.root.join("pnpm-workspace.yaml"))?;
    own.retain(|key, _| key != "_auth" && key != "npmrcAuthFile");
    if !release.reads_workspace_settings() {
        own.retain(|key, _| has_word("packages catalog catalogs", key));
    }
    for (key, value) in &mut own {
        if has_word(ADDRESSES, key) && value.to_string().contains("${") && !release.trusts_projects() {
            setup.warnings.push(format!("ignoring `{key}` in pnpm-workspace.yaml: pnpm expands no variable there"));
            value.take();
        } else if value.is_string() || has_word(ADDRESSES, key) {
            rewrite_strings(value, &npmrc::expand_variables);
        }
    }
    Ok(own)
}

/// Reads the settings that the user's `config.yaml` may have.
fn read_global_file() -> Result<Settings> {
    let Some(folder) = npmrc::config_folder() else { return Ok(Settings::new()) };
    let mut global = read_yaml(&folder.join("config.yaml"))?;
    global.retain(|key, _| has_word(GLOBAL, key));
    for value in global.values_mut() {
        rewrite_strings(value, &npmrc::expand_variables);
    }
    Ok(global)
}

/// Reads pnpm's settings, puts them in npm's terms, and keeps them in the setup for [`settings::of`].
pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    let release = Release::find(setup);
    setup.switch_to_lock_tool(&release.0.as_ref().map_or(format!("{LATEST}.0.0"), ToString::to_string));
    let mut global = Settings::new();
    let mut variables = Values::new();
    if release.reads_modern_config() {
        global = read_global_file()?;
        variables = config::from_environment("pnpm_config_");
    }
    let workspace = read_workspace_file(setup, &release)?;
    let mut by_variable = from_npm_style(&variables);
    if let Some(registry) = variables.get("registry").and_then(|list| list.last()) {
        by_variable.insert("registry".into(), registry.clone().into());
    }
    let auth_file = by_variable.get("npmrcAuthFile").or(global.get("npmrcAuthFile")).and_then(Value::as_str);
    let auth_file = auth_file.map(|path| setup.config.resolve("", path));
    let files = npmrc::read(setup, &release, auth_file)?;
    let saved_logins = npmrc::from_auth_setting(&global.remove("_auth").unwrap_or_default());

    let mut all = Settings::new();
    let mut in_manifest = Settings::new();
    if release.reads_legacy_config() {
        all = from_npm_style(&files);
        in_manifest.extend(entries(settings::of(setup)).map(|(key, value)| (key.clone(), value.clone())));
    }
    configure_requests(&mut setup.config, saved_logins, files, [&global, &workspace, &by_variable]);
    let layers = [global, workspace, in_manifest, by_variable];
    all.extend(layers.into_iter().flatten().filter(|(_, value)| !value.is_null()));
    setup.warnings.extend(builds::drop_old_settings(&mut all, &release));
    let mut all = Value::Object(all);
    setup.warnings.extend(SETTINGS.validate(&mut all));
    setup.unchecked = unchecked_policies(&all, &release);
    if let Some(default) = all.get("catalog").cloned()
        && (all["catalogs"].is_object() || all["catalogs"].is_null())
    {
        all["catalogs"]["default"] = default;
    }
    for (pnpm_key, npm_key) in NPM_NAMES {
        setup.config.set(npm_key, &all[pnpm_key]);
    }
    for key in ["os", "cpu", "libc"] {
        setup.config.set(key, &all["supportedArchitectures"][key]);
    }
    if all["gitBranchLockfile"] == true
        && let Some(path) = super::branch::lock(&setup.config.root)
    {
        setup.lock.path = path;
    }
    setup.config.named_registries = [&all["registries"], &all["namedRegistries"]]
        .iter()
        .filter(|it| !it.is_null())
        .map(ToString::to_string)
        .collect();
    setup.script_rules.names_cover_any_source = release.trusts_projects();
    let manifest = &mut setup.manifest.0;
    // pnpm does not read `workspaces`.
    manifest["workspaces"] = all["packages"].clone();
    manifest["pnpmMajor"] = release.0.map(|version| version.major).into();
    manifest["pnpm"] = all;
    builds::configure(setup)
}

/// Sets the registries and their credentials. `saved_logins` are from `_auth` in the global file, and such a login
/// leads its scope to a registry only where nothing else does. Of the `settings`, the later wins.
fn configure_requests(config: &mut Npmrc, saved_logins: Values, files: Values, settings: [&Settings; 3]) {
    let auth_text = ["pnpm_config__auth", "PNPM_CONFIG__AUTH"].into_iter().find_map(environment::text);
    let auth_setting = auth_text.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
    let by_variable = npmrc::from_auth_setting(&auth_setting);
    let (tokens, routes): (Values, Values) = saved_logins.into_iter().partition(|(key, _)| key.starts_with("//"));
    let mut values = Values::from_iter([routes, files, tokens, by_variable.clone()].into_iter().flatten());
    npmrc::take_logins(config, &mut values);
    config.drop_npm_settings();
    config.logins_cover_any_port = true;
    config.values.extend(values);
    config.drop_npm_only_settings("");
    for (alias, npm_key) in [("http-proxy", "proxy"), ("no-proxy", "noproxy")] {
        config.set(npm_key, &config.get(alias).into());
    }
    for layer in settings {
        for (key, value) in entries(layer.get("registries").unwrap_or(&Value::Null)) {
            // An entry is either a URL with the scopes that it serves, or a scope with its URL.
            for scope in words(&value["scopes"]).unwrap_or_default() {
                set_registry(config, &scope, key);
            }
            if let Some(url) = value.as_str() {
                set_registry(config, key, url);
            }
        }
        config.set("registry", layer.get("registry").unwrap_or(&Value::Null));
    }
    config.values.extend(by_variable.into_iter().filter(|(key, _)| !key.starts_with("//")));
}

/// Sets the registry of a scope. The scopes `@` and `default` stand for the default registry.
fn set_registry(config: &mut Npmrc, scope: &str, url: &str) {
    let key = if matches!(scope, "@" | "default") { "registry".into() } else { format!("{scope}:registry") };
    config.set(&key, &url.into());
}

/// The notice that names the checks which pnpm 11 and later would make of the lock, and mochi does not.
fn unchecked_policies(all: &Value, release: &Release) -> Option<String> {
    if !release.reads_modern_config() || all["trustLockfile"] == true {
        return None;
    }
    let age = all.get("minimumReleaseAge").cloned().or(release.0.as_ref().map(|_| USUAL_RELEASE_AGE.into()));
    let policies = json!({ "minimumReleaseAge": age, "trustPolicy": all["trustPolicy"] });
    SETTINGS.unchecked_notice(&policies, "`pnpm install --frozen-lockfile --lockfile-only` checks the lock")
}
