//! A daemon's guesses at what readers will need next.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::imports::Imports;
use super::profile::Profile;
use super::{Fetcher, Job, Need, Prefetch, Priority, Slot};
use crate::basics::process::Process;
use crate::plan::{PackageId, tree};

/// Suspicion at which a run of unforeseen packages is taken for a crawl. A build tool's entry
/// points cover most of what it touches, so it stays well below this.
const CRAWL: u32 = 24;
/// A wrong guess costs more in a large plan, so it takes as much again for each so many packages.
const PACKAGES_FOR_A_STEP: usize = 1000;
/// A longer gap between two unforeseen packages starts the count again.
pub(super) const CRAWL_GAP: Duration = Duration::from_secs(2);

const NOTE_USE_EVERY: Duration = Duration::from_secs(1);

type Wanted = Vec<(Arc<Slot>, Need)>;

/// Who is waiting.
#[derive(Clone, Copy)]
pub(crate) struct Reader {
    pub(crate) pid: u32,
    pub(crate) way: Way,
}

/// How a reader came to a package, with the suspicion that this adds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    /// As a module loader does.
    Name = 1,
    /// It has listed the package's top.
    Listing = 3,
    /// It has listed `node_modules` itself before that, as `find`, `du` and `grep -r` do.
    Walk = 8,
}

#[derive(Default)]
pub(super) struct Crawl(Mutex<CrawlState>);

#[derive(Default)]
struct CrawlState {
    /// For listings and for contents.
    suspicion: [u32; 2],
    last: Option<Instant>,
    recognised: Option<(Need, String)>,
}

impl Job {
    /// All packages, in the order in which a walk comes to them.
    fn as_walked(&self) -> Vec<PackageId> {
        let mut ways = vec![Vec::new(); self.slots.len()];
        for place in self.plan.places.iter().rev() {
            ways[place.package.0] = place.path.components().map(|name| tree::position(name.as_bytes())).collect();
        }
        let mut ids = Vec::from_iter(self.plan.ids());
        ids.sort_by_key(|id| &ways[id.0]);
        ids
    }

    /// Adds a package and all that it needs to `list`, but for what was foreseen already.
    fn foresee(&self, top: PackageId, need: Need, list: &mut Wanted) {
        self.plan.walk(top, |id| {
            let is_new = self.slot(id).foreseen.raise(self.slot(id).effective(need));
            list.extend(is_new.then(|| (self.slot(id).clone(), need)));
            is_new
        });
    }

    /// Ready once the downloads of a package and of all that it needs have ended, if any are under way.
    fn landed(&self, top: PackageId) -> impl Future + use<> {
        let (mut seen, mut flights) = (vec![false; self.slots.len()], Vec::new());
        self.plan.walk(top, |id| {
            let is_new = !std::mem::replace(&mut seen[id.0], true);
            flights.extend(is_new.then(|| self.slot(id).state.lock().archive_flight.clone()).flatten());
            is_new
        });
        futures_util::future::join_all(flights.into_iter().map(|flight| flight.outcome))
    }
}

impl Fetcher {
    /// Starts on the profile and, for `--prefetch all`, on everything else.
    pub(crate) fn start_prefetching(self: &Arc<Self>) {
        let job = self.job();
        self.prefetch_profile(&job.settings.profile);
        if job.settings.prefetch == Prefetch::All {
            self.in_background(move |fetcher, job| {
                job.slots.iter().for_each(|slot| fetcher.prefetch(slot, Need::Contents, Priority::Background));
            });
        }
    }

    fn prefetch_profile(self: &Arc<Self>, profile: &Profile) {
        let job = self.job();
        let profiled =
            Vec::from_iter(profile.select(&job.plan).into_iter().map(|(id, need)| (job.slot(id).clone(), need)));
        // A profile already says which dependencies are used, so these set off no others.
        profiled.iter().for_each(|(slot, need)| _ = slot.foreseen.raise(slot.effective(*need)));
        if !profiled.is_empty() {
            self.in_background(move |fetcher, _| {
                profiled.iter().for_each(|(slot, need)| fetcher.prefetch(slot, *need, Priority::Soon));
            });
        }
    }

    /// After a switch of branch, a reader will want the new versions of what it had before.
    pub(super) fn prefetch_successors(self: &Arc<Self>) {
        let used = std::mem::take(&mut *self.job().inherited.lock());
        self.guess_profile(&used);
    }

    /// For a profile that nobody has asked for.
    pub(super) fn guess_profile(self: &Arc<Self>, profile: &Profile) {
        (self.job().settings.prefetch != Prefetch::None).then(|| self.prefetch_profile(profile));
    }

    /// Fetches what the project's code imports along with this package.
    pub(super) fn prefetch_imports(self: &Arc<Self>, slot: &Slot) {
        let key = slot.key;
        self.in_background(move |fetcher, job| {
            let is_wanted = job.settings.prefetch != Prefetch::None && !job.plan.roots.is_empty();
            let Some((root, &id)) = fetcher.project.get().zip(job.ids.get(&key)).filter(|_| is_wanted) else { return };
            let mut all = Vec::new();
            for top in job.imports.get_or_init(|| Imports::read(root, &job.plan)).along_with(id) {
                job.foresee(top, Need::Contents, &mut all);
            }
            fetcher.guess_all(job, all, Vec::new());
        });
    }

