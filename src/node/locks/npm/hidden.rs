//! Writes and reads npm's hidden lockfile, in which npm lists what it has installed.
//!
//! The file repeats the entries of the project's lock, so their text is copied from there wherever that is possible.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::read::Packages;
use crate::basics::digest::{Digest, Key};
use crate::basics::text;
use crate::node::entry::Entry;
use crate::node::folder::{is_outside, is_source};
use crate::node::graph::Graph;
use crate::node::json::{self, Loose, object};
use crate::plan::Inventory;

pub(crate) const PATH: &str = "node_modules/.package-lock.json";

/// The lock's entries as they are written, by folder.
struct Verbatim<'a> {
    packages: HashMap<json::Key<'a>, &'a RawValue>,
}

/// The part of a hidden lockfile that [`listed`] needs.
#[derive(Default)]
struct Parsed {
    packages: Packages,
}

object!(Parsed { "packages" => packages, });

impl<'a> Verbatim<'a> {
    fn of(source: &'a str) -> Self {
        #[derive(serde::Deserialize)]
        struct File<'a> {
            #[serde(borrow)]
            packages: HashMap<json::Key<'a>, &'a RawValue>,
        }
        // serde refuses a repeated key, of which npm takes the last.
        let from_last_key = || {
            let all: HashMap<json::Key<'_>, &RawValue> = serde_json::from_str(source).ok()?;
            serde_json::from_str(all.get(&json::Key("packages".into()))?.get()).ok()
        };
        let packages = serde_json::from_str(source).ok().map(|File { packages }| packages).or_else(from_last_key);
        Self { packages: packages.unwrap_or_default() }
    }
}

/// Writes the hidden lockfile. It has the lock's entries for what is `present`, for the workspaces, and for what a
/// linked folder has installed itself.
pub(super) fn inventory(lock: &Graph, present: &[bool]) -> Option<Inventory> {
    let verbatim = Verbatim::of(&lock.source);
    let links = lock.packages.iter().zip(present).filter(|(entry, is_present)| entry.link && **is_present);
    let targets: HashSet<_> = links.filter_map(|(entry, _)| entry.resolved.as_deref()).collect();
    let belongs_to_a_target = |folder: &str| {
        !folder.is_empty()
            && (is_source(folder) || is_outside(folder))
            && targets.contains(folder.split("/node_modules/").next().unwrap_or(folder))
    };
    let listed = lock.packages.iter().zip(present);
    let listed = listed.filter(|(entry, is_present)| **is_present || belongs_to_a_target(&entry.folder));
    let mut text = String::with_capacity(lock.source.len());
    text += "{\n";
    if let Some(name) = lock.name.as_deref() {
        text += &format!("  \"name\": {},\n", Value::from(name));
    }
    text += "  \"lockfileVersion\": 3,\n  \"requires\": true,\n  \"packages\": {";
    for (index, (entry, _)) in listed.enumerate() {
        if index > 0 {
            text.push(',');
        }
        text.extend(["\n    ", &serde_json::to_string(&entry.folder).ok()?, ": "]);
        match verbatim.packages.get(&json::Key(entry.folder.as_str().into())) {
            // The text is copied without its carriage returns.
            Some(raw) if entry.described.is_none() => text.extend(raw.get().split('\r')),
            _ => text += &spelled_out(entry).to_string(),
        }
    }
    text += "\n  }\n}\n";
    Some(Inventory { path: PATH.parse().ok()?, text })
}

/// The JSON of an entry whose text cannot be copied from the lock.
fn spelled_out(entry: &Entry) -> Value {
    let mut fields = entry.described.clone().unwrap_or_default();
    let own = json!({
        "name": entry.name,
        "version": entry.version,
        "resolved": entry.resolved,
        "integrity": entry.integrity,
        "link": entry.link,
        "dev": entry.flags.dev,
        "optional": entry.flags.optional,
        "inBundle": entry.in_bundle,
        "hasInstallScript": entry.has_install_script,
    });
    fields.extend(own.as_object().cloned().unwrap_or_default());
    fields.retain(|_, value| !value.is_null() && *value != false);
    fields.into()
}

/// Reads a hidden lockfile. Returns the folders that it lists as having an archive of their own, each with the key of
/// that archive. A folder that has no hash gets a key that no package has.
pub(crate) fn listed(bytes: Vec<u8>) -> BTreeMap<String, Key> {
    let parsed = text::decode(bytes).ok().and_then(|source| serde_json::from_str::<Loose<Parsed>>(&source).ok());
    let key = |entry: &Entry| Some(Digest::Integrity(entry.integrity.as_deref()?.parse().ok()?).key());
    let is_bundled = |entry: &Entry| entry.in_bundle && entry.folder.matches("node_modules/").count() > 1;
    let entries = parsed.and_then(|Loose(parsed)| parsed.packages.0).into_iter().flatten();
    entries
        .filter(|entry| !is_source(&entry.folder) && !entry.link && !is_bundled(entry))
        .map(|entry| (entry.folder.clone(), key(&entry).unwrap_or(Key([0; 32]))))
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn of_a_repeated_key_the_last_is_copied() {
        let source = r#"{ "packages": { "gone": 1 }, "packages": { "a": 2, "a": { "x": 3 } } }"#;
        let packages = super::Verbatim::of(source).packages;
        assert_eq!(Vec::from_iter(packages.iter().map(|(key, raw)| (&*key.0, raw.get()))), [("a", r#"{ "x": 3 }"#)]);
    }
}
