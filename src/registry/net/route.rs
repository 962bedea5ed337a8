//! Tries a registry, then its mirrors, and remembers which of them are unwell.

use std::time::{Duration, Instant};

use url::Url;

use super::{Client, Fault, FaultKind, Patience, Shown};
use crate::error::{Code, Error};

/// A host that refused every connection is not asked again for this long.
const KNOWN_DOWN: Duration = Duration::from_secs(3);
/// A source that failed goes after the others for this long.
const DEMOTED: Duration = Duration::from_secs(60);

pub(super) enum Health {
    Failed(Instant, Fault),
    /// A mirror that served a wrong hash.
    Dropped,
}

pub(crate) struct Route<'a> {
    client: &'a Client,
    primary: Option<&'a Url>,
    /// Last first.
    untried: Vec<&'a Url>,
    share: Duration,
    errors: Vec<Error>,
}

impl Client {
    /// `sources` are the registry's own folder, then the same folder of each mirror.
    pub(crate) fn route<'a>(&'a self, sources: &'a [Url]) -> Route<'a> {
        let health = self.health.lock();
        let mut untried: Vec<_> =
            sources.iter().rev().filter(|url| !matches!(health.get(url), Some(Health::Dropped))).collect();
        untried.sort_by_key(|url| !matches!(health.get(url), Some(Health::Failed(at, _)) if at.elapsed() < DEMOTED));
        // The sources share one deadline, so that a silent one leaves time for the next.
        let share = self.timeout / untried.len().max(1) as u32;
        Route { client: self, primary: sources.first(), untried, share, errors: Vec::new() }
    }
}

impl<'a> Route<'a> {
    pub(crate) fn next(&mut self) -> Option<(&'a Url, Patience)> {
        while let Some(url) = self.untried.pop() {
            match self.client.health.lock().get(url) {
                Some(Health::Failed(at, fault))
                    if fault.kind == FaultKind::Unreachable && at.elapsed() < KNOWN_DOWN =>
                {
                    self.errors.push(fault.clone().into());
                }
                _ => return Some((url, Patience::full(self.share))),
            }
        }
        None
    }

    pub(crate) fn failed(&mut self, source: &Url, fault: Fault) {
        self.errors.push(fault.clone().into());
        self.client.health.lock().insert(source.clone(), Health::Failed(Instant::now(), fault));
    }

    pub(crate) fn served_wrong_hash(&mut self, source: &Url, error: Error) {
        if self.primary != Some(source) {
            tracing::warn!("{} served a wrong hash and will not be used again", Shown(source));
            self.client.health.lock().insert(source.clone(), Health::Dropped);
        }
        self.errors.push(error);
    }

    /// Whether "not found" from this source is the answer. A mirror may only be behind.
    pub(crate) fn absence_is_final(&mut self, source: &Url) -> bool {
        if self.primary != Some(source) {
            self.errors.push(Error::other(format!("{} does not have it", Shown(source))));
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
