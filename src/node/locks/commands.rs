//! Defines the requests and the answers that pass between mochi and a format when the project's own tool is to change
//! its lock, install, or run scripts.

use std::process::Command;

use crate::node::{Omit, Policy, Values};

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

/// A change to the project's dependencies that its tool is asked to make.
#[derive(Clone, Copy)]
pub(crate) enum Change {
    Add,
    AddDev,
    AddOptional,
    Remove,
    Update,
}
