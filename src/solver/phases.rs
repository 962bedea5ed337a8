//! Trace spans for PubGrub's loop. It has no hooks, so they run between its calls to us:
//! `solver.propagate` from its check for cancellation to its next question, which includes
//! resolving conflicts; and `solver.backtrack` around deciding again what it had decided before.

use std::cell::RefCell;
use std::collections::HashSet;

use tracing::span::EnteredSpan;

use super::Node;

#[derive(Default)]
pub(super) struct Phases {
    open: RefCell<Option<EnteredSpan>>,
    decided: RefCell<HashSet<Node>>,
}

impl Phases {
    pub(super) fn propagate(&self) {
        drop(self.open.take());
        self.open.replace(Some(tracing::debug_span!("solver.propagate").entered()));
    }

    pub(super) fn decide(&self, node: &Node) -> EnteredSpan {
        let is_tracing = self.open.take().is_some_and(|span| !span.is_disabled());
        if is_tracing && !self.decided.borrow_mut().insert(node.clone()) {
            self.open.replace(Some(tracing::debug_span!("solver.backtrack", package = %node).entered()));
        }
        tracing::debug_span!("solver.decide", package = %node).entered()
    }
}
