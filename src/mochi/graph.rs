//! Collects the part of the dependency graph that manifests spell out, before the solver runs.
//!
//! Members, path packages and git packages each have one release, which their manifest describes. A walk from the
//! members reads those manifests, fetches git packages on the way, and settles where each name that they mention comes
//! from. All other packages are left to the registries' indexes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use semver::{Comparator, Op, VersionReq};

use super::Workspace;
use super::git::{Git, GitPackage};
use super::lock::{Lock, Locked, Source};
use super::manifest::{Dependency, GitReference, Manifest, Origin};
use crate::basics::digest::Blake3;
use crate::basics::name::Name;
use crate::error::{Code, Result};
use crate::registry::address::without_password;
use crate::solver::{Release, Rules};

/// A member, a path package or a git package, for which the solver has only one release to choose.
pub(super) struct FixedPackage {
    pub(super) source: Source,
    /// For a git package: its listing's hash, and the reference that was asked for.
    pub(super) git_pin: Option<(Blake3, String)>,
    pub(super) release: Release,
}

/// What the manifests say about the graph.
#[derive(Default)]
pub(super) struct DeclaredGraph {
    pub(super) fixed: BTreeMap<Name, FixedPackage>,
    /// For each package that does not come from the default registry, the name of its registry.
    pub(super) alternates: BTreeMap<Name, String>,
}

/// Walks the manifests from the members outwards, and adds the capability ceilings of their dependencies to `rules`.
///
/// `kept` holds the locked packages that are to stay at their versions and commits.
pub(super) fn declare(
    workspace: &Workspace,
    git: &Git<'_>,
    kept: Option<&Lock>,
    rules: &mut Rules,
) -> Result<DeclaredGraph> {
    let mut declared = DeclaredGraph::default();
    let mut origins: BTreeMap<Name, Dependency> = BTreeMap::new();
    let mut queue: VecDeque<_> =
        workspace.members().map(|local| (local.manifest.clone(), Source::Workspace, None)).collect();
    let features = asked_features(workspace);
    while let Some((manifest, source, git_pin)) = queue.pop_front() {
        let package = manifest.package()?;
        let mut needs: BTreeMap<Name, Vec<Comparator>> = BTreeMap::new();
        for (name, dependency) in dependencies_to_lock(&features, &manifest, &source) {
            let mut dependency = dependency.clone();
            // Only the top of a git repository is fetched as a package, so its neighbours must come from the registry.
            if matches!(source, Source::Git { .. }) && matches!(dependency.origin, Origin::Path(_) | Origin::Inherited)
            {
                dependency.origin = Origin::Registry(None);
                if dependency.range.is_none() {
                    return Err(dependency
                        .at
                        .error(
                            Code::ManifestRange,
                            format!("the git package `{}` needs `{name}` from beside itself", package.name),
                        )
                        .hint(
                            "give that dependency a `version` there, or use a checkout of the repository by `path`",
                        ));
                }
            }
            let is_first = record_origin(workspace, &mut origins, name, &dependency)? == Recorded::NewOrigin;
            let local = workspace.locals.get(name);
            match (&dependency.origin, local) {
                (_, Some(local)) if !local.is_member && is_first => {
                    queue.push_back((local.manifest.clone(), Source::Path(local.folder.clone()), None))
                }
                (Origin::Git { url, reference }, None) if is_first => {
                    let found = git_package(git, kept, name, url, reference)?;
                    let actual = &found.manifest.package()?.name;
                    if actual != name {
                        return Err(dependency
                            .at
                            .error(
                                Code::ManifestIdentity,
                                format!("the package in that repository is `{actual}`, not `{name}`"),
                            )
                            .hint(format!("depend on it as `{actual}`")));
                    }
                    queue.push_back((
                        found.manifest,
                        Source::Git { url: without_password(url), commit: found.commit },
                        Some((found.tree, reference.to_string())),
                    ));
                }
                (Origin::Registry(Some(registry)), None) => {
                    declared.alternates.insert(name.clone(), registry.clone());
                }
                _ => {}
            }
            let range = dependency.range.unwrap_or(VersionReq::STAR);
            if let Some(ceiling) = dependency.capabilities {
                let covered = if rules.multi_version.contains(name) { Some(range.clone()) } else { None };
                rules.ceilings.entry(name.clone()).or_default().push((covered, ceiling));
            }
            needs.entry(name.clone()).or_default().extend(range.comparators);
        }
        let release = Release {
            version: package.version.clone(),
            yanked: false,
            yank_reason: None,
            dependencies: needs.into_iter().map(|(name, comparators)| (name, VersionReq { comparators })).collect(),
            capabilities: manifest.required.iter().cloned().collect(),
            targets: manifest.targets.iter().cloned().collect(),
            compiler: package.compiler.clone(),
        };
        declared.fixed.insert(package.name.clone(), FixedPackage { source, git_pin, release });
    }
    declared.admit_prereleases();
    Ok(declared)
}

