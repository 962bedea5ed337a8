//! Builds the plan of a Mochi workspace from its lock.
//!
//! Each archive gets a folder that is named by its hash, `<blake3>/`, and a link to that folder under the package's
//! name. A member or a path package gets only a link, to its source. The lock covers every optional and dev dependency,
//! and a [`Choice`] says which of them are installed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::lock::{Lock, Locked, Source};
use super::{Local, Registries, Workspace};
use crate::basics::name::Name;
use crate::basics::text;
use crate::ecosystem::Choice;
use crate::error::{Code, Error, Result};
use crate::plan::{self, Link, Package, Place, PlanBuilder, RelPath, Target};
use crate::solver::ReleaseLine;

/// Adds the workspace's chosen packages, their links and their dependencies to a plan.
pub(crate) fn add(
    builder: &mut PlanBuilder,
    workspace: &Workspace,
    lock: &Lock,
    registries: &Registries<'_>,
    choice: &Choice,
) -> Result<()> {
    let chosen = needed_positions(workspace, lock, choice)?;
    // Each registry is looked up once.
    let mut sources = HashMap::new();
    // The id in the plan of each chosen archive, by its position in the lock.
    let mut ids = HashMap::new();
    let path = |text: String| text.parse::<RelPath>().map_err(Error::other);
    for &position in &chosen {
        let locked = &lock.packages[position];
        let target = match (locked.digest(), workspace.locals.get(&locked.name)) {
            (Some(digest), _) => {
                let source = match &locked.source {
                    Source::Registry(name) => {
                        if !sources.contains_key(name) {
                            sources.insert(name, registry_source(registries, name.as_deref())?);
                        }
                        sources[name].clone()
                    }
                    _ => plan::Source::Git,
                };
                let folder = path(digest.key().to_string())?;
                let next_id = builder.plan.packages.len();
                let id = builder.package(Package {
                    name: (&locked.name).into(),
                    version: (&locked.version).into(),
                    digest,
                    format: plan::ArchiveFormat::TarOfFiles,
                    listing: locked.tree,
                    size: None,
                    source,
                });
                // A package with the digest of an earlier one gets that one's id, and shares its folder.
                if id.0 == next_id {
                    builder.plan.places.push(Place::new(folder.clone(), id));
                }
                ids.insert(position, id);
                Target::Planned(folder)
            }
            (None, Some(local)) if local.is_member => continue,
            (None, Some(local)) => Target::Project(local.folder.clone()),
            (None, None) => return Err(stale(&locked.name)),
        };
        builder.plan.links.push(Link { path: path(link_name(lock, locked))?, target });
    }
    for (&position, &id) in &ids {
        for (name, version) in &lock.packages[position].dependencies {
            if let Some(&needed) = lock.position(name, version).and_then(|position| ids.get(&position)) {
                builder.depend(id, needed);
            }
        }
    }
    for local in workspace.members() {
        let name = &local.package.name;
        // A link to the root makes a loop for whatever follows links, so it is made only if needed.
        if !local.folder.is_empty() || lock.positions(name).any(|position| chosen.contains(&position)) {
            builder
                .plan
                .links
                .push(Link { path: path(name.to_string())?, target: Target::Project(local.folder.clone()) });
        }
    }
    builder.plan.name = workspace.name().map(Name::to_string);
    if !ids.is_empty()
        && let Some(registry) = registries.get(None)?
    {
        builder.plan.pack_homes.push(registry.url);
    }
    Ok(())
}

/// The name of a package's link. If several versions of the name are locked, it ends in `@` and the release line.
fn link_name(lock: &Lock, locked: &Locked) -> String {
    match lock.named(&locked.name).len() {
        1 => locked.name.to_string(),
        _ => format!("{}@{}", locked.name, ReleaseLine::of(&locked.version)),
    }
}

/// Where the plan fetches archives from, for the registry that a lock calls `name`. `None` means the default registry.
fn registry_source(registries: &Registries<'_>, name: Option<&str>) -> Result<plan::Source> {
    let registry = match (registries.get(name)?, name) {
        (None, Some(name)) if super::registries::is_host(name) => registries.get(None)?,
        (None, Some(_)) => return Err(registries.missing(name)),
        (registry, _) => registry,
    };
    Ok(registry.map_or(plan::Source::Unknown, |registry| plan::Source::Blobs(Arc::from(registry.blob_folders()))))
}

fn stale(name: &Name) -> Error {
    Error::new(Code::LockStale, format!("the lock and the manifests disagree about `{name}`"))
        .hint("run `mochi pkg lock --refresh`")
}

