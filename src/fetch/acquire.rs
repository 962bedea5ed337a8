//! One flight's search for a package: the store, a pack, the shared cache, then the registry.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::accept::Pace;
use super::derive::{Failure, derive};
use super::download::Miss;
use super::scheduler::Permit;
use super::task::{FetchTask, Want};
use super::{Job, Need, Priority, Slot};
use crate::basics::digest::{Blake3, Digest, Key};
use crate::error::{Code, Error, Result};
use crate::plan::Source;
use crate::plan::recipe::Recipe;
use crate::platform::FileLock;
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::{Fault, RetryPolicy};
use crate::store::Received;

/// How long a shared cache that failed is left alone.
const CACHE_REST: Duration = Duration::from_secs(60);
/// `rm -r` of a large store can undo several attempts.
const MOST_RESTARTS: usize = 3;

/// What has been learnt about the places that blobs come from.
#[derive(Default)]
pub(super) struct Sources {
    /// Blob folders that answer to `blobs/<blake3>` and not to the sharded spelling.
    flat: Mutex<HashSet<Url>>,
    cache_failed_at: Mutex<Option<Instant>>,
}

impl Job {
    /// The shared cache, unless it has failed lately.
    pub(super) fn remote_cache(&self) -> Option<&Url> {
        let is_resting = self.sources.cache_failed_at.lock().is_some_and(|at| at.elapsed() < CACHE_REST);
        self.settings.remote_cache.as_ref().filter(|_| !is_resting)
    }

    pub(super) fn remote_cache_failed(&self, fault: Fault) {
        if self.sources.cache_failed_at.lock().replace(Instant::now()).is_none_or(|at| at.elapsed() >= CACHE_REST) {
            tracing::warn!("going on without the shared cache: {}", Error::from(fault).summary());
        }
    }
}

impl FetchTask {
    /// The store may be deleted at any moment, and takes the unfinished download with it.
    pub(super) async fn run(&self, need: Need) -> Result<()> {
        for _ in 0..MOST_RESTARTS {
            match self.search(need).await {
                Err(error) if error.is_missing_file() => tracing::debug!("starting again: {}", error.summary()),
                outcome => return outcome,
            }
        }
        self.search(need).await
    }

    async fn search(&self, need: Need) -> Result<()> {
        if self.in_store(need).await? {
            return Ok(());
        }
        if let Some(recipe) = self.package.recipe() {
            return self.derive(recipe).await;
        }
        if self.job.settings.offline {
            return Err(Error::new(Code::OfflineMissing, format!("{} is not in the store", self.package))
                .hint("run `mochi materialize` without `--offline` first"));
        }
        if let (Need::Listing, Some(hash)) = (need, self.package.listing) {
            return match self.fetch(&Want::Listing(hash)).await {
                // A listing only saves bytes: the archive has the same facts.
                Err(error) if error.is(Code::BlobNotFound) || error.is(Code::BlobMismatch) => self.as_archive().await,
                outcome => outcome,
            };
        }
        self.fetch(&Want::Archive).await
    }

    async fn as_archive(&self) -> Result<()> {
        self.wait_for(std::slice::from_ref(&self.slot)).await
    }

    /// Has the packages fetched as urgently as this one is wanted, also when that changes.
    async fn wait_for(&self, slots: &[Arc<Slot>]) -> Result<()> {
        loop {
            let priority = self.ticket.priority();
            let flights = Vec::from_iter(slots.iter().map(|slot| self.fetcher.request(slot, Need::Contents, priority)));
            tokio::select! {
                outcome = futures_util::future::try_join_all(flights) => return outcome.map(drop),
                () = self.ticket.raised_above(priority) => {}
            }
        }
    }

