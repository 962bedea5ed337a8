//! Turns what readers do into guesses, and starts those as the budget allows.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use tokio::sync::mpsc::UnboundedSender;

use super::crawl::{Arrival, Crawl};
use super::hints::{Hints, ImportGraph};
use super::queue::{Guess, Queue, Reason};
use super::tuning::{CRAWL_GROWTH, END_OF_COMMAND, MOST_OPENED_IN_VAIN};
use super::{Access, Event, Shared};
use crate::basics::process::Process;
use crate::fetch::{Fetcher, Job, Need, Prefetch, Priority, Slot};
use crate::plan::PackageId;

/// The state of the one task that handles the prefetcher's events.
pub(super) struct Guesser {
    fetcher: Arc<Fetcher>,
    shared: Arc<Shared>,
    /// The channel through which the work that the guesser starts reports back.
    events: UnboundedSender<Event>,
    /// The project's root.
    project: PathBuf,
    hints: Vec<&'static dyn Hints>,
    tell: fn(u32, String),
    /// The thread that has last come to a package.
    last_reader: u32,
    command: Command,
}

/// What is known of the readers since their last long pause, or since the plan changed.
struct Command {
    job: Arc<Job>,
    last_event: Instant,
    queue: Queue,
    /// For each package of the plan, how far its dependencies have been put in the queue.
    foreseen: Vec<Option<Need>>,
    /// For each package of the plan, whether the profile has it. The profile says which of such a package's
    /// dependencies are used, so none are guessed.
    is_profiled: Vec<bool>,
    /// The number of packages that have been opened since the last one whose code was loaded.
    opened_in_vain: u32,
    crawl: Crawl,
    /// What the project's own code imports. It is read when it is first needed.
    imports: Arc<OnceLock<Vec<Box<dyn ImportGraph>>>>,
}

impl Command {
    fn new(job: Arc<Job>) -> Self {
        let mut is_profiled = vec![false; job.plan.packages.len()];
        for (id, _) in job.settings.profile.select(&job.plan) {
            is_profiled[id.0] = true;
        }
        Self {
            last_event: Instant::now(),
            queue: Queue::new(&job),
            foreseen: vec![None; is_profiled.len()],
            is_profiled,
            opened_in_vain: 0,
            crawl: Crawl::default(),
            imports: Arc::default(),
            job,
        }
    }

    fn guess(&self, package: PackageId, need: Need, reason: Reason) -> Guess {
        Guess { package, need: self.job.slot(package).effective(need), reason }
    }

    /// Guesses the packages `near`, and all that they depend on.
    fn guess_with_dependencies(&mut self, near: &[PackageId], need: Need) {
        let mut guesses = Vec::from_iter(near.iter().map(|&id| self.guess(id, need, Reason::Near)));
        let plan = self.job.plan.clone();
        plan.walk(near, |id| {
            let guess = self.guess(id, need, Reason::Far);
            let is_new = self.foreseen[id.0] < Some(guess.need) && !self.is_profiled[id.0];
            if is_new {
                self.foreseen[id.0] = Some(guess.need);
                guesses.push(guess);
            }
            is_new
        });
        self.queue.add(guesses);
    }

    /// Guesses a package's dependencies, unless the profile or a certain crawl takes care of them.
    fn guess_dependencies_of(&mut self, package: PackageId, need: Need) {
        if !self.is_profiled[package.0] && !self.crawl.is_certain() {
            let plan = self.job.plan.clone();
            self.guess_with_dependencies(&plan.dependencies[package.0], need);
        }
    }

    fn guess_ahead_of_crawler(&mut self) {
        let job = self.job.clone();
        let need = self.crawl.need();
        let count = if self.crawl.is_certain() { usize::MAX } else { CRAWL_GROWTH };
        let is_new = |id| !job.slot(id).is_wanted(need) && !self.queue.has_started(id, job.slot(id).effective(need));
        for id in self.crawl.guess(&job.plan, count, is_new) {
            self.queue.add_for_crawler(self.guess(id, need, Reason::Crawl));
        }
    }
}

