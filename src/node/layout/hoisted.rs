//! Every package at the folder that its entry names, with the `.bin` links.

use std::collections::{BTreeMap, HashSet};

use super::Site;
use crate::basics::name::AnyName;
use crate::error::{Error, Result};
use crate::node::Npmrc;
use crate::node::claim::Claim;
use crate::node::entry::Need;
use crate::node::folder::{self, is_outside, is_source};
use crate::node::graph::Graph;
use crate::node::registry::package;
use crate::plan::{Link, Place, RelPath, Target};

/// Adds the chosen entries, and returns which have found a place.
pub(in crate::node) fn add(site: &mut Site<'_, '_>, lock: &Graph, config: &Npmrc) -> Result<Vec<bool>> {
    let Site { builder, registries, .. } = site;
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
    Ok(present)
}
