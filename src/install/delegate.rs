//! Hands a project that mochi cannot serve over to its own package manager.
//!
//! The user loses the laziness, is told why, and can work. Dependencies' scripts still run only
//! where they are allowed: unless the tool has the same rule, it installs with none.

use std::process::Command;

use super::own_scripts::{INSIDE, OwnScripts, is_inside_install};
use super::parking::Parking;
use super::receipt::{hash_file, hash_members};
use super::{Context, InstallKind, Installed, Mode, Options, State, lifecycle, mount};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::mochi::Workspace;
use crate::node::locks::{self, FrozenInstall, InstallRequest, Setup};
use crate::node::{self, Linked};

pub(super) struct Delegation<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    setup: Setup,
}

impl<'a> Delegation<'a> {
    /// `None` where the options, or a Mochi workspace in the same folder, rule it out.
    pub(super) fn new(context: &'a Context, project: &'a ProjectDir, options: &'a Options) -> Option<Self> {
        if options.mode != Mode::Auto || !matches!(Workspace::load(project.root(), None), Ok(None)) {
            return None;
        }
        let setup = locks::find(project.root())?.setup(&options.npm).ok()?;
        Some(Self { context, project, options, setup })
    }

    /// Changes with all that the tool goes by, and when what it has written is replaced or removed.
    fn fingerprint(&self) -> Blake3 {
        let Setup { lock, config, manifest, script_rules, .. } = &self.setup;
        let root = self.project.root();
        let outputs = lock.format.outputs(&self.setup).into_iter().chain(["node_modules".into()]);
        let outputs = outputs.map(|path| std::fs::metadata(root.join(path)).and_then(|it| it.modified()).ok());
        let program = std::env::current_exe().ok().and_then(|path| disk::size_and_mtime(&path));
        let options = Options { offline: false, frozen: false, ..self.options.clone() };
        let project = (hash_file(&lock.path), config.fingerprint(), manifest, script_rules, hash_members(&self.setup));
        hash_of(&(project, Vec::from_iter(outputs), program, node::tool::node_identity(), options))
    }

    /// Whether the tool has installed the project as it is now.
    pub(super) fn is_done(&self, state: &State) -> bool {
        state.shape == InstallKind::Delegated && state.finished == Some(self.fingerprint())
    }

    /// `obstacle` is what mochi has met, and is the outcome if the tool cannot be asked.
    pub(super) fn hand_over(&self, obstacle: Error) -> Result<Installed> {
        if is_inside_install(self.project) {
            return Ok(self.outcome(false));
        }
        let format = self.setup.lock.format;
        let policy = self.options.policy(&self.setup);
        let request =
            InstallRequest { omit: self.options.omitted(&self.setup), policy: &policy, flags: &self.options.npm };
        let install = format.install(&self.setup, &request).filter(|_| !self.options.offline);
        let Some(FrozenInstall { command, runs_scripts }) = install else { return Err(obstacle) };
        if node::tool::find(format.tool()).is_none() {
            return Err(obstacle.hint(format!("with {} on PATH, mochi would have that install it", format.tool())));
        }
        let reason = obstacle.summary();
        tracing::info!("handing over to {}: {}", format.tool(), crate::error::Printable(&reason));
        let is_mounted = mount::is_mounted(self.project);
        let parking = Parking::of(self.project);
        if let Err(failure) = parking.park().and_then(|()| self.run(command)) {
            parking.restore()?;
            if is_mounted {
                lifecycle::remount_locked(self.context, self.project, false)?;
            }
            // A script that goes by the code meets the same one with the tool as without.
            return Err(obstacle.detail(failure.summary()));
        }
        parking.retire(self.context)?;
        let save = |finished| {
            let options = self.options.clone();
            State { shape: InstallKind::Delegated, finished, roots: Vec::new(), options, reason: Some(reason.clone()) }
                .save(self.project)
        };
        save(None)?;
        if !runs_scripts && !policy.ignores_all {
            self.run_scripts(policy.allowed_names())?;
        }
        save(Some(self.fingerprint()))?;
        Ok(self.outcome(true))
    }

    pub(super) fn outcome(&self, is_changed: bool) -> Installed {
        Installed { is_changed, delegated_to: Some(self.setup.lock.format.tool()), ..Installed::default() }
    }

    fn run_scripts(&self, allowed: Option<Vec<String>>) -> Result<()> {
        if allowed.as_ref().is_none_or(|names| !names.is_empty())
            && let Some(mut rebuild) = self.setup.lock.format.rebuild()
        {
            rebuild.arg("--").args(allowed.unwrap_or_default());
            self.run(rebuild)?;
        }
        let members = node::workspaces::needed_first(self.project.root(), self.setup.members()?)?;
        let linked = members.into_iter().map(|member| Linked {
            folder: member.folder,
            is_member: true,
            is_copied: false,
            bins: Vec::new(),
        });
        let own = OwnScripts { context: self.context, setup: &self.setup, omit: self.options.omitted(&self.setup) };
        own.find(&Vec::from_iter(linked))?.iter().try_for_each(|script| own.run(script))
    }

    /// What it prints is no data, so it goes to standard error.
    fn run(&self, mut command: Command) -> Result<()> {
        let tool = self.setup.lock.format.tool();
        command.current_dir(self.project.root()).env(INSIDE, self.project.root()).stdout(std::io::stderr());
        let why = match command.envs(self.options.registry_variable(&self.setup)).status() {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        Err(Error::new(Code::NpmScriptFailed, format!("{tool} has failed ({why}), and says why above"))
            .hint("mend the cause, and run `mochi install` again"))
    }
}
