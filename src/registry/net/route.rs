//! Tries a registry, then its mirrors, and remembers which of these sources are failing.
//!
//! The first request that meets an outage uses up all its retries. Later requests would only wait as long for the same
//! answer, so the source is put on probation: each gets one brief attempt, until the source answers one of them.

use std::time::{Duration, Instant};

use url::Url;

use super::{Client, Fault, FaultKind, Redacted, RetryPolicy};
use crate::error::{Code, Error};

/// A source that is certainly down is not asked again for this long.
const SKIP_PERIOD: Duration = Duration::from_secs(3);
/// A source that failed is tried after the others for this long. Its probation lasts no longer than this either.
const DEMOTION_PERIOD: Duration = Duration::from_secs(60);

/// What is wrong with a source.
pub(super) enum Health {
    Failed(Outage),
    /// The source is a mirror that served a wrong hash, and is not used again.
    Dropped,
}

/// The recent failures of one source.
pub(super) struct Outage {
    /// When a request last failed after all its retries.
    since: Instant,
    /// When any request last failed.
    latest: Instant,
    /// Why the latest request failed.
    fault: Fault,
    /// Whether the latest failure was of a brief attempt on probation.
    has_failed_probation: bool,
}

impl Outage {
    /// Whether the next request gets only a brief attempt. Only a fault of the source as a whole counts, since one such
    /// as a refused token says nothing of the source's other files.
    fn calls_for_probation(&self) -> bool {
        matches!(self.fault.kind, FaultKind::Unreachable | FaultKind::Transient | FaultKind::Stalled)
            && self.since.elapsed() < DEMOTION_PERIOD
    }

    /// Whether the source is certainly down, and can be skipped. A stall counts only if it happened on probation, since
    /// a single one may be due to one slow file.
    fn is_certain(&self) -> bool {
        let is_silent = self.fault.kind == FaultKind::Stalled && self.has_failed_probation;
        (self.fault.kind == FaultKind::Unreachable || is_silent) && self.latest.elapsed() < SKIP_PERIOD
    }
}

/// The search for one file among its sources. The caller takes each source from `next`, and reports how it answered.
pub(crate) struct Route<'a> {
    client: &'a Client,
    /// The registry itself, as opposed to its mirrors.
    primary: Option<&'a Url>,
    /// The sources that are still to be tried, with the next one last.
    untried: Vec<&'a Url>,
    time_per_source: Duration,
    /// Whether the source that is being tried is on probation.
    is_probing: bool,
    /// Why each source so far could not supply the file.
    errors: Vec<Error>,
}

impl Client {
    /// Starts the search for one file. `sources` are the registry's own folder, then the same folder of each mirror.
    pub(crate) fn route<'a>(&'a self, sources: &'a [Url]) -> Route<'a> {
        let health = self.health.lock();
        let mut untried: Vec<_> =
            sources.iter().rev().filter(|url| !matches!(health.get(url), Some(Health::Dropped))).collect();
        let is_demoted = |url: &Url| match health.get(url) {
            Some(Health::Failed(outage)) => outage.latest.elapsed() < DEMOTION_PERIOD,
            Some(Health::Dropped) | None => false,
        };
        // Sources are popped from the end, so demoted ones sort to the front.
        untried.sort_by_key(|url| !is_demoted(url));
        // The sources share one deadline, so that a silent one leaves time for the next.
        let time_per_source = self.timeout / untried.len().max(1) as u32;
        Route {
            client: self,
            primary: sources.first(),
            untried,
            time_per_source,
            is_probing: false,
            errors: Vec::new(),
        }
    }
}

impl<'a> Route<'a> {
    /// Returns the next source and how hard to try it, or `None` if no source is left. Sources that are certainly down
    /// are skipped.
    pub(crate) fn next(&mut self) -> Option<(&'a Url, RetryPolicy)> {
        while let Some(url) = self.untried.pop() {
            let health = self.client.health.lock();
            let outage = if let Some(Health::Failed(outage)) = health.get(url) { Some(outage) } else { None };
            if let Some(outage) = outage.filter(|outage| outage.is_certain()) {
                self.errors.push(outage.fault.clone().into());
                continue;
            }
            self.is_probing = outage.is_some_and(Outage::calls_for_probation);
            let retry_policy = if self.is_probing { RetryPolicy::on_probation } else { RetryPolicy::full };
            return Some((url, retry_policy(self.time_per_source)));
        }
        None
    }

    /// Records that a source has answered, which ends its outage.
    pub(crate) fn answered(&self, source: &Url) {
        let mut health = self.client.health.lock();
        if let Some(Health::Failed(_)) = health.get(source) {
            health.remove(source);
        }
    }

    /// Records that a source has failed, which starts or continues its outage.
    pub(crate) fn failed(&mut self, source: &Url, fault: Fault) {
        self.errors.push(fault.clone().into());
        let mut health = self.client.health.lock();
        let latest = Instant::now();
        let since = match health.get(source) {
            Some(Health::Dropped) => return,
            Some(Health::Failed(outage)) if self.is_probing => outage.since,
            _ => latest,
        };
        let outage = Outage { since, latest, fault, has_failed_probation: self.is_probing };
        health.insert(source.clone(), Health::Failed(outage));
    }

    /// Records that a source sent the wrong bytes. A mirror that does so is dropped for the life of the client.
    pub(crate) fn served_wrong_hash(&mut self, source: &Url, error: Error) {
        if self.primary != Some(source) {
            tracing::warn!("{} served a wrong hash and will not be used again", Redacted(source));
            self.client.health.lock().insert(source.clone(), Health::Dropped);
        }
        self.errors.push(error);
    }

    /// Records that a source does not have the file, and returns whether that ends the search. Only the registry's word
    /// does, since a mirror may just be behind.
    pub(crate) fn absence_is_final(&mut self, source: &Url) -> bool {
        let is_primary = self.primary == Some(source);
        if !is_primary {
            self.errors.push(Error::other(format!("{} does not have it", Redacted(source))));
        }
        is_primary
    }

    /// Makes the error that says why no source could supply `what`. A wrong hash is reported in preference to all else.
    pub(crate) fn into_error(mut self, what: &str) -> Error {
        if let Some(index) = self.errors.iter().position(|error| error.is(Code::BlobMismatch)) {
            return self.errors.swap_remove(index);
        }
        match <[Error; 1]>::try_from(self.errors) {
            Ok([only]) => only.context(format!("could not fetch {what}")),
            Err(errors) => {
                let error = Error::new(
                    Code::EveryRegistryFailed,
                    format!("could not fetch {what} from the registry or any mirror"),
                );
                errors.iter().map(Error::summary).fold(error, Error::detail).hint("check the network, then try again")
            }
        }
    }
}
