//! Other tools' settings, put in npm's terms.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value};

use super::Setup;
use crate::node::access::DEFAULT_REGISTRY;
use crate::node::yaml::as_text;
use crate::node::{Values, tool};

#[derive(Default)]
pub(super) struct Terms(Values);

impl Terms {
    /// Takes a word, a flag or a list, and leaves the key as it is for anything else.
    pub(super) fn set(&mut self, key: &str, value: &Value) {
        let word = |value: &Value| as_text(value).or(value.as_bool().map(|flag| flag.to_string()));
        let words = value.as_array().map(|list| list.iter().filter_map(word).collect());
        self.0.extend(words.or_else(|| Some(vec![word(value)?])).map(|words| (key.into(), words)));
    }

    /// `login` is a name and a password with a colon between them, or that in base64.
    pub(super) fn authorize(&mut self, registry: Option<&str>, token: Option<&str>, login: Option<&str>) {
        let place = registry.map_or(DEFAULT_REGISTRY, |url| url.find("//").map_or(url, |at| &url[at..]));
        let login = login.map(|login| if login.contains(':') { STANDARD.encode(login) } else { login.into() });
        for (field, secret) in [("_authToken", token), ("_auth", login.as_deref())] {
            let key = format!("//{}/:{field}", place.trim_matches('/'));
            self.0.extend(secret.filter(|secret| !secret.is_empty()).map(|secret| (key, vec![secret.into()])));
        }
    }

    /// `usual` is the version that scripts are told of where `packageManager` names none.
    pub(super) fn apply(self, setup: &mut Setup, usual: &str) {
        let tool = setup.lock.format.tool();
        setup.config.agent = Some((format!("{tool}/{}", setup.pinned().unwrap_or(usual)), tool::find(tool)));
        setup.config.add_beneath_environment(self.0);
        if !setup.manifest.0.is_object() {
            setup.manifest.0 = Map::new().into();
        }
        // What it asks of the tool is the tool's to check.
        setup.manifest.0["devEngines"] = Value::Null;
    }
}

impl Setup {
    /// The version of the lock's tool that `packageManager` names.
    pub(in crate::node) fn pinned(&self) -> Option<&str> {
        let spec = self.manifest.0["packageManager"].as_str()?;
        spec.strip_prefix(self.lock.format.tool())?.strip_prefix('@')?.split('+').next()
    }
}

/// Lays one file's settings over another's, key by key.
pub(super) fn overlay(all: &mut Value, nearer: Value) {
    match (all, nearer) {
        (Value::Object(all), Value::Object(nearer)) => {
            nearer.into_iter().for_each(|(key, value)| overlay(all.entry(key).or_insert(Value::Null), value));
        }
        (_, Value::Null) => {}
        (all, nearer) => *all = nearer,
    }
}

/// Changes every string in it.
pub(super) fn rewrite(value: &mut Value, change: &dyn Fn(&str) -> String) {
    match value {
        Value::String(text) => *text = change(text),
        Value::Array(list) => list.iter_mut().for_each(|value| rewrite(value, change)),
        Value::Object(map) => map.values_mut().for_each(|value| rewrite(value, change)),
        _ => {}
    }
}