    async fn derive(&self, recipe: &Arc<Recipe>) -> Result<()> {
        let slots = Vec::from_iter(recipe.inputs().into_iter().map(|input| self.fetcher.slot(input)));
        // Each round restores one damaged input.
        for _ in 0..=slots.len() {
            self.wait_for(&slots).await?;
            let (slots, recipe) = (slots.clone(), recipe.clone());
            let attempt = move |fetch_task: Self| {
                let inputs: Option<Vec<_>> = slots.iter().map(|slot| slot.state.lock().contents.clone()).collect();
                let launchers = fetch_task.fetcher.launchers_of(&fetch_task.package);
                match inputs
                    .map(|inputs| derive(&fetch_task.fetcher.store, launchers, &fetch_task.package, &recipe, &inputs))
                {
                    Some(Ok(contents)) => {
                        fetch_task.keep(contents);
                        return Ok(true);
                    }
                    Some(Err(Failure::Other(error))) => return Err(error),
                    Some(Err(Failure::Damaged(contents, damage))) => {
                        slots.iter().for_each(|slot| fetch_task.fetcher.discard(slot, &contents, &damage));
                    }
                    None => {}
                }
                Ok(false)
            };
            if self.on_a_core(attempt).await? {
                return Ok(());
            }
        }
        Err(Error::other(format!("what {} is made from keeps changing in the store", self.package)).hint("try again"))
    }

    /// Whether the store could supply it, if need be by unpacking its blob again.
    async fn in_store(&self, need: Need) -> Result<bool> {
        if self.fetcher.load(&self.slot, need)? {
            return Ok(true);
        }
        if self.fetcher.store.blob(&self.package).is_none() {
            return Ok(false);
        }
        let reopen = |fetch_task: Self| {
            Ok(fetch_task
                .fetcher
                .store
                .reopen(&fetch_task.package)?
                .map(|contents| fetch_task.keep(contents))
                .is_some())
        };
        self.on_a_core(reopen).await
    }

