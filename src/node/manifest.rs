//! Reads a `package.json`, for its scripts and the settings that a lock does not repeat.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::entry::Entry;
use super::json;
use crate::basics::text;
use crate::error::{Code, Error, Result};

/// The manifest that pnpm also takes, in the place of `package.json`.
pub(super) const YAML_MANIFEST: &str = "package.yaml";

/// The contents of a `package.json` or a `package.yaml`. To the root's, a format adds its tool's settings.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Manifest(pub(super) Value);

impl Manifest {
    /// The path of a folder's manifest, which is `package.json` unless there is only a `package.yaml`.
    pub(crate) fn path(folder: &Path) -> PathBuf {
        let [usual, in_yaml] = [super::MANIFEST, YAML_MANIFEST].map(|name| folder.join(name));
        if !usual.exists() && in_yaml.is_file() { in_yaml } else { usual }
    }

    /// Reads a folder's manifest. It is empty if the folder has none.
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(super::MANIFEST);
        if let Some(source) = json::read_text(&path, text::MAX_MANIFEST)? {
            return json::parse(&path, &source, "correct the file").map(Self);
        }
        let path = folder.join(YAML_MANIFEST);
        let source = json::read_text(&path, text::MAX_MANIFEST)?.unwrap_or_default();
        super::yaml::parse(&path, &source, "correct the file").map(Self)
    }

    /// Reads the manifest as an entry of a lock. `folder` is only named in the error.
    pub(super) fn entry(&self, folder: &Path) -> Result<Entry> {
        Entry::from_manifest(&self.0).map_err(|error| {
            let message = format!("{} cannot be read: {error}", folder.join(super::MANIFEST).display());
            Error::new(Code::NodeLockUnreadable, message).hint("correct the file")
        })
    }

    /// The spec that the manifest gives for a dependency, in any section.
    pub(super) fn wanted(&self, name: &str) -> Option<&str> {
        let sections = ["devDependencies", "optionalDependencies", "dependencies", "peerDependencies"];
        sections.into_iter().find_map(|section| self.0[section][name].as_str())
    }

    pub(crate) fn is_nameless(&self) -> bool {
        self.0["name"].as_str().is_none_or(str::is_empty)
    }

    /// The package's name and version. Returns `None` if it has no name; a missing version is empty.
    pub(crate) fn id(self) -> Option<(String, String)> {
        Some((self.0["name"].as_str()?.into(), self.0["version"].as_str().unwrap_or_default().into()))
    }

    pub(crate) fn has_bins(&self) -> bool {
        !self.0["bin"].is_null()
    }

    /// Each script's name and command.
    pub(crate) fn scripts(&self) -> impl Iterator<Item = (&str, &str)> {
        let scripts = self.0["scripts"].as_object().into_iter().flatten();
        scripts.filter_map(|(name, command)| Some((name.as_str(), command.as_str()?)))
    }

    /// The command that the manifest itself gives for an event, unless that is empty.
    pub(crate) fn declared(&self, event: &str) -> Option<&str> {
        self.0["scripts"][event].as_str().filter(|command| !command.is_empty())
    }

    /// The command for an event: the declared one, or else the one that npm implies from the package's files.
    pub(crate) fn script(&self, event: &str, has_file: impl Fn(&str) -> bool) -> Option<&str> {
        let is_addon =
            || self.declared("preinstall").is_none() && self.0["gypfile"] != false && has_file("binding.gyp");
        self.declared(event).or_else(|| match event {
            "install" if is_addon() => Some("node-gyp rebuild"),
            "start" if has_file("server.js") => Some("node server.js"),
            _ => None,
        })
    }

    /// The `npm_package_*` variables that the package's scripts get. A nested field gives one for each of its values.
    pub(super) fn variables(&self) -> Vec<(String, String)> {
        let fields = ["name", "version", "config", "engines", "bin"].into_iter();
        let mut stack: Vec<_> =
            fields.filter_map(|key| Some((format!("npm_package_{key}"), self.0.get(key)?))).collect();
        let mut variables = Vec::new();
        while let Some((name, value)) = stack.pop() {
            match value {
                Value::Object(map) => stack.extend(map.iter().map(|(key, value)| (format!("{name}_{key}"), value))),
                Value::Array(list) => {
                    stack.extend((0..).zip(list).map(|(key, value)| (format!("{name}_{key}"), value)))
                }
                Value::Null | Value::Bool(false) => variables.push((name, String::new())),
                Value::String(text) => variables.push((name, text.clone())),
                other => variables.push((name, other.to_string())),
            }
        }
        variables
    }
}
