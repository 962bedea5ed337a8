//! Node projects as an [`Ecosystem`]. Each method hands the question to the module that knows the answer.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::access::EXTRA_CERTIFICATES;
use super::config::Npmrc;
use super::evidence::NodeEvidence;
use super::install::{Delegate, NodeProject, inputs};
use super::launchers::NodeLaunchers;
use super::registry::Registries;
use super::{MANIFEST, Node, locks, run, unbuilt, yarn_zip};
use crate::basics::digest::{Blake3, Key};
use crate::basics::home::{Home, ProjectDir};
use crate::ecosystem::{
    Context, Ecosystem, Evidence, LoadRequest, Memory, NativeTool, Options, Plans, Project, RunRequest, Task, Watched,
};
use crate::error::{Error, Result};
use crate::fetch::derive::Launchers;
use crate::plan::{Plan, PlanBuilder};
use crate::registry::net::Access;
use crate::store::{Repack, Store};

impl Ecosystem for Node {
    fn name(&self) -> &'static str {
        "npm"
    }

    fn has_project(&self, folder: &Path) -> bool {
        locks::find(folder).is_some()
    }

    fn lock_names(&self) -> Vec<&'static str> {
        locks::file_names()
    }

    fn lockless_error(&self, folder: &Path) -> Option<Error> {
        folder.join(MANIFEST).is_file().then(|| locks::no_lock_error(folder))
    }

    fn covers(&self, root: &Path, member: &str) -> Result<bool> {
        locks::find(root).map_or(Ok(true), |lock| lock.covers(member))
    }

    /// A package manager goes by the root's lock even where a member has one too. But a member that was installed by
    /// itself stays a project of its own.
    fn workspace_root(&self, folder: &Path, is_installed: &dyn Fn(&Path) -> bool) -> Result<Option<PathBuf>> {
        Ok(locks::root_above(folder).filter(|root| is_installed(root) || !is_installed(folder)).map(PathBuf::from))
    }

    fn record_environment(&self, options: &mut Options) {
        options.production = Some(options.is_production());
    }

    fn load(
        &self,
        request: &LoadRequest<'_>,
        memory: &mut Memory,
        builder: &mut PlanBuilder,
    ) -> Result<Option<Box<dyn Project>>> {
        match locks::find(request.project.root()) {
            Some(lock) if request.is_first || lock.is_supported() => {
                Ok(Some(Box::new(NodeProject::load(request, lock, memory, builder)?)))
            }
            _ => Ok(None),
        }
    }

    fn hash_inputs(&self, root: &Path, options: &Options) -> Option<Blake3> {
        inputs::hash_root(root, options)
    }

    fn hash_watched(&self, home: &Home, root: &Path, options: &Options, watched: &Watched) -> Option<Blake3> {
        let setup = locks::settings(root, &options.tool_settings).ok()?;
        Some(inputs::hash_watched(home, root, &setup, watched))
    }

    fn network_access(&self, home: &Home, root: &Path) -> Result<Option<Access>> {
        let Some(config) = network_settings(root)? else { return Ok(None) };
        let find_registry = |config: &Npmrc| Registries::new(config, home, None, false).built_in();
        config.with_default_registry(find_registry)?.access().map(Some)
    }

    fn hash_network_access(&self, root: &Path) -> Option<Blake3> {
        Some(network_settings(root).ok()??.access_summary())
    }

    fn path_variables(&self) -> &'static [&'static str] {
        &[EXTRA_CERTIFICATES]
    }

    fn launchers(&self) -> Option<&'static dyn Launchers> {
        Some(&NodeLaunchers)
    }

    fn repack(&self) -> Option<Repack> {
        Some(yarn_zip::checksum)
    }

    fn evidence<'a>(
        &self,
        context: &'a Context,
        project: &'a ProjectDir,
        plans: Plans<'a>,
    ) -> Option<Box<dyn Evidence + 'a>> {
        Some(Box::new(NodeEvidence::gather(context, project, plans)))
    }

    fn read_inventory(&self, bytes: Vec<u8>) -> BTreeMap<String, Key> {
        locks::listed(bytes)
    }

    fn native_tool<'a>(
        &self,
        context: &'a Context,
        project: &'a ProjectDir,
        options: &'a Options,
    ) -> Option<Box<dyn NativeTool + 'a>> {
        Some(Box::new(Delegate::new(context, project, options)?))
    }

    fn diagnose(&self, context: &Context, root: &Path) -> Vec<crate::ecosystem::Check> {
        super::diagnose::tools(&context.home, root)
    }

    fn skipped_scripts(&self, plan: &Plan, store: &Store) -> BTreeSet<String> {
        unbuilt::in_store(plan, store)
    }

    /// A `package.json` needs no lock for its scripts, so this answers for any project.
    fn tasks(&self, context: &Context, root: &Path, request: &RunRequest) -> Result<Option<Vec<Result<Task>>>> {
        run::tasks(context, root, request).map(Some)
    }
}

/// The settings of the project's tool, if it has a lock. Where its manifest is broken, npm's settings still count.
fn network_settings(root: &Path) -> Result<Option<Npmrc>> {
    let Some(lock) = locks::find(root) else { return Ok(None) };
    match lock.setup(&Default::default()) {
        Ok(setup) => Ok(Some(setup.config)),
        Err(_) => Npmrc::load(root).map(Some),
    }
}
