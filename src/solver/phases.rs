//! Makes trace spans for the phases of PubGrub's loop.
//!
//! PubGrub has no hooks, so the spans run between its calls to the solver:
//!
//! - `solver.propagate` runs from PubGrub's check for cancellation to its next request for a version. That includes
//!   resolving conflicts.
//! - `solver.decide` covers the choice of a version.
//! - `solver.backtrack` surrounds a decision about a node that had been decided before.

use std::cell::RefCell;
use std::collections::HashSet;

use tracing::span::EnteredSpan;

use super::Node;

#[derive(Default)]
pub(super) struct Phases {
    /// The span that lasts until a later call from PubGrub.
    open: RefCell<Option<EnteredSpan>>,
    /// The nodes that have been decided at least once. It is filled only while tracing is on.
    decided: RefCell<HashSet<Node>>,
}

impl Phases {
    /// Ends the open span, and starts `solver.propagate`.
    pub(super) fn propagate(&self) {
        // The open span must end before the next begins, or it would become that span's parent.
        drop(self.open.take());
        self.open.replace(Some(tracing::debug_span!("solver.propagate").entered()));
    }

    /// Ends the open span, and starts `solver.backtrack` if `node` was decided before. Returns the `solver.decide`
    /// span, for the caller to hold while it chooses a version.
    pub(super) fn decide(&self, node: &Node) -> EnteredSpan {
        let is_tracing = self.open.take().is_some_and(|span| !span.is_disabled());
        if is_tracing && !self.decided.borrow_mut().insert(node.clone()) {
            self.open.replace(Some(tracing::debug_span!("solver.backtrack", package = %node).entered()));
        }
        tracing::debug_span!("solver.decide", package = %node).entered()
    }
}
