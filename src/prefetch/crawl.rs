//! Recognises a process that goes from package to package, as `find`, `du` and `grep -r` do, and
//! guesses the packages that it comes to next.
//!
//! A bundler looks the same for a while. So a crawl is not answered with everything at once: each
//! package that the crawler comes to earns a few more guesses, in the order in which folders are listed.
//! Only one that keeps to that order, and so proves the guesses right, gets all the rest.

use std::collections::HashSet;
use std::time::Instant;

use super::Access;
use super::tuning::{
    CERTAIN_CRAWL, CRAWL_GAP, CRAWL_SUSPICION, SUSPICION_BY_NAME, SUSPICION_OF_LISTING, SUSPICION_OF_WALK,
};
use crate::fetch::Need;
use crate::plan::path::position;
use crate::plan::{PackageId, Plan};

/// The evidence for a crawl, and the guesses that have been made for it.
#[derive(Default)]
pub(super) struct Crawl {
    /// The suspicion from unforeseen packages that were listed.
    by_listing: u32,
    /// The suspicion from unforeseen packages that were opened by name, since a reader last looked past a package's
    /// manifest.
    by_name: u32,
    /// When the crawler last came to a package.
    last_step: Option<Instant>,
    need: Option<Need>,
    /// The packages that are yet to be guessed, the next one last.
    ahead: Option<Vec<PackageId>>,
    /// The packages that have been guessed, and that the crawler has not come to yet.
    guessed: HashSet<PackageId>,
    /// How many guessed packages the crawler has come to.
    right_guesses: usize,
    /// How many unforeseen packages the crawler has come to since the first guess.
    surprises: usize,
}

/// Whether a crawl had guessed the package that a reader has come to.
#[derive(PartialEq)]
pub(super) enum Arrival {
    Guessed,
    NotGuessed,
}

impl Crawl {
    /// Forgets the crawl if the crawler has not moved for [`CRAWL_GAP`].
    fn end_after_a_gap(&mut self) {
        if self.last_step.is_some_and(|last| last.elapsed() > CRAWL_GAP) {
            *self = Self::default();
        }
    }

    /// Notes that a reader has to wait for a package that no guess foresaw.
    pub(super) fn note_surprise(&mut self, access: Access, need: Need) {
        self.end_after_a_gap();
        if self.need < Some(need) {
            // The crawler needs more of each package than it did, so the packages have to be guessed again.
            *self = Self { need: Some(need), ..Self::default() };
        }
        self.last_step = Some(Instant::now());
        if self.ahead.is_some() {
            self.surprises += 1;
        }
        match access {
            Access::ByName => self.by_name += SUSPICION_BY_NAME,
            Access::Listing => self.by_listing += SUSPICION_OF_LISTING,
            Access::Walk => self.by_listing += SUSPICION_OF_WALK,
        }
    }

    /// Whether the surprises so far are enough to take the reader for a crawler.
    pub(super) fn is_suspected(&self) -> bool {
        self.by_name.max(self.by_listing) >= CRAWL_SUSPICION
    }

    /// Clears the suspicion from packages that were opened by name. A compiler or a module loader also opens many
    /// packages by name, but then reads their other files.
    pub(super) fn note_use_of_files(&mut self) {
        self.by_name = 0;
    }

    /// Notes that a reader has come to a package, which may bear out a guess of this crawl.
    pub(super) fn note_arrival(&mut self, package: PackageId) -> Arrival {
        if !self.guessed.remove(&package) {
            return Arrival::NotGuessed;
        }
        self.right_guesses += 1;
        self.last_step = Some(Instant::now());
        Arrival::Guessed
    }

    /// How much of each package the crawler needs.
    pub(super) fn need(&self) -> Need {
        self.need.unwrap_or(Need::Listing)
    }

    /// Whether enough guesses have proved right to fetch all the rest. A crawl that has paused for too long is ended
    /// first.
    pub(super) fn is_certain(&mut self) -> bool {
        self.end_after_a_gap();
        self.right_guesses >= CERTAIN_CRAWL.max(2 * self.surprises)
    }

    /// Takes the next `count` packages on the crawler's way for which `is_new` holds, and remembers them as guessed.
    pub(super) fn guess(&mut self, plan: &Plan, count: usize, is_new: impl Fn(PackageId) -> bool) -> Vec<PackageId> {
        let ahead = self.ahead.get_or_insert_with(|| in_walking_order(plan).into_iter().rev().collect());
        let mut next = Vec::new();
        while next.len() < count
            && let Some(id) = ahead.pop()
        {
            if is_new(id) {
                next.push(id);
            }
        }
        self.guessed.extend(&next);
        next
    }
}

/// Sorts the plan's packages as a process meets them that walks each folder in the order of its listing.
fn in_walking_order(plan: &Plan) -> Vec<PackageId> {
    // For each package, the position of each name on the path of its first place.
    let mut positions = vec![Vec::new(); plan.packages.len()];
    for place in plan.places.iter().rev() {
        positions[place.package.0] = place.path.components().map(|name| position(name.as_bytes())).collect();
    }
    let mut ids = Vec::from_iter(plan.ids());
    ids.sort_by_key(|id| &positions[id.0]);
    ids
}
