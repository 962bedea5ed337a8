//! `mochi.lock`.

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
const FORMAT: i64 = 1;
const HASH_PREFIX: &str = "blake3-256:";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lock {
    /// The root manifest's file name.
    pub(crate) manifest: String,
    pub(crate) manifest_hash: Blake3,
    /// Sorted by name, then version.
    pub(crate) packages: Vec<Locked>,
    /// What the user has accepted that each package requires.
    pub(crate) capabilities_seen: BTreeMap<Name, BTreeSet<Capability>>,
    /// `[[platform]]` and `[provenance]`, which other tools write and we carry along.
    pub(crate) foreign: toml::Table,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Locked {
    pub(crate) name: Name,
    pub(crate) version: Version,
    pub(crate) source: Source,
    /// The branch, tag or rev that a git package was asked for by, so that a change is noticed.
    pub(crate) reference: Option<String>,
    pub(crate) blake3: Option<Blake3>,
    pub(crate) sha256: Option<Sha256>,
    pub(crate) tree: Option<Blake3>,
    pub(crate) capabilities: BTreeSet<Capability>,
    pub(crate) dependencies: BTreeMap<Name, Version>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    /// `None` is the default registry.
    Registry(Option<String>),
    Workspace,
    Path(String),
    Git {
        url: String,
        commit: Commit,
    },
}

impl Lock {
    pub(crate) fn position(&self, name: &Name, version: &Version) -> Option<usize> {
        self.packages.binary_search_by(|package| (&package.name, &package.version).cmp(&(name, version))).ok()
    }

    /// The positions of every locked version of a name.
    pub(crate) fn positions(&self, name: &Name) -> std::ops::Range<usize> {
        self.packages.partition_point(|package| package.name < *name)
            ..self.packages.partition_point(|package| package.name <= *name)
    }

    pub(crate) fn named(&self, name: &Name) -> &[Locked] {
        &self.packages[self.positions(name)]
    }
}

impl Locked {
    /// `None` for source code on this disk.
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
