//! The plan of a Mochi workspace: `<blake3>/` for each package, and a link to it by name.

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

pub(crate) fn add(
    builder: &mut PlanBuilder,
    workspace: &Workspace,
    lock: &Lock,
    registries: &Registries<'_>,
    choice: &Choice,
) -> Result<()> {
    let chosen = choose(workspace, lock, choice)?;
    let mut sources = HashMap::new();
    let mut ids = HashMap::new();
    let path = |text: String| text.parse::<RelPath>().map_err(Error::other);
    for &position in &chosen {
        let locked = &lock.packages[position];
        let target = match (locked.digest(), workspace.locals.get(&locked.name)) {
            (Some(digest), _) => {
                let source = match &locked.source {
                    Source::Registry(name) if !sources.contains_key(name) => {
                        sources.entry(name).or_insert(source(registries, name.as_deref())?).clone()
                    }
                    Source::Registry(name) => sources[name].clone(),
                    _ => plan::Source::Git,
                };
                let folder = path(digest.key().to_string())?;
                let count = builder.plan.packages.len();
                let id = builder.package(Package {
                    name: (&locked.name).into(),
                    version: (&locked.version).into(),
                    digest,
                    format: plan::ArchiveFormat::TarOfFiles,
                    listing: locked.tree,
                    source,
                });
                if id.0 == count {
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
    if !ids.is_empty() {
        builder.plan.pack_homes.extend(registries.get(None)?.map(|registry| registry.url));
    }
    Ok(())
}

fn link_name(lock: &Lock, locked: &Locked) -> String {
    match lock.named(&locked.name).len() {
        1 => locked.name.to_string(),
        _ => format!("{}@{}", locked.name, ReleaseLine::of(&locked.version)),
    }
}

fn source(registries: &Registries<'_>, name: Option<&str>) -> Result<plan::Source> {
    let registry = match (registries.get(name)?, name) {
        // Other tools write the default registry's host. Any other name is never stood in for.
        (None, Some(host)) if host.contains(['.', ':']) || host == "localhost" => registries.get(None)?,
        (None, Some(_)) => return Err(registries.missing(name)),
        (registry, _) => registry,
    };
    Ok(registry.map_or(plan::Source::Unknown, |registry| plan::Source::Blobs(Arc::from(registry.blob_folders()))))
}

fn stale(name: &Name) -> Error {
    Error::new(Code::LockStale, format!("the lock and the manifests disagree about `{name}`"))
        .hint("run `mochi pkg lock --refresh`")
}

/// The position in the lock of what a member's dependency means.
pub(crate) fn locked_dependency(lock: &Lock, member: &Local, name: &Name) -> Option<usize> {
    if let Some(version) = lock.named(&member.package.name).iter().find_map(|entry| entry.dependencies.get(name)) {
        return lock.position(name, version);
    }
    // Locks written by other tools may have no entries for members.
    let range = member.declared().find(|(other, _)| *other == name)?.1.range.as_ref();
    lock.positions(name).rfind(|&position| range.is_none_or(|range| range.matches(&lock.packages[position].version)))
}

/// The positions in the lock of all that the members need.
fn choose(workspace: &Workspace, lock: &Lock, choice: &Choice) -> Result<BTreeSet<usize>> {
    let mut stack = Vec::new();
    for (member, features) in
        features(workspace, choice)?.into_iter().map(|(name, features)| (&workspace.locals[name], features))
    {
        let enabled = member.manifest.enabled_dependencies(features);
        let is_on = |name: &Name| !choice.omit_optional && enabled.contains(name.as_str());
        let normal =
            member.manifest.dependencies.iter().filter(|(name, dependency)| !dependency.optional || is_on(name));
        for (name, _) in normal.chain(member.manifest.dev_dependencies.iter().filter(|_| !choice.omit_dev)) {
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
        if chosen.insert(position) && locked.source != Source::Workspace {
            stack.extend(locked.dependencies.iter().filter_map(|(name, version)| lock.position(name, version)));
        }
    }
    Ok(chosen)
}

/// Each member's features: its defaults, those asked for, and those that other members ask of it.
fn features<'a>(workspace: &'a Workspace, choice: &'a Choice) -> Result<BTreeMap<&'a Name, BTreeSet<&'a str>>> {
    let defaults = || (!choice.no_default_features).then_some("default").into_iter().collect::<BTreeSet<_>>();
    let mut features: BTreeMap<_, _> = workspace.members().map(|member| (&member.package.name, defaults())).collect();
    let offered = |member: &'a Local| {
        let optional = member
            .manifest
            .dependencies
            .iter()
            .filter(|(_, dependency)| dependency.optional)
            .map(|(name, _)| name.as_str());
        member.manifest.features.keys().map(String::as_str).chain(optional)
    };
    let mut requests: Vec<(&Name, &str)> = Vec::new();
    for word in &choice.features {
        let count = requests.len();
        for member in workspace.members() {
            let own =
                word.strip_prefix(member.package.name.as_str()).and_then(|rest| rest.strip_prefix('/')).unwrap_or(word);
            requests.extend(offered(member).any(|feature| feature == own).then_some((&member.package.name, own)));
        }
        if requests.len() == count {
            let nearest = text::nearest(word, workspace.members().flat_map(offered));
            let hint = nearest.map_or("features are declared under [features] in mochi.toml".into(), |nearest| {
                format!("did you mean `{nearest}`?")
            });
            return Err(Error::other(format!("there is no feature `{word}`")).hint(hint));
        }
    }
    for member in workspace.members() {
        requests.extend(features[&member.package.name].iter().map(|&feature| (&member.package.name, feature)));
        requests.extend(
            member
                .declared()
                .flat_map(|(name, dependency)| dependency.features.iter().map(move |feature| (name, feature.as_str()))),
        );
    }
    let mut seen = BTreeSet::new();
    while let Some((name, word)) = requests.pop() {
        let Some(own) = features.get_mut(name).filter(|_| seen.insert((name, word))) else { continue };
        own.insert(word);
        let manifest = &workspace.locals[name].manifest;
        requests.extend(manifest.features.get(word).into_iter().flatten().map(|implied| (name, implied.as_str())));
        requests.extend(
            manifest
                .dependency_named_by(word)
                .and_then(|other| Some((other, word.strip_prefix(other.as_str())?.strip_prefix('/')?))),
        );
    }
    Ok(features)
}
