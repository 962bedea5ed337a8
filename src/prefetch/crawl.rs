//! Recognises a process that goes from package to package, as `find`, `du` and `grep -r` do, and
//! guesses the packages that it comes to next.
//!
//! A bundler looks the same for a while. So a crawl is not answered with everything at once: each
//! package that the crawler comes to earns a few more guesses, in the order in which folders are listed.
//! Only one that keeps to that order, and so proves the guesses right, gets all the rest.

use std::collections::HashSet;
use std::time::Instant;

use super::Access;
use super::tuning::{CERTAIN_CRAWL, CRAWL_GAP, CRAWL_SUSPICION};
use crate::fetch::Need;
use crate::plan::path::position;
use crate::plan::{PackageId, Plan};

#[derive(Default)]
pub(super) struct Crawl {
    /// From packages that were listed.
    by_listing: u32,
    /// From packages that were opened by name, since a reader last looked past a package's manifest.
    by_name: u32,
    last_step: Option<Instant>,
    need: Option<Need>,
    /// The packages that are yet to be guessed, the next one last.
    ahead: Option<Vec<PackageId>>,
    guessed: HashSet<PackageId>,
    /// Of the packages that it has come to since the first guess.
    right_guesses: usize,
    surprises: usize,
}

impl Crawl {
    fn end_after_a_gap(&mut self) {
        if self.last_step.is_some_and(|last| last.elapsed() > CRAWL_GAP) {
            *self = Self::default();
        }
    }

    /// A reader has to wait for a package that no guess foresaw. Returns whether it is crawling.
    pub(super) fn note_surprise(&mut self, access: Access, need: Need) -> bool {
        self.end_after_a_gap();
        if self.need < Some(need) {
            // Names have been enough so far, and their packages now have to be guessed again.
            *self = Self { need: Some(need), ..Self::default() };
        }
        self.last_step = Some(Instant::now());
        self.surprises += usize::from(self.ahead.is_some());
        match access {
            Access::ByName => self.by_name += 1,
            Access::Listing => self.by_listing += 3,
            Access::Walk => self.by_listing += 8,
        }
        self.by_name.max(self.by_listing) >= CRAWL_SUSPICION
    }

    /// A compiler or a module loader also opens many packages by name, and then reads their other files.
    pub(super) fn note_use_of_files(&mut self) {
        self.by_name = 0;
    }

    /// A reader has come to a package. Returns whether that bears out a guess of this crawl.
    pub(super) fn note_arrival(&mut self, package: PackageId) -> bool {
        let was_guessed = self.guessed.remove(&package);
        if was_guessed {
            self.right_guesses += 1;
            self.last_step = Some(Instant::now());
        }
        was_guessed
    }

    /// How much of each package the crawler needs.
    pub(super) fn need(&self) -> Need {
        self.need.unwrap_or(Need::Listing)
    }

    pub(super) fn is_certain(&mut self) -> bool {
        self.end_after_a_gap();
        self.right_guesses >= CERTAIN_CRAWL.max(2 * self.surprises)
    }

    /// The next packages on the crawler's way for which `is_new` holds.
    pub(super) fn guess(&mut self, plan: &Plan, count: usize, is_new: impl Fn(PackageId) -> bool) -> Vec<PackageId> {
        let ahead = self.ahead.get_or_insert_with(|| in_walking_order(plan).into_iter().rev().collect());
        let next = Vec::from_iter(std::iter::from_fn(|| ahead.pop()).filter(|&id| is_new(id)).take(count));
        self.guessed.extend(&next);
        next
    }
}

fn in_walking_order(plan: &Plan) -> Vec<PackageId> {
    let mut ways = vec![Vec::new(); plan.packages.len()];
    for place in plan.places.iter().rev() {
        ways[place.package.0] = place.path.components().map(|name| position(name.as_bytes())).collect();
    }
    let mut ids = Vec::from_iter(plan.ids());
    ids.sort_by_key(|id| &ways[id.0]);
    ids
}
