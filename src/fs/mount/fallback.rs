//! Keeps Node from loading another checkout's version of a package that could not be fetched.
//!
//! `require` takes every error for "not here", and goes on to the `node_modules` of each folder
//! above, and to `NODE_PATH`. In a worktree inside another checkout it would find a copy there, and run it in silence.
//! No errno stops that search, so the reader is ended. Within a project, packages that hide another
//! version are fetched ahead instead.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::Mount;
use crate::basics::process::Process;
use crate::fetch::Slot;
use crate::fs::caller;
use crate::plan::{Plan, Target};

/// The names by which the plan lets code ask for a package, aliases included.
fn names_of<'a>(plan: &'a Plan, slot: &Slot) -> BTreeSet<&'a str> {
    let package = slot.package();
    let places = plan.places.iter().filter(|place| plan.package(place.package).digest == package.digest);
    let places = BTreeSet::from_iter(places.map(|place| &place.path));
    let links = plan.links.iter().filter(|link| matches!(&link.target, Target::Planned(path) if places.contains(path)));
    let paths = places.iter().copied().chain(links.map(|link| &link.path));
    paths.filter_map(|path| Some(path.as_str().rsplit_once("node_modules/")?.1)).collect()
}

impl Mount {
    /// The copy outside the project that the reader would load in place of one of these packages.
    /// It may wait on another mount.
    pub(in crate::fs) fn fallback_of(&self, reader: Process, failed: &[std::sync::Arc<Slot>]) -> Option<PathBuf> {
        if !self.overlay.is_writable() || !caller::loads_modules(reader) {
            return None;
        }
        let root = std::fs::read_link(self.inventory.project.path()).ok()?;
        let job = self.overlay.fetcher.job();
        let names = Vec::from_iter(failed.iter().flat_map(|slot| names_of(&job.plan, slot)));
        let search_path = reader.variable("NODE_PATH").unwrap_or_default();
        let elsewhere = std::env::split_paths(&search_path).filter(|it| it.is_absolute() && !it.starts_with(&root));
        let folders = root.ancestors().skip(1).map(|above| above.join("node_modules")).chain(elsewhere);
        folders.flat_map(|folder| names.iter().map(move |name| folder.join(name))).find(|copy| copy.exists())
    }
}
