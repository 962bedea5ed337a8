//! `mochi.toml` and `mochi.workspace.toml`.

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

#[derive(Clone, Debug, Default)]
pub(crate) struct Manifest {
    pub(crate) path: PathBuf,
    pub(crate) package: Option<PackageInfo>,
    pub(crate) dependencies: Dependencies,
    pub(crate) dev_dependencies: Dependencies,
    pub(crate) features: BTreeMap<String, BTreeSet<String>>,
    pub(crate) required: BTreeSet<Capability>,
    pub(crate) allowed: Option<BTreeSet<Capability>>,
    pub(crate) targets: BTreeSet<Target>,
    /// Addresses as written, by name; `None` is the default registry.
    pub(crate) registries: BTreeMap<Option<String>, String>,
    pub(crate) workspace: Option<WorkspaceInfo>,
    /// Unknown keys. They are said only for the user's own manifests.
    pub(crate) warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct PackageInfo {
    pub(crate) name: Name,
    pub(crate) version: Version,
    pub(crate) edition: Option<String>,
    pub(crate) compiler: Option<VersionReq>,
    pub(crate) license: Option<String>,
    pub(crate) include: Vec<String>,
    pub(crate) exclude: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct WorkspaceInfo {
    pub(crate) members: Vec<(String, Location)>,
    pub(crate) exclude: Vec<(String, Location)>,
    pub(crate) multi_version: BTreeSet<Name>,
    pub(crate) dependencies: Dependencies,
}

pub(crate) type Dependencies = BTreeMap<Name, Dependency>;

#[derive(Clone, Debug)]
pub(crate) struct Dependency {
    pub(crate) origin: Origin,
    pub(crate) range: Option<VersionReq>,
    pub(crate) optional: bool,
    pub(crate) capabilities: Option<BTreeSet<Capability>>,
    pub(crate) features: BTreeSet<String>,
    pub(crate) default_features: bool,
    pub(crate) at: Location,
}

/// The names of its variants reach `manifest_hash`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Origin {
    /// `None` is the default registry.
    Registry(Option<String>),
    /// Relative to the manifest as parsed, and to the workspace's root once that is loaded.
    Path(String),
    Git {
        url: String,
        reference: GitReference,
    },
    /// `workspace = true`, until the workspace replaces it.
    Inherited,
}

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
    file: std::sync::Arc<(PathBuf, String)>,
    offset: usize,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, column) = text::position(&self.file.1, self.offset);
        write!(f, "{}:{line}:{column}", self.file.0.display())
    }
}

impl Location {
    pub(crate) fn error(&self, code: Code, message: impl Into<String>) -> Error {
        Error::new(code, message).detail(format_args!("at {self}"))
    }
}

impl Manifest {
    /// The file's text, or `None` if it does not exist.
    pub(crate) fn source(path: &Path) -> Result<Option<String>> {
        text::read_toml(path).map_err(|error| error.code(Code::ManifestSyntax))
    }

    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub(crate) fn package(&self) -> Result<&PackageInfo> {
        self.package.as_ref().ok_or_else(|| {
            Error::new(Code::ManifestIdentity, format!("{} has no [package]", self.path.display()))
                .hint("add [package] with a `name` and a `version`, or run this in a member's folder")
        })
    }

    /// The optional dependencies that `features` turn on, directly or through other features.
    pub(crate) fn enabled<'a>(&'a self, features: impl IntoIterator<Item = &'a str>) -> BTreeSet<&'a str> {
        let (mut stack, mut seen): (Vec<_>, _) = (features.into_iter().collect(), BTreeSet::new());
        let mut enabled = BTreeSet::new();
        while let Some(word) = stack.pop() {
            match self.features.get(word) {
                Some(words) if seen.insert(word) => stack.extend(words.iter().map(String::as_str)),
                _ => {}
            }
            enabled.extend(self.dependency_in(word).map(Name::as_str));
        }
        enabled
    }

    /// The dependency in a feature's `name`, `dep:name` or `name/feature`.
    pub(crate) fn dependency_in(&self, word: &str) -> Option<&Name> {
        let word = word.strip_prefix("dep:").unwrap_or(word);
        let named = |text: &str| Some(self.dependencies.get_key_value(&text.parse().ok()?)?.0);
        named(word).or_else(|| named(word.rsplit_once('/')?.0))
    }
}