    /// Runs CPU work, which a blocked reader's does not queue for.
    pub(super) async fn on_a_core<T: Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _core = tokio::select! {
            core = self.fetcher.cores.wait() => Some(core),
            () = self.ticket.raised_above(Priority::Soon) => None,
        };
        self.at_once(work).await
    }

    pub(super) async fn at_once<T: Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let fetch_task = self.clone();
        tokio::task::spawn_blocking(move || work(fetch_task)).await?
    }

    pub(super) async fn fetch(&self, want: &Want) -> Result<()> {
        let (need, key) = match *want {
            Want::Listing(hash) => (Need::Listing, Key(hash.0)),
            Want::Archive | Want::Pieces(_) => (Need::Contents, self.slot.key),
        };
        if !matches!(want, Want::Pieces(_))
            && let Some(member) = self.pack_member(key, need).await
        {
            let want = want.clone();
            match self
                .on_a_core(move |fetch_task| fetch_task.accept(want, "a pack", member.open()?, Pace::AtHand))
                .await
            {
                Ok(received) => return self.unpack(received, None).await,
                Err(error) => self.job.packs.member_failed(&error),
            }
        }
        let (mut permit, lock) = match want {
            Want::Listing(_) | Want::Pieces(_) => (self.fetcher.scheduler.admit(&self.ticket).await, None),
            Want::Archive => match self.turn_and_lock().await? {
                Some((permit, lock)) => (permit, Some(lock)),
                None => return Ok(()),
            },
        };
        let received = self.ask_cache_or_registry(want, &mut permit, lock.as_ref()).await?;
        // The link goes on while this waits for a core.
        let _backlog = if received.is_some() { self.fetcher.backlog.acquire().await.ok() } else { None };
        drop(permit);
        self.unpack(received, lock.as_ref()).await
    }

    async fn ask_cache_or_registry(
        &self,
        want: &Want,
        permit: &mut Permit<'_>,
        lock: Option<&FileLock>,
    ) -> Result<Option<Received>> {
        if let Some(cache) = self.job.remote_cache() {
            let cached = match *want {
                Want::Listing(hash) => layout::blob(hash),
                Want::Archive | Want::Pieces(_) => layout::archive(&self.package.digest),
            };
            let (start, retry_policy) = (Instant::now(), RetryPolicy::brief(self.job.settings.timeout));
            match self.download(want, address::join(cache, &cached), retry_policy, permit, lock).await {
                Ok(received) => return Ok(received),
                Err(Miss::NotFound) => {}
                Err(Miss::Network(fault)) => self.job.remote_cache_failed(fault),
                Err(Miss::Refused(error)) => tracing::warn!("not using the shared cache's copy: {}", error.summary()),
            }
            permit.lost += start.elapsed().min(retry_policy.silence);
        }
        self.ask_registry(want, permit, lock).await
    }

    /// Waits for a turn to download and for the blob's lock. `None` if another process has
    /// stored the package meanwhile.
    async fn turn_and_lock(&self) -> Result<Option<(Permit<'_>, FileLock)>> {
        let store = &self.fetcher.store;
        let path = store.lock_path(self.slot.key);
        let (mut last_sign_of_life, mut seen_at) = (None, Instant::now());
        let mut pause = Duration::from_millis(2);
        loop {
            // The turn is not kept while waiting: the holder may be waiting for one of ours.
            let permit = self.fetcher.scheduler.admit(&self.ticket).await;
            let won = store.try_lock(self.slot.key)?.map(|lock| (permit, lock));
            if self.in_store(Need::Contents).await? {
                return Ok(None);
            }
            if won.is_some() {
                return Ok(won);
            }
            let sign_of_life = std::fs::metadata(&path).and_then(|metadata| metadata.modified()).ok();
            if sign_of_life != last_sign_of_life {
                (last_sign_of_life, seen_at) = (sign_of_life, Instant::now());
            } else if seen_at.elapsed() >= self.job.settings.timeout {
                return Err(Error::new(
                    Code::StoreLockTimeout,
                    format!("timed out waiting for another process to fetch {}", self.package),
                )
                .detail(format_args!("it holds {}", path.display()))
                .hint("stop that process if it is stuck, then try again"));
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(100));
        }
    }

    async fn ask_registry(
        &self,
        want: &Want,
        permit: &mut Permit<'_>,
        lock: Option<&FileLock>,
    ) -> Result<Option<Received>> {
        let not_found =
            |message| Error::new(Code::BlobNotFound, message).hint("name a registry that has it with `--registry`");
        let (sources, location) = match (&self.package.source, &self.package.digest, want) {
            (Source::Blobs(folders), _, &Want::Listing(hash))
            | (Source::Blobs(folders), &Digest::Mochi { blake3: hash, .. }, _) => {
                (folders.to_vec(), Location::Blob(hash))
            }
            (Source::Url(url), ..) => (vec![url.join("/").unwrap_or_else(|_| url.clone())], Location::Exact(url)),
            (Source::Git, ..) => {
                let message =
                    format!("{} was packed from git or a folder, and is no longer in the store", self.package);
                return Err(Error::new(Code::BlobNotFound, message).hint("run `mochi install`"));
            }
            _ => return Err(not_found(format!("{} is not in the store, and no registry is configured", self.package))),
        };
        let mut route = self.job.client.route(&sources);
        while let Some((source, retry_policy)) = route.next() {
            let is_flat = self.job.sources.flat.lock().contains(source);
            let first = location.url(source, is_flat);
            let mut outcome = self.download(want, first.clone(), retry_policy, permit, lock).await;
            if let (Err(Miss::NotFound), Location::Blob(_)) = (&outcome, &location) {
                outcome = self.download(want, location.url(source, !is_flat), retry_policy, permit, lock).await;
                match (&outcome, is_flat) {
                    (Ok(_), true) => drop(self.job.sources.flat.lock().remove(source)),
                    (Ok(_), false) => drop(self.job.sources.flat.lock().insert(source.clone())),
                    (Err(_), _) => {}
                }
            }
            if !matches!(outcome, Err(Miss::Network(_))) {
                route.answered(source);
            }
            match outcome {
                Ok(received) => return Ok(received),
                Err(Miss::NotFound) if route.absence_is_final(source) => {
                    return Err(not_found(format!("{} is not at {}", self.package, Redacted(&first))));
                }
                Err(Miss::NotFound) => {}
                Err(Miss::Network(fault)) => route.failed(source, fault),
                Err(Miss::Refused(error)) if error.is(Code::BlobMismatch) => route.served_wrong_hash(source, error),
                Err(Miss::Refused(error)) => return Err(error),
            }
        }
        Err(route.into_error(&self.package.to_string()))
    }
}

enum Location<'a> {
    Blob(Blake3),
    Exact(&'a Url),
}

impl Location<'_> {
    fn url(&self, folder: &Url, is_flat: bool) -> Url {
        match self {
            Self::Blob(hash) if is_flat => address::join(folder, &hash.to_string()),
            Self::Blob(hash) => address::join(folder, &hash.sharded()),
            Self::Exact(url) => (*url).clone(),
        }
    }
}
