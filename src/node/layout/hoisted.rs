//! Adds a hoisted layout to a plan: every package at the folder that its entry names, with the `.bin` folders.

use std::collections::{BTreeMap, HashSet};

use super::bins::{self, Provider};
use super::{Placement, place};
use crate::basics::name::AnyName;
use crate::error::Result;
use crate::node::Npmrc;
use crate::node::entry::Need;
use crate::node::folder::{self, is_outside, is_source};
use crate::node::graph::Graph;
use crate::plan::{Link, PlanBuilder, RelPath, Target};

/// Whose commands a member's own `.bin` has.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Commands {
    /// Only the commands of the packages in the member's own `node_modules`.
    OfItsFolder,
    /// Also the commands of the member's dependencies that were hoisted out of it.
    OfItsDependencies,
}

/// Says for each entry whether it is installed. A bundled entry is whenever the package that brings it is.
pub(in crate::node) fn present(lock: &Graph) -> Vec<bool> {
    let mut present = vec![false; lock.packages.len()];
    for (at, entry) in lock.packages.iter().enumerate() {
        let Some((holder, _)) = folder::split(&entry.folder) else { continue };
        let is_in_present_package =
            lock.find(holder).is_some_and(|holder| present[holder] && !lock.packages[holder].link);
        present[at] = if is_in_present_package {
            entry.is_chosen || (!entry.link && lock.is_in_holders_archive(entry))
        } else {
            // What lies outside the project, or in a package that is left out, is not ours to fill.
            entry.is_chosen && is_source(holder) && !is_outside(holder)
        };
    }
    present
}

/// Adds the chosen entries to the plan. Returns for each entry whether it is installed.
pub(in crate::node) fn add(
    placement: &mut Placement<'_, '_>,
    lock: &Graph,
    config: &Npmrc,
    commands: Commands,
) -> Result<Vec<bool>> {
    let mut layout = Layout {
        lock,
        present: present(lock),
        links_bins: !config.is_off("bin-links"),
        places: vec![None; lock.packages.len()],
        tops: HashSet::from([""]),
    };
    for at in 0..lock.packages.len() {
        if layout.present[at] {
            layout.add_entry(placement, at)?;
        }
    }
    layout.add_commands(placement.builder, commands)?;
    layout.add_dependencies(placement.builder);
    placement.builder.plan.roots.extend(layout.tops.into_iter().filter_map(|top| folder::modules(top).parse().ok()));
    Ok(layout.present)
}

/// A hoisted layout that is being added to a plan.
struct Layout<'a> {
    lock: &'a Graph,
    /// For each entry, whether it is installed.
    present: Vec<bool>,
    /// The value of the `bin-links` setting.
    links_bins: bool,
    /// For each entry, the index of the plan's place that supplies its files.
    places: Vec<Option<usize>>,
    /// The folders whose `node_modules` become the plan's roots.
    tops: HashSet<&'a str>,
}

impl Layout<'_> {
    /// Adds one entry to the plan: as a link, as a part of the package that bundles it, or as a place of its own.
    fn add_entry(&mut self, placement: &mut Placement<'_, '_>, at: usize) -> Result<()> {
        let lock = self.lock;
        let entry = &lock.packages[at];
        let (holder, alias) = folder::split(&entry.folder).unwrap_or_default();
        let holders_place = lock.find(holder).and_then(|holder| self.places[holder]);
        let invalid = |why: String| lock.invalid(entry, why);
        let path: RelPath = entry.folder.parse().map_err(invalid)?;
        alias.parse::<AnyName>().map_err(invalid)?;
        if alias.starts_with('.') || holder.split('/').any(|part| matches!(part, ".mochi" | ".git")) {
            return Err(invalid("it names a folder that is not npm's".into()));
        }
        if holders_place.is_none() {
            self.tops.insert(holder);
        }
        if entry.link {
            let target = entry.resolved.clone().unwrap_or_default();
            if target.starts_with('/') || target.contains('\0') {
                return Err(invalid("a link needs a relative `resolved`".into()));
            }
            placement.builder.plan.links.push(Link { path, target: Target::Project(target) });
        } else if let Some(bundler) = holders_place
            && lock.is_in_holders_archive(entry)
        {
            self.places[at] = Some(bundler);
            let place = &mut placement.builder.plan.places[bundler];
            place.has_bundle = true;
            if self.links_bins {
                let inside = path.below(place.path.as_str()).unwrap_or_default();
                let bins = entry.bins(entry.name.as_deref().unwrap_or(alias));
                place.bins.extend(bins.into_iter().filter_map(|(_, file)| format!("{inside}/{file}").parse().ok()));
            }
        } else {
            let mut place = place(lock, entry, placement.package(lock, entry)?)?;
            if !self.links_bins {
                place.bins.clear();
            }
            self.places[at] = Some(placement.builder.plan.places.len());
            placement.builder.plan.places.push(place);
        }
        Ok(())
    }

    /// Adds a `.bin` to each `node_modules` that has commands.
    fn add_commands(&mut self, builder: &mut PlanBuilder, commands: Commands) -> Result<()> {
        let lock = self.lock;
        let has_commands = |&at: &usize| self.present[at] && lock.follow_link(at).has_commands();
        // For each folder, the entries whose commands go in its `.bin`.
        let mut by_holder = BTreeMap::<_, Vec<_>>::new();
        if self.links_bins {
            for at in (0..lock.packages.len()).filter(has_commands) {
                let (holder, _) = folder::split(&lock.packages[at].folder).unwrap_or_default();
                by_holder.entry(holder).or_default().push(at);
            }
        }
        if self.links_bins && commands == Commands::OfItsDependencies {
            for member in lock.packages.iter().filter(|entry| entry.is_workspace) {
                for to in member.neighbours().map(|(to, _)| to).filter(has_commands) {
                    by_holder.entry(&member.folder).or_default().push(to);
                    self.tops.insert(&member.folder);
                }
            }
        }
        for (holder, entries) in by_holder {
            // To npm, a direct dependency's commands are no better than those of the packages that it brings.
            let direct_edges = match lock.get(holder) {
                Some(holder) if lock.is_terse => &holder.edges[..],
                _ => &[],
            };
            let provider = |at: usize| {
                let entry = &lock.packages[at];
                let own_place = if entry.in_bundle { None } else { self.places[at] };
                Provider {
                    entry: lock.follow_link(at),
                    package: own_place.map(|place| builder.plan.places[place].package),
                    alias: folder::alias(&entry.folder),
                    folder: entry.folder.clone(),
                    is_link: entry.link,
                    is_direct: direct_edges.iter().any(|edge| edge.to == Some(at) && edge.need != Need::Workspace),
                }
            };
            let providers = Vec::from_iter(entries.into_iter().map(provider));
            bins::add(builder, lock, &folder::modules(holder), &providers)?;
        }
        Ok(())
    }

    /// Tells the plan which packages each package needs. An optional peer is left out, since it is seldom loaded.
    fn add_dependencies(&self, builder: &mut PlanBuilder) {
        for (entry, place) in self.lock.packages.iter().zip(&self.places) {
            let Some(place) = *place else { continue };
            let needed = entry.neighbours().filter(|(_, need)| *need != Need::OptionalPeer);
            for needed in needed.filter_map(|(to, _)| self.places[to]) {
                builder.depend(builder.plan.places[place].package, builder.plan.places[needed].package);
            }
        }
    }
}
