//! Which pnpm a project is for, and what changes with that.

use semver::Version;

use crate::basics::home::Home;
use crate::node::locks::Setup;
use crate::node::{Manifest, tool};

/// What is assumed where nothing names a version.
pub(super) const LATEST: u64 = 12;

/// `None` if the project pins none and none is installed. Settings then count wherever any release reads them.
pub(super) struct Release(pub(super) Option<Version>);

impl Release {
    pub(super) fn find(setup: &Setup) -> Self {
        let engine = &setup.manifest.0["devEngines"]["packageManager"];
        let exact = engine["version"].as_str().filter(|_| engine["name"] == "pnpm");
        Self(setup.pinned().or(exact).and_then(|text| text.parse().ok()).or_else(installed))
    }

    /// Up to pnpm 10, settings are also in `.npmrc`, `npm_config_*` and `package.json`.
    pub(super) fn reads_old_places(&self) -> bool {
        self.0.as_ref().is_none_or(|version| version.major <= 10)
    }

    /// Since pnpm 11, they are also in `config.yaml`, `auth.ini` and `pnpm_config_*`.
    pub(super) fn reads_new_places(&self) -> bool {
        self.0.as_ref().is_none_or(|version| version.major >= 11)
    }

    /// Before, `pnpm-workspace.yaml` had only the members and the catalogs.
    pub(super) fn reads_workspace_settings(&self) -> bool {
        self.0.as_ref().is_none_or(|version| *version >= Version::new(10, 5, 0))
    }

    /// Up to 11.13, its notes of an install say nothing of them.
    pub(super) fn may_note_members_commands(&self) -> bool {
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
    beside_program().or_else(|| tool::version("pnpm", &Home::from_env().ok()?, None))
}

/// From the manifest of its package where it has one, which is quicker than starting it.
pub(super) fn beside_program() -> Option<Version> {
    let program = tool::find("pnpm")?;
    let manifests = program.ancestors().skip(1).take(2).filter_map(|folder| Manifest::load(folder).ok()?.id());
    manifests.filter(|(name, _)| name == "pnpm").find_map(|(_, version)| version.parse().ok())
}
