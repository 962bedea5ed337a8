//! Holds the guesses that wait for room in the budget, and decides the order in which they get it.

use std::collections::VecDeque;

use super::budget::Budget;
use super::tuning::{EXPECTED_SIZE, PERCENT_FOR_ONE, RESERVE};
use crate::fetch::{Fetcher, Job, Need, Priority};
use crate::plan::PackageId;

/// A package that a reader is expected to need.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub(super) package: PackageId,
    pub(super) need: Need,
    pub(super) reason: Reason,
}

/// Why a package has been guessed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reason {
    /// The code that is being loaded imports the package, or depends on it directly.
    Near,
    /// The package is a dependency of a dependency.
    Far,
    /// The package is next on a crawler's way.
    Crawl,
}

impl Reason {
    pub(super) fn priority(self) -> Priority {
        match self {
            Self::Near | Self::Far => Priority::Soon,
            Self::Crawl => Priority::Bulk,
        }
    }

    /// How much of the remaining budget one package may take. A crawler needs its packages in order, large or small.
    pub(super) fn percent_of_budget(self) -> u64 {
        match self {
            Self::Near | Self::Far => PERCENT_FOR_ONE,
            Self::Crawl => 100,
        }
    }
}

/// The waiting guesses, in one list for each [`Reason`]. Each list has its most urgent guess first. A package may be in
/// several lists, and starts only once.
pub(super) struct Queue {
    near: VecDeque<Guess>,
    far: VecDeque<Guess>,
    crawl: VecDeque<Guess>,
    /// The guesses whose downloads were broken off, each with its archive's size.
    too_large: Vec<(Guess, u64)>,
    /// For each package of the plan, how much of it needs no more guessing.
    started: Vec<Option<Need>>,
}

impl Queue {
    pub(super) fn new(job: &Job) -> Self {
        Self {
            near: VecDeque::new(),
            far: VecDeque::new(),
            crawl: VecDeque::new(),
            too_large: Vec::new(),
            started: vec![None; job.plan.packages.len()],
        }
    }

    /// Puts `guesses`, which have the most urgent first, ahead of the earlier ones. What a reader is at goes before
    /// what it has left behind.
    pub(super) fn add(&mut self, guesses: Vec<Guess>) {
        for guess in guesses.into_iter().rev() {
            let list = if guess.reason == Reason::Near { &mut self.near } else { &mut self.far };
            list.push_front(guess);
        }
    }

    /// Puts a guess behind the crawler's others, since a crawler comes to them in the order in which they are added.
    pub(super) fn add_for_crawler(&mut self, guess: Guess) {
        self.crawl.push_back(guess);
    }

    pub(super) fn add_too_large(&mut self, guess: Guess, size: u64) {
        self.too_large.push((guess, size));
    }

    pub(super) fn has_started(&self, package: PackageId, need: Need) -> bool {
        self.started[package.0] >= Some(need)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.near.is_empty() && self.far.is_empty() && self.crawl.is_empty() && self.too_large.is_empty()
    }

    /// Takes the most urgent guess that the budget has room for. A far guess must leave the reserve untouched.
    fn pop(&mut self, budget: &Budget) -> Option<Guess> {
        if !budget.has_room(0) {
            return None;
        }
        let urgent = self.crawl.pop_front().or_else(|| self.near.pop_front());
        if urgent.is_none() && budget.has_room(RESERVE) { self.far.pop_front() } else { urgent }
    }

    /// Takes out the guesses that the budget has room for, and charges them to it.
    pub(super) fn take_affordable(&mut self, budget: &mut Budget, fetcher: &Fetcher, job: &Job) -> Vec<Guess> {
        let mut affordable = Vec::new();
        for (guess, size) in std::mem::take(&mut self.too_large) {
            let slot = job.slot(guess.package);
            if slot.is_wanted(guess.need) {
                continue;
            }
            if budget.can_afford(size, guess.reason.percent_of_budget()) {
                budget.start_guess(slot, guess.need, size);
                affordable.push(guess);
            } else {
                self.too_large.push((guess, size));
            }
        }
        while let Some(guess) = self.pop(budget) {
            if self.has_started(guess.package, guess.need) {
                continue;
            }
            self.started[guess.package.0] = Some(guess.need);
            let slot = job.slot(guess.package);
            if !slot.is_wanted(guess.need) && fetcher.is_worth_guessing(slot, guess.need) {
                budget.start_guess(slot, guess.need, EXPECTED_SIZE);
                affordable.push(guess);
            }
        }
        affordable
    }
}
