//! The inodes that the kernel has, and which of them may still be pushed into its page cache.
//!
//! A push overwrites whatever the kernel has cached, written or not. So a file is pushed once at
//! most, and never after anything has read it or begun to change it.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::tree::Ino;

type Work = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(crate) struct LookupCounts(Mutex<State>);

#[derive(Default)]
struct State {
    inodes: HashMap<Ino, Inode>,
    /// The kernel may have any inode below this from an earlier daemon, in any state.
    inherited: u64,
    /// The file that is being pushed, and the work that waits for that to end.
    pushing: Option<(Ino, Vec<Work>)>,
}

#[derive(Default)]
struct Inode {
    lookups: u32,
    is_spent: bool,
}

impl LookupCounts {
    pub(super) fn inherited(below: Ino) -> Self {
        Self(Mutex::new(State { inherited: below.0, ..State::default() }))
    }

    pub(crate) fn remember(&self, ino: Ino) {
        let mut state = self.0.lock();
        let inode = state.inodes.entry(ino).or_default();
        inode.lookups = inode.lookups.saturating_add(1);
    }

    /// Returns whether that was the last the kernel had of it.
    pub(super) fn forget(&self, ino: Ino, lookups: u64) -> bool {
        let mut state = self.0.lock();
        let Some(inode) = state.inodes.get_mut(&ino) else { return true };
        inode.lookups = inode.lookups.saturating_sub(lookups.try_into().unwrap_or(u32::MAX));
        inode.lookups == 0 && state.inodes.remove(&ino).is_some()
    }

    pub(crate) fn has(&self, ino: Ino) -> bool {
        let state = self.0.lock();
        ino.0 < state.inherited || state.inodes.contains_key(&ino)
    }

    /// Rules out a push from now on.
    pub(crate) fn forbid_prefill(&self, ino: Ino) {
        self.0.lock().inodes.entry(ino).and_modify(|inode| inode.is_spent = true);
    }

    /// As `forbid_prefill`, and then runs `work` once no push of the file is under way. The kernel must
    /// hold none of its pages meanwhile.
    pub(crate) fn forbid_prefill_then(&self, ino: Ino, work: impl FnOnce() + Send + 'static) {
        self.forbid_prefill(ino);
        if let Some((_, waiting)) = self.0.lock().pushing.as_mut().filter(|(pushed, _)| *pushed == ino) {
            return waiting.push(Box::new(work));
        }
        work();
    }

    /// Runs `push` if the file may be pushed. Only one thread may call this.
    pub(crate) fn prefill_once<T>(&self, ino: Ino, push: impl FnOnce() -> T) -> Option<T> {
        {
            let mut state = self.0.lock();
            let is_new = ino.0 >= state.inherited;
            state.inodes.get_mut(&ino).filter(|inode| is_new && !inode.is_spent)?.is_spent = true;
            state.pushing = Some((ino, Vec::new()));
        }
        let outcome = push();
        let ended = self.0.lock().pushing.take();
        ended.into_iter().flat_map(|(_, waiting)| waiting).for_each(|work| work());
        Some(outcome)
    }
}
