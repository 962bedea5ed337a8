//! Fetches packages before readers ask for them. Only a daemon does this.
//!
//! A reader that waits for each package in turn pays a round trip for each. The mounts tell the
//! [`Prefetcher`] what readers do, and it guesses at what they will need next:
//!
//! - the dependencies of a package whose code is being loaded;
//! - what the project's own code [imports](ImportGraph) along with a package that a reader waits for;
//! - the next packages on the way of a process that [crawls](crawl) through all of them.
//!
//! A wrong guess costs bandwidth and processor time, so guesses wait in a queue for room in a
//! [budget]. What the user has asked for, with a profile or `--prefetch all`, is no guess and has no budget.
//!
//! A *command* is all that readers do with no long pause; see `tuning::END_OF_COMMAND`.
//!
//! The mounts only send events, from `fs/mount/prefetch_events.rs`. One task handles them, so no request waits for any of this.
//!
//! That task is the `guesser`. It has `crawl` recognise crawlers, keeps its guesses in the `queue`, and pays for them
//! from the `budget`. `hints` is what an ecosystem adds, and `tuning` has the numbers. `activity` keeps an account for
//! the user of who has read what.

mod activity;
mod budget;
mod crawl;
mod guesser;
mod hints;
mod queue;
pub(crate) mod tuning;

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::fetch::{Fetcher, Need, Slot};
use activity::Activity;
pub(crate) use activity::{CommandDownloads, Downloaded};
use budget::Budget;
use guesser::Guesser;
pub(crate) use hints::{FileKind, Hints, ImportGraph};

/// How a reader came to a package.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// The reader has looked for a name in the package, as a module loader does.
    ByName,
    /// The reader has listed the package's top.
    Listing,
    /// The reader has listed the top of the mount and then the package's, as `find`, `du` and `grep -r` do.
    Walk,
}

/// Something that the prefetcher learns from. The mounts report what readers do, and the prefetcher's own work reports
/// back with the last three.
pub(crate) enum Event {
    /// A thread has to wait for a package.
    Waits { slot: Arc<Slot>, need: Need, access: Access, thread: u32 },
    /// A reader has looked inside a package for the first time. The package is here by then, so guesses that are to
    /// overlap its download follow from `Waits`.
    Opened { slot: Arc<Slot>, thread: u32 },
    /// A thread has to wait for packages that say nothing of what it will need next. They only count in its account.
    WaitsInPassing { slots: Vec<Arc<Slot>>, thread: u32 },
    /// A reader has found or read the package's first file of types.
    UsesTypes,
    /// A reader has found or read the package's first file of code.
    UsesCode(Arc<Slot>, Need),
    /// The fetcher has taken on a plan, or other settings.
    NewJob,
    /// The project's code imports these along with a package that a reader has waited for.
    Imported(Vec<Arc<Slot>>),
    /// The download of a guess has ended, which may have left room in the budget.
    Landed,
    /// The download of a guess has been broken off.
    TooLarge { slot: Arc<Slot>, guess: queue::Guess, size: u64 },
}

/// The handle through which a daemon sends events to the guessing task, and asks for its figures.
pub(crate) struct Prefetcher {
    events: UnboundedSender<Event>,
    shared: Arc<Shared>,
}

/// What the guessing task shares with its downloads and with the [`Prefetcher`].
#[derive(Default)]
struct Shared {
    budget: Mutex<Budget>,
    activity: Mutex<Activity>,
    /// The last process that was found to crawl.
    crawler: Mutex<Option<String>>,
}

impl Prefetcher {
    /// Starts the guessing task for the project whose root is `project`. `tell` shows a message to the process of
    /// a thread, and may wait.
    pub(crate) fn new(
        fetcher: &Arc<Fetcher>,
        project: PathBuf,
        hints: Vec<&'static dyn Hints>,
        tell: fn(u32, String),
    ) -> Self {
        let (events, mut received) = unbounded_channel();
        let shared = Arc::<Shared>::default();
        let mut guesser = Guesser::new(fetcher.clone(), shared.clone(), events.clone(), project, hints, tell);
        fetcher.runtime.spawn(async move {
            let mut batch = Vec::new();
            while received.recv_many(&mut batch, usize::MAX).await > 0 {
                guesser.handle(batch.drain(..));
            }
        });
        Self { events, shared }
    }

    pub(crate) fn note(&self, event: Event) {
        // Sending fails only while the daemon is ending.
        let _ = self.events.send(event);
    }

    /// Describes the last process that was found to crawl, if any was.
    pub(crate) fn crawler(&self) -> Option<String> {
        self.shared.crawler.lock().clone()
    }

    /// What each command has read, and what was guessed for it in vain.
    pub(crate) fn downloads(&self, fetcher: &Fetcher) -> Vec<CommandDownloads> {
        self.shared.activity.lock().report(fetcher.job().slots().iter())
    }

    /// The bytes that have been downloaded on a guess, and needed by no reader.
    pub(crate) fn unread_bytes(&self) -> u64 {
        self.shared.budget.lock().unread_bytes()
    }
}
