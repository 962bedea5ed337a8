//! A `pylock.toml`, as its specification (PEP 751) has it. Keys that do not bear on an install are passed over.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use url::Url;
use uv_normalize::{ExtraName, GroupName, PackageName};
use uv_pep440::{Version, VersionSpecifiers};
use uv_pep508::MarkerTree;

use super::settings::parse;
use crate::basics::density::Syntax;
use crate::basics::digest::{Algorithm, Integrity};
use crate::basics::text;
use crate::error::{Code, Error, Result};

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Pylock {
    lock_version: Version,
    pub(super) requires_python: Option<VersionSpecifiers>,
    /// If there are any, the lock is only for the platforms that one of these markers accepts.
    #[serde(default)]
    pub(super) environments: Vec<MarkerTree>,
    #[serde(default)]
    pub(super) extras: Vec<ExtraName>,
    #[serde(default)]
    pub(super) dependency_groups: Vec<GroupName>,
    #[serde(default)]
    pub(super) default_groups: Vec<GroupName>,
    #[serde(default)]
    pub(super) packages: Vec<Locked>,
}

/// One entry of `packages`.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Locked {
    pub(super) name: PackageName,
    pub(super) version: Option<Version>,
    pub(super) marker: Option<MarkerTree>,
    pub(super) requires_python: Option<VersionSpecifiers>,
    pub(super) vcs: Option<Vcs>,
    pub(super) directory: Option<Directory>,
    /// A wheel or an sdist that is named by its URL or path, and comes from no index.
    pub(super) archive: Option<Artifact>,
    pub(super) sdist: Option<Artifact>,
    #[serde(default)]
    pub(super) wheels: Vec<Artifact>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Vcs {
    #[serde(rename = "type")]
    pub(super) kind: String,
    pub(super) url: Option<Url>,
    pub(super) path: Option<String>,
    pub(super) commit_id: String,
    pub(super) subdirectory: Option<String>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Directory {
    pub(super) path: String,
    #[serde(default)]
    pub(super) editable: bool,
    pub(super) subdirectory: Option<String>,
}

/// A file of a package.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Artifact {
    name: Option<String>,
    /// It stays text until the file is chosen, since a lock has thousands that are not.
    url: Option<String>,
    pub(super) path: Option<String>,
    pub(super) size: Option<u64>,
    #[serde(default)]
    hashes: BTreeMap<String, String>,
    pub(super) subdirectory: Option<String>,
}

impl Pylock {
    pub(super) fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &text::read(path, text::MAX_LOCK)?.unwrap_or_default())
    }

    /// `path` names the text in errors.
    pub(super) fn parse(path: &Path, text: &str) -> Result<Self> {
        Syntax::TOML.refuse_if_too_dense(path, text)?;
        let lock: Self = parse(path, text)?;
        match *lock.lock_version.release() {
            [1] | [1, 0, ..] => {}
            [1, ..] => tracing::warn!(
                "{} has version {}, of which mochi knows only what 1.0 has",
                path.display(),
                lock.lock_version
            ),
            _ => {
                let cause = format!("{} has version {}, and mochi reads version 1", path.display(), lock.lock_version);
                return Err(Error::new(Code::PythonUnsupported, cause).hint("upgrade mochi").delegable());
            }
        }
        Ok(lock)
    }
}

impl Locked {
    pub(super) fn has_a_wheel(&self) -> bool {
        !self.wheels.is_empty() || self.archive.as_ref().is_some_and(|file| file.file_name().ends_with(".whl"))
    }
}

impl Artifact {
    pub(super) fn file_name(&self) -> String {
        if let Some(name) = &self.name {
            return name.clone();
        }
        let last_part = |text: &str| text.rsplit('/').next().unwrap_or_default().to_owned();
        match (&self.path, &self.url) {
            (Some(path), _) => last_part(path),
            (None, url) => {
                let path = url.as_deref().unwrap_or_default().split(['?', '#']).next().unwrap_or_default();
                percent_encoding::percent_decode_str(&last_part(path)).decode_utf8_lossy().into_owned()
            }
        }
    }

    /// Where the file is. A path is relative to the lock's folder `root`, and goes before a URL if the file is there.
    pub(super) fn location(&self, root: &Path) -> Option<Url> {
        let path = self.path.as_ref().map(|path| root.join(path)).filter(|path| self.url.is_none() || path.exists());
        match path {
            Some(path) => Url::from_file_path(path).ok(),
            None => Url::parse(self.url.as_ref()?).ok().filter(|url| ["http", "https", "file"].contains(&url.scheme())),
        }
    }

    /// The strongest of the file's hashes that is fit to vouch for code. The error is the name of a damaged one.
    pub(super) fn integrity(&self) -> Result<Option<Integrity>, &'static str> {
        for algorithm in [Algorithm::Sha512, Algorithm::Sha384, Algorithm::Sha256] {
            if let Some(hex) = self.hashes.get(algorithm.name()) {
                return Integrity::from_hex(algorithm, hex).map(Some).ok_or(algorithm.name());
            }
        }
        Ok(None)
    }
}
