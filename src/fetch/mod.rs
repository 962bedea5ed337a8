//! Gets packages into the store, each once, in the order in which readers need them.
//!
//! A process has a [`Fetcher`], and four things make up its work:
//!
//! - A *slot* ([`Slot`]) is all that the process knows of one package: its listing and contents if they are loaded, the
//!   flights under way, and the last failure. Slots are found by digest, so every place of a package shares one, and
//!   they outlive plans.
//! - A *flight* is one attempt to get a package's listing, its archive, or some frames of that. It runs as a task of
//!   its own and is kept in the slot, so whoever wants the same thing meanwhile joins it and gets the same outcome. It
//!   runs to its end even if they all leave, and then it *lands*: it is taken off the slot.
//! - A *job* ([`Job`]) is the current plan with the settings to fetch it by, its HTTP client, and what has been learnt
//!   about its packs and sources. A new plan replaces the job. A flight keeps the job that it started with.
//! - A *ticket* is a flight's place in the queue for the network. It has a [`Priority`], which rises when someone more
//!   urgent joins the flight. When the scheduler admits a ticket it grants a *permit*, the right to have one request
//!   open.
//!
//! A command's fetcher writes each tree before the command goes on. A daemon's fetcher answers readers from the spool,
//! and writes the trees afterwards.
//!
//! This file has the fetcher, the job, and the look-ups that need no waiting. The other files divide the work as
//! follows.
//!
//! - `slot` has the state of a package, `flight` starts and joins flights, and `task` is what a flight works with.
//! - In a flight, `acquire` finds a source, `download` reads from it through a `transfer`, and `accept` hands the bytes
//!   to the store.
//! - `pack` gets many small packages in one download, `pieces` gets parts of a large one, and `derive` makes a package
//!   from others. `tail` gets the names in a wheel, and `speculate` has the downloads that are only guesses.
//! - `scheduler` shares out the network, and `semaphore` the cores.
//! - `materialize` serves commands. `write_behind` and `shrink` serve a daemon.
//! - `settings` and `profile` have the user's choices, and `push` fills a shared cache.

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
mod tail;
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
use crate::plan::{ArchiveFormat, Package, PackageId, Plan};
use crate::registry::net::{Client, LoadAccess};
use crate::store::listing::Listing;
use crate::store::{Contents, Damaged, Store};
use derive::{Generator, Launchers};
pub(crate) use materialize::Halt;
pub(crate) use scheduler::Priority;
use scheduler::Scheduler;
use semaphore::OverdraftSemaphore;
pub(crate) use settings::{Prefetch, Settings};

pub(crate) use slot::{Level, Need, Slot};

/// The most archives that may wait for a core after their download.
const BACKLOG: usize = 256;
/// The store is told at most this often that a package is in use.
const NOTE_USE_EVERY: Duration = Duration::from_secs(1);

/// Gets packages for one process, and holds all their slots.
pub(crate) struct Fetcher {
    pub(crate) store: Arc<Store>,
    pub(crate) runtime: Handle,
    access: Accesses,
    launchers: Vec<&'static dyn Launchers>,
    generator: Option<&'static dyn Generator>,
    scheduler: Scheduler,
    /// Permits for work that keeps a core busy, such as the unpacking that no download paces.
    cores: OverdraftSemaphore,
    /// Permits for work on a tree. A small tree takes only one of these, and none of `cores`.
    trees: OverdraftSemaphore,
    /// Permits for the archives that wait for a core. Their number is limited since each holds a lock's descriptor.
    backlog: Semaphore,
    job: RwLock<Arc<Job>>,
    /// The slot of every package so far. Slots outlive plans, so that files opened under an old plan stay readable.
    slots: Mutex<HashMap<Digest, Arc<Slot>>>,
    /// Writes trees in the background. Only a daemon's fetcher has it.
    write_behind: Option<write_behind::WriteBehind>,
    downloaded: Arc<AtomicU64>,
}

/// A plan and the settings to fetch it with.
pub(crate) struct Job {
    pub(crate) plan: Arc<Plan>,
    pub(crate) settings: Settings,
    client: Client,
    wheel_client: Client,
    /// The slot of each package of the plan, by its id.
    slots: Vec<Arc<Slot>>,
    ids: HashMap<Key, PackageId>,
    sources: acquire::Sources,
    packs: pack::Packs,
}

/// Whether a slot has got what was needed without the network.
#[derive(Clone, Copy, PartialEq)]
enum Lookup {
    Found,
    NotFound,
}

/// A package that could not be fetched.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failed {
    pub(crate) package: String,
    pub(crate) error: Error,
    /// The time since the failure happened, or was last repeated to a reader.
    pub(crate) age: Duration,
}

impl Job {
    fn new(plan: Arc<Plan>, settings: Settings, access: &Accesses, slots: Vec<Arc<Slot>>) -> Self {
        Self {
            ids: slots.iter().map(|slot| slot.key).zip(plan.ids()).collect(),
            client: Client::new(settings.timeout, access.general.clone()),
            wheel_client: Client::new(settings.timeout, access.for_wheels.clone()),
            plan,
            settings,
            slots,
            sources: Default::default(),
            packs: Default::default(),
        }
    }

