//! Reads `package-lock.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::origin::Origin;
use super::{RELOCK, graph, legacy};
use crate::basics::text;
use crate::error::{Code, Error, Result};

pub(super) type Ranges = BTreeMap<String, String>;

pub(crate) struct Lockfile {
    pub(super) path: PathBuf,
    pub(super) name: Option<String>,
    /// By folder, relative to the root, which is `""`.
    pub(super) packages: BTreeMap<String, Entry>,
    /// Version 1, which has no bins, platforms or scripts.
    pub(super) is_legacy: bool,
    pub(super) source: String,
}

/// One entry of `packages`. A `package.json` reads as one too.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) name: Option<String>,
    pub(super) version: Option<String>,
    pub(super) resolved: Option<String>,
    pub(super) integrity: Option<String>,
    pub(super) link: bool,
    pub(super) dev: bool,
    pub(super) optional: bool,
    pub(super) dev_optional: bool,
    pub(super) peer: bool,
    pub(super) extraneous: bool,
    pub(super) in_bundle: bool,
    pub(super) has_install_script: bool,
    pub(super) dependencies: Ranges,
    pub(super) dev_dependencies: Ranges,
    pub(super) optional_dependencies: Ranges,
    pub(super) peer_dependencies: Ranges,
    pub(super) peer_dependencies_meta: Value,
    pub(super) bin: Value,
    pub(super) os: Value,
    pub(super) cpu: Value,
    pub(super) libc: Value,
    /// For a version 1 lock, what later ones repeat of the package's manifest.
    pub(super) described: serde_json::Map<String, Value>,
}

#[derive(Default)]
struct File {
    name: Option<String>,
    lockfile_version: Option<u32>,
    packages: Option<BTreeMap<String, Entry>>,
}

#[derive(Default)]
struct LegacyFile {
    dependencies: BTreeMap<String, legacy::Dependency>,
}

/// As serde's derive, but the last of a repeated key wins, as it does in JavaScript.
macro_rules! deserialize_object {
    ($type:ident { $($key:literal => $field:ident,)* }) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Fields;
                impl<'de> serde::de::Visitor<'de> for Fields {
                    type Value = $type;

                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str("an object")
                    }

                    fn visit_map<A: serde::de::MapAccess<'de>>(self, mut map: A) -> Result<$type, A::Error> {
                        let mut object = $type::default();
                        while let Some(key) = map.next_key::<String>()? {
                            match key.as_str() {
                                $($key => object.$field = map.next_value::<Option<_>>()?.unwrap_or_default(),)*
                                _ => drop(map.next_value::<serde::de::IgnoredAny>()?),
                            }
                        }
                        Ok(object)
                    }
                }
                deserializer.deserialize_map(Fields)
            }
        }
    };
}

pub(super) use deserialize_object;

deserialize_object!(LegacyFile { "dependencies" => dependencies, });

deserialize_object!(File {
    "name" => name,
    "lockfileVersion" => lockfile_version,
    "packages" => packages,
});

deserialize_object!(Entry {
    "name" => name,
    "version" => version,
    "resolved" => resolved,
    "integrity" => integrity,
    "link" => link,
    "dev" => dev,
    "optional" => optional,
    "devOptional" => dev_optional,
    "peer" => peer,
    "extraneous" => extraneous,
    "inBundle" => in_bundle,
    "hasInstallScript" => has_install_script,
    "dependencies" => dependencies,
    "devDependencies" => dev_dependencies,
    "optionalDependencies" => optional_dependencies,
    "peerDependencies" => peer_dependencies,
    "peerDependenciesMeta" => peer_dependencies_meta,
    "bin" => bin,
    "os" => os,
    "cpu" => cpu,
    "libc" => libc,
});

/// `None` if the file does not exist.
pub(super) fn read_json<T: DeserializeOwned>(path: &Path, limit: u64, cure: &str) -> Result<Option<T>> {
    read_text(path, limit)?.map(|source| parse_json(path, &source, cure)).transpose()
}

fn read_text(path: &Path, limit: u64) -> Result<Option<String>> {
    text::read(path, limit).map_err(|error| error.code(Code::NpmLockUnreadable))
}

