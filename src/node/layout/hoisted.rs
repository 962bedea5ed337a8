//! Every package at the folder that its entry names, with the `.bin` links.

use std::collections::{BTreeMap, HashSet};

use super::bins::{self, Offer};
use super::{Placement, place};
use crate::basics::name::AnyName;
use crate::error::Result;
use crate::node::Npmrc;
use crate::node::entry::Need;
use crate::node::folder::{self, is_outside, is_source};
use crate::node::graph::Graph;
use crate::plan::{Link, RelPath, Target};

/// Whose commands a member's own `.bin` has.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Commands {
    OfItsFolder,
    /// Also those of its dependencies that were hoisted.
    OfItsDependencies,
}

/// Which entries find a place.
pub(in crate::node) fn present(lock: &Graph) -> Vec<bool> {
    let mut present = vec![false; lock.packages.len()];
    for (at, entry) in lock.packages.iter().enumerate() {
        let Some((holder, _)) = folder::split(&entry.folder) else { continue };
        present[at] = match lock.find(holder).is_some_and(|it| present[it] && !lock.packages[it].link) {
            true => entry.is_chosen || (!entry.link && lock.is_in_holders_archive(entry)),
            // What lies outside the project, or in a package that is left out, is not ours to fill.
            false => entry.is_chosen && is_source(holder) && !is_outside(holder),
        };
    }
    present
}

/// Adds the chosen entries, and returns which have found a place.
pub(in crate::node) fn add(
    placement: &mut Placement<'_, '_>,
    lock: &Graph,
    config: &Npmrc,
    commands: Commands,
) -> Result<Vec<bool>> {
    // For each entry, the position of the place that supplies its files.
    let mut places = vec![None::<usize>; lock.packages.len()];
    let (present, mut tops, has_bins) = (present(lock), HashSet::from([""]), !config.is_off("bin-links"));
    for (at, entry) in lock.packages.iter().enumerate().filter(|(at, _)| present[*at]) {
        let (holder, alias) = folder::split(&entry.folder).unwrap_or_default();
        let held_by = lock.find(holder).and_then(|holder| places[holder]);
        let bundler = held_by.filter(|_| !entry.link && lock.is_in_holders_archive(entry));
        let invalid = |why: String| lock.invalid(entry, why);
        let path: RelPath = entry.folder.parse().map_err(invalid)?;
        alias.parse::<AnyName>().map_err(invalid)?;
        if alias.starts_with('.') || holder.split('/').any(|part| matches!(part, ".mochi" | ".git")) {
            return Err(invalid("it names a folder that is not npm's".into()));
        }
        tops.extend(held_by.is_none().then_some(holder));
        if entry.link {
            let target = entry.resolved.clone().unwrap_or_default();
            if target.starts_with('/') || target.contains('\0') {
                return Err(invalid("a link needs a relative `resolved`".into()));
            }
            placement.builder.plan.links.push(Link { path, target: Target::Project(target) });
        } else if let Some(place) = bundler {
            let place = &mut placement.builder.plan.places[*places[at].insert(place)];
            let own = entry.bins(entry.name.as_deref().unwrap_or(alias)).into_iter().filter(|_| has_bins);
            let inside = path.below(place.path.as_str()).unwrap_or_default();
            place.bins.extend(own.filter_map(|(_, file)| format!("{inside}/{file}").parse().ok()));
            place.has_bundle = true;
        } else {
            let mut place = place(lock, entry, placement.package(lock, entry)?)?;
            place.bins.retain(|_| has_bins);
            places[at] = Some(placement.builder.plan.places.len());
            placement.builder.plan.places.push(place);
        }
    }
    let (builder, mut offers) = (&mut *placement.builder, BTreeMap::<_, Vec<_>>::new());
    for at in (0..present.len()).filter(|&at| has_bins && present[at] && lock.behind(at).has_commands()) {
        offers.entry(folder::split(&lock.packages[at].folder).unwrap_or_default().0).or_default().push(at);
    }
    for member in lock.packages.iter().filter(|it| commands == Commands::OfItsDependencies && it.is_workspace) {
        for to in member.neighbours().map(|it| it.0).filter(|&to| present[to] && lock.behind(to).has_commands()) {
            offers.entry(&member.folder).or_default().push(to);
            tops.insert(&member.folder);
        }
    }
    for (holder, owners) in offers {
        // To npm, a dependency's commands are no better than those of what it brings.
        let edges = lock.get(holder).filter(|_| lock.is_terse).map_or(&[][..], |holder| &holder.edges);
        let offer = |at: usize| Offer {
            entry: lock.behind(at),
            package: places[at].filter(|_| !lock.packages[at].in_bundle).map(|it| builder.plan.places[it].package),
            alias: folder::alias(&lock.packages[at].folder),
            way: lock.packages[at].folder.clone(),
            is_link: lock.packages[at].link,
            is_direct: edges.iter().any(|edge| edge.to == Some(at) && edge.need != Need::Workspace),
        };
        let offers = Vec::from_iter(owners.into_iter().map(offer));
        bins::add(builder, lock, &folder::modules(holder), &offers)?;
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
