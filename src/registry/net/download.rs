//! Reads one URL to its end, through retries, resumed ranges and a deadline.

use std::time::Duration;

use bytes::{Buf, Bytes};
use bytesize::ByteSize;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::{Body, Client, Fault, FaultKind, Reply, Request};

const FIRST_WAIT: Duration = Duration::from_millis(250);
/// A connection that carried this much was no failed attempt.
const WORTH_A_FRESH_START: u64 = 1 << 20;

/// How hard to try.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RetryPolicy {
    pub(crate) attempts: u32,
    /// The longest time without a new byte, retries included.
    pub(crate) silence: Duration,
    /// The source has failed lately. Until it has answered, it gets one brief attempt.
    pub(crate) is_on_probation: bool,
}

impl RetryPolicy {
    pub(crate) fn full(silence: Duration) -> Self {
        Self { attempts: 6, silence, is_on_probation: false }
    }

    pub(super) fn on_probation(silence: Duration) -> Self {
        Self { is_on_probation: true, ..Self::full(silence) }
    }

    /// For what there is another way to get: packs and the shared cache.
    pub(crate) fn brief(timeout: Duration) -> Self {
        Self { attempts: 1, silence: (timeout / 6).min(Duration::from_secs(5)), is_on_probation: false }
    }
}

pub(crate) struct Download<'a> {
    client: &'a Client,
    url: Url,
    retry_policy: RetryPolicy,
    etag: Option<String>,
    pub(crate) aside: bool,
    body: Option<Body>,
    size: Option<u64>,
    /// Where to stop, if only a part is wanted.
    end: Option<u64>,
    may_resume: bool,
    received: u64,
    received_at_last_failure: u64,
    failures: u32,
    deadline: Instant,
}

/// A small file that may change, read whole.
pub(crate) enum Document {
    Fresh { bytes: Vec<u8>, etag: Option<String> },
    Unchanged,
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
            may_resume: true,
            received: 0,
            received_at_last_failure: 0,
            failures: 0,
            deadline: Instant::now() + retry_policy.silence,
        }
    }

    /// Asks for these bytes alone. A server without ranges makes it a download of all of them.
    pub(crate) fn only(&mut self, span: std::ops::Range<u64>) {
        (self.received, self.received_at_last_failure, self.end) = (span.start, span.start, Some(span.end));
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.end.is_none()
    }

    /// False if there is no such file.
    pub(crate) async fn start(&mut self) -> Result<bool, Fault> {
        let is_found = matches!(self.connect().await?, Some(Reply::NotModified) | None);
        if self.end.is_some() && self.body.as_ref().is_some_and(|body| body.ignores_range) {
            (self.received, self.received_at_last_failure, self.end) = (0, 0, None);
        }
        Ok(is_found)
    }

    /// The bytes still to come, if the server said.
    pub(crate) fn remaining(&self) -> Option<u64> {
        self.size.into_iter().chain(self.end).min().map(|end| end.saturating_sub(self.received))
    }

    /// The position in the file that has been reached.
    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    /// Gives up the connection. The next chunk opens another, from where this one stopped.
    pub(crate) fn suspend(&mut self) {
        self.body = None;
    }

    /// Starts the deadline afresh, after a wait that was not the server's doing.
    pub(crate) fn resume_clock(&mut self) {
        self.deadline = Instant::now() + self.retry_policy.silence;
    }

    /// Takes time that the caller has already lost off the first deadline.
    pub(crate) fn charge(&mut self, lost: Duration) {
        self.deadline -= lost.min(self.retry_policy.silence.mul_f32(0.9));
    }

    /// The next bytes of a file that never changes. Safe to cancel.
    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        loop {
            if self.remaining() == Some(0) && self.body.is_none() {
                return Ok(None);
            }
            if self.body.is_none() && self.connect().await?.is_some() {
                return Err(self.fault(FaultKind::CutShort, "it vanished during the download"));
            }
            match self.read().await {
                Ok(chunk) => return Ok(chunk),
                Err(_) if self.remaining() == Some(0) => return Ok(None),
                Err(fault) => self.back_off(fault).await?,
            }
        }
    }

    /// Reads a file that may change between attempts, so each starts from its first byte.
    pub(crate) async fn document(mut self, etag: Option<&str>, limit: u64) -> Result<Option<Document>, Fault> {
        self.etag = etag.map(str::to_owned);
        loop {
            match self.connect().await? {
                Some(Reply::NotModified) => return Ok(Some(Document::Unchanged)),
                Some(_) => return Ok(None),
                None => {}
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

    /// Gets a body, or returns the reply that has none.
    async fn connect(&mut self) -> Result<Option<Reply>, Fault> {
        loop {
            let offset = if self.may_resume { self.received } else { 0 };
            let request =
                Request { url: &self.url, offset, end: self.end, etag: self.etag.as_deref(), aside: self.aside };
            let brief =
                Some(RetryPolicy::brief(self.client.timeout).silence).filter(|_| self.retry_policy.is_on_probation);
            let deadline = brief.map_or(self.deadline, |brief| self.deadline.min(Instant::now() + brief));
            let reply = match timeout_at(deadline, self.client.open(request)).await {
                Ok(Ok(reply)) => reply,
                Ok(Err(fault)) if self.retry_policy.is_on_probation => return Err(fault),
                Ok(Err(fault)) => {
                    self.back_off(fault).await?;
                    continue;
                }
                Err(_) => return Err(self.stalled(brief.unwrap_or(self.retry_policy.silence))),
            };
            self.retry_policy.is_on_probation = false;
            let Reply::Body(body) = reply else { return Ok(Some(reply)) };
            self.size = body.size;
            self.may_resume = !body.is_decoded;
            self.body = Some(body);
            return Ok(None);
        }
    }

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
            // A server without ranges sends again what we already have.
            let repeated = self.received.saturating_sub(body.position).min(chunk.len() as u64);
            body.position += chunk.len() as u64;
            chunk.advance(repeated as usize);
            if let Some(left) = self.end.map(|end| end - self.received).filter(|&left| chunk.len() as u64 > left) {
                chunk.truncate(left as usize);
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
        if self.received >= self.received_at_last_failure + WORTH_A_FRESH_START {
            self.failures = 0;
        }
        self.received_at_last_failure = self.received;
        let jitter = 0.75 + fastrand::f32() / 2.0;
        let wait = fault.retry_after.unwrap_or_else(|| (FIRST_WAIT * (1 << self.failures)).mul_f32(jitter));
        self.failures += 1;
        let is_final = matches!(fault.kind, FaultKind::Denied | FaultKind::Final);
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

    pub(crate) fn cut_short(&self, cause: &str) -> Fault {
        self.fault(
            FaultKind::CutShort,
            format_args!("the transfer was cut short after {} bytes: {cause}", self.received),
        )
    }
}