    fn client_for(&self, package: &Package) -> &Client {
        if package.format == ArchiveFormat::Wheel { &self.wheel_client } else { &self.client }
    }

    /// Returns the id of a slot's package, or `None` if the plan does not have it.
    pub(crate) fn id_of(&self, slot: &Slot) -> Option<PackageId> {
        self.ids.get(&slot.key).copied()
    }

    pub(crate) fn slots(&self) -> &[Arc<Slot>] {
        &self.slots
    }

    pub(crate) fn slot(&self, id: PackageId) -> &Arc<Slot> {
        &self.slots[id.0]
    }
}

/// Loads the credentials, proxies and certificates, when the first request needs them.
///
/// Wheels have their own, since one host may serve two ecosystems, and a tool sends only the tokens that are its own.
pub(crate) struct Accesses {
    pub(crate) general: LoadAccess,
    pub(crate) for_wheels: LoadAccess,
}

/// What a fetcher works with.
pub(crate) struct FetcherConfig {
    pub(crate) store: Arc<Store>,
    pub(crate) runtime: Handle,
    pub(crate) access: Accesses,
    pub(crate) launchers: Vec<&'static dyn Launchers>,
    pub(crate) generator: Option<&'static dyn Generator>,
    /// The count of the bytes that have been downloaded, which all fetchers of one command share.
    pub(crate) downloaded: Arc<AtomicU64>,
}

