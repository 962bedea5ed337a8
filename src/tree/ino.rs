//! Inode numbers, which say where a file came from.
//!
//! The high bits are a serial number, which each new node takes and which is never used again. All that a package
//! instance holds shares the serial of its top, and the low bits are the entry in the package's listing. So such a file
//! has a number without having a node. The whole is offset by one, which makes the root 1.

use serde::{Deserialize, Serialize};

use crate::store::listing::EntryId;

const ENTRY_BITS: u32 = 20;
const _: () = assert!(crate::store::listing::MAX_ENTRIES < (1 << ENTRY_BITS) - 1);
/// The highest serial number. It keeps inode numbers below 2^53, so that JavaScript's numbers can hold them.
pub(super) const LAST_SERIAL: u64 = (1 << (53 - ENTRY_BITS)) - 2;

/// An inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ino(pub(crate) u64);

impl Ino {
    /// FUSE requires the root to have this number.
    pub(crate) const ROOT: Self = Self(1);

    /// The first of the inode numbers that share a serial, which is their top.
    pub(crate) fn first_of(serial: u64) -> Self {
        Self((serial << ENTRY_BITS) + 1)
    }

    pub(super) fn serial(self) -> u64 {
        self.0.wrapping_sub(1) >> ENTRY_BITS
    }

    /// Whether a tree could have given this number out.
    pub(crate) fn is_possible(self) -> bool {
        self.serial() < LAST_SERIAL
    }

    /// The top of the package that this inode came from. An inode that came from no package is its own top.
    pub(crate) fn top(self) -> Self {
        Self::first_of(self.serial())
    }

    /// The entry that this inode has in its package's listing.
    pub(super) fn entry(self) -> EntryId {
        EntryId((self.0.wrapping_sub(1) & ((1 << ENTRY_BITS) - 1)) as u32)
    }

    /// The inode of another entry of the same package instance.
    pub(crate) fn at(self, entry: EntryId) -> Self {
        Self(self.top().0 + u64::from(entry.0))
    }
}
