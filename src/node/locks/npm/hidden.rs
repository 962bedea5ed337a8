//! npm's hidden lockfile, in which it lists what it has installed.

use std::collections::{BTreeMap, HashSet};

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::read::Packages;
use crate::basics::digest::{Blake3, Digest, Key};
use crate::basics::text;
use crate::node::entry::Entry;
use crate::node::folder::{is_outside, is_source};
use crate::node::graph::Graph;
use crate::node::json::{Loose, object};
use crate::plan::Inventory;

pub(crate) const PATH: &str = "node_modules/.package-lock.json";

/// The lock's entries as they are written.
#[derive(Default)]
pub(super) struct Verbatim {
    packages: BTreeMap<String, Box<RawValue>>,
}

#[derive(Default)]
struct Parsed {
    packages: Packages,
}

object!(Verbatim { "packages" => packages as is, });
object!(Parsed { "packages" => packages, });

impl Verbatim {
    pub(super) fn of(source: &str) -> Self {
        serde_json::from_str(source).map(|Loose(all)| all).unwrap_or_default()
    }
}

/// The lock's entries for what is `present`, for the workspaces, and for what a linked folder has
/// installed itself.
pub(super) fn inventory(lock: &Graph, verbatim: &Verbatim, present: &[bool]) -> Option<Inventory> {
    let links = lock.packages.iter().zip(present).filter(|(entry, is_present)| entry.link && **is_present);
    let targets: HashSet<_> = links.filter_map(|(entry, _)| entry.resolved.as_deref()).collect();
    let is_listed = |&(Entry { folder, .. }, &is_present): &(&Entry, &bool)| {
        is_present
            || (!folder.is_empty()
                && (is_source(folder) || is_outside(folder))
                && targets.contains(folder.split("/node_modules/").next().unwrap_or(folder)))
    };
    let mut text = String::with_capacity(lock.source.len());
    text += "{\n";
    text.extend(lock.name.as_deref().map(|name| format!("  \"name\": {},\n", Value::from(name))));
    text += "  \"lockfileVersion\": 3,\n  \"requires\": true,\n  \"packages\": {";
    for (index, (entry, _)) in lock.packages.iter().zip(present).filter(is_listed).enumerate() {
        text += &format!("{}\n    {}: ", if index == 0 { "" } else { "," }, Value::from(entry.folder.as_str()));
        match verbatim.packages.get(&entry.folder).filter(|_| entry.described.is_none()) {
            Some(raw) => text.extend(raw.get().split('\r')),
            None => text += &spelled_out(entry).to_string(),
        }
    }
    text += "\n  }\n}\n";
    let name = lock.path.file_name()?.to_str()?.parse().ok()?;
    Some(Inventory { path: PATH.parse().ok()?, text, lock: name, lock_hash: Blake3::of(lock.source.as_bytes()) })
}

/// For an entry that the lock does not describe.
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

/// The folders that one lists as having an archive of their own. One that has no hash gets a key
/// that no package has.
pub(crate) fn listed(bytes: Vec<u8>) -> BTreeMap<String, Key> {
    let parsed = text::decode(bytes).ok().and_then(|source| serde_json::from_str::<Loose<Parsed>>(&source).ok());
    let key = |entry: &Entry| Some(Digest::Npm(entry.integrity.as_deref()?.parse().ok()?).key());
    let is_bundled = |entry: &Entry| entry.in_bundle && entry.folder.matches("node_modules/").count() > 1;
    let entries = parsed.and_then(|Loose(parsed)| parsed.packages.0).into_iter().flatten();
    entries
        .filter(|entry| !is_source(&entry.folder) && !entry.link && !is_bundled(entry))
        .map(|entry| (entry.folder.clone(), key(&entry).unwrap_or(Key([0; 32]))))
        .collect()
}
