//! Inode numbers, which say where a file came from.

use serde::{Deserialize, Serialize};

use crate::store::listing::EntryId;

const ENTRY_BITS: u32 = 20;
const _: () = assert!(crate::store::listing::MAX_ENTRIES < (1 << ENTRY_BITS) - 1);
/// Inode numbers stay below 2^53, which JavaScript can hold.
pub(super) const LAST_SERIAL: u64 = (1 << (53 - ENTRY_BITS)) - 2;

/// A serial number that is never used again, and for what a package holds, its entry in the listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ino(pub(crate) u64);

impl Ino {
    /// As FUSE requires.
    pub(crate) const ROOT: Self = Self(1);

    pub(crate) fn first_of(serial: u64) -> Self {
        Self((serial << ENTRY_BITS) + 1)
    }

    pub(super) fn serial(self) -> u64 {
        self.0.wrapping_sub(1) >> ENTRY_BITS
    }

    /// Whether a tree could have given it out.
    pub(crate) fn is_possible(self) -> bool {
        self.serial() < LAST_SERIAL
    }

    /// The top of the package that it came from. Anything else is its own top.
    pub(crate) fn top(self) -> Self {
        Self::first_of(self.serial())
    }

    pub(super) fn entry(self) -> EntryId {
        EntryId((self.0.wrapping_sub(1) & ((1 << ENTRY_BITS) - 1)) as u32)
    }

    pub(crate) fn at(self, entry: EntryId) -> Self {
        Self(self.top().0 + u64::from(entry.0))
    }
}
