//! Limits the bytes that are fetched on a guess and not read.
//!
//! A guess is charged when it starts, and the charge is corrected when the server says how large the
//! archive is. Once a reader needs the package, the charge is paid back, and the budget grows by as much
//! again. So wrong guesses use the budget up, and right ones earn more.

use std::collections::HashMap;
use std::sync::Arc;

use super::tuning::*;
use crate::basics::digest::Key;
use crate::fetch::{Need, Slot};

/// The account of a daemon's guesses. All amounts are in bytes.
#[derive(Default)]
pub(super) struct Budget {
    /// The guesses that no reader has needed yet.
    unread: HashMap<Key, Guess>,
    /// What the fetcher had downloaded when this command began.
    downloaded_before: u64,
    /// The charges of this command's right guesses.
    earned: u64,
    /// What may still be charged, as of the last `settle` and the charges since. It is negative if
    /// small archives have turned out larger than expected.
    balance: i64,
    /// Set while a reader is certain to need every package.
    pub(super) is_lifted: bool,
}

/// A guess that has been started.
struct Guess {
    slot: Arc<Slot>,
    need: Need,
    /// What the guess costs the budget. It is 0 once the guess's command has ended.
    charge: u64,
    /// The bytes of the archive that the guess downloads.
    bytes: u64,
}

impl Budget {
    /// Starts a new command's budget, and forgives the wrong guesses so far. `downloaded` is
    /// [`Fetcher::downloaded`](crate::fetch::Fetcher::downloaded).
    pub(super) fn begin_command(&mut self, downloaded: u64) {
        self.downloaded_before = downloaded;
        self.earned = 0;
        self.is_lifted = false;
        for guess in self.unread.values_mut() {
            guess.charge = 0;
        }
    }

    /// Pays back the guesses that have come true, and works out the balance. `downloaded` is the fetcher's count of
    /// bytes.
    pub(super) fn settle(&mut self, downloaded: u64) {
        for (_, guess) in self.unread.extract_if(|_, guess| guess.slot.is_wanted(guess.need)) {
            self.earned += guess.charge;
        }
        let charged: u64 = self.unread.values().map(|guess| guess.charge).sum();
        let read = downloaded.saturating_sub(self.downloaded_before + charged);
        let total = (FIRST_BUDGET + self.earned).min(read * PERCENT_OF_READ / 100).max(FIRST_BUDGET);
        self.balance = total as i64 - charged as i64;
    }

    /// Whether another guess may start, and leave `reserve` untouched.
    pub(super) fn has_room(&self, reserve: u64) -> bool {
        self.is_lifted || self.balance >= (reserve + EXPECTED_SIZE) as i64
    }

    /// Whether an archive of that size takes at most `percent` of the balance.
    pub(super) fn can_afford(&self, size: u64, percent: u64) -> bool {
        self.is_lifted || size <= self.balance.max(0) as u64 * percent / 100
    }

    /// Charges a guess its `expected` size.
    pub(super) fn start_guess(&mut self, slot: &Arc<Slot>, need: Need, expected: u64) {
        let guess = self.unread.entry(slot.key).or_insert(Guess { slot: slot.clone(), need, charge: 0, bytes: 0 });
        guess.need = need;
        self.set_charge(slot.key, expected, 0);
    }

    /// Decides whether a guess's download goes on, once its size is known, and corrects its charge. The guess may take
    /// `percent` of the balance.
    pub(super) fn approve(&mut self, key: Key, size: u64, percent: u64) -> bool {
        let Some(guess) = self.unread.get(&key) else { return true };
        let is_approved = size <= SENT_ANYWAY || self.can_afford(size.saturating_sub(guess.charge), percent);
        let bytes = if is_approved { size } else { guess.bytes.max(SENT_ANYWAY) };
        self.set_charge(key, bytes + OVERHEAD, bytes);
        is_approved
    }

    /// Ends a guess's download. A guess that has downloaded no archive, such as that of a listing, costs only its
    /// request.
    pub(super) fn end_guess(&mut self, key: Key) {
        if self.unread.get(&key).is_some_and(|guess| guess.bytes == 0) {
            self.set_charge(key, OVERHEAD, 0);
        }
    }

    fn set_charge(&mut self, key: Key, charge: u64, bytes: u64) {
        if let Some(guess) = self.unread.get_mut(&key) {
            self.balance += guess.charge as i64 - charge as i64;
            guess.charge = charge;
            guess.bytes = bytes;
        }
    }

    /// The bytes that have been downloaded on a guess and not needed, those of earlier commands too.
    pub(super) fn unread_bytes(&self) -> u64 {
        self.unread.values().filter(|guess| !guess.slot.is_wanted(guess.need)).map(|guess| guess.bytes).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fetch::tests::slot;

    /// Guesses packages of that size for as long as there is room, and returns them.
    fn spend(budget: &mut Budget, first: usize, size: u64) -> Vec<Arc<Slot>> {
        let mut slots = Vec::new();
        while budget.has_room(0) {
            let slot = slot(first + slots.len());
            budget.start_guess(&slot, Need::Contents, EXPECTED_SIZE);
            assert!(budget.approve(slot.key, size, PERCENT_FOR_ONE));
            slots.push(slot);
        }
        slots
    }

    #[test]
    fn wrong_guesses_end_the_guessing_until_the_next_command() {
        let mut budget = Budget::default();
        budget.settle(0);
        assert_eq!(spend(&mut budget, 0, 92_000).len(), 35);
        // The budget stays spent, however much else is read.
        budget.settle(1 << 30);
        assert!(!budget.has_room(0));
        budget.begin_command(1 << 30);
        budget.settle(1 << 30);
        assert!(budget.has_room(RESERVE));
        assert_eq!(budget.unread_bytes(), 35 * 92_000);
    }

    #[test]
    fn right_guesses_earn_more_in_step_with_what_is_read() {
        let mut budget = Budget::default();
        let mut guessed = 0;
        let mut rounds = Vec::new();
        for _ in 0..7 {
            budget.settle(guessed as u64 * 92_000);
            let slots = spend(&mut budget, guessed, 92_000);
            for slot in &slots {
                slot.note_demand(Need::Contents);
            }
            guessed += slots.len();
            rounds.push(slots.len());
        }
        assert_eq!(rounds, [35, 35, 35, 35, 45, 60, 79]);
        assert_eq!(budget.unread_bytes(), 0);
    }

    #[test]
    fn a_large_archive_is_declined_and_charged_what_was_sent() {
        let mut budget = Budget::default();
        budget.settle(0);
        let slot = slot(0);
        budget.start_guess(&slot, Need::Contents, EXPECTED_SIZE);
        assert!(!budget.approve(slot.key, FIRST_BUDGET / 2, PERCENT_FOR_ONE));
        assert_eq!(budget.unread_bytes(), SENT_ANYWAY);
        assert!(budget.approve(slot.key, FIRST_BUDGET / 2, 100));
    }
}