/// Loads a git dependency at its locked commit if `kept` has it from the same URL and reference. Otherwise fetches the
/// commit that the reference points to.
fn git_package(
    git: &Git<'_>,
    kept: Option<&Lock>,
    name: &Name,
    url: &str,
    reference: &GitReference,
) -> Result<GitPackage> {
    let asked = reference.to_string();
    let is_same = |locked: &&Locked| {
        let is_same_url = matches!(&locked.source, Source::Git { url: locked, .. } if *locked == without_password(url));
        is_same_url && locked.reference.as_ref().is_none_or(|locked| *locked == asked)
    };
    match kept.and_then(|lock| lock.named(name).iter().find(is_same)) {
        Some(locked) => git.load_locked(locked, Some(url)),
        None => git.fetch(name, url, reference, None),
    }
}

impl DeclaredGraph {
    /// Makes each dependency that has no range ask for the exact version of a fixed package that is a pre-release.
    ///
    /// A dependency by path or git with no range means whatever version is there, but `*` leaves out pre-releases.
    fn admit_prereleases(&mut self) {
        let exact = |fixed: &FixedPackage| {
            let version = &fixed.release.version;
            Comparator {
                op: Op::Exact,
                major: version.major,
                minor: Some(version.minor),
                patch: Some(version.patch),
                pre: version.pre.clone(),
            }
        };
        let prereleases: BTreeMap<_, _> = self
            .fixed
            .iter()
            .filter(|(_, fixed)| !fixed.release.version.pre.is_empty())
            .map(|(name, fixed)| (name.clone(), exact(fixed)))
            .collect();
        for (name, range) in self.fixed.values_mut().flat_map(|fixed| &mut fixed.release.dependencies) {
            if range.comparators.is_empty()
                && let Some(exact) = prereleases.get(name)
            {
                range.comparators.push(exact.clone());
            }
        }
    }
}

/// The features that are asked of each package, by the package's name.
type Features<'a> = BTreeMap<&'a str, BTreeSet<&'a str>>;

/// Collects the features that the local manifests ask of each package that they name.
fn asked_features(workspace: &Workspace) -> Features<'_> {
    let mut all = Features::new();
    for local in workspace.locals.values() {
        let names = BTreeSet::from_iter(local.declared().map(|(name, _)| name.as_str()));
        for (name, dependency) in local.declared() {
            let asked = all.entry(name.as_str()).or_default();
            asked.extend(dependency.features.iter().map(String::as_str));
            if dependency.default_features {
                asked.insert("default");
            }
        }
        // A feature of the manifest may ask for a dependency's feature as `name/feature`.
        let qualified = local.manifest.features.values().flatten().filter_map(|word| word.rsplit_once('/'));
        for (name, feature) in qualified.filter(|(name, _)| names.contains(name)) {
            all.entry(name).or_default().insert(feature);
        }
    }
    all
}

/// Selects the dependencies of a manifest that go into the lock.
///
/// A member's dependencies are all locked. Another package's optional dependencies are locked only if they are turned
/// on by the features that the workspace asks of it, or by its defaults if no local manifest names it.
fn dependencies_to_lock<'a>(
    features: &Features<'a>,
    manifest: &'a Manifest,
    source: &Source,
) -> Vec<(&'a Name, &'a Dependency)> {
    if *source == Source::Workspace {
        return manifest.dependencies.iter().chain(&manifest.dev_dependencies).collect();
    }
    let asked = manifest.package.as_ref().and_then(|package| features.get(package.name.as_str()));
    let enabled = match asked {
        Some(asked) => manifest.enabled_dependencies(asked.iter().copied()),
        None => manifest.enabled_dependencies(["default"]),
    };
    manifest
        .dependencies
        .iter()
        .filter(|(name, dependency)| !dependency.optional || enabled.contains(name.as_str()))
        .collect()
}

/// What [`record_origin`] made of a dependency.
#[derive(PartialEq)]
enum Recorded {
    /// The dependency is the first to settle where its name comes from.
    NewOrigin,
    /// The origin was settled already, or the dependency is a plain range, which settles nothing.
    NothingNew,
}

/// Records where a dependency's name comes from, and fails if that contradicts an earlier dependency.
///
/// A name has one origin in the whole graph. A plain range accepts whichever origin another dependency names.
fn record_origin(
    workspace: &Workspace,
    origins: &mut BTreeMap<Name, Dependency>,
    name: &Name,
    dependency: &Dependency,
) -> Result<Recorded> {
    let conflict =
        || dependency.at.error(Code::SolverNoSolution, format!("`{name}` is asked for from two different places"));
    if let Some(local) = workspace.locals.get(name) {
        if matches!(dependency.origin, Origin::Git { .. } | Origin::Registry(Some(_))) {
            return Err(conflict()
                .detail(format_args!("and at {}", local.manifest.path.display()))
                .hint("use the local package, or rename it"));
        }
        return Ok(match origins.insert(name.clone(), dependency.clone()) {
            None => Recorded::NewOrigin,
            Some(_) => Recorded::NothingNew,
        });
    }
    match origins.get(name) {
        _ if dependency.origin == Origin::Registry(None) => Ok(Recorded::NothingNew),
        Some(first) if first.origin == dependency.origin => Ok(Recorded::NothingNew),
        Some(first) => Err(conflict()
            .detail(format_args!("and at {}", first.at))
            .hint("make both name the same registry or repository")),
        None => {
            origins.insert(name.clone(), dependency.clone());
            Ok(Recorded::NewOrigin)
        }
    }
}
