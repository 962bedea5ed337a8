//! Reads one URL to its end, through retries, resumed ranges and a deadline.
//!
//! The deadline limits the time without a new byte, not the whole download. After a failure the download backs off
//! exponentially and connects again. A file that never changes is read with [`Download::chunk`], and resumes where it
//! stopped. A file that may change is read with [`Download::document`], and starts over.

use std::time::Duration;

use bytes::{Buf, Bytes};
use bytesize::ByteSize;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::{Body, Client, Fault, FaultKind, Reply, Request};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
/// A connection that carried this many bytes before it failed starts the count of failures afresh.
const PROGRESS_THAT_RESETS_FAILURES: u64 = 1 << 20;

/// How often and for how long a download is tried.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RetryPolicy {
    pub(crate) attempts: u32,
    /// The longest time without a new byte, retries included.
    pub(crate) silence: Duration,
    /// Whether the source has failed lately. Until it has answered, it gets one brief attempt.
    pub(crate) is_on_probation: bool,
}

impl RetryPolicy {
    /// The usual policy, for a file that is needed.
    pub(crate) fn full(silence: Duration) -> Self {
        Self { attempts: 6, silence, is_on_probation: false }
    }

    pub(super) fn on_probation(silence: Duration) -> Self {
        Self { is_on_probation: true, ..Self::full(silence) }
    }

    /// One short attempt, for a source that can be done without, such as a pack or the shared cache.
    pub(crate) fn brief(timeout: Duration) -> Self {
        Self { attempts: 1, silence: (timeout / 6).min(Duration::from_secs(5)), is_on_probation: false }
    }
}

/// The progress of reading one URL, across any number of connections.
pub(crate) struct Download<'a> {
    client: &'a Client,
    url: Url,
    retry_policy: RetryPolicy,
    /// The ETag of the caller's copy of a document.
    etag: Option<String>,
    /// Whether to use the host's second HTTP/2 connection.
    pub(crate) aside: bool,
    /// The open response, or `None` between connections.
    body: Option<Body>,
    /// The size of the whole file, if the source has said.
    size: Option<u64>,
    /// The offset to stop at, if only a part of the file is wanted.
    end: Option<u64>,
    /// The offset at which the first response is to stop, until that is over.
    first_end: Option<u64>,
    /// Whether a new connection may ask for a range. If not, it reads from the start and skips the repeated bytes.
    may_resume: bool,
    /// The offset in the file of the next byte to hand to the caller.
    received: u64,
    received_at_last_failure: u64,
    failures: u32,
    /// When the download fails unless another byte has arrived.
    deadline: Instant,
}

/// A small file that may change, read whole.
pub(crate) enum Document {
    Fresh {
        bytes: Vec<u8>,
        etag: Option<String>,
    },
    /// The file still has the ETag that the caller gave.
    Unchanged,
}

/// How a source answered a request.
#[derive(PartialEq)]
enum Opened {
    /// The source is sending the file, and `Download::body` holds the stream.
    Body,
    NotModified,
    NotFound,
}

impl<'a> Download<'a> {
    pub(crate) fn new(client: &'a Client, url: Url, retry_policy: RetryPolicy) -> Self {
        Self {
            client,
            url,
            retry_policy,
            etag: None,
            aside: false,
            body: None,
            size: None,
            end: None,
            first_end: None,
            may_resume: true,
            received: 0,
            received_at_last_failure: 0,
            failures: 0,
            deadline: Instant::now() + retry_policy.silence,
        }
    }

    /// Limits the download to `span`. If the server ignores ranges, `start` turns it back into a download of the whole
    /// file.
    pub(crate) fn only(&mut self, span: std::ops::Range<u64>) {
        self.received = span.start;
        self.received_at_last_failure = span.start;
        self.end = Some(span.end);
    }

    /// Asks at first for only so many bytes, and for the rest once those have been read. A caller that may give up when it
    /// learns the size then wastes no more than that, however fast the source sends.
    pub(crate) fn begin_with(&mut self, bytes: u64) {
        self.first_end = Some(bytes);
    }

    /// Whether the download is of the whole file, and not of a span.
    pub(crate) fn is_whole(&self) -> bool {
        self.end.is_none()
    }

