//! The plan of an npm project: every folder where the lock puts it, and the `.bin` links.

use std::collections::{BTreeMap, HashSet};

use semver::Version;

use crate::basics::digest::Digest;
use crate::basics::name::AnyName;
use crate::error::{Error, Result};
use crate::node::claim::Claim;
use crate::node::entry::{Entry, Need};
use crate::node::folder::{self, is_outside, is_source};
use crate::node::origin::Origin;
use crate::node::registry::Registries;
use crate::node::{Lockfile, Npmrc};
use crate::plan::{Link, Package, PackageId, Place, Plan, PlanBuilder, RelPath, Target};

/// Adds the chosen entries, and returns which have found a place.
pub(crate) fn add(
    builder: &mut PlanBuilder,
    lock: &Lockfile,
    registries: &mut Registries<'_>,
    config: &Npmrc,
) -> Result<Vec<bool>> {
    // For each entry, the position of the place that supplies its files.
    let mut places = vec![None::<usize>; lock.packages.len()];
    let (mut present, mut bins) = (vec![false; lock.packages.len()], BTreeMap::new());
    let (mut tops, has_bins) = (HashSet::from([""]), !config.is_off("bin-links"));
    for (at, entry) in lock.packages.iter().enumerate() {
        let Some((holder, alias)) = folder::split(&entry.folder) else { continue };
        let held_by = lock.find(holder).and_then(|holder| places[holder]);
        let bundler = held_by.filter(|_| !entry.link && lock.is_in_holders_archive(entry));
        // What lies outside the project, or in a package that is left out, is not ours to fill.
        let is_ours = held_by.is_some() || (is_source(holder) && !is_outside(holder));
        if !is_ours || !(entry.is_chosen || bundler.is_some()) {
            continue;
        }
        let invalid = |why: String| lock.invalid(entry, why);
        let path: RelPath = entry.folder.parse().map_err(invalid)?;
        alias.parse::<AnyName>().map_err(invalid)?;
        if alias.starts_with('.') || holder.split('/').any(|part| matches!(part, ".mochi" | ".git")) {
            return Err(invalid("it names a folder that is not npm's".into()));
        }
        tops.extend(held_by.is_none().then_some(holder));
        present[at] = true;
        if entry.link {
            let target = entry.resolved.clone().unwrap_or_default();
            if target.starts_with('/') || target.contains('\0') {
                return Err(invalid("a link needs a relative `resolved`".into()));
            }
            builder.plan.links.push(Link { path, target: Target::Project(target) });
        } else if let Some(place) = bundler {
            (builder.plan.places[place].has_bundle, places[at]) = (true, bundler);
        } else {
            let package = builder.package(package(lock, entry, registries)?);
            places[at] = Some(builder.plan.places.len());
            builder.plan.places.push(Place { has_script: entry.has_install_script, ..Place::new(path, package) });
        }
        for (command, file) in lock.behind(at).bins(entry.name.as_deref().unwrap_or(alias)).iter().filter(|_| has_bins)
        {
            let target: RelPath = format!("{}/{file}", entry.folder).parse().map_err(invalid)?;
            if let Some(place) = places[at].map(|place| &mut builder.plan.places[place]) {
                place.bins.extend(target.below(place.path.as_str()).and_then(|inside| inside.parse().ok()));
            }
            let claim = (Claim::new(&entry.folder, entry.link), target);
            let held = bins.entry(format!("{}/.bin/{command}", folder::modules(holder))).or_insert(claim.clone());
            if claim.0 < held.0 {
                *held = claim;
            }
        }
    }
    for (path, (_, target)) in bins {
        builder.plan.links.push(Link { path: path.parse().map_err(Error::other)?, target: Target::Planned(target) });
    }
    for (entry, place) in lock.packages.iter().zip(&places).filter_map(|(entry, place)| Some((entry, (*place)?))) {
        // An optional peer is seldom loaded.
        let needed = entry.neighbours().filter(|(_, need)| *need != Need::OptionalPeer);
        for needed in needed.filter_map(|(to, _)| places[to]) {
            builder.depend(builder.plan.places[place].package, builder.plan.places[needed].package);
        }
    }
    builder.plan.roots.extend(tops.into_iter().filter_map(|top| folder::modules(top).parse().ok()));
    builder.plan.inventory = crate::node::locks::npm::hidden::inventory(lock, &present);
    builder.plan.name = builder.plan.name.take().or_else(|| lock.name.clone());
    // A public registry has no packs, and asking would cost every first read a round trip.
    builder.plan.pack_homes.extend(registries.flag.clone().filter(|url| !builder.plan.pack_homes.contains(url)));
    Ok(present)
}

/// The archive of an entry that has one.
pub(in crate::node) fn package(lock: &Lockfile, entry: &Entry, registries: &mut Registries<'_>) -> Result<Package> {
    let name = entry.name.as_deref().unwrap_or(folder::alias(&entry.folder));
    let name = name.parse().map_err(|why: String| lock.invalid(entry, why))?;
    let version = match entry.version.as_deref().and_then(|text| text.parse().ok()) {
        Some(version) => version,
        None if entry.origin() != Origin::Registry => Version::new(0, 0, 0),
        None => return Err(lock.invalid(entry, "it has neither a `resolved` URL nor a valid `version`")),
    };
    let source = registries.source(entry)?;
    let integrity = entry.integrity.as_deref().unwrap_or_default().parse();
    let digest = Digest::Npm(integrity.map_err(|why: &str| lock.invalid(entry, why))?);
    Ok(Package { name, version, digest, listing: None, source })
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
