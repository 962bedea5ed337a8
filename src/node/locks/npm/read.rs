//! Reads `package-lock.json` into a graph that has entries, and no edges yet.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::legacy;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::Entry;
use crate::node::graph::Graph;
use crate::node::json::{self, Field, Loose, object};

/// The hint that tells the user how to write the lock again.
pub(in crate::node) const RELOCK: &str = "run `npm install --package-lock-only`";

/// The top level of the lock.
#[derive(Default)]
struct File {
    name: Option<String>,
    version: Value,
    packages: Packages,
}

/// The entries under the lock's `packages`, or `None` if that is not an object.
#[derive(Default)]
pub(in crate::node) struct Packages(pub(in crate::node) Option<Vec<Entry>>);

/// The top level of a version 1 lock, which has no `packages`.
#[derive(Default)]
struct LegacyFile {
    dependencies: BTreeMap<String, legacy::Dependency>,
}

object!(LegacyFile { "dependencies" => dependencies, });
object!(File { "name" => name, "lockfileVersion" => version as is, "packages" => packages, });

impl Field for Packages {
    fn from_object<'de, A: serde::de::MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
        // Entries are large, and growing would copy them all to fresh pages. Spare room is never touched.
        const ENTRIES_OF_A_LARGE_PROJECT: usize = 2048;
        let mut entries = Vec::with_capacity(ENTRIES_OF_A_LARGE_PROJECT);
        while let Some((folder, Loose(entry))) = map.next_entry()? {
            entries.push(Entry { folder, ..entry });
        }
        Ok(Self(Some(entries)))
    }
}

/// Sorts the entries by folder, and adds the root if the lock lacks it. Of two entries for one folder, the later stays.
fn sort(entries: &mut Vec<Entry>) {
    if entries.iter().all(|entry| !entry.folder.is_empty()) {
        entries.insert(0, Entry::default());
    }
    entries.reverse();
    entries.sort_by_cached_key(|entry| entry.folder.clone());
    entries.dedup_by(|a, b| a.folder == b.folder);
}

pub(super) fn load(path: &Path) -> Result<Graph> {
    let source = json::read_text(path, text::MAX_LOCK)?.unwrap_or_default();
    let Loose::<File>(file) = json::parse(path, &source, RELOCK)?;
    if let Some(version @ 4..) = file.version.as_u64() {
        let message = format!("{} has version {version}, and this mochi reads 1 to 3", path.display());
        return Err(Error::new(Code::NodeUnsupported, message).delegable().hint("upgrade mochi"));
    }
    let is_legacy = file.packages.0.is_none();
    let mut packages = match file.packages.0 {
        Some(packages) => packages,
        None => legacy::flatten(json::parse::<Loose<LegacyFile>>(path, &source, RELOCK)?.0.dependencies),
    };
    if packages.iter().any(|entry| entry.folder.starts_with(".mochi/")) {
        let message = format!("{} was written from a mounted node_modules, and links into it", path.display());
        let hint = format!("delete it, run `mochi clean`, then {RELOCK}");
        return Err(Error::new(Code::NodeLockUnreadable, message).hint(hint));
    }
    sort(&mut packages);
    Ok(Graph { name: file.name, is_legacy, is_terse: false, ..Graph::terse(path, packages, source, RELOCK) })
}
