//! Divides a plan into units, and adds each to a tree.
//!
//! A unit is a top-level package with all that is nested in it. It is checked and written as a whole.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::basics::digest::Blake3;
use crate::error::Result;
use crate::fetch::{Job, Slot};
use crate::plan::{Place, RelPath};
use crate::tree::{Ino, Tree};

/// What the plan wants one unit to be.
#[derive(Clone)]
pub(super) struct PlannedUnit {
    /// The unit's top in the tree.
    pub(super) ino: Ino,
    pub(super) is_file: bool,
    /// A hash that changes whenever the unit has to be written differently.
    pub(super) signature: Blake3,
    /// The packages that have to be fetched for the unit: those that it shows, and their companions.
    pub(super) slots: Vec<Arc<Slot>>,
}

#[derive(Default)]
pub(super) struct Units {
    /// The units, by the paths of their places in the plan.
    pub(super) planned: HashMap<RelPath, PlannedUnit>,
    /// The tops of a package's second and further places. They get no hardlinks, or an archiver would take their files
    /// for links to those of the first place.
    pub(super) duplicates: HashSet<Ino>,
}

impl Units {
    /// Finds the units of the job's plan, and adds each to `tree`.
    pub(super) fn new(tree: &mut Tree, job: &Job) -> Result<Self> {
        let content = |place: &Place| (place.package, place.part.as_ref().map(|part| part.path.clone()));
        // The places are taken in reverse, so that the first with each content is the one that stays in the map.
        let first_paths: HashMap<_, _> =
            job.plan.places.iter().rev().map(|place| (content(place), &place.path)).collect();
        let is_duplicate = |place: &Place| first_paths.get(&content(place)) != Some(&&place.path);
        let mut units = Self::default();
        for (top, outline) in job.plan.outlines()?.values().flat_map(|outline| outline.top_places()) {
            let ino = tree.add_outline(outline)?;
            let places = outline.places();
            let mut signature = outline.signature();
            for duplicate in places.iter().filter(|place| is_duplicate(place)) {
                let mut names = duplicate.path.below(top.path.as_str()).unwrap_or_default().split_terminator('/');
                if let Some(duplicate_top) = names.try_fold(ino, |folder, name| Some(tree.inode_child(folder, name)?.0))
                {
                    units.duplicates.insert(duplicate_top);
                }
                // A place that becomes a duplicate, or stops being one, changes the unit's signature.
                signature = Blake3::of(&[&signature.0, duplicate.path.as_str().as_bytes()].concat());
            }
            let companions =
                places.iter().flat_map(|place| &place.companions).map(|package| tree.fetcher.slot(package));
            let slots = places.iter().map(|place| job.slot(place.package).clone()).chain(companions).collect();
            units.planned.insert(top.path.clone(), PlannedUnit { ino, is_file: top.is_file(), signature, slots });
        }
        Ok(units)
    }
}
