//! Lists a folder for one caller. A deleter or the package manager may get a shortened listing, which needs no
//! download.
//!
//! The kernel shares its cache between all processes, so it must never keep a shortened listing. It keeps a listing
//! once it has seen the end, unless pages of it have gone by then. So those pages are dropped just before the end is
//! sent.

use super::view::{Entry, Look};
use super::{Mount, deleting};
use crate::fs::caller::{Caller, Obstacle};
use crate::plan::path::LAST_POSITION;
use crate::tree::Ino;

/// A listing's offset is the position of an entry plus this, which leaves room for `.` and `..`.
/// The kernel holds offsets across an upgrade of the daemon, so it must not change.
const FIRST_OFFSET: u64 = 4;
/// Set in each offset of a shortened listing, so that a request for its rest is recognised.
const SHORTENED: u64 = 1 << 62;
const _: () = assert!(LAST_POSITION + FIRST_OFFSET < SHORTENED);

/// How much of a folder a listing has.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Whole,
    /// Only the names that the plan spells out there, or that have been written.
    Planned,
    /// Only `.` and `..`.
    Nothing,
}

impl Mount {
    /// Decides how much of the folder the caller is shown. A whole listing fails here if it needs a fetch.
    fn extent(&self, folder: Ino, offset: u64, caller: &Caller) -> Result<Extent, Obstacle> {
        if offset & SHORTENED != 0 {
            return Ok(Extent::Planned);
        }
        if folder == Ino::ROOT && offset == 0 {
            if self.must_detach_for(caller.command()?) && self.detach().is_ok() {
                return Ok(Extent::Nothing);
            }
            if self.overlay.is_writable() {
                self.root_listers.add(caller.thread);
            }
        }
        let tree = self.overlay.tree.read();
        if offset == 0 && deleting::looks_empty(&tree, folder, caller)? {
            return Ok(Extent::Nothing);
        }
        self.look(&tree, folder, None, caller, |look| match look {
            Look::ByThePlan if offset == 0 => Ok(Extent::Planned),
            // Listing no entry is enough to learn whether the package has to be fetched.
            _ => tree.list(folder, u64::MAX, |_, _, _| false).map(|()| Extent::Whole),
        })
    }

    /// Calls `add` with the offset, name and attributes of each entry that follows `offset`, until `add` returns false
    /// to say that the reply is full. Once an entry has been added, it does not fail.
    pub(in crate::fs) fn list(
        &self,
        folder: Ino,
        offset: u64,
        caller: &Caller,
        mut add: impl FnMut(u64, &[u8], &Entry) -> bool,
    ) -> Result<(), Obstacle> {
        let extent = self.extent(folder, offset, caller)?;
        let tree = self.overlay.tree.read();
        let mark = if extent == Extent::Whole { 0 } else { SHORTENED };
        let mut count = 0;
        let mut first_error = None;
        let mut offer = |offset: u64, name: &[u8], ino: Ino| match self.entry(&tree, ino) {
            Ok(entry) => {
                let fits = add(offset | mark, name, &entry);
                count += usize::from(fits);
                fits
            }
            Err(error) => {
                first_error = Some(error);
                false
            }
        };
        let offset = offset & !SHORTENED;
        // In an empty listing, the offset of `..` is past every entry, so that the next request finds nothing more.
        let after_the_dots = if extent == Extent::Nothing { LAST_POSITION + FIRST_OFFSET } else { 2 };
        let mut has_room = true;
        for (its_offset, name, ino) in [(1, ".", folder), (after_the_dots, "..", tree.parent(folder)?)] {
            if has_room && its_offset > offset {
                has_room = offer(its_offset, name.as_bytes(), ino);
            }
        }
        if has_room {
            let position = offset.saturating_sub(FIRST_OFFSET);
            let each = |position, name: &[u8], ino| offer(position + FIRST_OFFSET, name, ino);
            match extent {
                Extent::Whole => tree.list(folder, position, each)?,
                Extent::Planned => tree.list_inodes(folder, position, each),
                Extent::Nothing => {}
            }
        }
        drop(tree);
        if count > 0 {
            // An entry that has to wait is the first of the next request.
            return Ok(());
        }
        if let Some(error) = first_error {
            return Err(error.into());
        }
        // This empty reply ends the listing. The kernel must not keep the root's either, since the daemon has to see
        // who lists that.
        if extent != Extent::Whole || folder == Ino::ROOT {
            self.invalidate_folder(folder);
        }
        Ok(())
    }
}
