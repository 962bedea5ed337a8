//! The lock formats, a folder for each, and what the rest of mochi asks of one.

mod builder;
mod bun;
mod manager;
mod npm;
mod pnpm;
mod table;
mod tool_settings;
mod yarn;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use super::allow::ScriptRules;
use super::graph::Graph;
use super::layout::Placement;
use super::registry::Registries;
use super::workspaces::Member;
use super::{MANIFEST, Manifest, Npmrc, Values, tool};
use crate::basics::digest::Blake3;
use crate::basics::home::Home;
use crate::error::{Code, Error, Result};
use crate::plan::{Note, Package, RelPath};
pub(crate) use manager::{FrozenInstall, Hooks, InstallRequest, Manager, Whose};
pub(crate) use npm::hidden::{PATH as LISTING, listed};
#[cfg(fuzzing)]
pub(crate) use yarn::syntax;

/// Where a folder has several locks, the first counts, unless `packageManager` names another's tool.
const FORMATS: [&dyn Format; 5] = [&npm::Npm, &pnpm::Pnpm, &bun::Bun, &yarn::Berry, &yarn::Classic];

pub(crate) trait Format: Manager {
    /// The command that writes it.
    fn tool(&self) -> &'static str;

    /// The names that it may have, in order.
    fn file_names(&self) -> &'static [&'static str];

    /// For a name that two formats share.
    fn recognizes(&self, _lock: &Path) -> bool {
        true
    }

    /// Refuses the settings under which the tool would make a tree that we cannot.
    fn admit(&self, _setup: &Setup) -> Result<()> {
        Ok(())
    }

    /// A lock of its tool's under another name, which counts where there is none of the usual.
    fn fallback_lock(&self, _folder: &Path) -> Option<PathBuf> {
        None
    }

    /// The files of which one makes a folder a member.
    fn manifests(&self) -> &'static [&'static str] {
        &[MANIFEST]
    }

    /// Whether a member's own `workspaces` count too.
    fn has_nested_workspaces(&self) -> bool {
        false
    }

    /// Packages that the settings may read, which so come before all else.
    fn settings_packages(&self, _setup: &Setup, _registries: &mut Registries<'_>) -> Result<Vec<(RelPath, Package)>> {
        Ok(Vec::new())
    }

    /// Finishes `configure`, with a way to `read` those packages' files by their paths from the root.
    fn configure_from(&self, _setup: &mut Setup, _read: &dyn Fn(&str) -> Option<String>) -> Result<()> {
        Ok(())
    }

    /// Adds the tool's own settings to npm's, in npm's terms.
    fn configure(&self, _setup: &mut Setup) -> Result<()> {
        Ok(())
    }

    /// Whether the lock serves a folder that `workspaces` does not name.
    fn covers(&self, _lock: &Path, _folder: &str) -> Result<bool> {
        Ok(false)
    }

    /// Refuses a lock that the tool would.
    fn read(&self, setup: &Setup, members: &[Member], reading: &Reading<'_>) -> Result<Graph>;

    /// Gives the entries their folders, where `read` has not.
    fn arrange(&self, _setup: &Setup, graph: Graph) -> Result<Graph> {
        Ok(graph)
    }

    /// Adds the chosen entries and the tool's own files to the plan. Returns which entries are installed.
    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>>;

    /// What `read` and `place` go by, apart from the project and its settings.
    fn surroundings(&self, _root: &Path) -> Option<Blake3> {
        None
    }

    /// Makes a note that `place` wrote for a checkout at `from` that of this one, as it is now. `None` if it cannot.
    fn relocate(&self, _note: &mut Note, _from: &Path, _setup: &Setup) -> Option<()> {
        Some(())
    }

    /// Has the tool change the manifest and the lock, and install nothing. The packages come after it.
    /// What it cannot be kept from installing goes to `scratch`.
    fn change(&self, change: Change, is_offline: bool, scratch: &Path) -> Command;

    /// What has it update every package.
    fn everything(&self) -> &'static [&'static str] {
        &[]
    }

    /// The variable that names its registry.
    fn registry_variable(&self, _setup: &Setup) -> &'static str {
        "npm_config_registry"
    }
}

/// For a format that has to ask its tool.
pub(crate) struct Reading<'a> {
    pub(crate) home: &'a Home,
    /// Whether programs that came with the project may be run.
    pub(crate) is_trusted: bool,
    /// The tool has said that the lock fits the manifests, whatever we make of them.
    pub(crate) is_accepted: bool,
    /// Puts in the store what a draft's registries publish of it, which can be done while waiting.
    pub(crate) ask_registry: &'a dyn Fn(Graph),
}

#[derive(Clone, Copy)]
pub(crate) enum Change {
    Add,
    AddDev,
    AddOptional,
    Remove,
    Update,
}

