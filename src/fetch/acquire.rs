//! A flight searches for its package here: in the store, in a pack, in the shared cache, and then at the registry and
//! its mirrors. A package that has a recipe is made from its inputs instead.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::accept::Pace;
use super::derive::{Failure, Ingredients, derive};
use super::download::Miss;
use super::scheduler::Permit;
use super::task::{FetchTask, Want};
use super::{Fetcher, Job, Lookup, Need, Priority, Slot};
use crate::basics::digest::{Blake3, Digest, Key};
use crate::error::{Code, Error, Result};
use crate::plan::recipe::{Basis, Recipe};
use crate::plan::{ArchiveFormat, Package, Source};
use crate::platform::FileLock;
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::RetryPolicy;
use crate::store::Received;
use crate::store::wheel::Tail;

/// How long a shared cache that failed is left alone.
const CACHE_REST: Duration = Duration::from_secs(60);
/// How often a search starts again after files have gone from under it. `rm -r` of a large store can undo several
/// attempts.
const MOST_RESTARTS: usize = 3;

/// What has been learnt about the places that blobs come from.
#[derive(Default)]
pub(super) struct Sources {
    /// The blob folders that answer to `blobs/<blake3>`, and not to the sharded spelling.
    flat: Mutex<HashSet<Url>>,
    cache_failed_at: Mutex<Option<Instant>>,
}

impl Sources {
    fn spelling_of(&self, folder: &Url) -> Spelling {
        if self.flat.lock().contains(folder) { Spelling::Flat } else { Spelling::Sharded }
    }

    fn set_spelling(&self, folder: &Url, spelling: Spelling) {
        let mut flat = self.flat.lock();
        if spelling == Spelling::Flat {
            flat.insert(folder.clone());
        } else {
            flat.remove(folder);
        }
    }
}

/// How a folder of blobs names its files.
#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    /// Each blob is directly in the folder.
    Flat,
    /// Each blob is two folders down, by the first digits of its hash.
    Sharded,
}

impl Spelling {
    fn other(self) -> Self {
        match self {
            Self::Flat => Self::Sharded,
            Self::Sharded => Self::Flat,
        }
    }
}

/// The outcome of one attempt to follow a recipe.
#[derive(PartialEq)]
enum Derivation {
    /// The package has been made, and its slot has it.
    Made,
    /// An input has gone from its slot or was damaged, and has to be restored first.
    InputLost,
}

impl Job {
    /// Returns the shared cache's URL, unless the cache has failed lately.
    pub(super) fn remote_cache(&self) -> Option<&Url> {
        let is_resting = self.sources.cache_failed_at.lock().is_some_and(|at| at.elapsed() < CACHE_REST);
        if is_resting { None } else { self.settings.remote_cache.as_ref() }
    }

    /// Has the shared cache left alone for a while, with a warning unless it had failed lately already.
    pub(super) fn remote_cache_failed(&self, cause: impl Into<Error>) {
        let last_failure = self.sources.cache_failed_at.lock().replace(Instant::now());
        if last_failure.is_none_or(|at| at.elapsed() >= CACHE_REST) {
            tracing::warn!("going on without the shared cache: {}", cause.into().summary());
        }
    }
}

