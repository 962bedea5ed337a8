//! Makes a new lock from a workspace and its old lock.
//!
//! `graph` reads the manifests, `indexes` fetches the registries' versions, and the solver chooses among them,
//! preferring those that are locked. The result is then checked against the old lock: a version's hashes must not have
//! changed, and a package must not have gained a capability without the user's consent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use semver::Version;
use tokio::runtime::Handle;

use super::git::Git;
use super::graph::{self, DeclaredGraph};
use super::indexes::{Indexes, Setup};
use super::lock::{Lock, Locked, Source};
use super::{Registries, Workspace};
use crate::basics::home::Home;
use crate::basics::name::Name;
use crate::error::{Code, Error, Result};
use crate::registry::index::Index;
use crate::registry::net::Client;
use crate::solver::{self, Provider, Rules};
use crate::store::Store;

/// The stack size of the solver's thread. PubGrub builds and drops its proof recursively, as deep as the graph is.
const SOLVER_STACK: usize = 256 << 20;

/// A workspace, and all that is needed to solve it.
pub(crate) struct Resolver<'a> {
    pub(crate) workspace: &'a Workspace,
    pub(crate) registries: &'a Registries<'a>,
    pub(crate) home: &'a Home,
    pub(crate) store: &'a Store,
    pub(crate) client: Arc<Client>,
    pub(crate) runtime: Handle,
    pub(crate) offline: bool,
    pub(crate) parallelism: Option<usize>,
}

/// Which locked versions may move even though they still fit.
#[derive(Clone, Copy)]
pub(crate) enum Unlock<'a> {
    Nothing,
    These(&'a [Name]),
    Everything,
}

impl Resolver<'_> {
    /// Solves the workspace, and returns the new lock without saving it. `accept_capabilities` lets a locked package
    /// require capabilities that it did not require before.
    pub(crate) fn resolve(&self, old: Option<&Lock>, unlock: Unlock<'_>, accept_capabilities: bool) -> Result<Lock> {
        let kept = old.cloned().map(|mut lock| {
            lock.packages.retain(|package| match unlock {
                Unlock::Nothing => true,
                Unlock::These(names) => !names.contains(&package.name),
                Unlock::Everything => false,
            });
            lock
        });
        let mut rules = self.rules(kept.as_ref())?;
        let git = Git { store: self.store, root: &self.workspace.root, offline: self.offline };
        let declared = graph::declare(self.workspace, &git, kept.as_ref(), &mut rules)?;
        let indexes = self.indexes(&declared, rules)?;
        for (name, range) in declared.fixed.values().flat_map(|fixed| &fixed.release.dependencies) {
            indexes.prefetch(name, range);
        }
        let members: Vec<_> = self.workspace.members().map(|local| local.package.name.clone()).collect();
        let solution = std::thread::scope(|scope| {
            let solve = || solver::solve(&indexes, &indexes.rules, &members, solver::TIME_LIMIT);
            let thread = std::thread::Builder::new().stack_size(SOLVER_STACK).spawn_scoped(scope, solve)?;
            thread.join().unwrap_or_else(|_| Err(Error::other("a bug stopped the solver")))
        })?;
        let entry = |((name, version), dependencies)| lock_entry(&declared, &indexes, name, version, dependencies);
        let packages: Vec<_> = solution.into_iter().map(entry).collect::<Result<_>>()?;
        let mut lock = Lock {
            manifest: self.workspace.manifest.path.file_name().unwrap_or_default().to_string_lossy().into(),
            manifest_hash: self.workspace.manifest_hash(),
            capabilities_seen: BTreeMap::new(),
            foreign: old.map(|old| old.foreign.clone()).unwrap_or_default(),
            packages,
        };
        for package in &lock.packages {
            if package.source != Source::Workspace && !package.capabilities.is_empty() {
                let seen = lock.capabilities_seen.entry(package.name.clone()).or_default();
                seen.extend(package.capabilities.iter().cloned());
            }
        }
        if let Some(kept) = &kept {
            keep_pins(kept, &mut lock)?;
        }
        if !accept_capabilities && let Some(old) = old {
            refuse_new_capabilities(old, &lock)?;
        }
        Ok(lock)
    }

    /// Picks the version that `pkg add` asks for when it is given no range: the newest stable one that could be used.
    /// Failing that, it settles for a pre-release, then for a version that the rules reject, then for a yanked one.
    pub(crate) fn newest(&self, name: &Name, registry: Option<&str>) -> Result<Version> {
        let index = self.index(registry)?;
        let entries = self.runtime.block_on(index.versions(&self.client, name))?.unwrap_or_default();
        let rules = self.rules(None)?;
        let best = entries.iter().max_by_key(|entry| {
            let is_usable = rules.rejection(name, &super::indexes::release(entry)).is_none();
            let is_stable = entry.version.pre.is_empty();
            (!entry.yanked, is_usable, is_stable, &entry.version)
        });
        let best = best.ok_or_else(|| {
            Error::new(Code::NoSuchPackage, format!("there is no package `{name}`"))
                .hint("check its spelling, and which registry has it")
        })?;
        Ok(Version { build: semver::BuildMetadata::EMPTY, ..best.version.clone() })
    }

    /// Builds the solver's rules from the root manifest, the compiler's version and the packages that stay locked.
    fn rules(&self, kept: Option<&Lock>) -> Result<Rules> {
        let root = &self.workspace.manifest;
        let compiler = match std::env::var("MOCHI_COMPILER_VERSION").ok().filter(|text| !text.is_empty()) {
            Some(text) => Some(compiler_version(&text)?),
            None => root.package.as_ref().and_then(|package| solver::lowest_admitted(package.compiler.as_ref()?)),
        };
        let mut rules = Rules {
            multi_version: root.workspace.as_ref().map(|info| info.multi_version.clone()).unwrap_or_default(),
            allowed: root.allowed.clone(),
            targets: root.targets.clone(),
            compiler,
            ..Rules::default()
        };
        for package in kept.into_iter().flat_map(|lock| &lock.packages) {
            rules.locked.entry(package.name.clone()).or_default().insert(package.version.clone());
        }
        Ok(rules)
    }

    /// Opens the index of the registry called `name`, or of the default registry.
    fn index(&self, name: Option<&str>) -> Result<Arc<Index>> {
        Ok(Arc::new(Index::new(self.home, self.registries.require(name)?, name.is_none(), self.offline)))
    }

    fn indexes(&self, declared: &DeclaredGraph, rules: Rules) -> Result<Arc<Indexes>> {
        let alternates =
            declared.alternates.iter().map(|(name, registry)| Ok((name.clone(), self.index(Some(registry))?)));
        let setup = Setup {
            rules,
            fixed: declared
                .fixed
                .iter()
                .map(|(name, fixed)| (name.clone(), Arc::from([fixed.release.clone()])))
                .collect(),
            default: self.index(None),
            alternates: alternates.collect::<Result<_>>()?,
        };
        Ok(Indexes::new(setup, self.client.clone(), self.runtime.clone(), self.parallelism))
    }
}