/// Finds the package that a member's dependency on `name` is locked to, and returns its position in the lock.
pub(crate) fn locked_dependency(lock: &Lock, member: &Local, name: &Name) -> Option<usize> {
    if let Some(version) = lock.named(&member.package.name).iter().find_map(|entry| entry.dependencies.get(name)) {
        return lock.position(name, version);
    }
    // Locks written by other tools may have no entries for members.
    let range = member.declared().find(|(other, _)| *other == name)?.1.range.as_ref();
    lock.positions(name).rfind(|&position| range.is_none_or(|range| range.matches(&lock.packages[position].version)))
}

/// Returns the positions in the lock of all that the members need under `choice`, directly or through other packages.
fn needed_positions(workspace: &Workspace, lock: &Lock, choice: &Choice) -> Result<BTreeSet<usize>> {
    let mut stack = Vec::new();
    for (name, features) in member_features(workspace, choice)? {
        let member = &workspace.locals[name];
        let enabled = member.manifest.enabled_dependencies(features);
        let is_on = |name: &Name| !choice.omit_optional && enabled.contains(name.as_str());
        let normal =
            member.manifest.dependencies.iter().filter(|(name, dependency)| !dependency.optional || is_on(name));
        let dev = member.manifest.dev_dependencies.iter().filter(|_| !choice.omit_dev);
        for (name, _) in normal.chain(dev) {
            match locked_dependency(lock, member, name) {
                Some(position) => stack.push(position),
                None if workspace.locals.get(name).is_some_and(|local| local.is_member) => {}
                None => return Err(stale(name)),
            }
        }
    }
    let mut chosen = BTreeSet::new();
    while let Some(position) = stack.pop() {
        let locked = &lock.packages[position];
        // A member's entry lists all of its dependencies. The loop above has picked those that are wanted.
        if chosen.insert(position) && locked.source != Source::Workspace {
            stack.extend(locked.dependencies.iter().filter_map(|(name, version)| lock.position(name, version)));
        }
    }
    Ok(chosen)
}

/// Works out each member's features: its defaults, those in `choice`, those that other members ask of it, and all that
/// these imply.
fn member_features<'a>(workspace: &'a Workspace, choice: &'a Choice) -> Result<BTreeMap<&'a Name, BTreeSet<&'a str>>> {
    let defaults = if choice.no_default_features { BTreeSet::new() } else { BTreeSet::from(["default"]) };
    let mut features: BTreeMap<_, _> =
        workspace.members().map(|member| (&member.package.name, defaults.clone())).collect();

    // Each request is a package's name and a feature to turn on in it.
    let mut requests = chosen_features(workspace, choice)?;
    for member in workspace.members() {
        requests.extend(defaults.iter().map(|&feature| (&member.package.name, feature)));
        for (name, dependency) in member.declared() {
            requests.extend(dependency.features.iter().map(|feature| (name, feature.as_str())));
        }
    }

    let mut seen = BTreeSet::new();
    while let Some((name, feature)) = requests.pop() {
        let Some(enabled) = features.get_mut(name) else { continue };
        if !seen.insert((name, feature)) {
            continue;
        }
        enabled.insert(feature);
        let manifest = &workspace.locals[name].manifest;
        if let Some(implied) = manifest.features.get(feature) {
            requests.extend(implied.iter().map(|implied| (name, implied.as_str())));
        }
        // `dependency/feature` passes the request on to that dependency.
        if let Some(dependency) = manifest.dependency_named_by(feature)
            && let Some(its_feature) = strip_package(feature, dependency)
        {
            requests.push((dependency, its_feature));
        }
    }
    Ok(features)
}

/// Pairs each feature in `choice` with every member that it applies to. Fails if a feature applies to no member.
fn chosen_features<'a>(workspace: &'a Workspace, choice: &'a Choice) -> Result<Vec<(&'a Name, &'a str)>> {
    let mut requests = Vec::new();
    for word in &choice.features {
        let count_before = requests.len();
        for member in workspace.members() {
            let feature = strip_package(word, &member.package.name).unwrap_or(word);
            if offered_features(member).any(|offered| offered == feature) {
                requests.push((&member.package.name, feature));
            }
        }
        if requests.len() == count_before {
            let hint = match text::nearest(word, workspace.members().flat_map(offered_features)) {
                Some(nearest) => format!("did you mean `{nearest}`?"),
                None => "features are declared under [features] in mochi.toml".into(),
            };
            return Err(Error::other(format!("there is no feature `{word}`")).hint(hint));
        }
    }
    Ok(requests)
}

/// The features that can be asked of a member: those under its `[features]`, and its optional dependencies.
fn offered_features(member: &Local) -> impl Iterator<Item = &str> {
    let optional = member.manifest.dependencies.iter().filter(|(_, dependency)| dependency.optional);
    member.manifest.features.keys().map(String::as_str).chain(optional.map(|(name, _)| name.as_str()))
}

/// The feature in `package/feature`, or `None` if `word` does not start with that package's name and a slash.
fn strip_package<'a>(word: &'a str, package: &Name) -> Option<&'a str> {
    word.strip_prefix(package.as_str())?.strip_prefix('/')
}
