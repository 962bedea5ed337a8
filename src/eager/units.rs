//! The plan's top-level packages in a tree, each of which is written as a whole.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::basics::digest::Blake3;
use crate::error::Result;
use crate::fetch::{Job, Slot};
use crate::plan::{Place, RelPath};
use crate::tree::{Ino, Tree};

/// A package's place, with all that is nested in it.
#[derive(Clone)]
pub(super) struct Planned {
    pub(super) ino: Ino,
    pub(super) is_file: bool,
    pub(super) signature: Blake3,
    pub(super) slots: Vec<Arc<Slot>>,
}

#[derive(Default)]
pub(super) struct Units {
    pub(super) planned: HashMap<RelPath, Planned>,
    /// The tops of a package's second and further places. They get no hardlinks, or an archiver
    /// would take their files for links to the first's.
    pub(super) twins: HashSet<Ino>,
}

impl Units {
    pub(super) fn add_outline(tree: &mut Tree, job: &Job) -> Result<Self> {
        let shows = |place: &Place| (place.package, place.part.as_ref().map(|part| part.path.clone()));
        let first: HashMap<_, _> = job.plan.places.iter().rev().map(|place| (shows(place), &place.path)).collect();
        let mut units = Self::default();
        for (top, outline) in job.plan.outlines()?.values().flat_map(|outline| outline.top_places()) {
            let (ino, places, mut signature) = (tree.add_outline(outline)?, outline.places(), outline.signature());
            for twin in places.iter().filter(|place| first.get(&shows(place)) != Some(&&place.path)) {
                let mut names = twin.path.below(top.path.as_str()).unwrap_or_default().split_terminator('/');
                units.twins.extend(names.try_fold(ino, |folder, name| Some(tree.inode_child(folder, name)?.0)));
                signature = Blake3::of(&[&signature.0, twin.path.as_str().as_bytes()].concat());
            }
            let companions =
                places.iter().flat_map(|place| &place.companions).map(|package| tree.fetcher.slot(package));
            let slots = places.iter().map(|place| job.slot(place.package).clone()).chain(companions).collect();
            units.planned.insert(top.path.clone(), Planned { ino, is_file: top.is_file(), signature, slots });
        }
        Ok(units)
    }
}
