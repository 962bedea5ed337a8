//! Stops a mount's threads from taking requests, and counts those that were taken and not answered.
//!
//! A FUSE thread sleeps in `read`, where nothing can reach it but a request. So it stops at the end
//! of a `statfs`, which the daemon can send to itself and the kernel never answers from its cache.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// A gate is open while its mount serves, and closed while the daemon drains it.
#[derive(Default)]
pub(in crate::fs) struct Gate {
    state: Mutex<State>,
    opened: Condvar,
    /// Each [`Unanswered`] holds a reference, so the reference count is their number plus one.
    unanswered: Arc<()>,
}

#[derive(Default)]
struct State {
    is_closed: bool,
    parked_threads: usize,
}

/// Counts a request as unanswered until it is dropped. One goes with each reply that may leave its FUSE thread.
pub(in crate::fs) struct Unanswered {
    _count: Arc<()>,
}

impl Gate {
    /// Counts a request as unanswered for as long as the result lives.
    pub(in crate::fs) fn defer(&self) -> Unanswered {
        Unanswered { _count: self.unanswered.clone() }
    }

    /// Wraps `reply`, so that its request counts as unanswered until it has run.
    pub(in crate::fs) fn deferred<R: FnOnce() + Send>(&self, reply: R) -> impl FnOnce() + Send + use<R> {
        let unanswered = self.defer();
        move || {
            reply();
            drop(unanswered);
        }
    }

    pub(in crate::fs) fn has_answered_all(&self) -> bool {
        Arc::strong_count(&self.unanswered) == 1
    }

    /// Sends the reply, and then keeps this FUSE thread for as long as the gate is closed.
    pub(in crate::fs) fn reply_and_park(&self, reply: impl FnOnce()) {
        let mut state = self.state.lock();
        reply();
        state.parked_threads += 1;
        self.opened.wait_while(&mut state, |state| state.is_closed);
        state.parked_threads -= 1;
    }

    pub(in crate::fs) fn close(&self) {
        self.state.lock().is_closed = true;
    }

    pub(in crate::fs) fn open(&self) {
        self.state.lock().is_closed = false;
        self.opened.notify_all();
    }

    /// How many FUSE threads are parked at the gate. `None` while the gate is open.
    pub(in crate::fs) fn parked_threads(&self) -> Option<usize> {
        let state = self.state.lock();
        state.is_closed.then_some(state.parked_threads)
    }
}
