//! Builds the commands of Yarn 2 and later, and lists the scripts that it runs at an install.

use std::path::Path;
use std::process::{Command, Output};

use super::{Berry, settings};
use crate::node::locks::commands::{FrozenInstall, Hooks, InstallRequest, ScriptConventions, ScriptOwner};
use crate::node::locks::{Manager, Setup};
use crate::node::{INSTALL_EVENTS, Omit, tool};

impl Manager for Berry {
    /// Yarn has no dry run. With an empty cache that it may not fill, it checks the lock and then fails to fetch.
    fn check_lock_command(&self, setup: &Setup, is_trusted: bool, scratch: &Path) -> Option<Command> {
        std::fs::create_dir(scratch).ok()?;
        let mut yarn = tool::command("yarn");
        yarn.args(["install", "--immutable", "--immutable-cache", "--mode=skip-build"]);
        yarn.env("YARN_CACHE_FOLDER", scratch).env("YARN_INSTALL_STATE_PATH", scratch.join("state"));
        yarn.envs(
            ["YARN_ENABLE_GLOBAL_CACHE", "YARN_ENABLE_MIRROR", "YARN_ENABLE_NETWORK"].map(|name| (name, "false")),
        );
        if !is_trusted {
            yarn.env("YARN_IGNORE_PATH", "1");
        }
        // A plugin is code that the project has chosen.
        let has_plugins = !settings::of(setup)["plugins"].is_null();
        (is_trusted || !has_plugins).then_some(yarn)
    }

    fn has_accepted(&self, output: &Output) -> bool {
        String::from_utf8_lossy(&output.stdout).contains("Fetch step")
    }

    fn install(&self, _: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall> {
        let mut command = tool::command("yarn");
        let runs_scripts = !request.policy.ignores_all;
        match (request.omit.dev, runs_scripts) {
            (false, true) => command.args(["install", "--immutable"]),
            (false, false) => command.args(["install", "--immutable", "--mode=skip-build"]),
            (true, true) => command.args(["workspaces", "focus", "--all", "--production"]),
            (true, false) => return None,
        };
        // The workspaces' scripts still run, and those of packages with `built: true`.
        command.env("YARN_ENABLE_SCRIPTS", "false");
        request.platform_flags().is_empty().then_some(FrozenInstall { command, runs_scripts })
    }

    fn outputs(&self, _: &Setup) -> Vec<String> {
        [".pnp.cjs", ".pnp.js"].map(str::to_owned).into()
    }

    fn run(&self, folder: &Path, script: &str, _: Hooks) -> Option<Command> {
        let mut yarn = Command::new(tool::program("yarn"));
        yarn.arg("--cwd").arg(folder).args(["run", script]);
        Some(yarn)
    }

    fn supports_version(&self, version: &semver::Version) -> bool {
        version.major >= 2
    }

    fn script_conventions(&self, _: &Setup, _: Omit) -> ScriptConventions {
        ScriptConventions {
            lifecycle: &[(ScriptOwner::Members, &INSTALL_EVENTS), (ScriptOwner::Root, &INSTALL_EVENTS)],
            always_runs_lifecycle: false,
            has_hooks: false,
        }
    }
}
