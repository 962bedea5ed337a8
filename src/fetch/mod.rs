//! Gets packages into the store: one flight for each, in the order that readers need them.

mod accept;
mod acquire;
pub(crate) mod derive;
mod download;
mod flight;
mod materialize;
pub(crate) mod pack;
mod pieces;
pub(crate) mod profile;
pub(crate) mod push;
mod scheduler;
mod semaphore;
mod settings;
mod shrink;
mod slot;
mod speculate;
mod task;
#[cfg(test)]
pub(crate) mod tests;
mod transfer;
mod write_behind;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::basics::digest::{Digest, Key};
use crate::error::{Error, Result};
use crate::plan::recipe::{Recipe, Supply};
use crate::plan::{Package, PackageId, Plan};
use crate::registry::net::{Client, LoadAccess};
use crate::store::listing::Listing;
use crate::store::{Contents, Damaged, Store};
use derive::Launchers;
pub(crate) use materialize::Halt;
pub(crate) use scheduler::Priority;
use scheduler::Scheduler;
use semaphore::OverdraftSemaphore;
pub(crate) use settings::{Prefetch, Settings};
use slot::Failure;
pub(crate) use slot::{Level, Need, Slot};

const BACKLOG: usize = 256;
const NOTE_USE_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Fetcher {
    pub(crate) store: Arc<Store>,
    pub(crate) runtime: Handle,
    access: LoadAccess,
    launchers: Vec<&'static dyn Launchers>,
    scheduler: Scheduler,
    /// Bounds the unpacking that no download paces.
    cores: OverdraftSemaphore,
    /// Bounds the trees that are being worked on, of which the small ones need none of those.
    trees: OverdraftSemaphore,
    /// Bounds the archives that wait for a core, since each holds a lock's descriptor.
    backlog: Semaphore,
    job: RwLock<Arc<Job>>,
    /// Outlives plans, so that files opened under an old one stay readable.
    slots: Mutex<HashMap<Digest, Arc<Slot>>>,
    /// Only a daemon has one.
    write_behind: Option<write_behind::WriteBehind>,
    downloaded: AtomicU64,
}

/// A plan and the settings to fetch it with.
pub(crate) struct Job {
    pub(crate) plan: Arc<Plan>,
    pub(crate) settings: Settings,
    client: Client,
    slots: Vec<Arc<Slot>>,
    ids: HashMap<Key, PackageId>,
    sources: acquire::Sources,
    packs: pack::Packs,
}

/// A package that could not be fetched.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failed {
    pub(crate) package: String,
    pub(crate) error: Error,
    pub(crate) age: Duration,
}

impl Job {
    fn new(plan: Arc<Plan>, settings: Settings, access: &LoadAccess, slots: Vec<Arc<Slot>>) -> Self {
        Self {
            ids: slots.iter().map(|slot| slot.key).zip(plan.ids()).collect(),
            client: Client::new(settings.timeout, access.clone()),
            plan,
            settings,
            slots,
            sources: Default::default(),
            packs: Default::default(),
        }
    }

    pub(crate) fn id_of(&self, slot: &Slot) -> Option<PackageId> {
        self.ids.get(&slot.key).copied()
    }

    pub(crate) fn slot(&self, id: PackageId) -> &Arc<Slot> {
        &self.slots[id.0]
    }
}

/// What a fetcher works with.
pub(crate) struct FetcherConfig {
    pub(crate) store: Arc<Store>,
    pub(crate) runtime: Handle,
    /// Loads the credentials, proxies and certificates, when the first request needs them.
    pub(crate) access: LoadAccess,
    pub(crate) launchers: Vec<&'static dyn Launchers>,
}

#[cfg(test)]
impl FetcherConfig {
    /// With a store in `home`, the running runtime, no credentials and no ecosystem.
    pub(crate) fn bare(home: &std::path::Path) -> Self {
        Self {
            store: Arc::new(Store::new(&crate::basics::home::Home(home.into()))),
            runtime: Handle::current(),
            access: Arc::new(|| Ok(Default::default())),
            launchers: Vec::new(),
        }
    }
}

impl Fetcher {
    /// Makes the fetcher of a command, which asks for what it wants and waits.
    pub(crate) fn new(config: FetcherConfig) -> Arc<Self> {
        Arc::new(Self::build(config))
    }

