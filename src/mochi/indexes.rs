//! Supplies the solver with releases from the registries' indexes.
//!
//! The solver is synchronous and asks for one package at a time. So that it does not wait a round trip for each, every
//! index file that arrives is used to guess the version that will be chosen, and the files of that version's
//! dependencies are requested at once. Each file is requested and parsed only once.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use semver::VersionReq;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::basics::name::Name;
use crate::error::Result;
use crate::registry::index::{Entry, Index};
use crate::registry::net::Client;
use crate::solver::{Provider, Release, Rules};

/// Index files are small, so a whole level of the graph should fit in one round trip.
const DEFAULT_PARALLELISM: usize = 128;

/// One package's index file, as parsed and in the solver's form.
#[derive(Clone)]
pub(super) struct Versions {
    pub(super) entries: Arc<[Entry]>,
    releases: Arc<[Release]>,
}

/// A request for an index file, which any number of callers may wait for.
type VersionsFuture = Shared<BoxFuture<'static, Result<Versions>>>;

/// The solver's [`Provider`] for one solve.
pub(super) struct Indexes {
    pub(super) rules: Rules,
    /// The single release of each member, path package and git package.
    fixed: HashMap<Name, Arc<[Release]>>,
    /// The default registry's index. That none is configured is an error only if some package needs it.
    default: Result<Arc<Index>>,
    /// The index of each package that comes from another registry.
    alternates: BTreeMap<Name, Arc<Index>>,
    client: Arc<Client>,
    runtime: Handle,
    /// Limits the number of requests under way.
    permits: Semaphore,
    requested: Mutex<HashMap<Name, VersionsFuture>>,
    /// The names and ranges whose dependencies have been guessed already.
    prefetched: Mutex<HashSet<(Name, VersionReq)>>,
}

/// The inputs of a solve, which become the fields of the same names in [`Indexes`].
pub(super) struct Setup {
    pub(super) rules: Rules,
    pub(super) fixed: HashMap<Name, Arc<[Release]>>,
    pub(super) default: Result<Arc<Index>>,
    pub(super) alternates: BTreeMap<Name, Arc<Index>>,
}

impl Indexes {
    pub(super) fn new(setup: Setup, client: Arc<Client>, runtime: Handle, parallelism: Option<usize>) -> Arc<Self> {
        let Setup { rules, fixed, default, alternates } = setup;
        let permits = Semaphore::new(parallelism.unwrap_or(DEFAULT_PARALLELISM).min(Semaphore::MAX_PERMITS));
        Arc::new(Self {
            rules,
            fixed,
            default,
            alternates,
            client,
            runtime,
            permits,
            requested: Mutex::default(),
            prefetched: Mutex::default(),
        })
    }

    /// Returns a package's versions, and blocks until its index file has arrived.
    pub(super) fn versions(self: &Arc<Self>, name: &Name) -> Result<Versions> {
        if let Some(outcome) = self.requested.lock().get(name).and_then(Shared::peek) {
            return outcome.clone();
        }
        self.runtime.block_on(self.request(name))
    }

    /// Starts to fetch a package's index file, or joins the request that was made for it earlier.
    fn request(self: &Arc<Self>, name: &Name) -> VersionsFuture {
        let start = || {
            let indexes = self.clone();
            let name = name.clone();
            let task = self.runtime.spawn(async move {
                let index = match indexes.alternates.get(&name) {
                    Some(alternate) => alternate.clone(),
                    None => indexes.default.clone()?,
                };
                let _permit = indexes.permits.acquire().await;
                let entries = index.versions(&indexes.client, &name).await?.unwrap_or_default();
                Ok(Versions { releases: entries.iter().map(release).collect(), entries: entries.into() })
            });
            async { task.await? }.boxed().shared()
        };
        self.requested.lock().entry(name.clone()).or_insert_with(start).clone()
    }
}

impl Provider for Arc<Indexes> {
    fn releases(&self, name: &Name) -> Result<Arc<[Release]>> {
        match self.fixed.get(name) {
            Some(releases) => Ok(releases.clone()),
            None => Ok(self.versions(name)?.releases),
        }
    }

    /// Requests the package's index file, and then those of the dependencies of its likeliest version. A wrong guess
    /// costs a request, and a failure surfaces only if the solver asks for the same package.
    fn prefetch(&self, name: &Name, range: &VersionReq) {
        if self.fixed.contains_key(name) {
            return;
        }
        let is_new = self.prefetched.lock().insert((name.clone(), range.clone()));
        if !is_new {
            return;
        }
        let indexes = self.clone();
        let pending = self.request(name);
        let name = name.clone();
        let range = range.clone();
        self.runtime.spawn(async move {
            let Ok(Versions { releases, .. }) = pending.await else { return };
            let usable = || {
                releases.iter().rev().filter(|release| {
                    range.matches(&release.version) && indexes.rules.rejection(&name, release).is_none()
                })
            };
            let likely =
                usable().find(|release| indexes.rules.is_locked(&name, &release.version)).or_else(|| usable().next());
            let Some(likely) = likely else { return };
            for (name, range) in &likely.dependencies {
                indexes.prefetch(name, range);
            }
        });
    }
}

/// Converts a line of an index into the solver's form.
pub(super) fn release(entry: &Entry) -> Release {
    Release {
        version: entry.version.clone(),
        yanked: entry.yanked,
        yank_reason: entry.yank_reason.clone(),
        dependencies: entry.dependencies.clone().into_iter().collect(),
        capabilities: entry.capabilities.clone(),
        targets: entry.targets.clone(),
        compiler: entry.compiler.clone(),
    }
}
