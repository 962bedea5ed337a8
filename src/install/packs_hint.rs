//! Tells the user, once in each checkout, that packs would speed it up.

use super::project_lock::try_lock;
use super::state::{Ledger, State};
use crate::basics::home::ProjectDir;

/// Gives the hint for a command that does not hold the project's lock. While another does, it waits for a later time.
pub(crate) fn hint_at_packs(project: &ProjectDir) {
    if State::load(project).is_none() {
        // Where nothing is installed, there is no state to remember it in.
        give_hint();
    } else if let Some(_turn) = try_lock(project) {
        hint_at_packs_locked(project);
    }
}

pub(super) fn hint_at_packs_locked(project: &ProjectDir) {
    let mut ledger = Ledger::load(project);
    if !ledger.has_hinted_at_packs {
        give_hint();
        ledger.has_hinted_at_packs = true;
        // A failure only has the hint repeated.
        let _ = ledger.save(project);
    }
}

fn give_hint() {
    tracing::info!("hint: this project has no packs, so each package costs a request; `mochi pack` builds them");
}
