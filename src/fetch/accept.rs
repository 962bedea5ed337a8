//! Hands the bytes that a flight has found to the store, which checks and unpacks them, and puts the result into the
//! slot.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use super::Priority;
use super::task::{FetchTask, Want};
use crate::basics::digest::Blake3;
use crate::error::{Code, Error, Result};

use crate::platform::FileLock;
use crate::store::listing::{Listing, MAX_LISTING};
use crate::store::{Contents, Destination, Received, Unpacking};

/// How often the holder of a blob's lock touches it, to show other processes that it is getting somewhere.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(200);

/// How an archive's bytes reach [`FetchTask::accept`], which decides by it when to unpack them.
#[derive(PartialEq)]
pub(super) enum Pace {
    /// The bytes are all there, or have to be unpacked in the same pass as if they were.
    AtHand,
    /// The bytes are still arriving, and unpacking may be put off.
    Streamed,
}

impl FetchTask {
    /// Whether the archive is to go straight into its tree.
    pub(super) fn extracts_directly(&self) -> bool {
        self.fetcher.write_behind.is_none() && self.fetcher.store.can_extract_directly(&self.package)
    }

    /// Checks what `source` yields, and stores it if it passes. It blocks.
    ///
    /// Returns an archive that has only been received, which the caller must pass to [`Self::unpack`].
    pub(super) fn accept(&self, want: Want, origin: &str, source: impl Read, pace: Pace) -> Result<Option<Received>> {
        match want {
            Want::Listing(hash) => self.accept_listing(hash, origin, source)?,
            Want::Pieces(pieces) => self.accept_pieces(pieces, origin, source)?,
            Want::Archive => return self.accept_archive(origin, source, pace),
        }
        Ok(None)
    }

    fn accept_archive(&self, origin: &str, source: impl Read, pace: Pace) -> Result<Option<Received>> {
        let store = &self.fetcher.store;
        // Unpacking a crawl's large archives as they come would take buffers for all at once.
        let is_in_no_hurry = self.ticket.priority() <= Priority::Bulk;

        let unpacks_later = self.extracts_directly() || (pace == Pace::Streamed && is_in_no_hurry);
        let received = if unpacks_later {
            Some(store.receive(&self.package, origin, source, Unpacking::Later)?)
        } else {
            self.keep(store.ingest(&self.package, origin, source)?);
            None
        };
        tracing::debug!("fetched {} from {origin}", self.package);
        Ok(received)
    }

    fn accept_listing(&self, hash: Blake3, origin: &str, source: impl Read) -> Result<()> {
        let mut bytes = Vec::new();
        source.take(MAX_LISTING).read_to_end(&mut bytes)?;
        let Some(listing) = Listing::parse(bytes).filter(|listing| listing.hash() == hash) else {
            let message = format!("the listing of {} from {origin} is not the locked one", self.package);
            return Err(Error::new(Code::BlobMismatch, message));
        };
        self.fetcher.store.add_listing(&listing)?;
        self.slot.state.lock().listing.get_or_insert(Arc::new(listing));
        Ok(())
    }

    /// Puts a stored package into its slot. A daemon also queues the package's tree to be written.
    pub(super) fn keep(&self, contents: Contents) {
        let contents = Arc::new(contents);
        self.slot.state.lock().set_contents(contents.clone());
        if let Some(write_behind) = &self.fetcher.write_behind {
            write_behind.write(self.slot.clone(), contents);
        }
    }

    /// Unpacks an archive that has only been received, if there is one, and touches the blob's `lock` meanwhile.
    pub(super) async fn unpack(&self, received: Option<Received>, lock: Option<&FileLock>) -> Result<()> {
        let Some(received) = received else { return Ok(()) };
        let unpack = move |task: Self| {
            let Self { fetcher, package, .. } = &task;
            // The threads that help with a large package take a core too, or that package would end last by far.
            let mut helpers_core = None;
            let mut on_many_files = || helpers_core = Some(fetcher.cores.seize(1));
            let destination = if task.extracts_directly() {
                Destination::Tree { on_many_files: &mut on_many_files }
            } else {
                Destination::Spool
            };
            task.keep(fetcher.store.admit(package, received, destination)?);
            Ok(())
        };
        let mut unpacked = std::pin::pin!(self.on_a_core(unpack));
        loop {
            match tokio::time::timeout(HEARTBEAT, &mut unpacked).await {
                Ok(outcome) => return outcome,
                Err(_) => {
                    if let Some(lock) = lock {
                        lock.touch();
                    }
                }
            }
        }
    }
}
