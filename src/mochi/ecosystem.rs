//! Mochi workspaces as an [`Ecosystem`].
//!
//! Their packages have no scripts and cannot be edited, and no other tool installs them. So there is little more to do
//! than to keep the lock fresh and turn it into a plan.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::freshness::{fresh_lock, reword_frozen_error};
use super::lock::{LOCKFILE, Lock};
use super::manifest::{MANIFEST, WORKSPACE_MANIFEST};
use super::registries::Registries;
use super::resolve::Resolver;
use super::workspace::{Workspace, find_root};
use super::{git, plan};
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Context, Ecosystem, LoadRequest, Memory, Project};
use crate::error::{Error, Result};
use crate::fs::rules::MountRules;
use crate::plan::layout::Layout;
use crate::plan::{Package, Plan, PlanBuilder, Source};
use crate::prefetch::Hints;

pub(crate) struct Mochi;

const LAYOUT: Layout = Layout {
    root: ProjectDir::DEPS,
    bins: ".bin",
    manifest: MANIFEST,
    scope_prefix: Some('@'),
    cell_folders: &[],
    installer_files: &[],
    inventory: None,
    runtime: None,
    is_merged: false,
    cache: None,
};

impl Hints for Mochi {}

impl MountRules for Mochi {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }
}

impl Ecosystem for Mochi {
    fn name(&self) -> &'static str {
        "Mochi"
    }

    fn has_project(&self, folder: &Path) -> bool {
        [MANIFEST, WORKSPACE_MANIFEST].iter().any(|name| folder.join(name).exists())
    }

    fn lock_names(&self) -> Vec<&'static str> {
        vec![LOCKFILE]
    }

    fn workspace_root(&self, folder: &Path, _: &dyn Fn(&Path) -> bool) -> Result<Option<PathBuf>> {
        if self.has_project(folder) { find_root(folder).map(Some) } else { Ok(None) }
    }

    fn load(
        &self,
        request: &LoadRequest<'_>,
        _: &mut Memory,
        builder: &mut PlanBuilder,
    ) -> Result<Option<Box<dyn Project>>> {
        let LoadRequest { context, project, options, .. } = *request;
        let Some(workspace) = Workspace::load(project.root(), None)? else { return Ok(None) };
        workspace.warn();
        let registries = context.registries(&workspace, options.registry.clone())?;
        let resolver = || context.resolver(&workspace, &registries, options.offline);
        let lock = if options.is_following {
            fresh_lock(&workspace, true, resolver).map_err(reword_frozen_error)?
        } else {
            fresh_lock(&workspace, options.frozen, resolver)?
        };
        plan::add(builder, &workspace, &lock, &registries, &options.choice)?;
        let no_registry = registries.missing(None);
        Ok(Some(Box::new(MochiProject { workspace, lock, no_registry })))
    }
}

struct MochiProject {
    workspace: Workspace,
    lock: Lock,
    /// Explains why a package that has no source has none.
    no_registry: Error,
}

impl Project for MochiProject {
    /// Fetches the git packages, and makes sure that the rest have somewhere to come from.
    fn prepare(&self, context: &Context, plan: &Plan, offline: bool) -> Result<()> {
        let is_stranded = |package: &Arc<Package>| package.source == Source::Unknown && !context.store.has(package);
        if !offline && context.settings.remote_cache.is_none() && plan.packages.iter().any(is_stranded) {
            return Err(self.no_registry.clone());
        }
        git::ensure_stored(&self.lock, plan, &context.store, &self.workspace, offline)
    }
}

impl Context {
    pub(crate) fn resolver<'a>(
        &'a self,
        workspace: &'a Workspace,
        registries: &'a Registries<'a>,
        offline: bool,
    ) -> Result<Resolver<'a>> {
        Ok(Resolver {
            workspace,
            registries,
            home: &self.home,
            store: &self.store,
            client: Arc::new(self.client()),
            runtime: self.runtime()?.clone(),
            offline,
            parallelism: self.settings.parallelism.map(usize::from),
        })
    }

    /// Where a folder has both kinds of lock, `--registry` is the other ecosystem's, unless Mochi has no other.
    pub(crate) fn registries<'a>(&'a self, workspace: &'a Workspace, flag: Option<url::Url>) -> Result<Registries<'a>> {
        let mut registries = Registries::load(Some(workspace), &self.home)?;
        if flag.is_some() && (self.ecosystems_in(&workspace.root).len() < 2 || registries.get(None)?.is_none()) {
            registries.flag = flag;
        }
        Ok(registries)
    }
}
