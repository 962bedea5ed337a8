//! A profile lists the packages that some command really used. It is saved in the project, so that they can be fetched
//! ahead of that command.
//!
//! Its file has a line `name@version` for each package, followed by `listing` if only the listing was needed.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Need;
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::basics::name::AnyName;
use crate::basics::text;
use crate::error::{Error, Result};
use crate::plan::{Package, PackageId, Plan, Version};

const HEADER: &str = "# mochi profile 1";
const LISTING_ONLY: &str = "listing";

/// The name of a profile, which is safe to use as a file's name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ProfileName(String);

crate::basics::serde_text::serde_as_text!(ProfileName);

impl std::fmt::Display for ProfileName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl Default for ProfileName {
    fn default() -> Self {
        Self("default".into())
    }
}

impl FromStr for ProfileName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if is_plain && (1..=64).contains(&text.len()) && !text.starts_with('.') {
            Ok(Self(text.into()))
        } else {
            Err("use up to 64 letters, digits, `-`, `_` and `.`, with no `.` first")
        }
    }
}

impl ProfileName {
    pub(crate) fn path(&self, project: &ProjectDir) -> PathBuf {
        project.root().join("mochi-profiles").join(format!("{}.txt", self.0))
    }
}

/// How much was needed of each package, by name and version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile(BTreeMap<AnyName, BTreeMap<Version, Need>>);

impl FromIterator<(Arc<Package>, Need)> for Profile {
    fn from_iter<I: IntoIterator<Item = (Arc<Package>, Need)>>(used: I) -> Self {
        let mut profile = Self::default();
        for (package, need) in used {
            profile.add(package.name.clone(), package.version.clone(), need);
        }
        profile
    }
}

impl Profile {
    fn add(&mut self, name: AnyName, version: Version, need: Need) {
        let known = self.0.entry(name).or_default().entry(version).or_insert(need);
        *known = need.max(*known);
    }

    pub(crate) fn len(&self) -> usize {
        self.0.values().map(BTreeMap::len).sum()
    }

    /// Reads the profile of that name, which must exist. With no name it reads the default profile, which counts as
    /// empty if it is missing or unreadable.
    pub(crate) fn load(project: &ProjectDir, name: Option<&ProfileName>) -> Result<Self> {
        let path = name.cloned().unwrap_or_default().path(project);
        match (text::read(&path, text::MAX_MANIFEST), name) {
            (Ok(Some(source)), _) => Ok(Self::parse(&source, &path)),
            (Ok(None), None) => Ok(Self::default()),
            (Ok(None), Some(ProfileName(name))) => {
                Err(Error::other(format!("there is no profile `{name}` at {}", path.display()))
                    .hint(format!("run your command through the mount, then `mochi profile save {name}`")))
            }
            (Err(error), Some(_)) => Err(error),
            (Err(error), None) => {
                tracing::warn!("going on without the default profile: {}", error.summary());
                Ok(Self::default())
            }
        }
    }

    /// Reads a profile's text. A profile is only advice, so a bad line costs a warning and the rest is used.
    fn parse(source: &str, path: &std::path::Path) -> Self {
        let mut profile = Self::default();
        let mut bad_lines = Vec::new();
        for (number, line) in (1..).zip(source.lines()) {
            let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
            let Some(word) = words.next() else { continue };
            let need = if words.next() == Some(LISTING_ONLY) { Need::Listing } else { Need::Contents };
            match word.rsplit_once('@').and_then(|(name, version)| name.parse().ok().zip(version.parse().ok())) {
                Some((name, version)) => profile.add(name, version, need),
                None => bad_lines.push(number),
            }
        }
        if let Some(first) = bad_lines.first() {
            let why =
                if text::conflict_marker(source).is_some() { "merge-conflict markers" } else { "not `name@version`" };
            tracing::warn!(
                "{}:{first}: skipped {} ({why}); `mochi profile save` rewrites the file",
                path.display(),
                text::count(bad_lines.len(), "line")
            );
        }
        profile
    }

    pub(crate) fn save(&self, path: &std::path::Path) -> Result<()> {
        let mut source = format!("{HEADER}\n");
        for (name, versions) in &self.0 {
            for (version, need) in versions {
                source += &match need {
                    Need::Listing => format!("{name}@{version} {LISTING_ONLY}\n"),
                    Need::Contents => format!("{name}@{version}\n"),
                };
            }
        }
        Ok(disk::replace(path, source.as_bytes(), Audience::Shared)?)
    }

    /// Lists the plan's packages that the profile means. Where a version has left the plan, the other versions of that
    /// name stand in for it.
    pub(crate) fn select(&self, plan: &Plan) -> Vec<(PackageId, Need)> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let planned: HashSet<_> = plan.packages.iter().map(|package| (&package.name, &package.version)).collect();
        let need = |package: &Package| {
            let versions = self.0.get(&package.name)?;
            let meant = |version: &Version| *version == package.version || !planned.contains(&(&package.name, version));
            versions.iter().filter(|(version, _)| meant(version)).map(|(_, need)| *need).max()
        };
        plan.ids().filter_map(|id| Some((id, need(plan.package(id))?))).collect()
    }
}
