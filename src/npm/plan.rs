//! The plan of an npm project: every folder where the lock puts it, and the `.bin` links.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use semver::Version;

use super::claim::Claim;
use super::graph::{self, Graph};
use super::lockfile::Entry;
use super::origin::Origin;
use super::registry::Registries;
use super::{Lockfile, Npmrc, Policy, RELOCK, Scripts};
use crate::basics::digest::{Blake3, Digest};
use crate::basics::name::AnyName;
use crate::error::{Code, Error, Result};
use crate::plan::{Link, Package, PackageId, Place, Plan, PlanBuilder, RelPath, Target};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Dev,
    Optional,
    Peer,
}

#[derive(Clone, Copy)]
pub(crate) struct Omit {
    pub(super) dev: bool,
    pub(super) optional: bool,
    pub(super) peer: bool,
}

impl Omit {
    /// Flags beat npm's settings, which beat `NODE_ENV`; to include beats to omit.
    pub(crate) fn new(omit: &[Kind], include: &[Kind], config: &Npmrc, is_production: bool) -> Self {
        let kinds =
            |key| Vec::from_iter(config.words(key).filter_map(|word| clap::ValueEnum::from_str(word, true).ok()));
        let by_default = Vec::from_iter(is_production.then_some(Kind::Dev));
        let omitted = [omit.to_vec(), kinds("omit"), by_default].into_iter().find(|kinds| !kinds.is_empty());
        let (mut omitted, mut included) = (omitted.unwrap_or_default(), [include, &kinds("include")].concat());
        // The older spellings, which build hosts still set.
        let says = |key, word| config.all(key).last().is_some_and(|value| value.starts_with(word));
        omitted.extend((says("production", "true") || says("only", "prod")).then_some(Kind::Dev));
        omitted.extend(says("optional", "false").then_some(Kind::Optional));
        included
            .extend((says("production", "false") || says("also", "dev") || says("dev", "true")).then_some(Kind::Dev));
        included.extend(says("optional", "true").then_some(Kind::Optional));
        let [dev, optional, peer] =
            [Kind::Dev, Kind::Optional, Kind::Peer].map(|kind| omitted.contains(&kind) && !included.contains(&kind));
        Self { dev, optional, peer }
    }

    pub(super) fn leaves_out(self, entry: &Entry) -> bool {
        (self.dev && entry.dev)
            || (self.optional && entry.optional)
            || (self.peer && entry.peer)
            || (self.dev && self.optional && entry.dev_optional)
    }
}

