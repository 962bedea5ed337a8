//! Finds the packages whose install scripts have been skipped, where the lock does not say which have any.

use std::collections::BTreeSet;

use super::INSTALL_EVENTS;
use super::allow::{Approval, Identity, Policy};
use super::complete::read_manifest;
use super::graph::Graph;
use crate::plan::{PackageId, Plan};
use crate::store::{Contents, Store};

/// The packages that need no notice about their scripts, for `Plan::scripts_reviewed`. `present` says which entries
/// are installed. Returns `None` if it is known already which packages have scripts, or if none can be unreviewed.
pub(crate) fn reviewed(lock: &Graph, policy: &Policy, present: &[bool], plan: &Plan) -> Option<BTreeSet<PackageId>> {
    if !lock.is_terse || lock.omits_metadata || !policy.leaves_any_unreviewed() {
        return None;
    }
    let dependents = lock.dependents();
    let entries = lock.packages.iter().enumerate().filter(|(at, entry)| present[*at] && lock.has_archive(entry));
    let is_reviewed = |(at, entry): &(usize, &super::entry::Entry)| {
        entry.has_install_script || policy.approval(&Identity::of(entry, &dependents[*at])) != Approval::Unreviewed
    };
    let folders = BTreeSet::from_iter(entries.filter(is_reviewed).map(|(_, entry)| entry.folder.as_str()));
    Some(plan.places.iter().filter(|place| folders.contains(place.path.as_str())).map(|place| place.package).collect())
}

pub(crate) fn has_install_script(contents: &Contents) -> bool {
    let manifest = read_manifest(contents, "");
    INSTALL_EVENTS.iter().any(|event| manifest.script(event, |file| contents.listing().find(file).is_some()).is_some())
}

/// The names of the unreviewed packages that have install scripts, among those that are in the store.
pub(crate) fn in_store(plan: &Plan, store: &Store) -> BTreeSet<String> {
    let Some(reviewed) = &plan.scripts_reviewed else { return BTreeSet::new() };
    let in_modules = plan.places.iter().filter(|place| super::LAYOUT.split_at_root(place.path.as_str()).is_some());
    let placed = BTreeSet::from_iter(in_modules.map(|place| place.package));
    let packages = Vec::from_iter(placed.difference(reviewed).map(|&id| plan.package(id)));
    let name_if_skipped = |package: &&std::sync::Arc<crate::plan::Package>| {
        store.contents(package).ok()?.filter(has_install_script).map(|_| package.name.to_string())
    };
    crate::basics::parallel::map(&packages, name_if_skipped).into_iter().flatten().collect()
}

/// The hint that says how to allow the scripts of these packages.
pub(crate) fn cure(specs: &[&str]) -> String {
    format!("allow them in package.json's `allowScripts`, or with `--allow-scripts {}`", specs.join(","))
}

/// The message that says that the scripts of these packages were skipped.
pub(crate) fn notice(specs: &[&str]) -> String {
    format!("skipped the install scripts of {}; {}", specs.join(", "), cure(specs))
}
