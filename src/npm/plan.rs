//! The plan of an npm project: every folder where the lock puts it, and the `.bin` links.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use semver::Version;
use url::Url;

use super::Lockfile;
use super::graph::{self, Graph};
use super::lockfile::Entry;
use super::registry::Registries;
use crate::digest::Digest;
use crate::error::{Code, Error, Result};
use crate::name::AnyName;
use crate::plan::{Link, Package, Place, PlanBuilder, RelPath, Source, Target};
use crate::registry::address;

#[derive(Clone, Copy, Default)]
pub(crate) struct Omit {
    pub(crate) dev: bool,
    pub(crate) optional: bool,
}

/// Returns the packages that have install scripts, which are not run.
pub(crate) fn add(
    builder: &mut PlanBuilder,
    lock: &Lockfile,
    registries: &mut Registries<'_>,
    omit: Omit,
) -> Result<BTreeSet<AnyName>> {
    let graph = Graph::new(&lock.packages);
    let unsupported = graph.unsupported()?;
    // Each installed folder, with the position of the place that supplies its files.
    let mut installed: HashMap<&str, usize> = HashMap::new();
    let mut roots = BTreeSet::from([graph::modules("")]);
    let mut bins = BTreeMap::new();
    let mut with_scripts = BTreeSet::new();
    // A folder sorts after the one that holds it.
    for (folder, entry) in &lock.packages {
        let Some((holder, alias)) = graph::split(folder) else { continue };
        let is_omitted = (omit.dev && entry.dev)
            || (omit.optional && entry.optional)
            || (omit.dev && omit.optional && entry.dev_optional);
        let held_by = installed.get(holder).copied();
        // What lies outside the project, or in a package that is left out, is not ours to fill.
        let is_ours = held_by.is_some() || (graph::is_source(holder) && !holder.starts_with("../"));
        if is_omitted || entry.extraneous || unsupported.contains(folder.as_str()) || !is_ours {
            continue;
        }
        let invalid = |why: String| {
            Error::new(Code::NpmLockUnreadable, format!("the entry `{folder}` of {} is invalid", lock.path.display()))
                .detail(why)
                .hint("run `npm install --package-lock-only`")
        };
        let path: RelPath = folder.parse().map_err(invalid)?;
        alias.parse::<AnyName>().map_err(invalid)?;
        if alias.starts_with('.') || holder.split('/').any(|part| matches!(part, ".mochi" | ".git")) {
            return Err(invalid("it names a folder that is not npm's".into()));
        }
        if held_by.is_none() {
            roots.insert(graph::modules(holder));
        }
        let name: AnyName = entry.name.as_deref().unwrap_or(alias).parse().map_err(invalid)?;
        let mut described = entry;
        let place = match held_by {
            _ if entry.link => {
                let target = entry.resolved.clone().filter(|target| !target.starts_with('/') && !target.contains('\0'));
                let target = target.ok_or_else(|| invalid("a link needs a relative `resolved`".into()))?;
                described = lock.packages.get(&target).unwrap_or(entry);
                builder.plan.links.push(Link { path, target: Target::Project(target) });
                None
            }
            // The project's own bundled dependencies are marked too, and have archives of their own.
            Some(place) if entry.in_bundle && (entry.integrity.is_none() || !is_bundled_by_project(lock, folder)) => {
                Some(place)
            }
            _ => {
                let package = builder.package(package(folder, entry, name.clone(), registries, &invalid)?);
                builder.plan.places.push(Place { path, package, bins: Vec::new() });
                Some(builder.plan.places.len() - 1)
            }
        };
        installed.extend(place.map(|place| (folder.as_str(), place)));
        for (command, file) in described.bins(name.as_str()) {
            let target: RelPath = format!("{folder}/{file}").parse().map_err(invalid)?;
            if let Some(place) = place.map(|place| &mut builder.plan.places[place]) {
                place.bins.extend(target.below(place.path.as_str()).and_then(|inside| inside.parse().ok()));
            }
            bins.entry(format!("{}/.bin/{command}", graph::modules(holder))).or_insert(target);
        }
        with_scripts.extend(entry.has_install_script.then_some(name));
    }
    for (path, target) in bins {
        builder.plan.links.push(Link { path: path.parse().map_err(Error::other)?, target: Target::Planned(target) });
    }
    for (folder, &place) in &installed {
        for needed in
            graph.edges[folder].iter().filter(|edge| !edge.is_incidental).filter_map(|edge| installed.get(edge.to))
        {
            builder.depend(builder.plan.places[place].package, builder.plan.places[*needed].package);
        }
    }
    builder.plan.roots.extend(roots.iter().filter_map(|root| root.parse().ok()));
    builder.plan.name = builder.plan.name.take().or_else(|| lock.name.clone());
    // A public registry has no packs, and asking would cost every first read a round trip.
    builder.plan.pack_homes.extend(registries.flag.clone().filter(|url| !builder.plan.pack_homes.contains(url)));
    Ok(with_scripts)
}

/// Whether every package above `folder` is in the bundle too, so that none of them is the bundler.
fn is_bundled_by_project(lock: &Lockfile, folder: &str) -> bool {
    let holders = std::iter::successors(Some(folder), |folder| Some(graph::split(folder)?.0));
    holders
        .filter(|folder| !graph::is_source(folder))
        .all(|folder| lock.packages.get(folder).is_some_and(|entry| entry.in_bundle))
}

fn package(
    folder: &str,
    entry: &Entry,
    name: AnyName,
    registries: &mut Registries<'_>,
    invalid: &dyn Fn(String) -> Error,
) -> Result<Package> {
    let unsupported = |why: &str| {
        Error::new(Code::NpmUnsupported, format!("{folder} {why}, which mochi cannot install"))
            .hint("use `npm ci` for this project")
    };
    let resolved = match entry.resolved.as_deref().filter(|text| !text.is_empty()) {
        Some(text) if text.starts_with("file:") => registries.local_tarball(&text["file:".len()..]),
        Some(text) => Some(
            Url::parse(text)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
                .ok_or_else(|| unsupported("comes from git"))?,
        ),
        None => None,
    };
    let integrity = entry.integrity.as_deref().ok_or_else(|| unsupported("has no `integrity` to check it by"))?;
    let digest = Digest::Npm(integrity.parse().map_err(|why: &str| invalid(why.into()))?);
    let version = match (entry.version.as_deref().and_then(|text| text.parse().ok()), &resolved) {
        (Some(version), _) => version,
        (None, Some(_)) => Version::new(0, 0, 0),
        (None, None) => return Err(invalid("it has neither a `resolved` URL nor a valid `version`".into())),
    };
    let tarball = || format!("{name}/-/{}-{version}.tgz", name.parts().1);
    let is_from_a_registry =
        |url: &Url| url.scheme() != "file" && url.path().ends_with(&format!("/-/{}-{version}.tgz", name.parts().1));
    let source = match resolved {
        Some(url) if registries.flag.is_none() || !is_from_a_registry(&url) => Source::Url(url),
        _ => {
            registries.get(&name)?.map_or(Source::Unknown, |registry| Source::Url(address::join(registry, &tarball())))
        }
    };
    Ok(Package { name, version, digest, listing: None, source })
}
