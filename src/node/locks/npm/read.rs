//! Reads `package-lock.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::legacy;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::RELOCK;
use crate::node::entry::Entry;
use crate::node::folder::{self, is_source};
use crate::node::json::{self, Field, Loose, object};
use crate::node::origin::Origin;

pub(crate) struct Lockfile {
    pub(in crate::node) path: PathBuf,
    pub(in crate::node) name: Option<String>,
    /// Sorted by folder, so the root is first, and each comes after the one that holds it.
    pub(in crate::node) packages: Vec<Entry>,
    /// Version 1, which has no bins, platforms or scripts.
    pub(crate) is_legacy: bool,
    pub(in crate::node) source: String,
}

#[derive(Default)]
struct File {
    name: Option<String>,
    version: Value,
    packages: Packages,
}

/// `None` unless it is an object.
#[derive(Default)]
pub(in crate::node) struct Packages(pub(in crate::node) Option<Vec<Entry>>);

#[derive(Default)]
struct LegacyFile {
    dependencies: BTreeMap<String, legacy::Dependency>,
}

object!(LegacyFile { "dependencies" => dependencies, });
object!(File { "name" => name, "lockfileVersion" => version as is, "packages" => packages, });

impl Field for Packages {
    fn from_object<'de, A: serde::de::MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
        let mut entries = Vec::new();
        while let Some((folder, Loose(entry))) = map.next_entry()? {
            entries.push(Entry { folder, ..entry });
        }
        Ok(Self(Some(entries)))
    }
}

/// Of two for one folder, the later stays.
fn sort(entries: &mut Vec<Entry>) {
    if entries.iter().all(|entry| !entry.folder.is_empty()) {
        entries.insert(0, Entry::default());
    }
    entries.reverse();
    entries.sort_by_cached_key(|entry| entry.folder.clone());
    entries.dedup_by(|a, b| a.folder == b.folder);
}

impl Lockfile {
    /// `None` if `root` has no lock.
    pub(crate) fn load(root: &Path) -> Result<Option<Self>> {
        let Some(path) = crate::node::lock_path(root) else { return Ok(None) };
        let Some(source) = json::read_text(&path, text::MAX_LOCK)? else { return Ok(None) };
        let Loose::<File>(file) = json::parse(&path, &source, RELOCK)?;
        if let Some(version @ 4..) = file.version.as_u64() {
            let message = format!("{} has version {version}, and this mochi reads 1 to 3", path.display());
            return Err(Error::new(Code::NpmUnsupported, message).hint("upgrade mochi"));
        }
        let is_legacy = file.packages.0.is_none();
        let mut packages = match file.packages.0 {
            Some(packages) => packages,
            None => legacy::flatten(json::parse::<Loose<LegacyFile>>(&path, &source, RELOCK)?.0.dependencies),
        };
        if packages.iter().any(|entry| entry.folder.starts_with(".mochi/")) {
            let message = format!("{} was written from a mounted node_modules, and links into it", path.display());
            return Err(Error::new(Code::NpmLockUnreadable, message)
                .hint(format!("delete it, run `mochi clean`, then {RELOCK}")));
        }
        sort(&mut packages);
        Ok(Some(Self { path, name: file.name, packages, is_legacy, source }))
    }

    pub(in crate::node) fn find(&self, folder: &str) -> Option<usize> {
        self.packages.binary_search_by(|entry| entry.folder.as_str().cmp(folder)).ok()
    }

    pub(in crate::node) fn get(&self, folder: &str) -> Option<&Entry> {
        self.find(folder).map(|at| &self.packages[at])
    }

    /// The packages that an entry is nested in, nearest first. A lock may lack one.
    pub(in crate::node) fn holders<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = Option<&'a Entry>> {
        folder::holders(&entry.folder).filter(|holder| !is_source(holder)).map(|holder| self.get(holder))
    }

    /// Whether the entry's files come with a package above it. The project's own bundled
    /// dependencies are marked too, and have archives of their own.
    pub(in crate::node) fn is_in_holders_archive(&self, entry: &Entry) -> bool {
        let is_bundler = |holder: Option<&Entry>| entry.integrity.is_none() || holder.is_none_or(|it| !it.in_bundle);
        entry.in_bundle && self.holders(entry).any(is_bundler)
    }

    pub(in crate::node) fn has_archive(&self, entry: &Entry) -> bool {
        !entry.link && !is_source(&entry.folder) && !self.is_in_holders_archive(entry)
    }

    /// The workspaces and linked folders, if the lock and their manifests are all that a plan needs.
    pub(crate) fn sole_sources(&self) -> Option<Vec<String>> {
        let is_whole = |entry: &Entry| {
            let is_fetched = |text: &str| text.starts_with("http") || matches!(Origin::of(text), Origin::File(_));
            let is_pinned = entry.integrity.is_some() && entry.resolved.as_deref().is_none_or(is_fetched);
            is_pinned || entry.link || entry.in_bundle || is_source(&entry.folder)
        };
        let sources = self.packages.iter().map(|entry| &entry.folder).filter(|folder| is_source(folder));
        self.packages.iter().all(is_whole).then(|| sources.cloned().collect())
    }

    /// Whether `folder`, relative to the root, is the project or one of its workspaces.
    pub(crate) fn covers(&self, folder: &str) -> bool {
        self.find(folder).is_some()
    }

    pub(in crate::node) fn invalid(&self, entry: &Entry, why: impl std::fmt::Display) -> Error {
        let message = format!("the entry `{}` of {} is invalid", entry.folder, self.path.display());
        Error::new(Code::NpmLockUnreadable, message).detail(why).hint(RELOCK)
    }
}