fn parse_json<T: DeserializeOwned>(path: &Path, source: &str, cure: &str) -> Result<T> {
    serde_json::from_str(source).map_err(|error| {
        let message = match text::conflict_marker(source) {
            Some(line) => format!("{}:{line}: the file has merge-conflict markers", path.display()),
            None => format!("{} cannot be read: {error}", path.display()),
        };
        Error::new(Code::NpmLockUnreadable, message).hint(cure)
    })
}

impl Lockfile {
    /// `None` if `root` has no lock.
    pub(crate) fn load(root: &Path) -> Result<Option<Self>> {
        let Some(path) = super::lock_path(root) else { return Ok(None) };
        let Some(source) = read_text(&path, text::MAX_LOCK)? else { return Ok(None) };
        let file: File = parse_json(&path, &source, RELOCK)?;
        let is_legacy = file.packages.is_none();
        let packages = match (file.lockfile_version, file.packages) {
            (Some(version @ 4..), _) => {
                let message = format!("{} has version {version}, and this mochi reads 1 to 3", path.display());
                return Err(Error::new(Code::NpmUnsupported, message).hint("upgrade mochi"));
            }
            (_, Some(packages)) => packages,
            (_, None) => legacy::flatten(parse_json::<LegacyFile>(&path, &source, RELOCK)?.dependencies),
        };
        if packages.keys().any(|folder| folder.starts_with(".mochi/")) {
            let message = format!("{} was written from a mounted node_modules, and links into it", path.display());
            return Err(Error::new(Code::NpmLockUnreadable, message)
                .hint(format!("delete it, run `mochi clean`, then {RELOCK}")));
        }
        Ok(Some(Self { path, name: file.name, packages, is_legacy, source }))
    }

    /// Whether the entry's files come with a package above it. The project's own bundled
    /// dependencies are marked too, and have archives of their own.
    pub(super) fn is_in_holders_archive(&self, folder: &str, entry: &Entry) -> bool {
        let holders = std::iter::successors(graph::split(folder), |(holder, _)| graph::split(holder));
        let mut holders = holders.map(|(holder, _)| holder).filter(|holder| !graph::is_source(holder)).peekable();
        let is_bundler = |holder| self.packages.get(holder).is_none_or(|entry| !entry.in_bundle);
        entry.in_bundle && holders.peek().is_some() && (entry.integrity.is_none() || holders.any(is_bundler))
    }

    /// The workspaces and linked folders, if the lock and their manifests are all that a plan needs.
    pub(crate) fn sole_sources(&self) -> Option<Vec<String>> {
        let is_whole = |(folder, entry): (&String, &Entry)| {
            let is_pinned =
                entry.integrity.is_some() && !matches!(entry.resolved.as_deref().map(Origin::of), Some(Origin::Git(_)));
            is_pinned || entry.link || entry.in_bundle || graph::is_source(folder)
        };
        let sources = self.packages.keys().filter(|folder| graph::is_source(folder));
        self.packages.iter().all(is_whole).then(|| sources.cloned().collect())
    }

    /// Whether `folder`, relative to the root, is the project or one of its workspaces.
    pub(crate) fn covers(&self, folder: &str) -> bool {
        folder.is_empty() || self.packages.contains_key(folder)
    }
}

impl Entry {
    /// Each command and its file, cleaned as npm cleans them, so neither can leave its folder.
    pub(super) fn bins(&self, package: &str) -> Vec<(String, String)> {
        let pairs: Vec<(&str, &str)> = match &self.bin {
            Value::String(file) => vec![(package, file)],
            Value::Array(files) => files.iter().filter_map(Value::as_str).map(|file| (file, file)).collect(),
            Value::Object(bins) => {
                bins.iter().filter_map(|(name, file)| Some((name.as_str(), file.as_str()?))).collect()
            }
            _ => Vec::new(),
        };
        let clean = |(name, file): (&str, &str)| {
            let name = name
                .rsplit(['/', '\\', ':'])
                .find(|part| !part.is_empty())
                .filter(|name| crate::plan::path::is_component(name))?;
            let mut parts = Vec::new();
            for part in file.split(['/', '\\']).filter(|part| !matches!(*part, "" | ".")) {
                if part == ".." { _ = parts.pop() } else { parts.push(part) }
            }
            (!parts.is_empty()).then(|| (name.to_owned(), parts.join("/")))
        };
        pairs.into_iter().filter_map(clean).collect()
    }
}
