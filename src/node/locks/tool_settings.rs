//! Other tools' settings, put in npm's terms.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Map, Value};

use super::Setup;
use crate::basics::environment;
use crate::error::Result;
use crate::node::login::{DEFAULT_REGISTRY, Login, Secret, place_of};
use crate::node::yaml::as_text;
use crate::node::{Npmrc, json, tool};
use crate::registry::net::Audience;

/// npm's settings that say what to install or run. Another tool obeys only those that it names itself.
const NPMS_OWN: &str = "allow-directory allow-file allow-git allow-remote also bin-links cpu dev dry-run engine-strict \
    force global ignore-scripts include include-workspace-root install-links install-strategy legacy-peer-deps libc \
    location node-options node-version omit only optional os package-lock-only production script-shell \
    strict-peer-deps umask workspace workspaces";
/// Settings that only mochi reads there, whatever the tool.
const OURS: &str = "allow-scripts dangerously-allow-all-scripts foreground-scripts node-gyp nodedir \
    replace-registry-host strict-allow-scripts";

pub(super) fn has_word(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|other| other == word)
}

/// `hoistPattern` is `hoist-pattern`.
pub(super) fn kebab_case(key: &str) -> String {
    let parts = key.chars().flat_map(|c| c.is_ascii_uppercase().then_some('-').into_iter().chain([c]));
    String::from_iter(parts).to_ascii_lowercase()
}

impl Npmrc {
    /// Takes a word, a flag or a list, and leaves the key as it is for anything else.
    pub(super) fn set(&mut self, key: &str, value: &Value) {
        let word = |value: &Value| as_text(value).or(value.as_bool().map(|flag| flag.to_string()));
        let words = value.as_array().map(|list| list.iter().filter_map(word).collect());
        if let Some(words) = words.or_else(|| Some(vec![word(value)?])) {
            self.values.insert(key.into(), words);
        }
    }

    /// For a tool that reads `.npmrc`, and of npm's own settings only those in `shared`.
    pub(super) fn drop_npm_only_settings(&mut self, shared: &str) {
        self.values.retain(|key, _| !has_word(NPMS_OWN, key) || has_word(shared, key));
    }

    /// For a tool that does not read what npm does. npm's registry still stands in for the tool's default.
    pub(super) fn drop_npm_settings(&mut self) {
        self.values.retain(|key, _| key == "registry" || has_word(OURS, key));
    }

    /// `registry` is `None` for the tool's default.
    pub(super) fn add_login(&mut self, registry: Option<&str>, audience: Audience, secret: Option<Secret>) {
        let place = registry.map_or(DEFAULT_REGISTRY.into(), place_of);
        self.logins.extend(secret.map(|secret| Login { place, audience, secret }));
    }
}

/// The process's variables, with those that a tool reads from files in the project.
pub(super) struct Variables(BTreeMap<String, String>);

impl Variables {
    /// Of two files, the later counts.
    pub(super) fn read(files: impl IntoIterator<Item = PathBuf>) -> Result<Self> {
        let mut all = BTreeMap::new();
        for path in files {
            all.extend(dotenvy::from_read_iter(json::read_settings(&path)?.as_bytes()).flatten());
        }
        Ok(Self(all))
    }

    pub(super) fn in_files(&self, name: &str) -> Option<String> {
        self.0.get(name).cloned()
    }

    pub(super) fn get(&self, name: &str) -> Option<String> {
        environment::text(name).or_else(|| self.in_files(name))
    }
}

/// `${NAME}`, `${NAME?}`, `${NAME-if unset}` and `${NAME:-if empty}`, as pnpm and Yarn write them.
pub(super) fn expand(mut rest: &str, variable: &dyn Fn(&str) -> Option<String>) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("${")
        && let Some((inside, after)) = after.split_once('}')
    {
        let (name, fallback) = inside.split_once('-').unwrap_or((inside, ""));
        let value = variable(name.trim_end_matches([':', '?'])).filter(|it| !it.is_empty() || !name.ends_with(':'));
        expanded.extend([before, value.as_deref().unwrap_or(fallback)]);
        rest = after;
    }
    expanded + rest
}

impl Setup {
    /// Comes first. `usual` is the version that scripts are told of where `packageManager` names none.
    pub(super) fn switch_to_lock_tool(&mut self, usual: &str) {
        if !self.manifest.0.is_object() {
            self.manifest.0 = Map::new().into();
        }
        let tool = self.lock.format.tool();
        self.config.agent = Some((format!("{tool}/{}", self.pinned().unwrap_or(usual)), tool::find(tool)));
        // What it asks of the tool is the tool's to check.
        self.manifest.0["devEngines"] = Value::Null;
    }

    /// The version of the lock's tool that `packageManager` names.
    pub(in crate::node) fn pinned(&self) -> Option<&str> {
        let spec = self.manifest.0["packageManager"].as_str()?;
        spec.strip_prefix(self.lock.format.tool())?.strip_prefix('@')?.split('+').next()
    }
}

/// Lays one file's settings over another's, key by key.
pub(super) fn merge_into(all: &mut Value, nearer: Value) {
    match (all, nearer) {
        (Value::Object(all), Value::Object(nearer)) => {
            nearer.into_iter().for_each(|(key, value)| merge_into(all.entry(key).or_insert(Value::Null), value));
        }
        (_, Value::Null) => {}
        (all, nearer) => *all = nearer,
    }
}

/// Changes every string in it.
pub(super) fn rewrite_strings(value: &mut Value, change: &dyn Fn(&str) -> String) {
    match value {
        Value::String(text) => *text = change(text),
        Value::Array(list) => list.iter_mut().for_each(|value| rewrite_strings(value, change)),
        Value::Object(map) => map.values_mut().for_each(|value| rewrite_strings(value, change)),
        _ => {}
    }
}