    /// Makes the fetcher of a daemon, which answers readers from spools and writes the trees afterwards.
    pub(crate) fn serving(config: FetcherConfig) -> Arc<Self> {
        Arc::new_cyclic(|fetcher| Self {
            write_behind: Some(write_behind::WriteBehind::new(fetcher.clone())),
            ..Self::build(config)
        })
    }

    fn build(FetcherConfig { store, runtime, access, launchers }: FetcherConfig) -> Self {
        // With no spare, a core would idle while its turn is handed on, which is long for a small package.
        let turns = crate::basics::parallel::cores() + 1;
        Self {
            job: RwLock::new(Arc::new(Job::new(Arc::default(), Settings::default(), &access, Vec::new()))),
            store,
            runtime,
            access,
            launchers,
            scheduler: Scheduler::new(),
            cores: OverdraftSemaphore::new(turns),
            trees: OverdraftSemaphore::new(2 * turns),
            backlog: Semaphore::new(BACKLOG),
            slots: Mutex::default(),
            write_behind: None,
            downloaded: AtomicU64::new(0),
        }
    }

    /// Takes on a plan. Nothing is fetched yet.
    pub(crate) fn adopt(&self, plan: Arc<Plan>, settings: Settings) -> Arc<Job> {
        let mut known = self.slots.lock();
        let slots = plan.packages.iter().map(|package| {
            let slot = known.entry(package.digest.clone()).or_insert_with(|| Arc::new(Slot::new(package.clone())));
            if slot.package().listing != package.listing {
                *slot = Arc::new(Slot::new(package.clone()));
            }
            *slot.package.write() = package.clone();
            slot.state.lock().failure = None;
            slot.expected.reset();
            slot.clone()
        });
        self.scheduler.set_cap(settings.parallelism);
        self.store.set_cap(settings.cap);
        let job = Arc::new(Job::new(plan.clone(), settings, &self.access, slots.collect()));
        *self.job.write() = job.clone();
        job
    }

    /// Leaves the connections, credentials and failures of the old settings behind.
    pub(crate) fn reconnect(self: &Arc<Self>) {
        let job = self.job();
        self.adopt(job.plan.clone(), job.settings.clone());
    }

    pub(crate) fn job(&self) -> Arc<Job> {
        self.job.read().clone()
    }

    /// The slot of a package that need not be in the plan.
    pub(crate) fn slot(&self, package: &Arc<Package>) -> Arc<Slot> {
        self.slots.lock().entry(package.digest.clone()).or_insert_with(|| Arc::new(Slot::new(package.clone()))).clone()
    }

    /// A package's listing, if that needs no waiting. It does not count as a use.
    pub(crate) fn listing(&self, slot: &Slot) -> Option<Arc<Listing>> {
        self.at_hand(slot, Need::Listing, |state| state.listing.clone())
    }

    /// A reader's request for contents, answered only if it needs no waiting.
    pub(crate) fn contents(&self, slot: &Arc<Slot>) -> Option<Arc<Contents>> {
        self.at_hand(slot, Need::Contents, |state| state.contents.clone())
            .inspect(|_| self.touched(slot, Need::Contents))
    }

    /// As `contents`, but it does not count as a use.
    pub(crate) fn contents_at_hand(&self, slot: &Slot) -> Option<Arc<Contents>> {
        self.at_hand(slot, Need::Contents, |state| state.contents.clone())
    }

    pub(crate) fn failure_of(&self, slot: &Slot) -> Option<Error> {
        self.failure(self.job().id_of(slot)?)
    }

    /// A `.bin` like this one, of those of its owners that can be fetched. `None` for any other package.
    pub(crate) async fn available_commands(self: &Arc<Self>, whole: &Package) -> Option<Package> {
        let Recipe::Commands(owners) = &**whole.recipe()? else { return None };
        let mut available = Vec::new();
        for owner in owners {
            match &owner.supply {
                Supply::Package(package) if self.demand_only(&[self.slot(package)], Need::Contents).await.is_err() => {}
                _ => available.push(owner.clone()),
            }
        }
        Some(Recipe::Commands(available).into_package(whole.name.clone(), whole.version.clone(), whole.format))
    }

