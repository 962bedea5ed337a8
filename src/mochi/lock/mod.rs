//! The contents of `mochi.lock`: each package's version, source, hashes and dependencies.
//!
//! This file has the types. `read` parses a lock, `write` gives its canonical text, `check` compares it with the
//! manifests offline, and `diff` tells the user what changed between two locks.

mod check;
mod diff;
mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use semver::Version;

use crate::basics::digest::{Blake3, Commit, Digest, Sha256};
use crate::basics::name::Name;
use crate::solver::Capability;

pub(crate) const LOCKFILE: &str = "mochi.lock";
/// The lock's `version`: the format that is written, and the newest that can be read.
const FORMAT: i64 = 1;
/// What precedes the hex digits of `manifest_hash`.
const HASH_PREFIX: &str = "blake3-256:";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lock {
    /// The root manifest's file name.
    pub(crate) manifest: String,
    /// The hash of the manifests that the lock was solved for.
    pub(crate) manifest_hash: Blake3,
    /// The packages, sorted by name and then by version. An index into this list is called a position.
    pub(crate) packages: Vec<Locked>,
    /// For each package, the required capabilities that the user has accepted.
    pub(crate) capabilities_seen: BTreeMap<Name, BTreeSet<Capability>>,
    /// The `[[platform]]` and `[provenance]` tables, which other tools write and mochi carries along.
    pub(crate) foreign: toml::Table,
}

/// One `[[package]]` of a lock.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Locked {
    pub(crate) name: Name,
    pub(crate) version: Version,
    pub(crate) source: Source,
    /// The branch, tag or rev that a git package was asked for by, so that a change is noticed.
    pub(crate) reference: Option<String>,
    /// The hash of a registry package's archive, as is `sha256`.
    pub(crate) blake3: Option<Blake3>,
    pub(crate) sha256: Option<Sha256>,
    /// The hash of the package's listing. It is the only hash that a git package has.
    pub(crate) tree: Option<Blake3>,
    pub(crate) capabilities: BTreeSet<Capability>,
    pub(crate) dependencies: BTreeMap<Name, Version>,
}

/// Where a locked package comes from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    /// A registry, by its name. `None` is the default registry.
    Registry(Option<String>),
    /// A member of the workspace.
    Workspace,
    /// A folder, relative to the workspace's root.
    Path(String),
    Git {
        url: String,
        commit: Commit,
    },
}

impl Lock {
    /// The index in `packages` of one version of a name, if that version is locked.
    pub(crate) fn position(&self, name: &Name, version: &Version) -> Option<usize> {
        self.packages.binary_search_by(|package| (&package.name, &package.version).cmp(&(name, version))).ok()
    }

    /// The positions of every locked version of a name.
    pub(crate) fn positions(&self, name: &Name) -> std::ops::Range<usize> {
        self.packages.partition_point(|package| package.name < *name)
            ..self.packages.partition_point(|package| package.name <= *name)
    }

    /// Every locked version of a name, lowest first.
    pub(crate) fn named(&self, name: &Name) -> &[Locked] {
        &self.packages[self.positions(name)]
    }
}

impl Locked {
    /// The digest that the package is fetched and checked by. A member or a path package has none.
    pub(crate) fn digest(&self) -> Option<Digest> {
        match self.source {
            Source::Registry(_) => Some(Digest::Mochi { blake3: self.blake3?, sha256: self.sha256? }),
            Source::Git { .. } => self.tree.map(Digest::Tree),
            Source::Workspace | Source::Path(_) => None,
        }
    }
}

impl FromStr for Source {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once(':') {
            None if text == "workspace" => Ok(Self::Workspace),
            Some(("registry", "default")) => Ok(Self::Registry(None)),
            Some(("registry", name)) => Ok(Self::Registry(Some(name.into()))),
            Some(("path", path)) => Ok(Self::Path(path.into())),
            Some(("git", rest)) => {
                let (url, commit) = rest.rsplit_once('@').ok_or("a git source ends in @ and a commit")?;
                Ok(Self::Git { url: url.into(), commit: commit.parse()? })
            }
            _ => Err("a source is registry:NAME, workspace, path:PATH or git:URL@COMMIT"),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Registry(name) => write!(f, "registry:{}", name.as_deref().unwrap_or("default")),
            Self::Workspace => f.write_str("workspace"),
            Self::Path(path) => write!(f, "path:{path}"),
            Self::Git { url, commit } => write!(f, "git:{url}@{commit}"),
        }
    }
}