/// `failed` has the optional packages whose scripts have failed, each with its attempt.
pub(crate) fn add(
    builder: &mut PlanBuilder,
    lock: &Lockfile,
    registries: &mut Registries<'_>,
    omit: Omit,
    policy: &Policy,
    failed: &BTreeMap<RelPath, Blake3>,
) -> Result<Scripts> {
    let graph = Graph::new(&lock.packages);
    let has_failed = |(folder, attempt): (&RelPath, &Blake3)| {
        let (folder, entry) = lock.packages.get_key_value(folder.as_str())?;
        (entry.optional && !policy.ignores_all && super::scripts::attempt(entry) == *attempt).then_some(folder.as_str())
    };
    let unsupported = graph.unsupported(failed.iter().filter_map(has_failed).collect())?;
    // Each installed folder, with the position of the place that supplies its files.
    let mut installed: HashMap<&str, usize> = HashMap::new();
    let mut roots = BTreeSet::from([graph::modules("")]);
    let mut bins = BTreeMap::new();
    let (mut present, mut scripted) = (HashSet::new(), HashSet::new());
    // A folder sorts after the one that holds it.
    for (folder, entry) in &lock.packages {
        let Some((holder, alias)) = graph::split(folder) else { continue };
        let held_by = installed.get(holder).copied();
        // What lies outside the project, or in a package that is left out, is not ours to fill.
        let is_ours = held_by.is_some() || (graph::is_source(holder) && !holder.starts_with("../"));
        if omit.leaves_out(entry) || entry.extraneous || unsupported.contains(folder.as_str()) || !is_ours {
            continue;
        }
        let invalid = |why| invalid(lock, folder, why);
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
            Some(place) if lock.is_in_holders_archive(folder, entry) => {
                builder.plan.places[place].has_bundle = true;
                Some(place)
            }
            _ => {
                let package = builder.package(package(lock, folder, registries)?);
                builder.plan.places.push(Place { has_script: entry.has_install_script, ..Place::new(path, package) });
                Some(builder.plan.places.len() - 1)
            }
        };
        present.insert(folder.as_str());
        installed.extend(place.map(|place| (folder.as_str(), place)));
        for (command, file) in described.bins(name.as_str()) {
            let target: RelPath = format!("{folder}/{file}").parse().map_err(invalid)?;
            if let Some(place) = place.map(|place| &mut builder.plan.places[place]) {
                place.bins.extend(target.below(place.path.as_str()).and_then(|inside| inside.parse().ok()));
            }
            let claim = (Claim::new(folder, entry), target);
            let held = bins.entry(format!("{}/.bin/{command}", graph::modules(holder))).or_insert(claim.clone());
            if claim.0 < held.0 {
                *held = claim;
            }
        }
        if entry.link || (entry.has_install_script && !lock.is_in_holders_archive(folder, entry)) {
            scripted.insert(folder.as_str());
        }
    }
    for (path, (_, target)) in bins {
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
    builder.plan.inventory = super::hidden::inventory(lock, &present);
    builder.plan.name = builder.plan.name.take().or_else(|| lock.name.clone());
    // A public registry has no packs, and asking would cost every first read a round trip.
    builder.plan.pack_homes.extend(registries.flag.clone().filter(|url| !builder.plan.pack_homes.contains(url)));
    Ok(Scripts::find(lock, &graph, policy, |folder| scripted.contains(folder)))
}

fn invalid(lock: &Lockfile, folder: &str, why: String) -> Error {
    Error::new(Code::NpmLockUnreadable, format!("the entry `{folder}` of {} is invalid", lock.path.display()))
        .detail(why)
        .hint(RELOCK)
}

/// The archive of an entry that has one.
pub(super) fn package(lock: &Lockfile, folder: &str, registries: &mut Registries<'_>) -> Result<Package> {
    let (entry, invalid) = (&lock.packages[folder], |why| invalid(lock, folder, why));
    let alias = graph::split(folder).map_or(folder, |(_, alias)| alias);
    let name = entry.name.as_deref().unwrap_or(alias).parse().map_err(invalid)?;
    let version = match entry.version.as_deref().and_then(|text| text.parse().ok()) {
        Some(version) => version,
        None if entry.origin() != Origin::Registry => Version::new(0, 0, 0),
        None => return Err(invalid("it has neither a `resolved` URL nor a valid `version`".into())),
    };
    let source = registries.source(folder, entry)?;
    let integrity = entry.integrity.as_deref().unwrap_or_default().parse().map_err(|why: &str| invalid(why.into()))?;
    Ok(Package { name, version, digest: Digest::Npm(integrity), listing: None, source })
}

/// A workspace member's packages that hide another version further up. Were one of them to fail,
/// Node would load that other version, so they are fetched before anything can ask.
pub(crate) fn shadowing(plan: &Plan) -> Vec<PackageId> {
    let members: Vec<_> = plan.roots.iter().filter(|root| root.as_str() != "node_modules").collect();
    if members.is_empty() {
        return Vec::new();
    }
    let paths: HashSet<_> = plan
        .places
        .iter()
        .map(|place| place.path.as_str())
        .chain(plan.links.iter().map(|link| link.path.as_str()))
        .collect();
    let shadows = |place: &&Place| {
        let Some((folder, inside)) =
            place.path.as_str().split_once("/node_modules/").filter(|_| place.path.below("node_modules").is_none())
        else {
            return false;
        };
        let name = inside.split("/node_modules/").next().unwrap_or(inside);
        let above = folder.match_indices('/').map(|(end, _)| &folder[..=end]).chain([""]);
        above.into_iter().any(|above| paths.contains(format!("{above}node_modules/{name}").as_str()))
    };
    plan.places.iter().filter(shadows).map(|place| place.package).collect()
}
