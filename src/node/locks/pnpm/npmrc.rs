//! The `.npmrc` files and variables that a release of pnpm reads, and the credentials in them.
//!
//! A file that comes with the project is not trusted: it may name no `tokenHelper`, and current releases
//! expand no variable in its credentials and addresses, which could send any secret anywhere.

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

const CREDENTIALS: &str = "_auth _authToken _password tokenHelper username";
/// With the registries and their credentials, all that pnpm 11 takes from an `.npmrc`.
const NETWORK: &str = "ca cafile cert http-proxy https-proxy key no-proxy noproxy proxy strict-ssl";

pub(super) fn config_folder() -> Option<PathBuf> {
    let variable = |name| environment::get(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let usual = || match std::env::consts::OS {
        "macos" => Some(config::home()?.join("Library/Preferences/pnpm")),
        "windows" => Some(variable("LOCALAPPDATA")?.join("pnpm/config")),
        _ => Some(config::home()?.join(".config/pnpm")),
    };
    variable("XDG_CONFIG_HOME").map(|folder| folder.join("pnpm")).or_else(usual)
}

pub(super) fn with_variables(text: &str) -> String {
    expand(text, &|name| environment::text(name))
}

fn is_about_requests(key: &str) -> bool {
    key.starts_with("//") || key.ends_with("registry") || has_word(CREDENTIALS, key) || has_word(NETWORK, key)
}

fn read_projects(path: &Path, release: &Release, warnings: &mut Vec<String>) -> Result<Values> {
    let mut values = Values::new();
    for (key, list) in config::read(path, &str::to_owned)? {
        let has_variable = key.contains("${") || list.iter().any(|value| value.contains("${"));
        let refusal = match with_variables(&key) {
            key if key.ends_with("tokenHelper") => "pnpm runs none that a project names",
            key if has_variable && is_about_requests(&key) && !release.trusts_projects() => {
                "pnpm expands no variable in a project's credentials or addresses"
            }
            key => {
                values.insert(key, list.iter().map(|value| with_variables(value)).collect());
                continue;
            }
        };
        warnings.push(format!("ignoring `{key}` in {}: {refusal}; move it to ~/.npmrc", path.display()));
    }
    Ok(values)
}

/// A credential that names no registry is for the one that its own file names, or else for the default.
fn give_credentials_a_place(values: &mut Values) {
    let registry = values.get("registry").and_then(|list| list.last());
    let place = registry.map_or(crate::node::login::DEFAULT_REGISTRY.into(), |url| place_of(url));
    for field in CREDENTIALS.split(' ') {
        if let Some(list) = values.remove(field) {
            values.entry(format!("{place}:{field}")).or_insert(list);
        }
    }
}

/// All of them as one. `auth_file` is what a setting has put in the place of `~/.npmrc`.
pub(super) fn read(setup: &mut Setup, release: &Release, auth_file: Option<PathBuf>) -> Result<Values> {
    let own = setup.config.root.join(".npmrc");
    let user = auth_file.or(setup.config.user_file.clone());
    let in_config = |name| Some(config_folder()?.join(name));
    let mut files = Vec::new();
    if release.reads_old_places() {
        files.extend([setup.config.global_file.clone(), in_config("rc")]);
    }
    files.push(user.clone());
    if release.reads_new_places() {
        files.push(in_config("auth.ini"));
    }
    let mut layers = Vec::new();
    for path in files.into_iter().flatten() {
        layers.push(config::read(&path, &with_variables)?);
    }
    if user.as_ref() != Some(&own) {
        layers.push(read_projects(&own, release, &mut setup.warnings)?);
    }
    for (start, is_read) in [("npm_config_", true), ("pnpm_config_", release.reads_new_places())] {
        let mut variables = if is_read { config::from_environment(start) } else { Values::new() };
        let is_whole = start == "npm_config_" && release.reads_old_places();
        variables.retain(|key, _| (is_whole || key.starts_with("//")) && !key.ends_with("tokenHelper"));
        layers.push(variables);
    }
    layers.iter_mut().for_each(give_credentials_a_place);
    let mut all = Values::from_iter(layers.into_iter().flatten());
    all.retain(|key, _| release.reads_old_places() || is_about_requests(key));
    Ok(all)
}

/// Takes the credentials out of `values`. A key may name a scope, as in `//host/:@scope:_authToken`.
pub(super) fn take_logins(config: &mut Npmrc, values: &mut Values) {
    let is_credential = |key: &str| key.rsplit_once(':').is_some_and(|(_, field)| has_word(CREDENTIALS, field));
    let all = Values::from_iter(values.extract_if(.., |key, _| key.starts_with("//") && is_credential(key)));
    for holder in std::collections::BTreeSet::from_iter(all.keys().filter_map(|key| Some(key.rsplit_once(':')?.0))) {
        let field =
            |name: &str| all.get(&format!("{holder}:{name}"))?.last().map(String::as_str).filter(|it| !it.is_empty());
        let secret =
            field("tokenHelper").map(|line| Secret::Helper(line.into())).or_else(|| Secret::in_npms_fields(field));
        match holder.rsplit_once(":@") {
            Some((place, scope)) => config.add_login(Some(place), Audience::Scope(format!("@{scope}")), secret),
            None => config.add_login(Some(holder), Audience::All, secret),
        }
    }
}

/// pnpm's `_auth` has a token for each registry and scope, and also leads that scope there.
pub(super) fn from_auth_setting(setting: &Value) -> Values {
    let mut values = Values::new();
    for (url, scopes) in entries(setting) {
        for (scope, login) in entries(scopes) {
            let Some(token) = login["authToken"].as_str() else { continue };
            let scope = if scope == "@" { String::new() } else { format!("{scope}:") };
            values.insert(format!("{}:{scope}_authToken", place_of(url)), vec![with_variables(token)]);
            values.insert(format!("{scope}registry"), vec![url.clone()]);
        }
    }
    values
}

/// A project's file, with nothing about requests but its registries.
pub(super) fn without_secrets(path: &Path) -> Result<String> {
    let mut text = String::new();
    for (key, list) in config::read(path, &str::to_owned)? {
        let brackets = if list.len() > 1 || key.ends_with("-pattern") { "[]" } else { "" };
        for value in list.iter().filter(|_| !is_about_requests(&key) || key.ends_with("registry")) {
            text += &format!("{key}{brackets}={}\n", Value::from(value.as_str()));
        }
    }
    Ok(text)
}