#[derive(Clone)]
pub(crate) struct Lock {
    pub(crate) format: &'static dyn Format,
    pub(crate) path: PathBuf,
    /// Another tool's, where nothing says which of the two counts.
    rival: Option<PathBuf>,
}

/// A project's lock, settings and manifest.
pub(crate) struct Setup {
    pub(crate) lock: Lock,
    pub(crate) config: Npmrc,
    pub(crate) manifest: Manifest,
    /// The packages that the tool's own settings allow to run scripts, or deny it.
    pub(crate) script_rules: ScriptRules,
    /// What mochi passes over in those settings.
    pub(crate) warnings: Vec<String>,
    /// Names the checks that the tool would make, and mochi does not.
    pub(crate) unchecked: Option<String>,
    /// Finding them may take a walk of the whole project.
    pub(super) workspaces: OnceLock<Vec<String>>,
}

/// The lock that counts in `folder`.
pub(crate) fn find(folder: &Path) -> Option<Lock> {
    let mut locks = Vec::from_iter(FORMATS.into_iter().filter_map(|format| {
        let path = format
            .file_names()
            .iter()
            .map(|name| folder.join(name))
            .find(|path| path.is_file() && format.recognizes(path))?;
        Some(Lock { format, path, rival: None })
    }));
    if locks.len() > 1 {
        let manifest = Manifest::load(folder).map(|manifest| manifest.0).unwrap_or_default();
        let named = manifest["packageManager"].as_str().and_then(|spec| spec.split('@').next());
        match locks.iter().position(|lock| Some(lock.format.tool()) == named) {
            Some(at) => locks.swap(0, at),
            None => locks[0].rival = Some(locks[1].path.clone()),
        }
    }
    let unusual = |format: &'static dyn Format| Some(Lock { format, path: format.fallback_lock(folder)?, rival: None });
    locks.into_iter().next().or_else(|| FORMATS.into_iter().find_map(unusual))
}

impl Lock {
    /// What to tell a user who may have meant another.
    pub(crate) fn doubt(&self) -> Option<String> {
        let (own, rival) = (self.path.file_name()?.display(), self.rival.as_ref()?.file_name()?.display());
        Some(format!("using {own} and not {rival}; `packageManager` in {MANIFEST} chooses between them"))
    }

    /// Whether we can install it at all. Beside a Mochi workspace, one that we cannot is left to its tool.
    pub(crate) fn is_served(&self) -> bool {
        self.clone().setup(&Values::new()).map_or(true, |setup| self.format.admit(&setup).is_ok())
    }

    pub(crate) fn setup(self, flags: &Values) -> Result<Setup> {
        let (root, format) = (self.path.parent().unwrap_or(&self.path), self.format);
        let mut setup = Setup {
            config: Npmrc::load(root)?,
            manifest: Manifest::load(root)?,
            script_rules: ScriptRules::default(),
            warnings: Vec::new(),
            unchecked: None,
            workspaces: OnceLock::new(),
            lock: self,
        };
        format.configure(&mut setup)?;
        Ok(Setup { config: setup.config.with(flags), ..setup })
    }

    /// Whether the project's workspaces have `folder`, which is relative to its root.
    pub(crate) fn has_member(self, folder: &str) -> bool {
        self.setup(&Values::new()).is_ok_and(|it| it.workspaces().iter().any(|member| member == folder))
    }

    pub(crate) fn covers(self, folder: &str) -> Result<bool> {
        let (format, path) = (self.format, self.path.clone());
        if self.has_member(folder) { Ok(true) } else { format.covers(&path, folder) }
    }
}

impl Setup {
    /// Has the project's own tool run a script, if that is not npm and works here.
    pub(crate) fn run_script(&self, home: &Home, folder: &Path, script: &str, hooks: Hooks) -> Option<Command> {
        let command = self.lock.format.run(folder, script, hooks).filter(|_| !script.starts_with('-'))?;
        let version = tool::version(self.lock.format.tool(), home, Some(self))?;
        self.lock.format.supports_version(&version).then_some(command)
    }
}

/// The setup of the project in `root`. Without a lock it is npm's.
pub(crate) fn settings(root: &Path, flags: &Values) -> Result<Setup> {
    find(root)
        .unwrap_or_else(|| Lock { format: &npm::Npm, path: root.join("package-lock.json"), rival: None })
        .setup(flags)
}

/// The project above whose workspaces have this folder, which its tool would work from.
pub(crate) fn root_above(folder: &Path) -> Option<&Path> {
    let lists =
        |root: &&Path| find(root).is_some_and(|lock| lock.has_member(&crate::plan::path::relative(root, folder)));
    folder.ancestors().skip(1).find(lists)
}

/// For a folder with a `package.json` and no lock that we read.
pub(crate) fn none_in(folder: &Path) -> Error {
    let message = format!("{} has a {MANIFEST} and no lock of npm, pnpm, bun or Yarn", folder.display());
    Error::new(Code::NpmNoLock, message).hint(npm::read::RELOCK)
}
