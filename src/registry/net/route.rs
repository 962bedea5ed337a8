//! Tries a registry, then its mirrors, and remembers which of them are unwell.
//!
//! The first request that meets an outage uses up all its retries. Those that follow would only wait
//! as long for the same answer, so the source is put on probation until it answers one of them.

use std::time::{Duration, Instant};

use url::Url;

use super::{Client, Fault, FaultKind, Redacted, RetryPolicy};
use crate::error::{Code, Error};

/// A source that is certainly down is not asked again for this long.
const KNOWN_DOWN: Duration = Duration::from_secs(3);
/// A source that failed goes after the others for this long, and is on probation for no longer.
const DEMOTED: Duration = Duration::from_secs(60);

pub(super) enum Health {
    Failed(Outage),
    /// A mirror that served a wrong hash.
    Dropped,
}

pub(super) struct Outage {
    /// When a request with all its retries failed.
    since: Instant,
    /// When a request last failed, and why.
    latest: Instant,
    fault: Fault,
    has_failed_probation: bool,
}

impl Outage {
    /// Other faults, such as a refused token, say nothing of the source's other files.
    fn calls_for_probation(&self) -> bool {
        matches!(self.fault.kind, FaultKind::Unreachable | FaultKind::Transient | FaultKind::Stalled)
            && self.since.elapsed() < DEMOTED
    }

    /// One silent request may be that of one slow file.
    fn is_certain(&self) -> bool {
        let is_silent = self.fault.kind == FaultKind::Stalled && self.has_failed_probation;
        (self.fault.kind == FaultKind::Unreachable || is_silent) && self.latest.elapsed() < KNOWN_DOWN
    }
}

pub(crate) struct Route<'a> {
    client: &'a Client,
    primary: Option<&'a Url>,
    /// Last first.
    untried: Vec<&'a Url>,
    share: Duration,
    /// Whether the source that is being tried is on probation.
    is_probing: bool,
    errors: Vec<Error>,
}

impl Client {
    /// `sources` are the registry's own folder, then the same folder of each mirror.
    pub(crate) fn route<'a>(&'a self, sources: &'a [Url]) -> Route<'a> {
        let health = self.health.lock();
        let mut untried: Vec<_> =
            sources.iter().rev().filter(|url| !matches!(health.get(url), Some(Health::Dropped))).collect();
        untried
            .sort_by_key(|url| !matches!(health.get(url), Some(Health::Failed(it)) if it.latest.elapsed() < DEMOTED));
        // The sources share one deadline, so that a silent one leaves time for the next.
        let share = self.timeout / untried.len().max(1) as u32;
        Route { client: self, primary: sources.first(), untried, share, is_probing: false, errors: Vec::new() }
    }
}

impl<'a> Route<'a> {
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
            return Some((url, retry_policy(self.share)));
        }
        None
    }

    pub(crate) fn answered(&self, source: &Url) {
        let mut health = self.client.health.lock();
        if let Some(Health::Failed(_)) = health.get(source) {
            health.remove(source);
        }
    }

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

    pub(crate) fn served_wrong_hash(&mut self, source: &Url, error: Error) {
        if self.primary != Some(source) {
            tracing::warn!("{} served a wrong hash and will not be used again", Redacted(source));
            self.client.health.lock().insert(source.clone(), Health::Dropped);
        }
        self.errors.push(error);
    }

    /// Whether "not found" from this source is the answer. A mirror may only be behind.
    pub(crate) fn absence_is_final(&mut self, source: &Url) -> bool {
        if self.primary != Some(source) {
            self.errors.push(Error::other(format!("{} does not have it", Redacted(source))));
        }
        self.primary == Some(source)
    }

    /// Why no source could supply `what`.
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
                errors
                    .iter()
                    .fold(error, |all, one| all.detail(one.summary()))
                    .hint("check the network, then try again")
            }
        }
    }
}
