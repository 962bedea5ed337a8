//! Defines what a lock format implements, which is [`Format`] and [`Manager`], and the [`Setup`] that it works on.
//!
//! The traits and the types are in one file because they refer to each other: a format's methods take the project's
//! setup, whose [`Lock`] names the format.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::OnceLock;

use super::commands::{Change, FrozenInstall, Hooks, InstallRequest, ScriptConventions};
use crate::basics::digest::Blake3;
use crate::basics::home::Home;
use crate::error::Result;
use crate::node::allow::ScriptRules;
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::registry::Registries;
use crate::node::workspaces::Member;
use crate::node::{MANIFEST, Manifest, Npmrc, Omit};
use crate::plan::{Note, Package, RelPath};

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

    /// Adds the tool's own settings to npm's, in npm's terms, after a call of `switch_to_lock_tool`. Settings that have no
    /// such terms go under a key of `setup.manifest`, whose hash decides whether a cached plan still holds.
    fn configure(&self, _setup: &mut Setup) -> Result<()> {
        Ok(())
    }

    /// Whether the lock has an entry for a folder that `workspaces` does not name.
    fn covers(&self, _lock: &Path, _folder: &str) -> Result<bool> {
        Ok(false)
    }

    /// Reads the lock into a graph. Refuses a lock that the tool would refuse.
    fn read(&self, setup: &Setup, members: &[Member], reading: &Reading<'_>) -> Result<Graph>;

    /// Gives the entries their folders, where `read` has not. It runs once the registry has supplied what the lock omits.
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

    /// The tool's arguments for showing what needs a package. The caller appends the package.
    fn why_args(&self) -> &'static [&'static str] {
        &["why"]
    }

    /// The tool's arguments for showing the tree of packages.
    fn tree_args(&self) -> &'static [&'static str] {
        &["list"]
    }

    /// Whether those two need only the lock and the root's manifest. They are then run away from the mount, where they
    /// could look into every package.
    fn answers_from_the_lock(&self) -> bool {
        false
    }

    /// The tool's own spelling of a flag that the other tools have. It would pass over theirs, or refuse it.
    fn own_spelling(&self, _flag: &str) -> Option<&'static str> {
        None
    }

    /// The arguments that make the command from `change` update every package.
    fn update_all_args(&self) -> &'static [&'static str] {
        &[]
    }

    /// The environment variable that names the tool's registry.
    fn registry_variable(&self, _setup: &Setup) -> &'static str {
        "npm_config_registry"
    }
}

/// The commands of a package manager, and its conventions for a project's scripts. Each format implements this in its
/// own `manager.rs`. The methods build commands, which the caller runs.
pub(crate) trait Manager: Sync {
    /// Builds a command that tells whether the tool would install from the lock as it is. The command installs
    /// nothing outside `scratch`. Returns `None` if it would run the project's code, and the project is not trusted.
    fn check_lock_command(&self, setup: &Setup, is_trusted: bool, scratch: &Path) -> Option<Command>;

    /// Whether the output of the command from `check_lock_command` means that the tool accepts the lock.
    fn has_accepted(&self, output: &Output) -> bool {
        output.status.success()
    }

    /// Builds the tool's frozen install. Returns `None` if the tool has no way to do what `request` asks.
    fn install(&self, setup: &Setup, request: &InstallRequest<'_>) -> Option<FrozenInstall>;

    /// Builds the command that runs dependencies' install scripts. The caller appends the dependencies' names.
    /// The default is npm's, which works on any hoisted tree.
    fn rebuild(&self) -> Option<Command> {
        let mut npm = crate::node::tool::command("npm");
        npm.arg("rebuild");
        Some(npm)
    }

    /// The paths beside `node_modules` that the tool's install writes, relative to the project's root.
    fn outputs(&self, _setup: &Setup) -> Vec<String> {
        Vec::new()
    }

    /// Builds the command that runs a script of the project in `folder`. The caller appends the script's arguments.
    /// Returns `None` where mochi runs scripts itself, or where the hooks are to be left out and the tool cannot.
    fn run(&self, folder: &Path, script: &str, hooks: Hooks) -> Option<Command>;

    /// Whether this version of the program is the tool of this format. Yarn 1 and later Yarns share one name.
    fn supports_version(&self, _version: &semver::Version) -> bool {
        true
    }

    /// How the tool runs the project's own scripts, at an install that leaves out `omit`.
    fn script_conventions(&self, setup: &Setup, omit: Omit) -> ScriptConventions;

    /// Whether `NODE_ENV=production` leaves out the development dependencies.
    fn obeys_node_env(&self, _setup: &Setup) -> bool {
        false
    }
}

/// What [`Format::read`] needs beside the project, for a format that has to ask its tool.
pub(crate) struct Reading<'a> {
    pub(crate) home: &'a Home,
    /// Whether programs that came with the project may be run.
    pub(crate) is_trusted: bool,
    pub(crate) permit: &'a crate::node::tool::ToolPermit,
    /// Whether the tool has said that the lock fits the manifests, whatever mochi's own check makes of them.
    pub(crate) is_accepted: bool,
    /// Puts in the store what the registries publish about the packages of a preliminary graph. A format can have
    /// this done while it waits for its tool.
    pub(crate) ask_registry: &'a dyn Fn(Graph),
}

/// A lock's file and its format.
#[derive(Clone)]
pub(crate) struct Lock {
    pub(crate) format: &'static dyn Format,
    pub(crate) path: PathBuf,
    /// Another tool's lock in the same folder, where nothing says which of the two counts.
    pub(super) rival: Option<PathBuf>,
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
