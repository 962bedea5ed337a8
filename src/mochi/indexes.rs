//! Feeds the solver. Each index file is requested and parsed once, and the likely next ones are
//! requested before the solver asks.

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

#[derive(Clone)]
pub(super) struct Versions {
    pub(super) entries: Arc<[Entry]>,
    releases: Arc<[Release]>,
}

type Pending = Shared<BoxFuture<'static, Result<Versions>>>;

pub(super) struct Indexes {
    pub(super) rules: Rules,
    /// Members, path and git packages: each has one release.
    fixed: HashMap<Name, Arc<[Release]>>,
    /// An unconfigured registry is an error only if something needs it.
    default: Result<Arc<Index>>,
    alternates: BTreeMap<Name, Arc<Index>>,
    client: Arc<Client>,
    runtime: Handle,
    turns: Semaphore,
    requested: Mutex<HashMap<Name, Pending>>,
    foreseen: Mutex<HashSet<(Name, VersionReq)>>,
}

pub(super) struct Setup {
    pub(super) rules: Rules,
    pub(super) fixed: HashMap<Name, Arc<[Release]>>,
    pub(super) default: Result<Arc<Index>>,
    pub(super) alternates: BTreeMap<Name, Arc<Index>>,
}

impl Indexes {
    pub(super) fn new(setup: Setup, client: Arc<Client>, runtime: Handle, parallelism: Option<usize>) -> Arc<Self> {
        let Setup { rules, fixed, default, alternates } = setup;
        let turns = Semaphore::new(parallelism.unwrap_or(DEFAULT_PARALLELISM).min(Semaphore::MAX_PERMITS));
        Arc::new(Self {
            rules,
            fixed,
            default,
            alternates,
            client,
            runtime,
            turns,
            requested: Mutex::default(),
            foreseen: Mutex::default(),
        })
    }

    /// Waits for a package's index file.
    pub(super) fn versions(self: &Arc<Self>, name: &Name) -> Result<Versions> {
        if let Some(outcome) = self.requested.lock().get(name).and_then(Shared::peek) {
            return outcome.clone();
        }
        self.runtime.block_on(self.request(name))
    }

    fn request(self: &Arc<Self>, name: &Name) -> Pending {
        let start = || {
            let (indexes, name) = (self.clone(), name.clone());
            let task = self.runtime.spawn(async move {
                let index =
                    indexes.alternates.get(&name).map_or_else(|| indexes.default.clone(), |index| Ok(index.clone()))?;
                let _turn = indexes.turns.acquire().await;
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

    /// A wrong guess costs a request, and a failure here surfaces only if the solver asks too.
    fn prefetch(&self, name: &Name, range: &VersionReq) {
        if self.fixed.contains_key(name) || !self.foreseen.lock().insert((name.clone(), range.clone())) {
            return;
        }
        let (indexes, pending, name, range) = (self.clone(), self.request(name), name.clone(), range.clone());
        self.runtime.spawn(async move {
            let Ok(Versions { releases, .. }) = pending.await else { return };
            let usable = || {
                releases.iter().rev().filter(|release| {
                    range.matches(&release.version) && indexes.rules.rejection(&name, release).is_none()
                })
            };
            let likely =
                usable().find(|release| indexes.rules.is_locked(&name, &release.version)).or_else(|| usable().next());
            for (name, range) in likely.into_iter().flat_map(|release| &release.dependencies) {
                indexes.prefetch(name, range);
            }
        });
    }
}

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
