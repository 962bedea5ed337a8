//! Finds out which release of pnpm a project is for, and says what changes from one release to another.

use semver::Version;

use crate::basics::home::Home;
use crate::node::locks::Setup;
use crate::node::{Manifest, tool};

/// The major version that is assumed where nothing names a version.
pub(super) const LATEST: u64 = 12;

/// The version of pnpm, or `None` if the project pins none and none is installed. Settings then count wherever any
/// release reads them.
pub(super) struct Release(pub(super) Option<Version>);

impl Release {
    /// The release that `packageManager` or `devEngines` pins, or else the one that is installed.
    pub(super) fn find(setup: &Setup) -> Self {
        let engine = &setup.manifest.0["devEngines"]["packageManager"];
        let exact = if engine["name"] == "pnpm" { engine["version"].as_str() } else { None };
        Self(setup.pinned().or(exact).and_then(|text| text.parse().ok()).or_else(installed))
    }

    /// Whether settings are also in `.npmrc`, `npm_config_*` and `package.json`, as they are up to pnpm 10.
    pub(super) fn reads_legacy_config(&self) -> bool {
        self.0.as_ref().is_none_or(|version| version.major <= 10)
    }

    /// Whether settings are also in `config.yaml`, `auth.ini` and `pnpm_config_*`, as they are since pnpm 11.
    pub(super) fn reads_modern_config(&self) -> bool {
        self.0.as_ref().is_none_or(|version| version.major >= 11)
    }

    /// Whether `pnpm-workspace.yaml` may hold any setting. Before pnpm 10.5 it has only the members and the catalogs.
    pub(super) fn reads_workspace_settings(&self) -> bool {
        self.0.as_ref().is_none_or(|version| *version >= Version::new(10, 5, 0))
    }

    /// Whether pnpm's record of an install may cover the members' commands. Up to pnpm 11.13 it says nothing of them.
    pub(super) fn may_record_member_bins(&self) -> bool {
        self.0.as_ref().is_none_or(|version| *version >= Version::new(11, 14, 0))
    }

    /// Whether a file of the project may put a variable into a credential or a registry's address, and a
    /// bare name allows the scripts of a repository that claims it. The same releases ended both.
    pub(super) fn trusts_projects(&self) -> bool {
        let first_that_refuses = |major| if major == 11 { Version::new(11, 5, 3) } else { Version::new(10, 34, 2) };
        self.0.as_ref().is_some_and(|version| *version < first_that_refuses(version.major))
    }
}

fn installed() -> Option<Version> {
    version_in_manifest().or_else(|| tool::version("pnpm", &Home::from_env().ok()?, None))
}

/// The installed pnpm's version, from the manifest of its package if it has one. That is quicker than starting it.
pub(super) fn version_in_manifest() -> Option<Version> {
    let program = tool::find("pnpm")?;
    let manifests = program.ancestors().skip(1).take(2).filter_map(|folder| Manifest::load(folder).ok()?.id());
    manifests.filter(|(name, _)| name == "pnpm").find_map(|(_, version)| version.parse().ok())
}
