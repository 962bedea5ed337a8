//! Has npm, pnpm, bun or Yarn install a project that mochi cannot serve.
//!
//! Dependencies' scripts still run only where they are allowed. Unless the tool has the same rule, it installs with no
//! scripts, and the allowed ones are run afterwards.

use std::process::Command;

use super::inputs::hash_members;
use super::own_scripts::OwnScripts;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Context, INSIDE, NativeTool, Options, PreparedInstall};
use crate::error::{Code, Error, Result};
use crate::node::locks::{self, FrozenInstall, InstallRequest, Setup};
use crate::node::{LAYOUT, Linked, Policy, tool, workspaces};

pub(in crate::node) struct Delegate<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    setup: Setup,
    policy: Policy,
}

impl<'a> Delegate<'a> {
    pub(in crate::node) fn new(context: &'a Context, project: &'a ProjectDir, options: &'a Options) -> Option<Self> {
        let setup = locks::find(project.root())?.setup(&options.tool_settings).ok()?;
        Some(Self { context, project, options, policy: options.policy(&setup), setup })
    }

    fn frozen_install(&self) -> Option<FrozenInstall> {
        let omit = self.options.omitted(&self.setup);
        let request = InstallRequest { omit, policy: &self.policy, flags: &self.options.tool_settings };
        self.setup.lock.format.install(&self.setup, &request)
    }

    /// Runs a command of the tool. What that prints is no data, so it goes to standard error.
    fn run(&self, mut command: Command) -> Result<()> {
        command.current_dir(self.project.root()).env(INSIDE, self.project.root()).stdout(std::io::stderr());
        let why = match command.envs(self.options.registry_variable(&self.setup)).status() {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        Err(Error::new(Code::NodeScriptFailed, format!("{} has failed ({why}), and says why above", self.name()))
            .hint("mend the cause, and run `mochi install` again"))
    }

    fn run_dependencies_scripts(&self) -> Result<()> {
        // `None` allows them all.
        let allowed = self.policy.allowed_names();
        if allowed.as_ref().is_none_or(|names| !names.is_empty())
            && let Some(mut rebuild) = self.setup.lock.format.rebuild()
        {
            rebuild.arg("--").args(allowed.unwrap_or_default());
            self.run(rebuild)?;
        }
        Ok(())
    }

    fn run_own_scripts(&self) -> Result<()> {
        let members = workspaces::needed_first(self.project.root(), self.setup.members()?)?;
        let linked = members.into_iter().map(|member| Linked {
            folder: member.folder,
            is_member: true,
            is_copied: false,
            bins: Vec::new(),
        });
        let own = OwnScripts { context: self.context, setup: &self.setup, omit: self.options.omitted(&self.setup) };
        for script in own.find(&Vec::from_iter(linked))? {
            own.run(&script)?;
        }
        Ok(())
    }
}

impl NativeTool for Delegate<'_> {
    fn name(&self) -> &'static str {
        self.setup.lock.format.tool()
    }

    fn is_on_path(&self) -> bool {
        tool::find(self.name()).is_some()
    }

    fn prepare_install(&self) -> Option<PreparedInstall<'_>> {
        let FrozenInstall { command, runs_scripts } = self.frozen_install()?;
        let leaves_scripts = !runs_scripts && !self.policy.ignores_all;
        Some(PreparedInstall { run: Box::new(move || self.run(command)), leaves_scripts })
    }

    fn run_scripts(&self) -> Result<()> {
        self.run_dependencies_scripts()?;
        self.run_own_scripts()
    }

    fn compare_with(&self, root: &std::path::Path) -> Result<Vec<crate::ecosystem::Difference>> {
        crate::node::compare::compare(root, self.project.root(), self.setup.workspaces(), self.name())
    }

    fn fingerprint(&self) -> Blake3 {
        let Setup { lock, config, manifest, script_rules, .. } = &self.setup;
        let root = self.project.root();
        let outputs = lock.format.outputs(&self.setup).into_iter().chain([LAYOUT.root.into()]);
        let dates = outputs.map(|path| std::fs::metadata(root.join(path)).and_then(|output| output.modified()).ok());
        let program = std::env::current_exe().ok().and_then(|path| disk::size_and_mtime(&path));
        let options = Options { offline: false, frozen: false, ..self.options.clone() };
        let project =
            (disk::hash_file(&lock.path), config.fingerprint(), manifest, script_rules, hash_members(&self.setup));
        hash_of(&(project, Vec::from_iter(dates), program, tool::node_identity(), options))
    }
}
