//! A folder's listing as one caller sees it.

use super::view::{Entry, Look};
use super::{Mount, deleting};
use crate::fs::caller::{Caller, Obstacle};
use crate::plan::path::LAST_POSITION;
use crate::tree::Ino;

/// A listing's offset is the position of an entry plus this, which leaves room for `.` and `..`.
/// The kernel holds offsets across an upgrade of the daemon, so it must not change.
const FIRST_OFFSET: u64 = 4;
/// Set in each offset of a shortened listing, so that the rest of it is known for one.
const SHORTENED: u64 = 1 << 62;
const _: () = assert!(LAST_POSITION + FIRST_OFFSET < SHORTENED);

/// How much of a folder a listing has.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Whole,
    /// What the plan spells out there, or has been written.
    Planned,
    Nothing,
}

impl Mount {
    fn extent(&self, folder: Ino, offset: u64, caller: &Caller) -> Result<Extent, Obstacle> {
        if offset & SHORTENED != 0 {
            return Ok(Extent::Planned);
        }
        if folder == Ino::ROOT && offset == 0 {
            if self.detach_for_deleter(caller.command()?) {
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
        self.look(&tree, (folder, None), caller, |look| match look {
            Look::ByThePlan if offset == 0 => Ok(Extent::Planned),
            // Listing no entry is enough to learn whether the package has to be fetched.
            _ => tree.list(folder, u64::MAX, |_, _, _| false).map(|()| Extent::Whole),
        })
    }

    /// Calls `add` with each entry that follows `offset`, and with its own offset, until that returns
    /// false. It refuses before the first call or not at all.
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
        let after_the_dots = if extent == Extent::Nothing { LAST_POSITION + FIRST_OFFSET } else { 2 };
        let dots = [(1, ".", folder), (after_the_dots, "..", tree.parent(folder)?)];
        if dots.into_iter().all(|(own, name, ino)| own <= offset || offer(own, name.as_bytes(), ino)) {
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
        // The root's listing is not kept either, since we must see who lists it.
        if extent != Extent::Whole || folder == Ino::ROOT {
            self.invalidate(folder);
        }
        Ok(())
    }
}
