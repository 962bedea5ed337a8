//! Reads the locks of npm, pnpm, bun and Yarn, behind one interface for the rest of mochi.
//!
//! [`find`] picks a folder's [`Lock`], and [`Lock::setup`] loads the settings of its tool. An install then has the
//! lock's [`Format`] `admit` those settings, `read` the lock into a graph, `arrange` the graph's entries in folders,
//! and `place` them in the plan.
//!
//! `npm`, `pnpm`, `bun` and `yarn` hold the formats. The other files are what the formats share:
//!
//! - `manager` is the trait for the commands that the tool itself is asked to run.
//! - `builder` builds a graph by following edges from the manifests.
//! - `table` sorts a tool's settings by how mochi treats them.
//! - `tool_settings` helps to put another tool's settings in npm's terms.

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
use super::workspaces::{self, Member};
use super::{MANIFEST, Manifest, Npmrc, Values, tool};
use crate::basics::digest::Blake3;
use crate::basics::home::Home;
use crate::error::{Code, Error, Result};
use crate::plan::path::relative;
use crate::plan::{Note, Package, RelPath};
pub(crate) use manager::{FrozenInstall, Hooks, InstallRequest, Manager, ScriptOwner};
pub(crate) use npm::hidden::{PATH as HIDDEN_LOCKFILE, listed};
#[cfg(fuzzing)]
pub(crate) use yarn::syntax;

/// Where a folder has several locks, the first in this order counts, unless `packageManager` names another's tool.
const FORMATS: [&dyn Format; 5] = [&npm::Npm, &pnpm::Pnpm, &bun::Bun, &yarn::Berry, &yarn::Classic];

/// One kind of lock: how to find it, read it and lay out its packages as its tool would.
pub(crate) trait Format: Manager {
    /// The name of the program that writes the lock.
    fn tool(&self) -> &'static str;

    /// The names that the lock's file may have, the preferred one first.
    fn file_names(&self) -> &'static [&'static str];

    /// Whether the file is in this format. It matters for a file name that two formats share.
    fn recognizes(&self, _lock: &Path) -> bool {
        true
    }

    /// Refuses the settings under which the tool would make a tree that mochi cannot.
    fn refuse_unsupported(&self, _setup: &Setup) -> Result<()> {
        Ok(())
    }

    /// Finds a lock of this tool under another name. It counts only where no format has a lock of a usual name.
    fn fallback_lock(&self, _folder: &Path) -> Option<PathBuf> {
        None
    }

    /// The names of the manifests. A folder needs one of them to be a member.
    fn manifests(&self) -> &'static [&'static str] {
        &[MANIFEST]
    }

    /// Whether a member's own `workspaces` count too.
    fn has_nested_workspaces(&self) -> bool {
        false
    }

    /// The packages whose files the settings may refer to, each with its folder. They are fetched before all else.
    fn settings_packages(&self, _setup: &Setup, _registries: &mut Registries<'_>) -> Result<Vec<(RelPath, Package)>> {
        Ok(Vec::new())
    }

    /// Finishes `configure`, once the `settings_packages` are fetched. `read` returns the text of one of their files,
    /// given its path from the root.
    fn configure_from(&self, _setup: &mut Setup, _read: &dyn Fn(&str) -> Option<String>) -> Result<()> {
        Ok(())
    }

    /// Adds the tool's own settings to npm's, in npm's terms.
    fn configure(&self, _setup: &mut Setup) -> Result<()> {
        Ok(())
    }

    /// Whether the lock has an entry for a folder that `workspaces` does not name.
    fn covers(&self, _lock: &Path, _folder: &str) -> Result<bool> {
        Ok(false)
    }

    /// Reads the lock into a graph. Refuses a lock that the tool would refuse.
    fn read(&self, setup: &Setup, members: &[Member], reading: &Reading<'_>) -> Result<Graph>;

    /// Gives the entries their folders, where `read` has not.
    fn arrange(&self, _setup: &Setup, graph: Graph) -> Result<Graph> {
        Ok(graph)
    }

    /// Adds the chosen entries and the tool's own files to the plan. Returns, for each entry, whether it is installed.
    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>>;

    /// A hash of what `read` and `place` depend on, apart from the project and its settings.
    fn environment_hash(&self, _root: &Path) -> Option<Blake3> {
        None
    }

    /// Updates a note that `place` wrote for a checkout at `from`, so that it describes this checkout as it stands.
    /// Returns `None` if the note cannot be updated.
    fn relocate(&self, _note: &mut Note, _from: &Path, _setup: &Setup) -> Option<()> {
        Some(())
    }

    /// Builds the command that has the tool change the manifest and the lock, and install nothing. The caller appends
    /// the packages. What the tool cannot be kept from installing goes to `scratch`.
    fn change(&self, change: Change, is_offline: bool, scratch: &Path) -> Command;

    /// The arguments that make the command from `change` update every package.
    fn update_all_args(&self) -> &'static [&'static str] {
        &[]
    }

    /// The environment variable that names the tool's registry.
    fn registry_variable(&self, _setup: &Setup) -> &'static str {
        "npm_config_registry"
    }
}

/// What [`Format::read`] needs beside the project, for a format that has to ask its tool.
pub(crate) struct Reading<'a> {
    pub(crate) home: &'a Home,
    /// Whether programs that came with the project may be run.
    pub(crate) is_trusted: bool,
    /// Whether the tool has said that the lock fits the manifests, whatever mochi's own check makes of them.
    pub(crate) is_accepted: bool,
    /// Puts in the store what the registries publish about the packages of a preliminary graph. A format can have
    /// this done while it waits for its tool.
    pub(crate) ask_registry: &'a dyn Fn(Graph),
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

