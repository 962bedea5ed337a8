//! The part of the graph that manifests spell out: members, path and git packages, and where each
//! name that they mention comes from.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use semver::{Comparator, Op, VersionReq};

use super::Workspace;
use super::git::Git;
use super::lock::{Lock, Locked, Source};
use super::manifest::{Dependency, Manifest, Origin};
use crate::basics::digest::Blake3;
use crate::basics::name::Name;
use crate::error::{Code, Result};
use crate::registry::address::without_password;
use crate::solver::{Release, Rules};

/// A package with only one release to choose.
pub(super) struct Fixed {
    pub(super) source: Source,
    /// For a git package: its listing's hash, and the reference that was asked for.
    pub(super) git_pin: Option<(Blake3, String)>,
    pub(super) release: Release,
}

#[derive(Default)]
pub(super) struct Declared {
    pub(super) fixed: BTreeMap<Name, Fixed>,
    /// The names that come from a registry other than the default.
    pub(super) alternates: BTreeMap<Name, String>,
}

/// `kept` holds the locked packages that are to stay where they are.
pub(super) fn declare(
    workspace: &Workspace,
    git: &Git<'_>,
    kept: Option<&Lock>,
    rules: &mut Rules,
) -> Result<Declared> {
    let mut declared = Declared::default();
    let mut origins: BTreeMap<Name, Dependency> = BTreeMap::new();
    let mut queue: VecDeque<_> =
        workspace.members().map(|local| (local.manifest.clone(), Source::Workspace, None)).collect();
    let features = asked_features(workspace);
    while let Some((manifest, source, git_pin)) = queue.pop_front() {
        let package = manifest.package()?;
        let mut needs: BTreeMap<Name, Vec<Comparator>> = BTreeMap::new();
        for (name, dependency) in active(&features, &manifest, &source) {
            let mut dependency = dependency.clone();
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
            let is_first = agree(workspace, &mut origins, name, &dependency)?;
            let local = workspace.locals.get(name);
            match (&dependency.origin, local) {
                (_, Some(local)) if !local.is_member && is_first => {
                    queue.push_back((local.manifest.clone(), Source::Path(local.folder.clone()), None))
                }
                (Origin::Git { url, reference }, None) if is_first => {
                    let asked = reference.to_string();
                    let is_same = |locked: &&Locked| {
                        let is_same_url = matches!(&locked.source, Source::Git { url: locked, .. } if *locked == without_password(url));
                        is_same_url && locked.reference.as_ref().is_none_or(|locked| *locked == asked)
                    };
                    let found = match kept.and_then(|lock| lock.named(name).iter().find(is_same)) {
                        Some(locked) => git.load_locked(locked, Some(url))?,
                        None => git.fetch(name, url, reference, None)?,
                    };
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
                        Some((found.tree, asked)),
                    ));
                }
                (Origin::Registry(Some(registry)), None) => {
                    drop(declared.alternates.insert(name.clone(), registry.clone()))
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
        declared.fixed.insert(package.name.clone(), Fixed { source, git_pin, release });
    }
    declared.admit_prereleases();
    Ok(declared)
}

impl Declared {
    /// `*` leaves out pre-releases, but a dependency by path or git with no range means whatever
    /// is there.
    fn admit_prereleases(&mut self) {
        let exact = |fixed: &Fixed| {
            let version = &fixed.release.version;
            Comparator {
                op: Op::Exact,
                major: version.major,
                minor: Some(version.minor),
                patch: Some(version.patch),
                pre: version.pre.clone(),
            }
        };
        let early: BTreeMap<_, _> = self
            .fixed
            .iter()
            .filter(|(_, fixed)| !fixed.release.version.pre.is_empty())
            .map(|(name, fixed)| (name.clone(), exact(fixed)))
            .collect();
        for (name, range) in self.fixed.values_mut().flat_map(|fixed| &mut fixed.release.dependencies) {
            if range.comparators.is_empty() {
                range.comparators.extend(early.get(name).cloned());
            }
        }
    }
}

type Features<'a> = BTreeMap<&'a str, BTreeSet<&'a str>>;

/// What the local manifests ask of each package that they name.
fn asked_features(workspace: &Workspace) -> Features<'_> {
    let mut all = Features::new();
    for local in workspace.locals.values() {
        let names = BTreeSet::from_iter(local.declared().map(|(name, _)| name.as_str()));
        for (name, dependency) in local.declared() {
            let own = dependency.features.iter().map(String::as_str);
            all.entry(name.as_str()).or_default().extend(own.chain(dependency.default_features.then_some("default")));
        }
        let words = local.manifest.features.values().flatten().filter_map(|word| word.rsplit_once('/'));
        for (name, feature) in words.filter(|(name, _)| names.contains(name)) {
            all.entry(name).or_default().insert(feature);
        }
    }
    all
}

/// A member's dependencies are all locked. Another package's optional ones are locked only if
/// its default features, or those that the workspace asks of it, turn them on.
fn active<'a>(features: &Features<'a>, manifest: &'a Manifest, source: &Source) -> Vec<(&'a Name, &'a Dependency)> {
    if *source == Source::Workspace {
        return manifest.dependencies.iter().chain(&manifest.dev_dependencies).collect();
    }
    let asked = manifest.package.as_ref().and_then(|package| features.get(package.name.as_str()));
    let enabled =
        manifest.enabled_dependencies(asked.into_iter().flatten().copied().chain(asked.is_none().then_some("default")));
    manifest
        .dependencies
        .iter()
        .filter(|(name, dependency)| !dependency.optional || enabled.contains(name.as_str()))
        .collect()
}

/// A name has one origin in the whole graph. A plain range accepts whichever another dependency
/// names. Returns whether this is the first to settle it.
fn agree(
    workspace: &Workspace,
    origins: &mut BTreeMap<Name, Dependency>,
    name: &Name,
    dependency: &Dependency,
) -> Result<bool> {
    let conflict =
        || dependency.at.error(Code::SolverNoSolution, format!("`{name}` is asked for from two different places"));
    if let Some(local) = workspace.locals.get(name) {
        if matches!(dependency.origin, Origin::Git { .. } | Origin::Registry(Some(_))) {
            return Err(conflict()
                .detail(format_args!("and at {}", local.manifest.path.display()))
                .hint("use the local package, or rename it"));
        }
        return Ok(origins.insert(name.clone(), dependency.clone()).is_none());
    }
    match origins.get(name) {
        _ if dependency.origin == Origin::Registry(None) => Ok(false),
        Some(first) if first.origin == dependency.origin => Ok(false),
        Some(first) => Err(conflict()
            .detail(format_args!("and at {}", first.at))
            .hint("make both name the same registry or repository")),
        None => Ok(origins.insert(name.clone(), dependency.clone()).is_none()),
    }
}