impl Guesser {
    pub(super) fn new(
        fetcher: Arc<Fetcher>,
        shared: Arc<Shared>,
        events: UnboundedSender<Event>,
        project: PathBuf,
        hints: Vec<&'static dyn Hints>,
        tell: fn(u32, String),
    ) -> Self {
        Self { command: Command::new(fetcher.job()), fetcher, shared, events, project, hints, tell, last_reader: 0 }
    }

    /// Takes in a batch of events, and then starts the guesses that the budget has room for.
    pub(super) fn handle(&mut self, events: impl Iterator<Item = Event>) {
        let job = self.fetcher.job();
        if !Arc::ptr_eq(&job, &self.command.job) || self.command.last_event.elapsed() > END_OF_COMMAND {
            self.command = Command::new(job.clone());
            self.shared.budget.lock().begin_command(self.fetcher.downloaded());
        }
        self.command.last_event = Instant::now();
        let was_certain = self.command.crawl.is_certain();
        for event in events {
            let (thread, slots) = match &event {
                Event::Waits { slot, thread, .. } | Event::Opened { slot, thread } => {
                    (*thread, std::slice::from_ref(slot))
                }
                Event::WaitsInPassing { slots, thread } => (*thread, &slots[..]),
                _ => (0, &[][..]),
            };
            for slot in slots {
                self.note_reader(thread, slot);
            }
            match event {
                _ if job.settings.offline => {}
                Event::NewJob => self.fetch_what_was_asked_for(),
                _ if job.settings.prefetch == Prefetch::None => {}
                event => self.learn_from(event),
            }
        }
        if !was_certain && self.command.crawl.is_certain() {
            self.warn_crawler();
        }
        self.start_affordable();
    }

    fn note_reader(&mut self, thread: u32, slot: &Arc<Slot>) {
        self.last_reader = thread;
        let mut activity = self.shared.activity.lock();
        activity.note_reader(thread, slot, &self.fetcher.runtime);
        // To read a patched package, or a folder of commands, is to read what that is made from.
        for input in slot.package().recipe().iter().flat_map(|recipe| recipe.inputs()) {
            activity.note_reader(thread, &self.fetcher.slot(input), &self.fetcher.runtime);
        }
    }

    /// Tells the process that has set off a download of all the rest.
    fn warn_crawler(&self) {
        let Self { tell, last_reader, .. } = *self;
        let notice = "this command goes through every package, so all of them are being downloaded; to avoid that, have \
                      it skip the folder of dependencies";
        self.fetcher.runtime.spawn_blocking(move || tell(last_reader, notice.into()));
    }

    fn learn_from(&mut self, event: Event) {
        let command = &mut self.command;
        let id_of = |slot: &Slot| command.job.id_of(slot);
        match event {
            Event::Waits { slot, need, access, thread } => {
                if let Some(id) = id_of(&slot) {
                    self.reader_waits(id, slot.effective(need), access, thread);
                }
            }
            Event::Opened { slot, .. } => {
                command.opened_in_vain += 1;
                if let Some(id) = id_of(&slot)
                    && command.crawl.note_arrival(id) == Arrival::Guessed
                {
                    command.guess_ahead_of_crawler();
                }
            }
            Event::UsesTypes => command.crawl.note_use_of_files(),
            Event::UsesCode(slot, need) => {
                command.opened_in_vain = 0;
                command.crawl.note_use_of_files();
                if let Some(id) = id_of(&slot) {
                    command.guess_dependencies_of(id, need);
                }
            }
            Event::Imported(slots) => {
                let ids = Vec::from_iter(slots.iter().filter_map(|slot| id_of(slot)));
                command.guess_with_dependencies(&ids, Need::Contents);
            }
            Event::TooLarge { slot, guess, size } if id_of(&slot) == Some(guess.package) => {
                command.queue.add_too_large(guess, size);
            }
            Event::TooLarge { .. } | Event::WaitsInPassing { .. } | Event::Landed | Event::NewJob => {}
        }
    }

