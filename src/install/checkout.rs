//! Finds the project, and turns its lockfiles into one plan.

use std::path::Path;
use std::sync::Arc;

use super::node::Node;
use super::state::STATE;
use super::{Context, Options};
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::mochi::lock::Lock;
use crate::mochi::manifest::{MANIFEST, WORKSPACE_MANIFEST};
use crate::mochi::resolve::Resolver;
use crate::mochi::{self, Registries, Workspace};
use crate::node;
use crate::plan::{Plan, PlanBuilder, Source};

/// The project that `start` is in.
pub(crate) fn locate(start: &Path) -> Result<ProjectDir> {
    let is_project = |folder: &Path| [MANIFEST, WORKSPACE_MANIFEST].iter().any(|name| folder.join(name).exists());
    let is_installed = |folder: &Path| folder.ends_with(ProjectDir::DEPS) || folder.ends_with("node_modules");
    // Installed packages have manifests too, and are no projects.
    let start = start.ancestors().filter(|folder| is_installed(folder)).last().unwrap_or(start);
    let mut lockless = None;
    for folder in start.ancestors().filter(|folder| !is_installed(folder)) {
        if is_project(folder)
            || node::locks::find(folder).is_some()
            || ProjectDir(folder.into()).private(STATE).exists()
        {
            let member = lockless.map(|member| crate::plan::path::relative(folder, member));
            if let Some((member, lock)) = member.zip(node::locks::find(folder))
                && !lock.covers(&member)?
            {
                break;
            }
            return Ok(ProjectDir(if is_project(folder) {
                mochi::find_root(folder)?
            } else {
                above_member(folder).into()
            }));
        }
        lockless = lockless.or(Some(folder).filter(|folder| folder.join(node::MANIFEST).is_file()));
    }
    Err(lockless.map_or_else(|| no_project(start), node::locks::none_in))
}

/// A package manager goes by the root's lock even where a workspace has one too. One that was installed by itself stays so.
fn above_member(folder: &Path) -> &Path {
    let is_installed = |folder: &Path| ProjectDir(folder.into()).private(STATE).exists();
    let root = node::locks::root_above(folder);
    root.filter(|root| is_installed(root) || !is_installed(folder)).unwrap_or(folder)
}

/// As `locate`, but a broken manifest or lock does not keep an install from being taken down.
pub(crate) fn locate_installed(start: &Path) -> Result<ProjectDir> {
    locate(start).or_else(|error| {
        start
            .ancestors()
            .map(|folder| ProjectDir(folder.into()))
            .find(|project| project.private(STATE).exists() || super::mount::is_mounted(project))
            .ok_or(error)
    })
}

fn no_project(folder: &Path) -> Error {
    Error::new(Code::NoManifest, format!("there is no {MANIFEST} or package.json in {} or above it", folder.display()))
        .hint("change to a project's folder, or start one with `mochi pkg init`")
}

pub(crate) struct Checkout {
    pub(crate) plan: Arc<Plan>,
    pub(super) mochi: Option<(Workspace, Lock)>,
    pub(super) node: Option<Node>,
    /// Why packages with no source have none.
    no_registry: Option<Error>,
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

    /// Where a folder has both kinds of lock, `--registry` is npm's, unless Mochi has no other.
    pub(crate) fn registries<'a>(&'a self, workspace: &'a Workspace, flag: Option<url::Url>) -> Result<Registries<'a>> {
        let mut registries = Registries::load(Some(workspace), &self.home)?;
        if flag.is_some() && (node::locks::find(&workspace.root).is_none() || registries.get(None)?.is_none()) {
            registries.flag = flag;
        }
        Ok(registries)
    }
}

impl Checkout {
    pub(crate) fn load(context: &Context, project: &ProjectDir, options: &Options) -> Result<Self> {
        let root = project.root();
        let (mut builder, start) = (PlanBuilder::default(), std::time::Instant::now());
        let mut checkout = Self { plan: Arc::default(), mochi: None, node: None, no_registry: None };
        if let Some(workspace) = Workspace::load(root, None)? {
            workspace.warn();
            let registries = context.registries(&workspace, options.registry.clone())?;
            let lock = mochi::fresh_lock(&workspace, options.frozen, || {
                context.resolver(&workspace, &registries, options.offline)
            })?;
            mochi::plan::add(&mut builder, &workspace, &lock, &registries, &options.choice)?;
            checkout.no_registry = Some(registries.missing(None));
            checkout.mochi = Some((workspace, lock));
        }
        match node::locks::find(root).filter(|lock| checkout.mochi.is_none() || lock.is_served()) {
            Some(lock) => {
                let (plan, node) =
                    Node::load(context, project, options, lock, checkout.mochi.is_some().then_some(builder))?;
                (checkout.plan, checkout.node) = (plan, Some(node));
            }
            None if checkout.mochi.is_some() => checkout.plan = Arc::new(builder.finish()),
            None if root.join(node::MANIFEST).exists() => return Err(node::locks::none_in(root)),
            None => return Err(no_project(root)),
        }
        tracing::debug!("planned in {} µs", start.elapsed().as_micros());
        Ok(checkout)
    }

    /// Does what cannot wait for a first read: fetches git packages, and makes sure that the rest
    /// has somewhere to come from.
    pub(crate) fn prepare(&self, context: &Context, offline: bool) -> Result<()> {
        let Some((workspace, lock)) = &self.mochi else { return Ok(()) };
        let is_stranded =
            |package: &Arc<crate::plan::Package>| package.source == Source::Unknown && !context.store.has(package);
        if let Some(error) = self.no_registry.as_ref().filter(|_| {
            !offline && context.settings.remote_cache.is_none() && self.plan.packages.iter().any(is_stranded)
        }) {
            return Err(error.clone());
        }
        mochi::ensure_git_packages(lock, &self.plan, &context.store, workspace, offline)
    }
}