impl FetchTask {
    /// Gets what is needed into the slot. It starts again if a file goes missing, since the store may be deleted at any
    /// moment, and takes the unfinished download with it.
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
        if self.look_in_store(need).await? == Lookup::Found {
            return Ok(());
        }
        if let Some(recipe) = self.package.recipe() {
            return self.derive(recipe).await;
        }
        if self.job.settings.offline && !self.package.is_a_local_wheel() {
            return Err(Error::new(Code::OfflineMissing, format!("{} is not in the store", self.package))
                .hint("run `mochi materialize` without `--offline` first"));
        }
        if need == Need::Listing && self.package.format == ArchiveFormat::Wheel {
            let tail = self.tail_of(&self.package).await?;
            self.slot.state.lock().listing.get_or_insert(tail.preview);
            return Ok(());
        }
        if let (Need::Listing, Some(hash)) = (need, self.package.listing) {
            return match self.fetch(&Want::Listing(hash)).await {
                // A listing only saves bytes: the archive has the same facts.
                Err(error) if error.is(Code::BlobNotFound) || error.is(Code::BlobMismatch) => {
                    self.wait_for_archive().await
                }
                outcome => outcome,
            };
        }
        // A guess whose size the lock gives can be declined without a request.
        if self.package.size.is_some_and(|size| !self.is_approved(size)) {
            return Ok(());
        }
        self.fetch(&Want::Archive).await
    }

    async fn tail_of(&self, wheel: &Arc<Package>) -> Result<Tail> {
        match self.fetcher.store.tail(wheel)? {
            Some(tail) => Ok(tail),
            None => self.fetcher.fetch_tail(&self.job, wheel).await,
        }
    }

    /// Has the package's archive fetched by another flight, and waits for that.
    async fn wait_for_archive(&self) -> Result<()> {
        self.wait_for(std::slice::from_ref(&self.slot)).await
    }

    /// Waits for these packages' contents. They are fetched as urgently as this flight is wanted, also when that
    /// changes.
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

    /// Fetches a recipe's inputs, and makes the package from them.
    async fn derive(&self, recipe: &Arc<Recipe>) -> Result<()> {
        let slots = Vec::from_iter(recipe.inputs().into_iter().map(|input| self.fetcher.slot(input)));
        // Each round restores one damaged input.
        for _ in 0..=slots.len() {
            self.wait_for(&slots).await?;
            let slots = slots.clone();
            let recipe = recipe.clone();
            let tail = match &*recipe {
                Recipe::Generated { base, basis: Basis::Tail, .. } => Some(self.tail_of(base).await?),
                _ => None,
            };
            if self.on_a_core(move |task| task.follow_recipe(&recipe, &slots, tail)).await? == Derivation::Made {
                return Ok(());
            }
        }
        Err(Error::other(format!("what {} is made from keeps changing in the store", self.package)).hint("try again"))
    }

    /// Makes the package from its inputs, whose `slots` are in the recipe's order. It blocks.
    fn follow_recipe(&self, recipe: &Recipe, slots: &[Arc<Slot>], tail: Option<Tail>) -> Result<Derivation> {
        let inputs: Option<Vec<_>> = slots.iter().map(|slot| slot.state.lock().contents.clone()).collect();
        let Some(inputs) = inputs else { return Ok(Derivation::InputLost) };
        let Fetcher { store, generator, .. } = &*self.fetcher;
        let launchers = self.fetcher.launchers_of(&self.package);
        match derive(store, &self.package, recipe, Ingredients { inputs, tail, launchers, generator: *generator }) {
            Ok(contents) => {
                self.keep(contents);
                Ok(Derivation::Made)
            }
            Err(Failure::Other(error)) => Err(error),
            Err(Failure::Damaged(contents, damage)) => {
                for slot in slots {
                    self.fetcher.discard(slot, &contents, &damage);
                }
                Ok(Derivation::InputLost)
            }
        }
    }

    /// Fills the slot from the store, if need be by unpacking the package's blob again.
    async fn look_in_store(&self, need: Need) -> Result<Lookup> {
        if self.fetcher.load(&self.slot, need)? == Lookup::Found {
            return Ok(Lookup::Found);
        }
        if self.fetcher.store.blob(&self.package).is_none() {
            return Ok(Lookup::NotFound);
        }
        let reopen = |task: Self| {
            let Some(contents) = task.fetcher.store.reopen(&task.package)? else { return Ok(Lookup::NotFound) };
            task.keep(contents);
            Ok(Lookup::Found)
        };
        self.on_a_core(reopen).await
    }

    /// Runs blocking work once a core is free. The work of a blocked reader's flight does not wait for one.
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

    /// Runs blocking work without waiting for a core.
    pub(super) async fn at_once<T: Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let task = self.clone();
        tokio::task::spawn_blocking(move || work(task)).await?
    }

    /// Gets what is wanted from a pack, or else by a download of its own.
    pub(super) async fn fetch(&self, want: &Want) -> Result<()> {
        let (need, key) = match *want {
            Want::Listing(hash) => (Need::Listing, Key(hash.0)),
            Want::Archive | Want::Pieces(_) => (Need::Contents, self.slot.key),
        };
        if !matches!(want, Want::Pieces(_))
            && let Some(member) = self.pack_member(key, need).await
        {
            let want = want.clone();
            match self.on_a_core(move |task| task.accept(want, "a pack", member.open()?, Pace::AtHand)).await {
                Ok(received) => return self.unpack(received, None).await,
                Err(error) => self.job.packs.member_failed(&error),
            }
        }
        let (mut permit, lock) = match want {
            Want::Listing(_) | Want::Pieces(_) => (self.fetcher.scheduler.admit(&self.ticket).await, None),
            Want::Archive => match self.permit_and_lock().await? {
                Some((permit, lock)) => (permit, Some(lock)),
                None => return Ok(()),
            },
        };
        let received = self.ask_cache_or_registry(want, &mut permit, lock.as_ref()).await?;
        // The permit is exchanged for a place in the backlog, so that downloads go on while this archive waits for a
        // core.
        let _backlog = if received.is_some() { self.fetcher.backlog.acquire().await.ok() } else { None };
        drop(permit);
        self.unpack(received, lock.as_ref()).await
    }

    /// Downloads from the shared cache, or from the registry if the cache cannot help. Returns an archive that is yet
    /// to be unpacked.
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
            let start = Instant::now();
            let retry_policy = RetryPolicy::brief(self.job.settings.timeout);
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

    /// Waits for a permit to download and for the blob's lock. Returns `None` if another process has stored the package
    /// meanwhile, and fails if the lock's holder shows no sign of life within the timeout.
    async fn permit_and_lock(&self) -> Result<Option<(Permit<'_>, FileLock)>> {
        let store = &self.fetcher.store;
        let path = store.lock_path(self.slot.key);
        let mut last_sign_of_life = None;
        let mut seen_at = Instant::now();
        let mut pause = Duration::from_millis(2);
        loop {
            let permit = self.fetcher.scheduler.admit(&self.ticket).await;
            let won = match store.try_lock(self.slot.key)? {
                Some(lock) => Some((permit, lock)),
                None => {
                    // The permit is not kept while waiting, since the lock's holder may be waiting for a package of
                    // ours.
                    drop(permit);
                    None
                }
            };
            if self.look_in_store(Need::Contents).await? == Lookup::Found {
                return Ok(None);
            }
            if won.is_some() {
                return Ok(won);
            }
            let sign_of_life = std::fs::metadata(&path).and_then(|metadata| metadata.modified()).ok();
            if sign_of_life != last_sign_of_life {
                last_sign_of_life = sign_of_life;
                seen_at = Instant::now();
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

    /// Downloads from the package's own sources, trying one after another. Returns an archive that is yet to be
    /// unpacked.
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
        let mut route = self.job.client_for(&self.package).route(&sources);
        while let Some((source, retry_policy)) = route.next() {
            let spelling = self.job.sources.spelling_of(source);
            let first = location.url(source, spelling);
            let mut outcome = self.download(want, first.clone(), retry_policy, permit, lock).await;
            if let (Err(Miss::NotFound), Location::Blob(_)) = (&outcome, &location) {
                let other = spelling.other();
                outcome = self.download(want, location.url(source, other), retry_policy, permit, lock).await;
                if outcome.is_ok() {
                    self.job.sources.set_spelling(source, other);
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

/// Where a file is at a source.
enum Location<'a> {
    /// The file is in the source's folder of blobs, under this hash.
    Blob(Blake3),
    /// The lock gives the file's whole URL.
    Exact(&'a Url),
}

impl Location<'_> {
    fn url(&self, folder: &Url, spelling: Spelling) -> Url {
        match (self, spelling) {
            (Self::Blob(hash), Spelling::Flat) => address::join(folder, &hash.to_string()),
            (Self::Blob(hash), Spelling::Sharded) => address::join(folder, &hash.sharded()),
            (Self::Exact(url), _) => (*url).clone(),
        }
    }
}
