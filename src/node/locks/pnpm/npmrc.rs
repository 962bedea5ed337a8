//! Reads the `.npmrc` files and the variables that a release of pnpm reads, and the credentials in them.
//!
//! A file that comes with the project is not trusted: it may name no `tokenHelper`, and current releases
//! expand no variable in its credentials and addresses, which could send any secret anywhere.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::release::Release;
use crate::basics::environment;
use crate::error::Result;
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{expand, has_word};
use crate::node::login::{Secret, place_of};
use crate::node::yaml::entries;
use crate::node::{Npmrc, Values, config};
use crate::registry::net::Audience;

/// The fields of a login.
const CREDENTIALS: &str = "_auth _authToken _password tokenHelper username";
/// The network settings. With the registries and their credentials, they are all that pnpm 11 takes from an `.npmrc`.
const NETWORK: &str = "ca cafile cert http-proxy https-proxy key no-proxy noproxy proxy strict-ssl";

/// The folder of pnpm's global configuration.
pub(super) fn config_folder() -> Option<PathBuf> {
    let variable = |name| environment::get(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let usual = || match std::env::consts::OS {
        "macos" => Some(config::home()?.join("Library/Preferences/pnpm")),
        "windows" => Some(variable("LOCALAPPDATA")?.join("pnpm/config")),
        _ => Some(config::home()?.join(".config/pnpm")),
    };
    variable("XDG_CONFIG_HOME").map(|folder| folder.join("pnpm")).or_else(usual)
}

pub(super) fn expand_variables(text: &str) -> String {
    expand(text, &|name| environment::text(name))
}

/// Whether a key is for a registry, a credential or the network.
fn is_request_setting(key: &str) -> bool {
    key.starts_with("//") || key.ends_with("registry") || has_word(CREDENTIALS, key) || has_word(NETWORK, key)
}

/// Reads the project's own `.npmrc`. Leaves out, with a warning, each key that pnpm does not trust a project with.
fn read_project_file(path: &Path, release: &Release, warnings: &mut Vec<String>) -> Result<Values> {
    let mut values = Values::new();
    for (key, list) in config::read(path, &str::to_owned)? {
        let has_variable = key.contains("${") || list.iter().any(|value| value.contains("${"));
        let expanded_key = expand_variables(&key);
        let reason = if expanded_key.ends_with("tokenHelper") {
            "pnpm runs none that a project names"
        } else if has_variable && is_request_setting(&expanded_key) && !release.trusts_projects() {
            "pnpm expands no variable in a project's credentials or addresses"
        } else {
            values.insert(expanded_key, list.iter().map(|value| expand_variables(value)).collect());
            continue;
        };
        warnings.push(format!("ignoring `{key}` in {}: {reason}; move it to ~/.npmrc", path.display()));
    }
    Ok(values)
}

/// Gives each credential that names no registry to the registry that its own file names, or else to the default one.
fn bind_credentials_to_registry(values: &mut Values) {
    let registry = values.get("registry").and_then(|list| list.last());
    let place = registry.map_or(crate::node::login::DEFAULT_REGISTRY.into(), |url| place_of(url));
    for field in CREDENTIALS.split(' ') {
        if let Some(list) = values.remove(field) {
            values.entry(format!("{place}:{field}")).or_insert(list);
        }
    }
}

/// Merges all the files and variables that the release reads. `auth_file` is the file that a setting has put in the
/// place of `~/.npmrc`.
pub(super) fn read(setup: &mut Setup, release: &Release, auth_file: Option<PathBuf>) -> Result<Values> {
    let own = setup.config.root.join(".npmrc");
    let user = auth_file.or(setup.config.user_file.clone());
    let in_config = |name| Some(config_folder()?.join(name));
    let mut files = Vec::new();
    if release.reads_legacy_config() {
        files.extend([setup.config.global_file.clone(), in_config("rc")]);
    }
    files.push(user.clone());
    if release.reads_modern_config() {
        files.push(in_config("auth.ini"));
    }
    let mut layers = Vec::new();
    for path in files.into_iter().flatten() {
        layers.push(config::read(&path, &expand_variables)?);
    }
    if user.as_ref() != Some(&own) {
        layers.push(read_project_file(&own, release, &mut setup.warnings)?);
    }
    // Only a release that reads the legacy places takes more than a registry's own keys from `npm_config_*`.
    let mut npm_variables = config::from_environment("npm_config_");
    npm_variables
        .retain(|key, _| (release.reads_legacy_config() || key.starts_with("//")) && !key.ends_with("tokenHelper"));
    layers.push(npm_variables);
    if release.reads_modern_config() {
        let mut pnpm_variables = config::from_environment("pnpm_config_");
        pnpm_variables.retain(|key, _| key.starts_with("//") && !key.ends_with("tokenHelper"));
        layers.push(pnpm_variables);
    }
    for layer in &mut layers {
        bind_credentials_to_registry(layer);
    }
    let mut all = Values::from_iter(layers.into_iter().flatten());
    all.retain(|key, _| release.reads_legacy_config() || is_request_setting(key));
    Ok(all)
}

/// Moves the credentials out of `values`, and into the logins of `config`. A key may name a scope, as in
/// `//host/:@scope:_authToken`.
pub(super) fn take_logins(config: &mut Npmrc, values: &mut Values) {
    let is_credential = |key: &str| key.rsplit_once(':').is_some_and(|(_, field)| has_word(CREDENTIALS, field));
    let credentials = Values::from_iter(values.extract_if(.., |key, _| key.starts_with("//") && is_credential(key)));
    // A holder is a key without its field: a registry, and perhaps a scope.
    let holders = BTreeSet::from_iter(credentials.keys().filter_map(|key| Some(key.rsplit_once(':')?.0)));
    for holder in holders {
        let field = |name: &str| {
            credentials.get(&format!("{holder}:{name}"))?.last().map(String::as_str).filter(|value| !value.is_empty())
        };
        let secret =
            field("tokenHelper").map(|line| Secret::Helper(line.into())).or_else(|| Secret::in_npms_fields(field));
        match holder.rsplit_once(":@") {
            Some((place, scope)) => config.add_login(Some(place), Audience::Scope(format!("@{scope}")), secret),
            None => config.add_login(Some(holder), Audience::All, secret),
        }
    }
}

/// Turns pnpm's `_auth` setting into the keys of an `.npmrc`. The setting has a token for each registry and scope, and
/// also makes that registry the scope's.
pub(super) fn from_auth_setting(setting: &Value) -> Values {
    let mut values = Values::new();
    for (url, scopes) in entries(setting) {
        for (scope, login) in entries(scopes) {
            let Some(token) = login["authToken"].as_str() else { continue };
            let scope = if scope == "@" { String::new() } else { format!("{scope}:") };
            values.insert(format!("{}:{scope}_authToken", place_of(url)), vec![expand_variables(token)]);
            values.insert(format!("{scope}registry"), vec![url.clone()]);
        }
    }
    values
}

/// The text of a project's `.npmrc` without its credentials and network settings. Its registries stay.
pub(super) fn without_secrets(path: &Path) -> Result<String> {
    let mut text = String::new();
    for (key, list) in config::read(path, &str::to_owned)? {
        if is_request_setting(&key) && !key.ends_with("registry") {
            continue;
        }
        let brackets = if list.len() > 1 || key.ends_with("-pattern") { "[]" } else { "" };
        for value in &list {
            text += &format!("{key}{brackets}={}\n", Value::from(value.as_str()));
        }
    }
    Ok(text)
}
