//! What becomes of the bytes that a flight has found: they are checked, unpacked and kept.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use super::Priority;
use super::task::{FetchTask, Want};
use crate::basics::digest::Blake3;
use crate::error::{Code, Error, Result};
use crate::platform::FileLock;
use crate::store::listing::{Listing, MAX_LISTING};
use crate::store::{Destination, Received, Unpacking};

/// How often the holder of a blob's lock shows that it is getting somewhere.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(200);

#[derive(PartialEq)]
pub(super) enum Pace {
    AtHand,
    Streamed,
}

impl FetchTask {
    /// Whether the archive is to go straight into its tree.
    pub(super) fn extracts_directly(&self) -> bool {
        self.fetcher.write_behind.is_none() && self.fetcher.store.can_extract_directly(&self.package)
    }

    /// Checks what arrives, and stores it if it passes. An archive that is yet to be unpacked is returned.
    pub(super) fn accept(&self, want: Want, origin: &str, source: impl Read, pace: Pace) -> Result<Option<Received>> {
        let (store, mut received) = (&self.fetcher.store, None);
        match want {
            Want::Listing(hash) => self.accept_listing(hash, origin, source)?,
            Want::Pieces(pieces) => self.accept_pieces(pieces, origin, source)?,
            Want::Archive => {
                // Unpacking a crawl's large archives as they come would take buffers for all at once.
                if self.extracts_directly() || (pace == Pace::Streamed && self.ticket.priority() <= Priority::Bulk) {
                    received = Some(store.receive(&self.package, origin, source, Unpacking::Later)?);
                } else {
                    self.keep(store.ingest(&self.package, origin, source)?);
                }
                tracing::debug!("fetched {} from {origin}", self.package);
            }
        }
        Ok(received)
    }

    fn accept_listing(&self, hash: Blake3, origin: &str, source: impl Read) -> Result<()> {
        let mut bytes = Vec::new();
        source.take(MAX_LISTING).read_to_end(&mut bytes)?;
        let listing = Listing::parse(bytes).filter(|listing| listing.hash() == hash);
        let listing = listing.ok_or_else(|| {
            Error::new(
                Code::BlobMismatch,
                format!("the listing of {} from {origin} is not the locked one", self.package),
            )
        })?;
        self.fetcher.store.add_listing(&listing)?;
        self.slot.state.lock().listing.get_or_insert(Arc::new(listing));
        Ok(())
    }

    pub(super) fn keep(&self, contents: crate::store::Contents) {
        let contents = Arc::new(contents);
        self.slot.state.lock().set_contents(contents.clone());
        if let Some(write_behind) = &self.fetcher.write_behind {
            write_behind.write(self.slot.clone(), contents);
        }
    }

    /// Unpacks an archive that has only been received.
    pub(super) async fn unpack(&self, received: Option<Received>, lock: Option<&FileLock>) -> Result<()> {
        let Some(received) = received else { return Ok(()) };
        let unpack = move |fetch_task: Self| {
            let Self { fetcher, package, .. } = &fetch_task;
            // The threads that help with a large package take a core too, or that package would end last by far.
            let mut helpers_core = None;
            let mut on_many_files = || helpers_core = Some(fetcher.cores.seize(1));
            let destination = if fetch_task.extracts_directly() {
                Destination::Tree { on_many_files: &mut on_many_files }
            } else {
                Destination::Spool
            };
            fetch_task.keep(fetcher.store.admit(package, received, destination)?);
            Ok(())
        };
        let mut unpacked = std::pin::pin!(self.on_a_core(unpack));
        loop {
            match tokio::time::timeout(HEARTBEAT, &mut unpacked).await {
                Ok(outcome) => return outcome,
                Err(_) => lock.into_iter().for_each(FileLock::touch),
            }
        }
    }
}
