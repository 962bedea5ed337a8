//! The contents of a manifest, which is `mochi.toml` or `mochi.workspace.toml`.
//!
//! This file has the types. `parse` builds them from text, with the typed and located values that `field` reads out of
//! TOML. `edit` changes a manifest's text for `pkg add` and `pkg remove`.

pub(crate) mod edit;
mod field;
mod parse;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

use semver::{Version, VersionReq};
use serde::Serialize;

use crate::basics::name::Name;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::solver::{Capability, Target};

pub(crate) const MANIFEST: &str = "mochi.toml";
pub(crate) const WORKSPACE_MANIFEST: &str = "mochi.workspace.toml";

/// A parsed manifest, which describes a package, a workspace or both.
#[derive(Clone, Debug, Default)]
pub(crate) struct Manifest {
    pub(crate) path: PathBuf,
    pub(crate) package: Option<PackageInfo>,
    pub(crate) dependencies: Dependencies,
    pub(crate) dev_dependencies: Dependencies,
    /// Each feature, with the features and dependencies that it turns on.
    pub(crate) features: BTreeMap<String, BTreeSet<String>>,
    /// The capabilities that this package requires.
    pub(crate) required: BTreeSet<Capability>,
    /// The ceiling on the capabilities of the whole graph. Only the root's counts.
    pub(crate) allowed: Option<BTreeSet<Capability>>,
    pub(crate) targets: BTreeSet<Target>,
    /// The registries' addresses as written, by name. The key `None` is the default registry.
    pub(crate) registries: BTreeMap<Option<String>, String>,
    pub(crate) workspace: Option<WorkspaceInfo>,
    /// Warnings about unknown keys. They are shown only for the user's own manifests.
    pub(crate) warnings: Vec<String>,
}

/// The `[package]` table.
#[derive(Clone, Debug)]
pub(crate) struct PackageInfo {
    pub(crate) name: Name,
    pub(crate) version: Version,
    pub(crate) edition: Option<String>,
    /// The compiler versions that the package works with, from `mochi` or `min-mochi-version`.
    pub(crate) compiler: Option<VersionReq>,
    pub(crate) license: Option<String>,
    pub(crate) include: Vec<String>,
    pub(crate) exclude: Vec<String>,
}

/// The `[workspace]` table.
#[derive(Clone, Debug, Default)]
pub(crate) struct WorkspaceInfo {
    pub(crate) members: Vec<(String, Location)>,
    pub(crate) exclude: Vec<(String, Location)>,
    /// The names in `allow-multi-version`.
    pub(crate) multi_version: BTreeSet<Name>,
    /// The dependencies that members may inherit.
    pub(crate) dependencies: Dependencies,
}

pub(crate) type Dependencies = BTreeMap<Name, Dependency>;

/// One entry of a table of dependencies.
#[derive(Clone, Debug)]
pub(crate) struct Dependency {
    pub(crate) origin: Origin,
    pub(crate) range: Option<VersionReq>,
    pub(crate) optional: bool,
    /// The ceiling on the capabilities that the package may require. `None` sets no limit.
    pub(crate) capabilities: Option<BTreeSet<Capability>>,
    pub(crate) features: BTreeSet<String>,
    pub(crate) default_features: bool,
    /// Where the dependency's name stands in the manifest.
    pub(crate) at: Location,
}

/// Where a dependency comes from. The serialised names of the variants go into `manifest_hash`, and must not change.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Origin {
    /// A registry, by its name. `None` is the default registry.
    Registry(Option<String>),
    /// A folder. It is relative to the manifest when parsed, and to the workspace's root once the workspace is loaded.
    Path(String),
    Git {
        url: String,
        reference: GitReference,
    },
    /// `workspace = true`, until loading the workspace replaces it with the root's origin.
    Inherited,
}

/// Which commit of a repository a dependency asks for.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum GitReference {
    Head,
    Branch(String),
    Tag(String),
    Rev(String),
}

impl fmt::Display for GitReference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Head => f.write_str("HEAD"),
            Self::Branch(name) => write!(f, "branch:{name}"),
            Self::Tag(name) => write!(f, "tag:{name}"),
            Self::Rev(name) => write!(f, "rev:{name}"),
        }
    }
}

/// A position in a manifest. The line and column are worked out only if it is shown.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    /// The manifest's path and its text.
    file: std::sync::Arc<(PathBuf, String)>,
    offset: usize,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, source) = &*self.file;
        let (line, column) = text::position(source, self.offset);
        write!(f, "{}:{line}:{column}", path.display())
    }
}

impl Location {
    /// Makes an error that points at this position.
    pub(crate) fn error(&self, code: Code, message: impl Into<String>) -> Error {
        Error::new(code, message).detail(format_args!("at {self}"))
    }
}

impl Manifest {
    /// Reads a manifest's text. Returns `None` if the file does not exist.
    pub(crate) fn source(path: &Path) -> Result<Option<String>> {
        text::read_toml(path).map_err(|error| error.code(Code::ManifestSyntax))
    }

    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// The `[package]` table, or an error if the manifest has none.
    pub(crate) fn package(&self) -> Result<&PackageInfo> {
        self.package.as_ref().ok_or_else(|| {
            Error::new(Code::ManifestIdentity, format!("{} has no [package]", self.path.display()))
                .hint("add [package] with a `name` and a `version`, or run this in a member's folder")
        })
    }

    /// The names of the dependencies that `features` turn on, directly or through other features.
    pub(crate) fn enabled_dependencies<'a>(&'a self, features: impl IntoIterator<Item = &'a str>) -> BTreeSet<&'a str> {
        let mut stack: Vec<_> = features.into_iter().collect();
        let mut seen = BTreeSet::new();
        let mut enabled = BTreeSet::new();
        while let Some(word) = stack.pop() {
            if let Some(implied) = self.features.get(word)
                && seen.insert(word)
            {
                stack.extend(implied.iter().map(String::as_str));
            }
            if let Some(dependency) = self.dependency_named_by(word) {
                enabled.insert(dependency.as_str());
            }
        }
        enabled
    }

    /// The dependency that an entry of a feature refers to, as `name`, `dep:name` or `name/feature`.
    pub(crate) fn dependency_named_by(&self, word: &str) -> Option<&Name> {
        let word = word.strip_prefix("dep:").unwrap_or(word);
        let named = |text: &str| Some(self.dependencies.get_key_value(&text.parse().ok()?)?.0);
        named(word).or_else(|| named(word.rsplit_once('/')?.0))
    }
}
