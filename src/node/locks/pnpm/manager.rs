//! Builds pnpm's commands, and lists the scripts that each release runs at an install.

use std::path::Path;
use std::process::Command;

use super::{Pnpm, builds, settings};
use crate::node::locks::commands::{FrozenInstall, Hooks, InstallRequest, ScriptConventions, ScriptOwner};
use crate::node::locks::{Manager, Setup};
use crate::node::{INSTALL_EVENTS, Omit, tool};

const EVENTS: [&str; 6] = ["preinstall", "install", "postinstall", "preprepare", "prepare", "postprepare"];
const UP_TO_10: &[(ScriptOwner, &[&str])] =
    &[(ScriptOwner::Root, &["pnpm:devPreinstall"]), (ScriptOwner::Members, &EVENTS), (ScriptOwner::Root, &EVENTS)];
const SINCE_11: &[(ScriptOwner, &[&str])] = &[
    (ScriptOwner::Root, &["pnpm:devPreinstall", "preinstall"]),
    (ScriptOwner::Members, &EVENTS),
    (ScriptOwner::Root, &["install", "postinstall", "preprepare", "prepare", "postprepare"]),
];
const SINCE_11_WITHOUT_DEV: &[(ScriptOwner, &[&str])] = &[
    (ScriptOwner::Root, &["preinstall"]),
    (ScriptOwner::Members, &INSTALL_EVENTS),
    (ScriptOwner::Root, &["install", "postinstall"]),
];

fn frozen_install() -> Command {
    let mut pnpm = tool::command("pnpm");
    pnpm.args(["install", "--frozen-lockfile"]);
    pnpm
}

impl Manager for Pnpm {
    fn check_lock_command(&self, _: &Setup, is_trusted: bool, _: &Path) -> Option<Command> {
        let mut pnpm = frozen_install();
        pnpm.args(["--lockfile-only", "--ignore-scripts", "--config.trust-lockfile=true"]);
        // pnpm would empty a `node_modules` that it takes for another release's.
        pnpm.args(["--config.modules-dir=.mochi-absent", "--config.virtual-store-dir=.mochi-absent/.pnpm"]);
        if !is_trusted {
            pnpm.arg("--ignore-pnpmfile").args(super::model::NO_VERSION_SWITCH);
        }
        Some(pnpm)
    }

    fn install(&self, setup: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall> {
        let mut command = frozen_install();
        command.arg("--config.confirm-modules-purge=false");
        let runs_scripts = request.policy.is_the_tools_own && builds::needs_allowlist(setup);
        if !runs_scripts {
            command.arg("--ignore-scripts");
        }
        if request.omit.dev {
            command.arg("--prod");
        } else if self.obeys_node_env(setup) {
            command.arg("--prod=false");
        }
        if request.omit.optional {
            command.arg("--no-optional");
        }
        command.args(request.platform_flags()).args(request.members().iter().map(|name| format!("--filter={name}")));
        Some(FrozenInstall { command, runs_scripts })
    }

    fn rebuild(&self) -> Option<Command> {
        let mut pnpm = tool::command("pnpm");
        pnpm.args(["rebuild", "--recursive"]);
        Some(pnpm)
    }

    fn outputs(&self, setup: &Setup) -> Vec<String> {
        let custom = settings::of(setup)["modulesDir"].as_str();
        custom.into_iter().chain([".pnp.cjs"]).map(str::to_owned).collect()
    }

    fn run(&self, folder: &Path, script: &str, hooks: Hooks) -> Option<Command> {
        let mut pnpm = Command::new(tool::program("pnpm"));
        // Everything is installed, and pnpm would look through every manifest to learn that.
        pnpm.arg("--config.verify-deps-before-run=false").env("pnpm_config_verify_deps_before_run", "false");
        if hooks == Hooks::LeftOut {
            pnpm.arg("--config.enable-pre-post-scripts=false");
        }
        pnpm.arg("--dir").arg(folder).args(["run", script]);
        Some(pnpm)
    }

    fn script_conventions(&self, setup: &Setup, omit: Omit) -> ScriptConventions {
        let major = settings::major(setup);
        ScriptConventions {
            lifecycle: match major {
                ..=10 => UP_TO_10,
                _ if omit.dev => SINCE_11_WITHOUT_DEV,
                _ => SINCE_11,
            },
            always_runs_lifecycle: major <= 10,
            has_hooks: settings::of(setup)["enablePrePostScripts"].as_bool().unwrap_or(major >= 9),
        }
    }

    fn obeys_node_env(&self, setup: &Setup) -> bool {
        settings::major(setup) <= 9
    }
}