/// A lock's file and its format.
#[derive(Clone)]
pub(crate) struct Lock {
    pub(crate) format: &'static dyn Format,
    pub(crate) path: PathBuf,
    /// Another tool's lock in the same folder, where nothing says which of the two counts.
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
    /// A notice that names the checks which the tool would make, and mochi does not.
    pub(crate) unchecked: Option<String>,
    /// The members' folders. They are found on first use, since that may take a walk of the whole project.
    pub(super) workspaces: OnceLock<Vec<String>>,
}

/// Finds the lock that counts in `folder`.
pub(crate) fn find(folder: &Path) -> Option<Lock> {
    let mut locks = Vec::new();
    for format in FORMATS {
        let mut paths = format.file_names().iter().map(|name| folder.join(name));
        if let Some(path) = paths.find(|path| path.is_file() && format.recognizes(path)) {
            locks.push(Lock { format, path, rival: None });
        }
    }
    if locks.len() > 1 {
        let manifest = Manifest::load(folder).map(|manifest| manifest.0).unwrap_or_default();
        let named = manifest["packageManager"].as_str().and_then(|spec| spec.split('@').next());
        match locks.iter().position(|lock| Some(lock.format.tool()) == named) {
            Some(at) => locks.swap(0, at),
            None => locks[0].rival = Some(locks[1].path.clone()),
        }
    }
    let fallback =
        |format: &'static dyn Format| Some(Lock { format, path: format.fallback_lock(folder)?, rival: None });
    locks.into_iter().next().or_else(|| FORMATS.into_iter().find_map(fallback))
}

impl Lock {
    /// The notice for a user who may have meant the folder's other lock. Returns `None` if the choice was clear.
    pub(crate) fn ambiguity_notice(&self) -> Option<String> {
        let own = self.path.file_name()?.display();
        let rival = self.rival.as_ref()?.file_name()?.display();
        Some(format!("using {own} and not {rival}; `packageManager` in {MANIFEST} chooses between them"))
    }

    /// Whether mochi can install from this lock at all. Beside a Mochi workspace, a lock that it cannot is left to
    /// its tool.
    pub(crate) fn is_supported(&self) -> bool {
        self.clone().setup(&Values::new()).map_or(true, |setup| self.format.refuse_unsupported(&setup).is_ok())
    }

    /// Loads the project's manifest and settings. `flags` override the settings.
    pub(crate) fn setup(self, flags: &Values) -> Result<Setup> {
        let root = self.path.parent().unwrap_or(&self.path);
        let format = self.format;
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

    /// Whether `folder`, which is relative to the project's root, is one of its workspaces.
    pub(crate) fn has_member(self, folder: &str) -> bool {
        self.setup(&Values::new()).is_ok_and(|setup| setup.workspaces().iter().any(|member| member == folder))
    }

    /// Whether the lock serves `folder`, as a workspace or as another folder that it has an entry for.
    pub(crate) fn covers(self, folder: &str) -> Result<bool> {
        let format = self.format;
        let path = self.path.clone();
        if self.has_member(folder) { Ok(true) } else { format.covers(&path, folder) }
    }
}

impl Setup {
    /// The members' folders.
    pub(crate) fn workspaces(&self) -> &[String] {
        self.workspaces.get_or_init(|| {
            let manifests = self.lock.format.manifests();
            let folders = self.manifest.workspaces(&self.config.root, manifests);
            if self.lock.format.has_nested_workspaces() {
                workspaces::with_nested(folders, &self.config, manifests)
            } else {
                folders
            }
        })
    }

    /// The members, each with the name from its manifest.
    pub(crate) fn members(&self) -> Result<Vec<Member>> {
        workspaces::read_members(&self.config.root, self.workspaces())
    }

    /// Builds the command that has the project's own tool run a script. Returns `None` if mochi has to run the script
    /// itself, as it does for npm and where the tool does not work here.
    pub(crate) fn run_script(&self, home: &Home, folder: &Path, script: &str, hooks: Hooks) -> Option<Command> {
        let command = self.lock.format.run(folder, script, hooks)?;
        // The tool would take such a name for a flag.
        if script.starts_with('-') {
            return None;
        }
        let yarn_path = &self.manifest.0["yarnrc"]["yarnPath"];
        let project = tool::ProjectRelease { root: &self.config.root, pinned: self.pinned(), yarn_path };
        let version = tool::version(self.lock.format.tool(), home, Some(project))?;
        self.lock.format.supports_version(&version).then_some(command)
    }
}

/// Loads the setup of the project in `root`. A project without a lock gets npm's settings.
pub(crate) fn settings(root: &Path, flags: &Values) -> Result<Setup> {
    find(root)
        .unwrap_or_else(|| Lock { format: &npm::Npm, path: root.join("package-lock.json"), rival: None })
        .setup(flags)
}

/// Finds the root of the project above that has `folder` as a workspace. Its tool would work from there.
pub(crate) fn root_above(folder: &Path) -> Option<&Path> {
    let has_as_member = |root: &&Path| find(root).is_some_and(|lock| lock.has_member(&relative(root, folder)));
    folder.ancestors().skip(1).find(has_as_member)
}

/// The error for a folder that has a `package.json`, and no lock that mochi reads.
pub(crate) fn no_lock_error(folder: &Path) -> Error {
    let message = format!("{} has a {MANIFEST} and no lock of npm, pnpm, bun or Yarn", folder.display());
    Error::new(Code::NpmNoLock, message).hint(npm::read::RELOCK)
}
