//! Counts the kernel's references to each inode, and decides which files may still be prefilled into its page cache.
//!
//! A prefill overwrites whatever the kernel has cached, written or not. So a file is prefilled once at most, and never
//! after anything has read it or begun to change it.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::tree::Ino;

type Work = Box<dyn FnOnce() + Send>;

/// The inodes that the kernel holds. Each answered lookup adds a reference, and a FORGET request takes some away.
#[derive(Default)]
pub(crate) struct LookupCounts(Mutex<State>);

#[derive(Default)]
struct State {
    inodes: HashMap<Ino, HeldInode>,
    /// The kernel may hold any inode below this number from an earlier daemon, in any state.
    inherited_below: u64,
    prefill: Option<RunningPrefill>,
}

#[derive(Default)]
struct HeldInode {
    lookups: u32,
    is_prefill_forbidden: bool,
}

struct RunningPrefill {
    file: Ino,
    /// The work that waits for this prefill to end.
    waiting: Vec<Work>,
}

/// What the kernel has left of an inode after a FORGET.
#[derive(PartialEq)]
pub(super) enum References {
    Remain,
    AllGone,
}

impl LookupCounts {
    /// The counts of a successor, which does not know what the kernel holds of the inodes `below` this one.
    pub(super) fn inherited(below: Ino) -> Self {
        Self(Mutex::new(State { inherited_below: below.0, ..State::default() }))
    }

    /// Counts a reply that gives the kernel a reference to the inode.
    pub(crate) fn remember(&self, ino: Ino) {
        let mut state = self.0.lock();
        let inode = state.inodes.entry(ino).or_default();
        inode.lookups = inode.lookups.saturating_add(1);
    }

    /// Takes away the references that the kernel has given up.
    pub(super) fn forget(&self, ino: Ino, lookups: u64) -> References {
        let mut state = self.0.lock();
        let Some(inode) = state.inodes.get_mut(&ino) else { return References::AllGone };
        inode.lookups = inode.lookups.saturating_sub(lookups.try_into().unwrap_or(u32::MAX));
        if inode.lookups > 0 {
            return References::Remain;
        }
        state.inodes.remove(&ino);
        References::AllGone
    }

    /// Whether the kernel may hold the inode.
    pub(crate) fn has(&self, ino: Ino) -> bool {
        let state = self.0.lock();
        ino.0 < state.inherited_below || state.inodes.contains_key(&ino)
    }

    /// Rules out a prefill of the file for as long as the kernel holds it.
    pub(crate) fn forbid_prefill(&self, ino: Ino) {
        if let Some(inode) = self.0.lock().inodes.get_mut(&ino) {
            inode.is_prefill_forbidden = true;
        }
    }

    /// Rules out a prefill of the file, and runs `work` once none is under way: at once, or later on the prefilling
    /// thread. The kernel must have none of the file's pages locked meanwhile, since the prefill would wait for them.
    pub(crate) fn forbid_prefill_then(&self, ino: Ino, work: impl FnOnce() + Send + 'static) {
        self.forbid_prefill(ino);
        if let Some(prefill) = self.0.lock().prefill.as_mut().filter(|prefill| prefill.file == ino) {
            prefill.waiting.push(Box::new(work));
            return;
        }
        work();
    }

    /// Runs `prefill`, and then the work that has waited for it. Returns `None`, and runs nothing, if the file may not
    /// be prefilled. Only one thread may call this.
    pub(crate) fn prefill_once<T>(&self, ino: Ino, prefill: impl FnOnce() -> T) -> Option<T> {
        {
            let mut state = self.0.lock();
            let is_inherited = ino.0 < state.inherited_below;
            let inode = state.inodes.get_mut(&ino)?;
            if is_inherited || inode.is_prefill_forbidden {
                return None;
            }
            inode.is_prefill_forbidden = true;
            state.prefill = Some(RunningPrefill { file: ino, waiting: Vec::new() });
        }
        let outcome = prefill();
        let ended = self.0.lock().prefill.take();
        if let Some(ended) = ended {
            for work in ended.waiting {
                work();
            }
        }
        Some(outcome)
    }
}
