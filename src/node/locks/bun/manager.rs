//! Builds bun's commands, and lists the scripts that it runs at an install.

use std::path::Path;
use std::process::Command;

use super::Bun;
use crate::node::locks::commands::{FrozenInstall, Hooks, InstallRequest, ScriptConventions, ScriptOwner};
use crate::node::locks::{Manager, Setup};
use crate::node::{Omit, tool};

fn frozen_install() -> Command {
    let mut bun = tool::command("bun");
    bun.args(["install", "--frozen-lockfile"]);
    bun
}

impl Manager for Bun {
    fn check_lock_command(&self, setup: &Setup, is_trusted: bool, _: &Path) -> Option<Command> {
        let has_scanner = !super::settings::of(setup)["security"]["scanner"].is_null();
        // A security scanner is code that the project has chosen.
        if has_scanner && !is_trusted {
            return None;
        }
        let mut bun = frozen_install();
        bun.args(["--dry-run", "--ignore-scripts"]);
        Some(bun)
    }

    fn install(&self, setup: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall> {
        let mut command = frozen_install();
        // Without a list of the project's own, bun goes by one that is built in.
        let has_list = setup.manifest.0["trustedDependencies"].as_array().is_some_and(|list| !list.is_empty());
        let runs_scripts = request.policy.is_the_tools_own && has_list;
        if !runs_scripts {
            command.arg("--ignore-scripts");
        }
        for (kind, _) in request.omit.kinds().into_iter().filter(|(_, is_omitted)| *is_omitted) {
            command.arg(format!("--omit={kind}"));
        }
        command.args(request.platform_flags()).args(request.members().iter().map(|name| format!("--filter={name}")));
        Some(FrozenInstall { command, runs_scripts })
    }

    fn run(&self, folder: &Path, script: &str, hooks: Hooks) -> Option<Command> {
        let mut bun = Command::new(tool::program("bun"));
        bun.args(["run", "--cwd"]).arg(folder).arg(script);
        (hooks == Hooks::AsUsual).then_some(bun)
    }

    fn script_conventions(&self, _: &Setup, _: Omit) -> ScriptConventions {
        ScriptConventions {
            lifecycle: &[
                (ScriptOwner::Members, &["preinstall"]),
                (ScriptOwner::Members, &["install", "postinstall", "prepare"]),
                (ScriptOwner::Root, &["preinstall", "install", "postinstall", "preprepare", "prepare", "postprepare"]),
            ],
            always_runs_lifecycle: true,
            has_hooks: true,
        }
    }
}