#[cfg(test)]
impl FetcherConfig {
    /// Makes a config with a store in `home`, the running runtime, no credentials and no ecosystem.
    pub(crate) fn bare(home: &std::path::Path) -> Self {
        let none: LoadAccess = Arc::new(|| Ok(Default::default()));
        Self {
            store: Arc::new(Store::new(&crate::basics::home::Home(home.into()))),
            runtime: Handle::current(),
            access: Accesses { general: none.clone(), for_wheels: none },
            launchers: Vec::new(),
            generator: None,
            downloaded: Arc::default(),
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

    fn build(FetcherConfig { store, runtime, access, launchers, generator, downloaded }: FetcherConfig) -> Self {
        // Without a spare permit, a core would idle while its permit is handed on, which is long beside the work on a
        // small package.
        let permits = crate::basics::parallel::cores() + 1;
        Self {
            job: RwLock::new(Arc::new(Job::new(Arc::default(), Settings::default(), &access, Vec::new()))),
            store,
            runtime,
            access,
            launchers,
            generator,
            scheduler: Scheduler::new(),
            cores: OverdraftSemaphore::new(permits),
            trees: OverdraftSemaphore::new(2 * permits),
            backlog: Semaphore::new(BACKLOG),
            slots: Mutex::default(),
            write_behind: None,
            downloaded,
        }
    }

    /// Makes a plan and its settings the current job, and forgets its packages' failures. Nothing is fetched yet.
    pub(crate) fn adopt(&self, plan: Arc<Plan>, settings: Settings) -> Arc<Job> {
        let mut known = self.slots.lock();
        self.scheduler.set_cap(settings.parallelism);
        self.store.set_cap(settings.cap);
        let mut slots = Vec::with_capacity(plan.packages.len());
        for package in &plan.packages {
            let slot = known.entry(package.digest.clone()).or_insert_with(|| Arc::new(Slot::new(package.clone())));
            // What the slot holds has been checked against its old pin, so another pinned listing takes a new slot.
            if slot.package().listing != package.listing {
                *slot = Arc::new(Slot::new(package.clone()));
            }
            *slot.package.write() = package.clone();
            slot.state.lock().failure = None;
            slot.expected.reset();
            slots.push(slot.clone());
        }
        let job = Arc::new(Job::new(plan, settings, &self.access, slots));
        *self.job.write() = job.clone();
        job
    }

    /// Starts a new job for the same plan and settings, which leaves the old job's connections, credentials and
    /// failures behind.
    pub(crate) fn reconnect(self: &Arc<Self>) {
        let job = self.job();
        self.adopt(job.plan.clone(), job.settings.clone());
    }

    pub(crate) fn job(&self) -> Arc<Job> {
        self.job.read().clone()
    }

    /// Returns the slot of a package, which need not be in the plan.
    pub(crate) fn slot(&self, package: &Arc<Package>) -> Arc<Slot> {
        self.slots.lock().entry(package.digest.clone()).or_insert_with(|| Arc::new(Slot::new(package.clone()))).clone()
    }

    /// Returns a package's listing, if that needs no waiting. It does not count as a use.
    pub(crate) fn listing(&self, slot: &Slot) -> Option<Arc<Listing>> {
        self.at_hand(slot, Need::Listing, |state| state.listing.clone())
    }

    /// Returns a package's contents to a reader, if that needs no waiting. It counts as a use.
    pub(crate) fn contents(&self, slot: &Arc<Slot>) -> Option<Arc<Contents>> {
        let contents = self.contents_at_hand(slot)?;
        self.touched(slot, Need::Contents);
        Some(contents)
    }

    /// Returns a package's contents, if that needs no waiting. It does not count as a use.
    pub(crate) fn contents_at_hand(&self, slot: &Slot) -> Option<Arc<Contents>> {
        self.at_hand(slot, Need::Contents, |state| state.contents.clone())
    }

    /// Returns why the last fetch of a slot's package failed, if it did and the package is in the plan.
    pub(crate) fn failure_of(&self, slot: &Slot) -> Option<Error> {
        self.failure(self.job().id_of(slot)?)
    }

    /// Makes a package of commands like `whole`, but only of the owners that can be fetched. Returns `None` if `whole`
    /// is no package of commands.
    pub(crate) async fn available_commands(self: &Arc<Self>, whole: &Package) -> Option<Package> {
        let Recipe::Commands(owners) = &**whole.recipe()? else { return None };
        let mut available = Vec::new();
        for owner in owners {
            let is_available = match &owner.supply {
                Supply::Package(package) => self.demand_only(&[self.slot(package)], Need::Contents).await.is_ok(),
                _ => true,
            };
            if is_available {
                available.push(owner.clone());
            }
        }
        Some(Recipe::Commands(available).into_package(whole.name.clone(), whole.version.clone(), whole.format))
    }

    /// Lists a package's commands with their files, if that needs no waiting. It does not count as a use.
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

    /// Loads what is needed from the store, and applies `get` to the slot's state. Returns `None` if a flight is
    /// needed.
    fn at_hand<T>(&self, slot: &Slot, need: Need, get: impl Fn(&slot::State) -> Option<T>) -> Option<T> {
        match self.load(slot, slot.effective(need)) {
            Ok(Lookup::Found) => get(&slot.state.lock()),
            // A failure here comes up again in the flight, which reports it.
            Ok(Lookup::NotFound) | Err(_) => None,
        }
    }

    /// Fills the slot with what is needed from the store, unless it has that already. It unpacks nothing, and passes
    /// over a tree that has been found damaged.
    fn load(&self, slot: &Slot, need: Need) -> Result<Lookup> {
        {
            let state = slot.state.lock();
            if state.has(need) {
                return Ok(Lookup::Found);
            }
            if need == Need::Contents && state.distrusts_tree {
                return Ok(Lookup::NotFound);
            }
        }
        let package = slot.package();
        match need {
            Need::Listing => {
                let Some(listing) = self.store.listing(&package)? else { return Ok(Lookup::NotFound) };
                slot.state.lock().listing.get_or_insert(listing);
            }
            Need::Contents => {
                let Some(contents) = self.store.contents(&package)? else { return Ok(Lookup::NotFound) };
                let mut state = slot.state.lock();
                if state.contents.is_none() && !state.distrusts_tree {
                    state.set_contents(Arc::new(contents));
                }
            }
        }
        Ok(Lookup::Found)
    }

    /// Notes a reader's use of a package, for profiles and for eviction. Only a daemon's fetcher does so.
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
        if state.contents.as_ref().is_some_and(|current| Arc::ptr_eq(current, contents)) {
            state.contents = None;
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

    /// The bytes that this process has downloaded.
    pub(crate) fn downloaded(&self) -> u64 {
        self.downloaded.load(Relaxed)
    }

    /// Lists the plan's packages whose last fetch failed, and that no other process has fetched since. A package that
    /// is made from others is left out if the fault lies with one of those.
    pub(crate) fn failures(&self) -> Vec<Failed> {
        let has_failed = |package: &Arc<Package>| self.slot(package).state.lock().failure.is_some();
        let mut all = Vec::new();
        for slot in &self.job().slots {
            let failure = slot.state.lock().failure.as_ref().map(|it| (it.error.clone(), it.last_met.elapsed()));
            let Some((error, age)) = failure else { continue };
            let package = slot.package();
            let name = match package.recipe().map(|recipe| &**recipe) {
                Some(recipe) if recipe.inputs().into_iter().any(has_failed) => continue,
                _ if self.store.has(&package) => continue,
                Some(Recipe::Commands(_)) => package.name.to_string(),
                _ => format!("{}@{}", package.name, package.version),
            };
            all.push(Failed { package: name, error, age });
        }
        all
    }

    /// Makes a profile of what readers have used of the current plan.
    pub(crate) fn used(&self) -> profile::Profile {
        self.job().slots.iter().flat_map(|slot| used_archives(slot)).collect()
    }
}

/// Lists the archives behind a package that readers have used, each with how much was needed. Behind a derived package
/// are its inputs. The list is empty for a package that has not been used.
fn used_archives(slot: &Slot) -> Vec<(Arc<Package>, Need)> {
    let Some(need) = slot.used.get() else { return Vec::new() };
    let mut archives = Vec::new();
    let mut stack = vec![slot.package()];
    while let Some(package) = stack.pop() {
        match package.recipe() {
            Some(recipe) => stack.extend(recipe.inputs().into_iter().cloned()),
            None => archives.push((package, need)),
        }
    }
    archives
}
