//! Tells the prefetcher what readers do. No answer depends on any of it.

use super::Mount;
use crate::fetch::Need;
use crate::prefetch::{Access, Event, FileKind};
use crate::tree::{FetchRequest, Ino, Tree};

impl Mount {
    /// Reports that a thread has to wait for a fetch, and how it came to the package.
    pub(in crate::fs) fn tell_prefetcher_of_wait(&self, wait: &FetchRequest, thread: u32) {
        if wait.slots.iter().all(|slot| slot.package().needs_no_archive()) {
            return;
        }
        let access = if !wait.is_listed {
            Access::ByName
        } else if self.root_listers.has(thread) {
            Access::Walk
        } else {
            Access::Listing
        };
        // The first package is the one that the thread wants. The others are only fetched along with it.
        let mut others = &wait.slots[..];
        if !wait.is_incidental
            && let Some((slot, rest)) = others.split_first()
        {
            others = rest;
            self.prefetcher.note(Event::Waits { slot: slot.clone(), need: wait.need, access, thread });
        }
        if !others.is_empty() {
            self.prefetcher.note(Event::WaitsInPassing { slots: others.to_vec(), thread });
        }
    }

    /// Reports that a reader has found this inode, or with `Need::Contents` is reading it. Finding has to count, since
    /// a file that has been prefilled into the page cache is read without a request.
    pub(super) fn tell_prefetcher_of_use(&self, tree: &Tree, ino: Ino, need: Need) {
        let Some(instance) = tree.instance(ino.top()).filter(|instance| instance.is_used()) else { return };
        let need = instance.slot.effective(need);
        if instance.code_use.get() >= Some(need) {
            return;
        }
        match instance.name_of(ino).map(|name| self.rules.file_kind(name.as_bytes())) {
            Some(FileKind::Code) if instance.code_use.raise(need) => {
                self.prefetcher.note(Event::UsesCode(instance.slot.clone(), need));
            }
            Some(FileKind::Types) if instance.types_use.raise(need) => self.prefetcher.note(Event::UsesTypes),
            _ => {}
        }
    }
}