/// Parses `MOCHI_COMPILER_VERSION`, which may leave out the minor and patch numbers.
fn compiler_version(text: &str) -> Result<Version> {
    let candidates = [text.to_owned(), format!("{text}.0"), format!("{text}.0.0")];
    let version: Option<Version> = candidates.iter().find_map(|text| text.parse().ok());
    let version = version.ok_or_else(|| {
        Error::other(format!("MOCHI_COMPILER_VERSION is `{text}`, which is not a version")).hint("set it like 0.7.2")
    })?;
    // Only the numbers are kept, since a pre-release compiler would satisfy no ordinary range.
    Ok(Version::new(version.major, version.minor, version.patch))
}

/// Makes the lock's entry for a chosen version, with its source, hashes and capabilities. Warns if it is yanked.
fn lock_entry(
    declared: &DeclaredGraph,
    indexes: &Arc<Indexes>,
    name: Name,
    version: Version,
    dependencies: BTreeMap<Name, Version>,
) -> Result<Locked> {
    let source = Source::Registry(declared.alternates.get(&name).cloned());
    let mut locked = Locked {
        name,
        version,
        source,
        reference: None,
        blake3: None,
        sha256: None,
        tree: None,
        capabilities: BTreeSet::new(),
        dependencies,
    };
    if let Some(fixed) = declared.fixed.get(&locked.name) {
        locked.source = fixed.source.clone();
        if let Some((tree, reference)) = &fixed.git_pin {
            locked.tree = Some(*tree);
            locked.reference = Some(reference.clone());
        }
        locked.capabilities.extend(fixed.release.capabilities.iter().cloned());
    } else if let Some(entry) =
        indexes.versions(&locked.name)?.entries.iter().find(|entry| entry.version == locked.version)
    {
        locked.blake3 = Some(entry.blake3);
        locked.sha256 = Some(entry.sha256);
        locked.tree = entry.listing;
        locked.capabilities.extend(entry.capabilities.iter().cloned());
        if entry.yanked {
            tracing::warn!(
                "the locked `{}` {} is yanked; `mochi pkg update {0}` moves off it",
                locked.name,
                locked.version
            );
        }
    }
    Ok(locked)
}

/// Fails if a registry package that stays locked has other hashes in `new`, and carries its listing's hash over.
///
/// A version's bytes never change, so a registry that says otherwise is not believed.
fn keep_pins(kept: &Lock, new: &mut Lock) -> Result<()> {
    for package in new.packages.iter_mut().filter(|package| matches!(package.source, Source::Registry(_))) {
        let Some(old) = kept.position(&package.name, &package.version).map(|position| &kept.packages[position]) else {
            continue;
        };
        let is_same_registry = match (&old.source, &package.source) {
            (Source::Registry(Some(name)), Source::Registry(None)) => super::registries::is_host(name),
            (old, new) => old == new,
        };
        if is_same_registry && old.digest() != package.digest() {
            let Locked { name, version, .. } = package;
            return Err(Error::new(
                Code::LockDiffers,
                format!("the registry's hashes for `{name}` {version} are not the locked ones"),
            )
            .hint(format!("find out why before you trust it; `mochi pkg update {name}` takes the registry's")));
        }
        if old.digest() == package.digest() {
            package.tree = old.tree.or(package.tree);
        }
    }
    Ok(())
}

/// Fails if a package that `old` has, in any version, requires a capability that `old` does not record for it.
fn refuse_new_capabilities(old: &Lock, new: &Lock) -> Result<()> {
    let mut gains = Vec::new();
    for package in new.packages.iter().filter(|package| package.source != Source::Workspace) {
        let before = old.named(&package.name);
        if before.is_empty() {
            continue;
        }
        let is_seen = |capability| {
            old.capabilities_seen.get(&package.name).is_some_and(|seen| seen.contains(capability))
                || before.iter().any(|old| old.capabilities.contains(capability))
        };
        for capability in package.capabilities.iter().filter(|capability| !is_seen(capability)) {
            gains.push(format!("`{}` {} now requires `{capability}`", package.name, package.version));
        }
    }
    if gains.is_empty() {
        return Ok(());
    }
    let error = gains
        .into_iter()
        .fold(Error::new(Code::LockNewCapability, "a locked package has gained a capability"), Error::detail);
    Err(error.hint("review the change, then repeat with `--accept-capabilities` (`mochi pkg lock` takes it too)"))
}
