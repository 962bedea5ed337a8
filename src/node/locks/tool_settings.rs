//! Helps to read the settings of pnpm, bun and Yarn, and to put them in npm's terms.
//!
//! The rest of mochi knows only npm's settings, as an [`Npmrc`]. So each of the other formats drops from it what
//! its tool does not read, and then sets npm's keys from the tool's own files and variables.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Map, Value};

use super::Setup;
use crate::basics::environment;
use crate::error::Result;
use crate::node::login::{DEFAULT_REGISTRY, Login, Secret, place_of};
use crate::node::yaml::{as_text, entries};
use crate::node::{Npmrc, json, tool};
use crate::registry::net::Audience;

/// npm's settings that say what to install or run. Another tool obeys only those that it names itself.
const NPM_ONLY: &str = "allow-directory allow-file allow-git allow-remote also bin-links cpu dev dry-run engine-strict \
    force global ignore-scripts include include-workspace-root install-links install-strategy legacy-peer-deps libc \
    location node-options node-version omit only optional os package-lock-only production script-shell \
    strict-peer-deps umask workspace workspaces";
/// The settings that mochi takes from npm's files for its own use, whatever the project's tool is.
const READ_BY_MOCHI: &str = "allow-scripts dangerously-allow-all-scripts foreground-scripts node-gyp nodedir \
    replace-registry-host strict-allow-scripts";

/// Whether `word` is in `list`, whose words have spaces between them.
pub(super) fn has_word(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|other| other == word)
}

/// Turns `hoistPattern` into `hoist-pattern`.
pub(super) fn kebab_case(key: &str) -> String {
    let mut kebab = String::new();
    for c in key.chars() {
        if c.is_ascii_uppercase() {
            kebab.push('-');
        }
        kebab.push(c.to_ascii_lowercase());
    }
    kebab
}

impl Npmrc {
    /// Sets `key` to a string, a number, a boolean or a list. Any other value, such as null, leaves the key as it is.
    pub(super) fn set(&mut self, key: &str, value: &Value) {
        let word = |value: &Value| as_text(value).or(value.as_bool().map(|flag| flag.to_string()));
        if let Some(list) = value.as_array() {
            self.values.insert(key.into(), list.iter().filter_map(word).collect());
        } else if let Some(word) = word(value) {
            self.values.insert(key.into(), vec![word]);
        }
    }

    /// Drops the settings in [`NPM_ONLY`], for a tool that reads `.npmrc`. `shared` lists those that it does obey.
    pub(super) fn drop_npm_only_settings(&mut self, shared: &str) {
        self.values.retain(|key, _| !has_word(NPM_ONLY, key) || has_word(shared, key));
    }

    /// Drops all settings but those in [`READ_BY_MOCHI`], for a tool that does not read the files that npm does.
    /// npm's registry stays too, and stands in for the tool's default.
    pub(super) fn drop_npm_settings(&mut self) {
        self.values.retain(|key, _| key == "registry" || has_word(READ_BY_MOCHI, key));
    }

    /// Adds a login if there is a secret. `registry` is `None` for the tool's default registry.
    pub(super) fn add_login(&mut self, registry: Option<&str>, audience: Audience, secret: Option<Secret>) {
        if let Some(secret) = secret {
            let place = registry.map_or(DEFAULT_REGISTRY.into(), place_of);
            self.logins.push(Login { place, audience, secret });
        }
    }
}

/// The variables that a tool reads from `.env` files in the project.
pub(super) struct Variables(BTreeMap<String, String>);

impl Variables {
    /// Reads the files. Where two set the same variable, the later file counts.
    pub(super) fn read(files: impl IntoIterator<Item = PathBuf>) -> Result<Self> {
        let mut variables = BTreeMap::new();
        for path in files {
            variables.extend(dotenvy::from_read_iter(json::read_settings(&path)?.as_bytes()).flatten());
        }
        Ok(Self(variables))
    }

    /// Looks a variable up in the files alone.
    pub(super) fn in_files(&self, name: &str) -> Option<String> {
        self.0.get(name).cloned()
    }

    /// Looks a variable up in the process's environment, and then in the files.
    pub(super) fn get(&self, name: &str) -> Option<String> {
        environment::text(name).or_else(|| self.in_files(name))
    }
}

/// Expands `${NAME}`, `${NAME?}`, `${NAME-if unset}` and `${NAME:-if empty}`, as pnpm and Yarn write them.
pub(super) fn expand(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> String {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${")
        && let Some((inside, after)) = after.split_once('}')
    {
        let (name, fallback) = inside.split_once('-').unwrap_or((inside, ""));
        let allows_empty = !name.ends_with(':');
        let value = variable(name.trim_end_matches([':', '?'])).filter(|value| allows_empty || !value.is_empty());
        if value.is_none() && !inside.contains(['-', '?']) {
            environment::note_missing(name);
        }
        expanded += before;
        expanded += value.as_deref().unwrap_or(fallback);
        rest = after;
    }
    expanded + rest
}

impl Setup {
    /// Makes this the setup of the lock's tool, which is not npm. A format does this before it adds any settings.
    /// `default_version` is the tool's version that scripts are told of where `packageManager` names none.
    pub(super) fn switch_to_lock_tool(&mut self, default_version: &str) {
        if !self.manifest.0.is_object() {
            self.manifest.0 = Map::new().into();
        }
        let tool = self.lock.format.tool();
        self.config.agent = Some((format!("{tool}/{}", self.pinned().unwrap_or(default_version)), tool::find(tool)));
        // What `devEngines` asks of the tool is for the tool to check.
        self.manifest.0["devEngines"] = Value::Null;
    }
}

/// Merges the settings in `overrides` into `base`, key by key and at every depth. A null overrides nothing.
pub(super) fn merge_into(base: &mut Value, overrides: Value) {
    match (base, overrides) {
        (Value::Object(base), Value::Object(overrides)) => {
            for (key, value) in overrides {
                merge_into(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (_, Value::Null) => {}
        (base, overrides) => *base = overrides,
    }
}

/// Replaces each string in `value`, at any depth, with what `change` makes of it. Keys stay as they are.
pub(super) fn rewrite_strings(value: &mut Value, change: &dyn Fn(&str) -> String) {
    match value {
        Value::String(text) => *text = change(text),
        Value::Array(list) => {
            for item in list {
                rewrite_strings(item, change);
            }
        }
        Value::Object(map) => {
            for item in map.values_mut() {
                rewrite_strings(item, change);
            }
        }
        _ => {}
    }
}

/// Merges the top levels of objects, and leaves out their nulls. Of two values for one key, the later wins.
pub(super) fn merge_objects<const N: usize>(objects: [&Value; N]) -> Value {
    let all = objects.into_iter().flat_map(entries).filter(|(_, value)| !value.is_null());
    Map::from_iter(all.map(|(key, value)| (key.clone(), value.clone()))).into()
}
