//! npm's hidden lockfile, in which it lists what it has installed.

use std::collections::{BTreeMap, HashSet};

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::lockfile::{Entry, deserialize_object};
use super::{Lockfile, graph};
use crate::basics::digest::{Blake3, Digest, Key};
use crate::basics::text;
use crate::plan::Inventory;

pub(crate) const PATH: &str = "node_modules/.package-lock.json";
/// What npm takes from a package's manifest.
pub(super) const DESCRIBED: [&str; 13] = [
    "dependencies",
    "peerDependencies",
    "peerDependenciesMeta",
    "optionalDependencies",
    "bundleDependencies",
    "funding",
    "engines",
    "os",
    "cpu",
    "libc",
    "license",
    "bin",
    "workspaces",
];

#[derive(Default)]
struct Verbatim {
    packages: BTreeMap<String, Box<RawValue>>,
}

#[derive(Default)]
struct Parsed {
    packages: BTreeMap<String, Entry>,
}

deserialize_object!(Verbatim { "packages" => packages, });
deserialize_object!(Parsed { "packages" => packages, });

/// The lock's entries for `folders`, for the workspaces, and for what a linked folder has installed
/// itself.
pub(super) fn inventory(lock: &Lockfile, folders: &HashSet<&str>) -> Option<Inventory> {
    let verbatim = serde_json::from_str::<Verbatim>(&lock.source).unwrap_or_default().packages;
    let targets: HashSet<_> =
        folders.iter().filter_map(|folder| lock.packages.get(*folder)?.resolved.as_deref()).collect();
    let is_listed = |folder: &str| {
        folders.contains(folder)
            || (!folder.is_empty()
                && targets.contains(folder.split("/node_modules/").next().unwrap_or(folder))
                && (graph::is_source(folder) || folder.starts_with("../")))
    };
    let mut text = String::with_capacity(lock.source.len());
    text += "{\n";
    text.extend(lock.name.as_deref().map(|name| format!("  \"name\": {},\n", Value::from(name))));
    text += "  \"lockfileVersion\": 3,\n  \"requires\": true,\n  \"packages\": {";
    for (index, (folder, entry)) in lock.packages.iter().filter(|(folder, _)| is_listed(folder)).enumerate() {
        text += &format!("{}\n    {}: ", if index == 0 { "" } else { "," }, Value::from(folder.as_str()));
        match verbatim.get(folder) {
            Some(raw) => text.extend(raw.get().split('\r')),
            None => text += &spelled_out(entry).to_string(),
        }
    }
    text += "\n  }\n}\n";
    let name = lock.path.file_name()?.to_str()?.parse().ok()?;
    Some(Inventory { path: PATH.parse().ok()?, text, lock: name, lock_hash: Blake3::of(lock.source.as_bytes()) })
}

/// The entry that a version 1 lock does not have.
fn spelled_out(entry: &Entry) -> Value {
    let mut fields = entry.described.clone();
    let own = json!({
        "name": entry.name,
        "version": entry.version,
        "resolved": entry.resolved,
        "integrity": entry.integrity,
        "link": entry.link,
        "dev": entry.dev,
        "optional": entry.optional,
        "inBundle": entry.in_bundle,
        "hasInstallScript": entry.has_install_script,
    });
    fields.extend(own.as_object().cloned().unwrap_or_default());
    fields.retain(|_, value| !value.is_null() && *value != false);
    fields.into()
}

/// The folders that one lists as having an archive of their own. One that has no hash gets a key
/// that no package has.
pub(crate) fn listed(bytes: Vec<u8>) -> BTreeMap<String, Key> {
    let parsed = text::decode(bytes).ok().and_then(|source| serde_json::from_str::<Parsed>(&source).ok());
    let key = |entry: &Entry| Some(Digest::Npm(entry.integrity.as_deref()?.parse().ok()?).key());
    let is_bundled = |folder: &str, entry: &Entry| entry.in_bundle && folder.matches("node_modules/").count() > 1;
    let entries = parsed.unwrap_or_default().packages.into_iter();
    entries
        .filter(|(folder, entry)| !graph::is_source(folder) && !entry.link && !is_bundled(folder, entry))
        .map(|(folder, entry)| (folder, key(&entry).unwrap_or(Key([0; 32]))))
        .collect()
}
