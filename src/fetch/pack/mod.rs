//! A pack has many small blobs in one download. Each member is checked against the lock like any other blob, so a pack
//! needs no trust, and one that fails only means fetching its members singly.
//!
//! `format` has the bytes of packs and of their index, and `build` writes them. `discover` finds a project's packs,
//! `receive` downloads one, `arrival` tracks that download, and `status` reports on them all.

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
    /// The project's packs. They are looked for at the first download, so that `install` makes no request.
    found: OnceCell<discover::Discovery>,
    /// What has been made of each pack that a flight has wanted, by its position in the index.
    downloads: Mutex<HashMap<usize, arrival::Usage>>,
    /// The last failure of a pack or of a member, for the status report.
    damage: Mutex<Option<String>>,
}

impl Packs {
    /// Records that a pack could not supply a member, which is then fetched singly.
    pub(super) fn member_failed(&self, error: &Error) {
        tracing::debug!("falling back to a single blob: {}", error.summary());
        *self.damage.lock() = Some(error.summary());
    }
}