    /// A package's commands and their files, if that needs no waiting. It does not count as a use.
    pub(crate) fn commands(&self, slot: &Slot) -> Option<Vec<(String, String)>> {
        let contents = self.contents_at_hand(slot)?;
        let package = slot.package();
        let Some(launchers) = self.launchers_of(&package) else { return Some(Vec::new()) };
        let commands = launchers.declared(&contents, package.name.as_str());
        if let Err(derive::Failure::Damaged(_, damage)) = &commands {
            self.discard(slot, &contents, damage);
        }
        commands.ok()
    }

    fn launchers_of(&self, package: &Package) -> Option<&'static dyn Launchers> {
        self.launchers.iter().copied().find(|launchers| launchers.handles(package.format))
    }

    fn at_hand<T>(&self, slot: &Slot, need: Need, get: impl Fn(&slot::State) -> Option<T>) -> Option<T> {
        // A failure here comes up again in the flight, which reports it.
        self.load(slot, slot.effective(need)).unwrap_or(false).then(|| get(&slot.state.lock())).flatten()
    }

    /// Looks in memory, then in the store.
    fn load(&self, slot: &Slot, need: Need) -> Result<bool> {
        {
            let state = slot.state.lock();
            if state.has(need) || (need == Need::Contents && state.distrusts_tree) {
                return Ok(state.has(need));
            }
        }
        let package = slot.package();
        match need {
            Need::Listing => {
                let Some(listing) = self.store.listing(&package)? else { return Ok(false) };
                slot.state.lock().listing.get_or_insert(listing);
            }
            Need::Contents => {
                let Some(contents) = self.store.contents(&package)? else { return Ok(false) };
                let mut state = slot.state.lock();
                if state.contents.is_none() && !state.distrusts_tree {
                    state.set_contents(Arc::new(contents));
                }
            }
        }
        Ok(true)
    }

    /// Notes a reader's use of a package, for profiles and for eviction.
    pub(crate) fn touched(&self, slot: &Slot, need: Need) {
        if self.write_behind.is_none() {
            return;
        }
        slot.used.raise(slot.effective(need));
        if slot.state.lock().noted_at.is_none_or(|at| at.elapsed() >= NOTE_USE_EVERY) {
            slot.state.lock().noted_at = Some(Instant::now());
            self.store.note_use(slot.key);
        }
    }

    /// Lets go of contents that failed a check, so that the next request restores them.
    pub(crate) fn discard(&self, slot: &Slot, contents: &Arc<Contents>, damage: &Damaged) {
        let mut state = slot.state.lock();
        if state.contents.take_if(|current| Arc::ptr_eq(current, contents)).is_some() {
            state.distrusts_tree = true;
            match damage.0.kind() {
                // Evictions are routine.
                std::io::ErrorKind::NotFound => {
                    tracing::debug!("restoring {} in the store: {}", slot.package(), damage.0)
                }
                _ => tracing::warn!("restoring {} in the store: {}", slot.package(), damage.0),
            }
        }
    }

    /// The bytes received since this fetcher was made.
    pub(crate) fn downloaded(&self) -> u64 {
        self.downloaded.load(Relaxed)
    }

    /// The packages whose last fetch failed.
    pub(crate) fn failures(&self) -> Vec<Failed> {
        let failed = |slot: &Arc<Slot>| {
            let (state, package) = (slot.state.lock(), slot.package());
            let Failure { error, last_met, .. } = state.failure.as_ref()?;
            Some(Failed {
                package: format!("{}@{}", package.name, package.version),
                error: error.clone(),
                age: last_met.elapsed(),
            })
        };
        self.job().slots.iter().filter_map(failed).collect()
    }

    /// What readers have used of the current plan.
    pub(crate) fn used(&self) -> profile::Profile {
        archives(self.job().slots.iter()).collect()
    }
}

/// The archives behind those of the packages that have been used, and how much of each was.
fn archives<'a>(slots: impl Iterator<Item = &'a Arc<Slot>>) -> impl Iterator<Item = (Arc<Package>, Need)> {
    slots.filter_map(|slot| Some((slot.package(), slot.used.get()?))).flat_map(|(package, need)| {
        let (mut all, mut stack) = (Vec::new(), vec![package]);
        while let Some(package) = stack.pop() {
            match package.recipe() {
                Some(recipe) => stack.extend(recipe.inputs().into_iter().cloned()),
                None => all.push((package, need)),
            }
        }
        all
    })
}