    /// Connects to the source. Returns whether the file exists.
    pub(crate) async fn start(&mut self) -> Result<bool, Fault> {
        let is_found = self.connect().await? != Opened::NotFound;
        if self.end.is_some() && self.body.as_ref().is_some_and(|body| body.ignores_range) {
            self.received = 0;
            self.received_at_last_failure = 0;
            self.end = None;
        }
        Ok(is_found)
    }

    /// The number of bytes still to come, if that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        self.size.into_iter().chain(self.end).min().map(|end| end.saturating_sub(self.received))
    }

    /// The size of the whole file, if the source has said.
    pub(crate) fn size(&self) -> Option<u64> {
        self.size
    }

    /// The position in the file that has been reached.
    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    /// Gives up the connection. The next call of `chunk` opens another, from where this one stopped.
    pub(crate) fn suspend(&mut self) {
        self.body = None;
    }

    /// Starts the deadline afresh, after a wait that was not the server's doing.
    pub(crate) fn resume_clock(&mut self) {
        self.deadline = Instant::now() + self.retry_policy.silence;
    }

    /// Takes time that the caller has already lost off the first deadline, leaving at least a tenth of it.
    pub(crate) fn charge(&mut self, lost: Duration) {
        self.deadline -= lost.min(self.retry_policy.silence.mul_f32(0.9));
    }

    /// Returns the next bytes of a file that never changes, or `None` at its end. The future is safe to cancel.
    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        loop {
            if self.remaining() == Some(0) && self.body.is_none() {
                return Ok(None);
            }
            if self.body.is_none() && self.connect().await? != Opened::Body {
                return Err(self.fault(FaultKind::CutShort, "it vanished during the download"));
            }
            match self.read().await {
                Ok(chunk) => return Ok(chunk),
                Err(_) if self.remaining() == Some(0) => return Ok(None),
                Err(fault) => {
                    let has_ended_as_asked = self.first_end.take() == Some(self.received);
                    if !has_ended_as_asked {
                        self.back_off(fault).await?;
                    }
                    self.body = None;
                }
            }
        }
    }

    /// Reads the whole of a file of at most `limit` bytes. Returns `None` if the file does not exist.
    ///
    /// The file may change between attempts, so each attempt starts from its first byte.
    pub(crate) async fn document(mut self, etag: Option<&str>, limit: u64) -> Result<Option<Document>, Fault> {
        self.etag = etag.map(str::to_owned);
        loop {
            match self.connect().await? {
                Opened::NotModified => return Ok(Some(Document::Unchanged)),
                Opened::NotFound => return Ok(None),
                Opened::Body => {}
            }
            let etag = self.body.as_ref().and_then(|body| body.etag.clone());
            let mut bytes = Vec::new();
            let fault = loop {
                if self.size.unwrap_or(0).max(self.received) > limit {
                    return Err(self.fault(FaultKind::Final, format_args!("it is larger than {}", ByteSize(limit))));
                }
                match self.read().await {
                    Ok(Some(chunk)) => bytes.extend(chunk),
                    Ok(None) => return Ok(Some(Document::Fresh { bytes, etag })),
                    Err(fault) => break fault,
                }
            };
            self.received = 0;
            self.back_off(Fault { kind: FaultKind::Transient, ..fault }).await?;
        }
    }

    /// Requests the rest of the file, and retries until the source answers or the policy is used up.
    async fn connect(&mut self) -> Result<Opened, Fault> {
        loop {
            let offset = if self.may_resume { self.received } else { 0 };
            self.first_end.take_if(|end| *end <= self.received);
            let asked_at = Instant::now();
            let request = Request {
                url: &self.url,
                offset,
                end: self.end.or(self.first_end),
                etag: self.etag.as_deref(),
                aside: self.aside,
            };
            let probation_limit =
                self.retry_policy.is_on_probation.then_some(RetryPolicy::brief(self.client.timeout).silence);
            let deadline = match probation_limit {
                Some(limit) => self.deadline.min(Instant::now() + limit),
                None => self.deadline,
            };
            let reply = match timeout_at(deadline, self.client.open(request)).await {
                Ok(Ok(reply)) => reply,
                // The range is only a precaution, and may be what the source objects to.
                Ok(Err(fault)) if matches!(fault.kind, FaultKind::Final) && self.first_end.is_some() => {
                    self.first_end = None;
                    continue;
                }
                Ok(Err(fault)) if self.retry_policy.is_on_probation => return Err(fault),
                Ok(Err(fault)) => {
                    self.back_off(fault).await?;
                    continue;
                }
                Err(_) => return Err(self.stalled(probation_limit.unwrap_or(self.retry_policy.silence))),
            };
            self.retry_policy.is_on_probation = false;
            self.client.note_answer_after(asked_at.elapsed());
            let body = match reply {
                Reply::Body(body) => body,
                Reply::NotModified => return Ok(Opened::NotModified),
                Reply::NotFound => return Ok(Opened::NotFound),
            };
            // Without the size of the whole, the end of a part could not be told from the end of the file.
            if !body.ignores_range && body.size.is_none() && self.first_end.take().is_some() {
                continue;
            }
            self.size = body.size;
            self.may_resume = !body.is_decoded;
            self.body = Some(body);
            return Ok(Opened::Body);
        }
    }

    /// Returns the next new bytes of the open body, or `None` at its end. It does not retry.
    async fn read(&mut self) -> Result<Option<Bytes>, Fault> {
        while let Some(body) = &mut self.body {
            // Half the time is kept for a new connection, in case this one is dead.
            let limit = self.deadline.min(Instant::now() + self.retry_policy.silence / 2);
            let mut chunk = match timeout_at(limit, body.stream.next()).await {
                Ok(Some(Ok(chunk))) => chunk,
                Ok(Some(Err(cause))) => return Err(self.cut_short(&cause)),
                Ok(None) if self.remaining().unwrap_or(0) > 0 => return Err(self.cut_short("the body ended early")),
                Ok(None) => break,
                Err(_) => return Err(self.stalled(self.retry_policy.silence)),
            };
            // A server without ranges sends again the bytes that have been received already.
            let repeated = self.received.saturating_sub(body.position).min(chunk.len() as u64);
            body.position += chunk.len() as u64;
            chunk.advance(repeated as usize);
            if let Some(end) = self.end
                && chunk.len() as u64 > end - self.received
            {
                chunk.truncate((end - self.received) as usize);
                self.body = None;
            }
            if !chunk.is_empty() {
                self.received += chunk.len() as u64;
                self.resume_clock();
                return Ok(Some(chunk));
            }
        }
        Ok(None)
    }

    /// Waits for the next attempt, or returns the fault if there is to be none.
    async fn back_off(&mut self, fault: Fault) -> Result<(), Fault> {
        self.body = None;
        if self.received >= self.received_at_last_failure + PROGRESS_THAT_RESETS_FAILURES {
            self.failures = 0;
        }
        self.received_at_last_failure = self.received;
        let jitter = 0.75 + fastrand::f32() / 2.0;
        let wait = fault.retry_after.unwrap_or_else(|| (FIRST_BACKOFF * (1 << self.failures)).mul_f32(jitter));
        self.failures += 1;
        let is_final =
            matches!(fault.kind, FaultKind::Denied | FaultKind::LacksVariable | FaultKind::Withheld | FaultKind::Final);
        if is_final || self.failures >= self.retry_policy.attempts || Instant::now() + wait >= self.deadline {
            return Err(fault);
        }
        tracing::debug!("{}; trying again in {wait:.1?}", fault.cause);
        sleep(wait).await;
        Ok(())
    }

    fn fault(&self, kind: FaultKind, cause: impl std::fmt::Display) -> Fault {
        Fault::new(kind, &self.url, cause)
    }

    fn stalled(&self, silence: Duration) -> Fault {
        self.fault(FaultKind::Stalled, format_args!("timed out, with nothing received for {silence:.0?}"))
    }

    /// Makes the fault for a body that ended before the file did.
    pub(crate) fn cut_short(&self, cause: &str) -> Fault {
        self.fault(
            FaultKind::CutShort,
            format_args!("the transfer was cut short after {} bytes: {cause}", self.received),
        )
    }
}
