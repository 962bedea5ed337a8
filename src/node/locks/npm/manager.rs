//! Builds npm's commands, and lists the scripts that it runs at an install.

use std::path::Path;
use std::process::Command;

use super::Npm;
use crate::node::locks::commands::{FrozenInstall, Hooks, InstallRequest, ScriptConventions, ScriptOwner};
use crate::node::locks::{Manager, Setup};
use crate::node::{Omit, tool};

const SCRIPT_CONVENTIONS: ScriptConventions = ScriptConventions {
    lifecycle: &[
        (ScriptOwner::Linked, &["preinstall", "prepare", "install", "postinstall"]),
        (
            ScriptOwner::Root,
            &["preinstall", "install", "postinstall", "prepublish", "preprepare", "prepare", "postprepare"],
        ),
    ],
    always_runs_lifecycle: true,
    has_hooks: true,
};

fn clean_install() -> Command {
    let mut npm = tool::command("npm");
    npm.args(["ci", "--ignore-scripts", "--no-audit", "--no-fund"]);
    npm
}

impl Manager for Npm {
    fn check_lock_command(&self, _: &Setup, _: bool, _: &Path) -> Option<Command> {
        let mut npm = clean_install();
        // Only a lock that lacks something sends npm to the registry.
        npm.args(["--dry-run", "--offline"]);
        Some(npm)
    }

    fn install(&self, _: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall> {
        let mut command = clean_install();
        for (kind, is_omitted) in request.omit.kinds() {
            command.arg(format!("--{}={kind}", if is_omitted { "omit" } else { "include" }));
        }
        for (key, values) in request.flags {
            command.args(values.iter().map(|value| format!("--{key}={value}")));
        }
        Some(FrozenInstall { command, runs_scripts: false })
    }

    fn run(&self, _: &Path, _: &str, _: Hooks) -> Option<Command> {
        None
    }

    fn script_conventions(&self, _: &Setup, _: Omit) -> ScriptConventions {
        SCRIPT_CONVENTIONS
    }

    fn obeys_node_env(&self, _: &Setup) -> bool {
        true
    }
}
