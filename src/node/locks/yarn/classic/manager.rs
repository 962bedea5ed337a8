//! Builds Yarn 1's commands, and lists the scripts that it runs at an install.

use std::path::Path;
use std::process::Command;

use super::{Classic, settings};
use crate::node::locks::commands::{FrozenInstall, Hooks, InstallRequest, ScriptConventions, ScriptOwner};
use crate::node::locks::{Manager, Setup};
use crate::node::{INSTALL_EVENTS, Omit, tool};

const WITH_DEV: &[(ScriptOwner, &[&str])] = &[
    (ScriptOwner::Root, &["preinstall"]),
    (ScriptOwner::Members, &INSTALL_EVENTS),
    (ScriptOwner::Root, &["install", "postinstall", "prepublish", "prepare"]),
];
const WITHOUT_DEV: &[(ScriptOwner, &[&str])] = &[
    (ScriptOwner::Root, &["preinstall"]),
    (ScriptOwner::Members, &INSTALL_EVENTS),
    (ScriptOwner::Root, &["install", "postinstall"]),
];

fn frozen_install() -> Command {
    let mut yarn = tool::command("yarn");
    yarn.args(["install", "--frozen-lockfile", "--non-interactive", "--ignore-scripts"]);
    yarn
}

impl Manager for Classic {
    fn check_lock_command(&self, _: &Setup, is_trusted: bool, scratch: &Path) -> Option<Command> {
        let mut yarn = frozen_install();
        yarn.args(["--no-bin-links", "--modules-folder"]).arg(scratch);
        if !is_trusted {
            yarn.env("YARN_IGNORE_PATH", "1");
        }
        Some(yarn)
    }

    fn install(&self, _: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall> {
        let mut command = frozen_install();
        command.arg(format!("--production={}", request.omit.dev));
        if request.omit.optional {
            command.arg("--ignore-optional");
        }
        request.platform_flags().is_empty().then_some(FrozenInstall { command, runs_scripts: false })
    }

    fn outputs(&self, setup: &Setup) -> Vec<String> {
        let custom = settings::of(setup)["modules-folder"].as_str();
        custom.into_iter().chain([".pnp.js"]).map(str::to_owned).collect()
    }

    fn run(&self, folder: &Path, script: &str, hooks: Hooks) -> Option<Command> {
        let mut yarn = Command::new(tool::program("yarn"));
        // Without `--silent`, Yarn's own lines would go to the script's standard output.
        yarn.args(["--silent", "--cwd"]).arg(folder).args(["run", script]);
        (hooks == Hooks::AsUsual).then_some(yarn)
    }

    fn supports_version(&self, version: &semver::Version) -> bool {
        version.major == 1
    }

    fn script_conventions(&self, _: &Setup, omit: Omit) -> ScriptConventions {
        ScriptConventions {
            lifecycle: if omit.dev { WITHOUT_DEV } else { WITH_DEV },
            always_runs_lifecycle: true,
            has_hooks: true,
        }
    }

    fn obeys_node_env(&self, _: &Setup) -> bool {
        true
    }
}