    /// Notes a reader's use of a package.
    pub(crate) fn touched(&self, slot: &Arc<Slot>, need: Need) {
        if self.behind.is_none() {
            return;
        }
        let need = slot.effective(need);
        slot.used.raise(need);
        if slot.state.lock().noted_at.is_none_or(|at| at.elapsed() >= NOTE_USE_EVERY) {
            slot.state.lock().noted_at = Some(Instant::now());
            self.store.note_use(slot.key);
        }
        self.follow(slot, need);
    }

    /// Has the next look ahead start from this package.
    pub(super) fn follow(&self, slot: &Arc<Slot>, need: Need) {
        if slot.foreseen.get() < Some(need) {
            self.leads.lock().push((slot.clone(), need));
        }
    }

    /// Fetches what the packages touched since the last call depend on.
    pub(crate) fn look_ahead(self: &Arc<Self>) {
        let leads = std::mem::take(&mut *self.leads.lock());
        if leads.is_empty() {
            return;
        }
        let job = self.job();
        let mut closure = Vec::new();
        for (slot, need) in &leads {
            if let Some(&start) = job.ids.get(&slot.key).filter(|_| job.settings.prefetch != Prefetch::None) {
                job.foresee(start, *need, &mut closure);
                closure.retain(|(other, _)| other.key != slot.key);
            }
            slot.foreseen.raise(*need);
        }
        if job.settings.prefetch != Prefetch::None && !(closure.is_empty() && job.plan.plugins.is_empty()) {
            self.in_background(move |fetcher, job| fetcher.guess_all(job, closure, leads));
        }
    }

    /// Fetches `guesses`, and then their plugins and those of the `leads`. Plugins are loaded later,
    /// and would only take the link from what is needed first.
    fn guess_all(self: &Arc<Self>, job: &Job, guesses: Wanted, leads: Wanted) {
        guesses.iter().for_each(|(slot, need)| self.guess(slot.clone(), *need));
        let needs = HashMap::<_, _>::from_iter(guesses.iter().chain(&leads).map(|(slot, need)| (slot.key, *need)));
        for &(host, plugin) in &job.plan.plugins {
            let Some(&need) = needs.get(&job.slot(host).key) else { continue };
            let (fetcher, landed, key) = (self.clone(), job.landed(host), job.slot(plugin).key);
            self.runtime.spawn(async move {
                landed.await;
                fetcher.in_background(move |fetcher, job| {
                    let mut all = Vec::new();
                    job.ids.get(&key).inspect(|&&plugin| job.foresee(plugin, need, &mut all));
                    fetcher.guess_all(job, all, Vec::new());
                });
            });
        }
    }

    /// Counts a package that nothing foresaw, and fetches everything once that looks like a crawl.
    pub(super) fn surprised(self: &Arc<Self>, need: Need, reader: Reader) {
        let job = self.job();
        let mut crawl = job.crawl.0.lock();
        if crawl.last.replace(Instant::now()).is_some_and(|last| last.elapsed() > CRAWL_GAP) {
            crawl.suspicion = [0; 2];
        }
        let suspicion = &mut crawl.suspicion[usize::from(need == Need::Contents)];
        *suspicion += reader.way as u32;
        let is_new = *suspicion >= CRAWL * (1 + job.slots.len() / PACKAGES_FOR_A_STEP) as u32
            && crawl.recognised.as_ref().is_none_or(|(known, _)| *known < need);
        if is_new && job.settings.prefetch != Prefetch::None {
            let process = Process::of_thread(reader.pid).describe();
            tracing::info!("{process} is reading package after package; fetching the rest in parallel");
            crawl.recognised = Some((need, process));
            self.in_background(move |fetcher, job| {
                job.as_walked().into_iter().for_each(|id| fetcher.prefetch(job.slot(id), need, Priority::Bulk))
            });
        }
    }

    /// The process whose crawl set off a download of everything.
    pub(crate) fn crawler(&self) -> Option<String> {
        self.job().crawl.0.lock().recognised.as_ref().map(|(_, process)| process.clone())
    }

    /// Asking the store about many packages is too slow for a request's thread.
    fn in_background(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>, &Job) + Send + 'static) {
        let (fetcher, job) = (self.clone(), self.job());
        if !job.settings.offline {
            self.runtime.spawn_blocking(move || work(&fetcher, &job));
        }
    }

    /// Of a package that comes in pieces, a guess is worth only the table. Its listing tells.
    fn guess(self: &Arc<Self>, slot: Arc<Slot>, need: Need) {
        if need == Need::Listing || slot.package().listing.is_none() {
            return self.prefetch(&slot, need, Priority::Soon);
        }
        if self.store.is_full() || !self.lacks(&slot, need) {
            return;
        }
        let fetcher = self.clone();
        self.runtime.spawn(async move {
            fetcher.request(&slot, Need::Listing, Priority::Soon).await?;
            if fetcher.open_pieces(&slot, Priority::Soon).await?.is_none() {
                fetcher.prefetch(&slot, need, Priority::Soon);
            }
            Ok::<_, crate::error::Error>(())
        });
    }

    fn prefetch(self: &Arc<Self>, slot: &Arc<Slot>, need: Need, priority: Priority) {
        // In a full store, a guess would push out something that is really used.
        if !self.store.is_full() && self.lacks(slot, need) {
            drop(self.request(slot, need, priority));
        }
    }

    /// Whether serving the need would take the network.
    pub(super) fn lacks(&self, slot: &Slot, need: Need) -> bool {
        let (need, package) = (slot.effective(need), slot.package());
        let in_memory = slot.state.lock().has(need);
        !in_memory && !self.store.has(&package) && (need == Need::Contents || !self.store.has_listing(&package))
    }
}
