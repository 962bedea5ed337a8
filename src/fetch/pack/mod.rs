//! Packs: many small blobs in one download. Each member is checked against the lock like any other
//! blob, so a pack needs no trust, and one that fails only means fetching its members singly.

mod arrival;
pub(crate) mod build;
mod discover;
pub(crate) mod format;
mod receive;
mod status;

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::error::Error;
pub(crate) use discover::PackState;
pub(crate) use status::PackStatus;

/// What one job knows of its project's packs.
#[derive(Default)]
pub(super) struct Packs {
    /// Looked for at the first download, so that `install` makes no request.
    found: OnceCell<discover::Discovery>,
    /// By position in the index.
    downloads: Mutex<HashMap<usize, arrival::Usage>>,
    damage: Mutex<Option<String>>,
}

impl Packs {
    pub(super) fn member_failed(&self, error: &Error) {
        tracing::debug!("falling back to a single blob: {}", error.summary());
        *self.damage.lock() = Some(error.summary());
    }
}
