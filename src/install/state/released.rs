//! Reads the first version of a checkout's state, which was spread over several files.
//!
//! Its `state.json` has the same fields as today's `State`, and no others. The next save takes in the rest, and removes
//! their files.

use std::io;

use super::STATE;
use super::ledger::Ledger;
use crate::basics::home::ProjectDir;
use crate::basics::{disk, text};
use crate::tree::Time;

/// The ledger, but for the next two.
const COPIES: &str = "copies.json";
/// The names given to `mochi unplug`, one to a line.
const UNPLUGGED: &str = "unplugged.txt";
/// An empty file, there once the hint had been given.
const PACKS_HINT: &str = "packs-hint";

pub(super) fn ledger(project: &ProjectDir) -> Ledger {
    let copies = disk::read(project.private(COPIES)).unwrap_or_default();
    let unplugged = text::read(&project.private(UNPLUGGED), text::MAX_MANIFEST).ok().flatten().unwrap_or_default();
    Ledger {
        unplugged: unplugged.split_whitespace().map(str::to_owned).collect(),
        has_hinted_at_packs: project.private(PACKS_HINT).exists(),
        ..serde_json::from_slice(&copies).unwrap_or_default()
    }
}

/// The first version went by the time at which its file had last changed.
pub(super) fn saved_at(project: &ProjectDir) -> Option<Time> {
    Some(crate::platform::changed_at(&std::fs::metadata(project.private(STATE)).ok()?).into())
}

pub(super) fn remove_files(project: &ProjectDir) -> io::Result<()> {
    for file in [COPIES, UNPLUGGED, PACKS_HINT] {
        disk::remove(&project.private(file))?;
    }
    Ok(())
}