    /// Makes the guesses that follow from a reader's wait for a package.
    fn reader_waits(&mut self, id: PackageId, need: Need, access: Access, thread: u32) {
        let is_surprise = self.command.foreseen[id.0] < Some(need) && !self.command.is_profiled[id.0];
        self.command.foreseen[id.0] = self.command.foreseen[id.0].max(Some(need));
        if self.command.crawl.note_arrival(id) == Arrival::Guessed {
            self.command.guess_ahead_of_crawler();
        } else if is_surprise || access == Access::Walk {
            self.command.crawl.note_surprise(access, need);
            if self.command.crawl.is_suspected() {
                self.name_crawler(thread);
                self.command.guess_ahead_of_crawler();
            }
        }
        // Dependencies are guessed at once, since waiting until a module loader has found the code would cost a round
        // trip.
        if self.command.opened_in_vain < MOST_OPENED_IN_VAIN {
            self.command.guess_dependencies_of(id, need);
            if is_surprise && access == Access::ByName {
                self.find_imports_beside(id);
            }
        }
    }

    /// Remembers the crawling process for the status report, and logs it unless it is the one that is known.
    fn name_crawler(&self, thread: u32) {
        let process = Process::of_thread(thread).describe();
        let previous = self.shared.crawler.lock().replace(process.clone());
        if previous.is_none_or(|known| known != process) {
            tracing::info!("{process} is reading package after package; fetching ahead of it");
        }
    }

    /// Looks up what the project's code imports along with `package`, and reports that as an event. The first call
    /// reads the project's scripts, so another thread does the work.
    fn find_imports_beside(&self, package: PackageId) {
        let job = self.command.job.clone();
        let imports = self.command.imports.clone();
        let project = self.project.clone();
        let hints = self.hints.clone();
        let events = self.events.clone();
        self.fetcher.runtime.spawn_blocking(move || {
            let read = || hints.iter().filter_map(|hints| hints.read_imports(&project, &job.plan)).collect();
            let others = imports.get_or_init(read).iter().flat_map(|graph| graph.along_with(package));
            let slots = Vec::from_iter(others.map(|id| job.slot(id).clone()));
            if !slots.is_empty() {
                let _ = events.send(Event::Imported(slots));
            }
        });
    }

    /// Fetches the profile's packages and, for `--prefetch all`, everything else. These are no guesses, and have no
    /// budget.
    fn fetch_what_was_asked_for(&self) {
        let fetcher = self.fetcher.clone();
        let job = self.command.job.clone();
        let profiled = job.settings.profile.select(&job.plan).into_iter();
        let mut wanted = Vec::from_iter(profiled.map(|(id, need)| (id, need, Priority::Soon)));
        if job.settings.prefetch == Prefetch::All {
            wanted.extend(job.plan.ids().map(|id| (id, Need::Contents, Priority::Background)));
        }
        if wanted.is_empty() {
            return;
        }
        // Asking the store about so many packages would hold up the downloads that share this thread.
        self.fetcher.runtime.spawn_blocking(move || {
            for (id, need, priority) in wanted {
                if fetcher.is_worth_prefetching(job.slot(id), need) {
                    drop(fetcher.request(job.slot(id), need, priority));
                }
            }
        });
    }

    fn start_affordable(&mut self) {
        if self.command.queue.is_empty() {
            return;
        }
        let mut budget = self.shared.budget.lock();
        budget.settle(self.fetcher.downloaded());
        // The budget stays lifted while the downloads of a certain crawl are under way, until the command ends.
        if self.command.crawl.is_certain() {
            budget.is_lifted = true;
        }
        let affordable = self.command.queue.take_affordable(&mut budget, &self.fetcher, &self.command.job);
        drop(budget);
        for guess in affordable {
            self.start(guess);
        }
    }

    /// Starts a guess's download, which reports its end as an event.
    fn start(&self, guess: Guess) {
        let slot = self.command.job.slot(guess.package).clone();
        self.shared.activity.lock().note_guess(&slot, guess.need);
        let key = slot.key;
        let shared = self.shared.clone();
        let approve = move |size| shared.budget.lock().approve(key, size, guess.reason.percent_of_budget());
        let download = self.fetcher.speculate(&slot, guess.need, guess.reason.priority(), Box::new(approve));
        let shared = self.shared.clone();
        let events = self.events.clone();
        self.fetcher.runtime.spawn(async move {
            let declined_size = download.await;
            shared.budget.lock().end_guess(key);
            let event = match declined_size {
                Some(size) => Event::TooLarge { slot, guess, size },
                None => Event::Landed,
            };
            let _ = events.send(event);
        });
    }
}
