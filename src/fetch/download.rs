//! Makes one flight's download from one URL, from the request to the check of its bytes.

use std::time::Instant;

use tracing::Instrument;
use url::Url;

use super::accept::{HEARTBEAT, Pace};
use super::scheduler::Permit;
use super::task::{FetchTask, Pieces, Want};
use super::transfer::{Extent, Transfer, pipe};
use crate::basics::digest::Digest;
use crate::error::{Code, Error};
use crate::platform::FileLock;
use crate::registry::address::Redacted;
use crate::registry::net::{Fault, RetryPolicy};
use crate::store::{Received, max_blob};

/// A body up to this size is collected in memory, and unpacked once it is whole. Most archives are that small, and a
/// thread with its buffers for each would be most of a daemon's memory.
const SMALL_BODY: usize = 128 << 10;

/// Why a download has brought nothing.
pub(super) enum Miss {
    NotFound,
    Network(Fault),
    /// The server answered, but its bytes could not be stored.
    Refused(Error),
}

/// Shows other processes that the holder of a blob's lock is still receiving bytes.
struct Heartbeat<'a> {
    lock: Option<&'a FileLock>,
    touched_at: Instant,
}

impl Heartbeat<'_> {
    /// Touches the lock, unless that was done within [`HEARTBEAT`].
    fn beat(&mut self) {
        if let Some(lock) = self.lock
            && self.touched_at.elapsed() > HEARTBEAT
        {
            lock.touch();
            self.touched_at = Instant::now();
        }
    }
}

impl FetchTask {
    /// Downloads what is wanted from `url`, and has it checked and stored. Returns an archive that is yet to be
    /// unpacked.
    ///
    /// A body with no stated length looks whole wherever it is cut. So such a body is blamed for its bytes only once it
    /// has ended at the same place twice.
    pub(super) async fn download(
        &self,
        want: &Want,
        url: Url,
        retry_policy: RetryPolicy,
        permit: &mut Permit<'_>,
        lock: Option<&FileLock>,
    ) -> Result<Option<Received>, Miss> {
        let origin = Redacted(&url).to_string();
        let span = tracing::debug_span!("fetch.http", url = origin);
        let extent = match want {
            Want::Pieces(pieces) => Extent::Span(pieces.span()),
            Want::Archive if self.slot.state.lock().speculation.is_some() => Extent::Guess,
            Want::Archive | Want::Listing(_) => Extent::Whole,
        };
        // Where each garbled body of no stated length has ended.
        let mut lengths = Vec::new();
        loop {
            let client = self.job.client_for(&self.package);
            let start = Transfer::start(&self.fetcher, client, permit, url.clone(), extent.clone(), retry_policy);
            let mut transfer = start.instrument(span.clone()).await.map_err(Miss::Network)?.ok_or(Miss::NotFound)?;
            transfer.slot = Some(&self.slot);
            let has_length = transfer.remaining().is_some();
            let outcome = self.take_body(want, origin.clone(), &mut transfer, lock).instrument(span.clone()).await;
            let error = match outcome {
                Err(Miss::Refused(error)) if !has_length && is_garbled(&error) => error,
                outcome => return outcome,
            };
            let length = transfer.received();
            if lengths.contains(&length) {
                let doubt = format!("the server gives no length, and stops after {length} bytes each time");
                return Err(Miss::Refused(error.detail(doubt)));
            }
            lengths.push(length);
            if lengths.len() >= retry_policy.attempts as usize {
                return Err(Miss::Network(transfer.cut_short("the body has no length, and ends early")));
            }
            tracing::debug!("{origin} has no length, and may have been cut after {length} bytes; trying again");
        }
    }

    /// Reads a response's body into [`Self::accept`], and passes on its result. It also returns `None` if it breaks the
    /// download off: for a guess that is too large, or for frames that the server will not send by range.
    async fn take_body(
        &self,
        want: &Want,
        origin: String,
        transfer: &mut Transfer<'_, '_>,
        lock: Option<&FileLock>,
    ) -> Result<Option<Received>, Miss> {
        // A server that ignores ranges sends the whole archive.
        let want = match want {
            Want::Pieces(Pieces::Head(_)) if transfer.is_whole() => Want::Archive,
            // Several requests for frames may be under way, and one download of the whole archive is enough.
            Want::Pieces(Pieces::Frames(..)) if transfer.is_whole() => {
                self.slot.state.lock().parts.give_up();
                return Ok(None);
            }
            want => want.clone(),
        };
        let most_bytes = max_blob(self.package.format);
        if transfer.remaining() > Some(most_bytes) {
            let message = format!("the archive of {} is larger than {}", self.package, bytesize::ByteSize(most_bytes));
            return Err(Miss::Refused(Error::new(Code::BlobTooBig, message)));
        }
        let is_archive = matches!(want, Want::Archive);
        if is_archive && transfer.remaining().is_some_and(|size| !self.is_approved(size)) {
            return Ok(None);
        }
        // A repacked digest is of the unpacked files, so only unpacking shows that a body was cut.
        let must_unpack = transfer.remaining().is_none() && matches!(self.package.digest, Digest::Repacked(_));
        let mut heartbeat = Heartbeat { lock, touched_at: Instant::now() };
        let mut head = Vec::with_capacity(transfer.remaining().unwrap_or(0).min(SMALL_BODY as u64) as usize);
        while head.len() <= SMALL_BODY {
            let Some(chunk) = transfer.chunk().await.map_err(Miss::Network)? else {
                let accept = move |task: Self| task.accept(want, &origin, head.as_slice(), Pace::AtHand);
                // Hashing alone is quick, and the link must not wait behind the trees that are being written.
                let accepted =
                    if self.extracts_directly() { self.at_once(accept).await } else { self.on_a_core(accept).await };
                return accepted.map_err(Miss::Refused);
            };
            head.extend_from_slice(&chunk);
            heartbeat.beat();
        }
        // The body is large, so a thread takes it in while the rest arrives.
        let (sender, reader) = pipe(head.into());
        let task = self.clone();
        let pace = if must_unpack { Pace::AtHand } else { Pace::Streamed };
        let consumer = tokio::task::spawn_blocking(move || task.accept(want, &origin, reader, pace));
        let sent = loop {
            let chunk = match transfer.chunk().await {
                Ok(chunk) => chunk,
                Err(fault) => break Err(Miss::Network(fault)),
            };
            if is_archive && transfer.remaining().is_none() && !self.is_approved(transfer.received()) {
                drop(sender);
                let _ = consumer.await;
                return Ok(None);
            }
            let is_end = chunk.is_none();
            let has_consumer_stopped = sender.send(chunk).await.is_err();
            if is_end || has_consumer_stopped {
                break Ok(());
            }
            heartbeat.beat();
        };
        drop(sender);
        let accepted = consumer.await.map_err(Error::from).flatten();
        sent.and(accepted.map_err(Miss::Refused))
    }
}

/// Whether the error is one that a body which was cut short would cause.
fn is_garbled(error: &Error) -> bool {
    error.is(Code::BlobMismatch) || error.is(Code::BlobUnsafe)
}
