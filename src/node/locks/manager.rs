//! What a project's own package manager is asked to do: judge its lock, install, and run scripts.

use std::path::Path;
use std::process::{Command, Output};

use super::Setup;
use crate::node::{Omit, Policy, Values};

pub(crate) trait Manager: Sync {
    /// A command that succeeds if the tool would install from the lock as it is, and installs nothing
    /// but into `scratch`. `None` if that would run the project's code, and it is not trusted.
    fn judge_lock(&self, setup: &Setup, is_trusted: bool, scratch: &Path) -> Option<Command>;

    /// What that command's outcome means.
    fn has_accepted(&self, verdict: &Output) -> bool {
        verdict.status.success()
    }

    /// Its frozen install. `None` if it has no way to do what is asked.
    fn install(&self, setup: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall>;

    /// Runs the install scripts of the dependencies that are named after it. npm can for any hoisted tree.
    fn rebuild(&self) -> Option<Command> {
        let mut npm = crate::node::tool::command("npm");
        npm.arg("rebuild");
        Some(npm)
    }

    /// Beside `node_modules`, the paths that its install writes, from the project's root.
    fn outputs(&self, _setup: &Setup) -> Vec<String> {
        Vec::new()
    }

    /// Runs a script of the project in `folder`. The script's arguments come after it.
    /// `None` where mochi does that itself, or the tool cannot leave out the hooks.
    fn run(&self, folder: &Path, script: &str, hooks: Hooks) -> Option<Command>;

    /// Whether the program of this version is the one that is meant.
    fn supports_version(&self, _version: &semver::Version) -> bool {
        true
    }

    fn manners(&self, setup: &Setup, omit: Omit) -> ScriptConventions;

    /// Whether `NODE_ENV=production` leaves out the development dependencies.
    fn obeys_node_env(&self, _setup: &Setup) -> bool {
        false
    }
}

/// What is to become of a script's `pre` and `post`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hooks {
    AsUsual,
    /// It has some, and they are not to run.
    LeftOut,
}

pub(crate) struct InstallRequest<'a> {
    pub(crate) omit: Omit,
    pub(crate) policy: &'a Policy,
    /// Our flags that stand for npm's settings.
    pub(crate) flags: &'a Values,
}

impl InstallRequest<'_> {
    /// Those that choose another platform, as npm, pnpm and bun all spell them.
    pub(super) fn platform_flags(&self) -> Vec<String> {
        let values =
            |key: &'static str| self.flags.get(key).into_iter().flatten().map(move |it| format!("--{key}={it}"));
        ["os", "cpu", "libc"].into_iter().flat_map(values).collect()
    }

    pub(super) fn members(&self) -> &[String] {
        self.flags.get("workspace").map_or(&[], Vec::as_slice)
    }
}

pub(crate) struct FrozenInstall {
    pub(crate) command: Command,
    /// The tool's rule on dependencies' scripts is ours here, so it runs those and the project's.
    pub(crate) runs_scripts: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Whose {
    Root,
    /// Each after the members that it needs.
    Members,
    /// Also each folder that a dependency links to.
    Linked,
}

/// Where the tools differ in running a project's scripts.
#[derive(Clone, Copy)]
pub(crate) struct ScriptConventions {
    /// The scripts of an install, in order.
    pub(crate) lifecycle: &'static [(Whose, &'static [&'static str])],
    /// They run even at an install that changes nothing.
    pub(crate) always_runs_lifecycle: bool,
    /// `run` also runs a script's `pre` and `post`.
    pub(crate) has_hooks: bool,
}
