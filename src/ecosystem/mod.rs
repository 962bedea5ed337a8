//! The seam between the one install and the ecosystems that it serves.
//!
//! `install` knows how to mount a plan, write it eagerly, keep edits and come back after a restart. It knows nothing
//! of lockfiles, manifests or scripts. For those it asks each [`Ecosystem`], in this order:
//!
//! 1. `has_project` and its neighbours find the project's root.
//! 2. `load` adds the ecosystem's packages to the plan, and returns a [`Project`].
//! 3. The install puts the plan in place, and asks the `Project` which packages need copies of their own.
//! 4. [`Project::finish`] runs the scripts.
//!
//! The layers below this one define small traits for what they need: [`MountRules`] with its layout, `Hints` for the
//! prefetcher, and [`Launchers`] for the fetcher. An `Ecosystem` supplies those too. So a new ecosystem is one folder,
//! and one entry in the list in `install/ecosystems.rs`. Most methods have a default that does nothing.

mod context;
mod diagnosis;
mod evidence;
mod options;
mod project;
mod tool;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::basics::digest::{Blake3, Key};
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Error, Result};
use crate::fetch::derive::{Generator, Launchers};
use crate::fs::rules::MountRules;
use crate::plan::{Plan, PlanBuilder};
use crate::registry::net::Access;
use crate::store::{Repack, Store};
pub(crate) use context::{Context, Progress, Wiring};
pub(crate) use diagnosis::{Check, Difference, Health};
pub(crate) use evidence::{Condition, Evidence, Finding, Plans, Provenance};
pub(crate) use options::{Choice, DependencyKind, Mode, Options, ToolSettings};
pub(crate) use project::{
    EditedPackages, FinishRequest, Finished, LeftOut, LoadRequest, Memory, Project, ScriptTarget, Shortcut, Watched,
    warn_of_loss,
};
pub(crate) use tool::{INSIDE, NativeTool, PreparedInstall, RunRequest, Task, is_inside_install};

pub(crate) trait Ecosystem: MountRules {
    /// What messages call its packages, as in "no Mochi package".
    fn name(&self) -> &'static str;

    // Finding a project.

    /// Whether the folder has what this ecosystem installs from.
    fn has_project(&self, folder: &Path) -> bool;

    /// The names that its locks may have.
    fn lock_names(&self) -> Vec<&'static str>;

    /// The error for a folder that has this ecosystem's manifest, in case no project turns out to serve it.
    fn lockless_error(&self, _folder: &Path) -> Option<Error> {
        None
    }

    /// Whether the project at `root` may serve the lockless folder `member`, which is a path from there.
    fn covers(&self, _root: &Path, _member: &str) -> Result<bool> {
        Ok(true)
    }

    /// The root of the workspace that the project in `folder` belongs to, if this ecosystem has a say in that.
    /// `is_installed` tells whether mochi has installed a folder as a project of its own.
    fn workspace_root(&self, folder: &Path, is_installed: &dyn Fn(&Path) -> bool) -> Result<Option<PathBuf>>;

    // Planning.

    /// Writes into the options what the environment says, so that later commands repeat it.
    fn record_environment(&self, _options: &mut Options) {}

    /// Writes into the options what it means that `mochi install` was typed in `cwd`, which is in the project.
    fn record_folder(&self, _root: &Path, _cwd: &Path, _options: &mut Options) {}

    /// Adds the project's packages to the plan. Returns `None` to leave them to the project's own tool, which is only
    /// allowed beside another ecosystem. An error that is [delegable](Error::delegable) has the project handed over.
    fn load(
        &self,
        request: &LoadRequest<'_>,
        memory: &mut Memory,
        builder: &mut PlanBuilder,
    ) -> Result<Option<Box<dyn Project>>>;

    /// A hash of the files at the project's root and of the settings that `load` would go by. With `hash_watched` it
    /// lets an install see that it has nothing to do, without a plan. `None` means that a plan is always made.
    fn hash_inputs(&self, _root: &Path, _options: &Options) -> Option<Blake3> {
        None
    }

    /// The [`Shortcut::hash`] that an install would return now.
    fn hash_watched(&self, _home: &Home, _root: &Path, _options: &Options, _watched: &Watched) -> Option<Blake3> {
        None
    }

    // Fetching.

    /// The credentials, proxies and certificates that the project's own tool would use.
    fn network_access(&self, _home: &Home, _root: &Path) -> Result<Option<Access>> {
        Ok(None)
    }

    /// Whether `network_access` is for wheels, and so for nothing else.
    fn fetches_wheels(&self) -> bool {
        false
    }

    /// A hash that changes when `network_access` would.
    fn hash_network_access(&self, _root: &Path) -> Option<Blake3> {
        None
    }

    /// The variables that name a file, and so have to be made absolute for a daemon.
    fn path_variables(&self) -> &'static [&'static str] {
        &[]
    }

    fn launchers(&self) -> Option<&'static dyn Launchers> {
        None
    }

    fn generator(&self) -> Option<&'static dyn Generator> {
        None
    }

    fn repack(&self) -> Option<Repack> {
        None
    }

    // Living beside the project's own package manager.

    /// Takes note of how the real folders stand, in order to tell later who has written what in them.
    fn evidence<'a>(
        &self,
        _context: &'a Context,
        _project: &'a ProjectDir,
        _plans: Plans<'a>,
    ) -> Option<Box<dyn Evidence + 'a>> {
        None
    }

    /// The packages that the text of the layout's inventory lists, by their paths.
    fn read_inventory(&self, _bytes: Vec<u8>) -> BTreeMap<String, Key> {
        BTreeMap::new()
    }

    /// The package manager that can install the project where mochi cannot.
    fn native_tool<'a>(
        &self,
        _context: &'a Context,
        _project: &'a ProjectDir,
        _options: &'a Options,
    ) -> Option<Box<dyn NativeTool + 'a>> {
        None
    }

    /// Checks for `mochi doctor` the programs that the project needs.
    fn diagnose(&self, _context: &Context, _root: &Path) -> Vec<Check> {
        Vec::new()
    }

    // Scripts.

    /// The names of the stored packages whose install scripts have not been allowed, where no lock tells of those.
    fn skipped_scripts(&self, _plan: &Plan, _store: &Store) -> BTreeSet<String> {
        BTreeSet::new()
    }

    /// Gives the command of `mochi run -- COMMAND` the variables by which it finds this ecosystem's packages.
    fn enter(&self, _root: &Path, _command: &mut std::process::Command) {}

    /// What `mochi run` is to do, in order. `None` leaves the request to the next ecosystem.
    fn tasks(&self, _context: &Context, _root: &Path, _request: &RunRequest) -> Result<Option<Vec<Result<Task>>>> {
        Ok(None)
    }
}
