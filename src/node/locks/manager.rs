//! Describes what a project's own package manager is asked to do: judge its lock, install, and run scripts.
//!
//! Each format implements [`Manager`] in its own `manager.rs`. The methods build commands, which the caller runs.

use std::path::Path;
use std::process::{Command, Output};

use super::Setup;
use crate::node::{Omit, Policy, Values};

/// The commands of a package manager, and its conventions for a project's scripts.
pub(crate) trait Manager: Sync {
    /// Builds a command that tells whether the tool would install from the lock as it is. The command installs
    /// nothing outside `scratch`. Returns `None` if it would run the project's code, and the project is not trusted.
    fn check_lock_command(&self, setup: &Setup, is_trusted: bool, scratch: &Path) -> Option<Command>;

    /// Whether the output of the command from `check_lock_command` means that the tool accepts the lock.
    fn has_accepted(&self, output: &Output) -> bool {
        output.status.success()
    }

    /// Builds the tool's frozen install. Returns `None` if the tool has no way to do what `request` asks.
    fn install(&self, setup: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall>;

    /// Builds the command that runs dependencies' install scripts. The caller appends the dependencies' names.
    /// The default is npm's, which works on any hoisted tree.
    fn rebuild(&self) -> Option<Command> {
        let mut npm = crate::node::tool::command("npm");
        npm.arg("rebuild");
        Some(npm)
    }

    /// The paths beside `node_modules` that the tool's install writes, relative to the project's root.
    fn outputs(&self, _setup: &Setup) -> Vec<String> {
        Vec::new()
    }

    /// Builds the command that runs a script of the project in `folder`. The caller appends the script's arguments.
    /// Returns `None` where mochi runs scripts itself, or where the hooks are to be left out and the tool cannot.
    fn run(&self, folder: &Path, script: &str, hooks: Hooks) -> Option<Command>;

    /// Whether this version of the program is the tool of this format. Yarn 1 and later Yarns share one name.
    fn supports_version(&self, _version: &semver::Version) -> bool {
        true
    }

    /// How the tool runs the project's own scripts, at an install that leaves out `omit`.
    fn script_conventions(&self, setup: &Setup, omit: Omit) -> ScriptConventions;

    /// Whether `NODE_ENV=production` leaves out the development dependencies.
    fn obeys_node_env(&self, _setup: &Setup) -> bool {
        false
    }
}

/// What is to become of a script's `pre` and `post` hooks.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hooks {
    /// The tool treats the hooks as it always does.
    AsUsual,
    /// The script has hooks, and they are not to run.
    LeftOut,
}

/// What the user has asked of an install that is handed over to the tool.
pub(crate) struct InstallRequest<'a> {
    pub(crate) omit: Omit,
    pub(crate) policy: &'a Policy,
    /// Mochi's flags that stand for npm's settings.
    pub(crate) flags: &'a Values,
}

impl InstallRequest<'_> {
    /// The flags that choose another platform, as npm, pnpm and bun all spell them.
    pub(super) fn platform_flags(&self) -> Vec<String> {
        let values =
            |key: &'static str| self.flags.get(key).into_iter().flatten().map(move |value| format!("--{key}={value}"));
        ["os", "cpu", "libc"].into_iter().flat_map(values).collect()
    }

    /// The members that `--workspace` names.
    pub(super) fn members(&self) -> &[String] {
        self.flags.get("workspace").map_or(&[], Vec::as_slice)
    }
}

/// A tool's command to install from the lock without changing it.
pub(crate) struct FrozenInstall {
    pub(crate) command: Command,
    /// Whether the command runs the dependencies' scripts and the project's. It does where the tool's rule on
    /// dependencies' scripts is also mochi's for this install.
    pub(crate) runs_scripts: bool,
}

/// The folders whose scripts one step of an install runs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScriptOwner {
    Root,
    /// The members, each after the members that it needs.
    Members,
    /// The members, and also each folder that a dependency links to.
    Linked,
}

/// Where the tools differ in running a project's scripts.
#[derive(Clone, Copy)]
pub(crate) struct ScriptConventions {
    /// The steps of an install in order, each with the names of its scripts.
    pub(crate) lifecycle: &'static [(ScriptOwner, &'static [&'static str])],
    /// Whether those scripts run even at an install that changes nothing.
    pub(crate) always_runs_lifecycle: bool,
    /// Whether the tool's `run` also runs a script's `pre` and `post` hooks.
    pub(crate) has_hooks: bool,
}
