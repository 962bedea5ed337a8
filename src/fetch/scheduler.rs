//! Decides which downloads run. A blocked reader goes first, for connections and for bandwidth.
//!
//! Each download has a [`Ticket`]. Tickets wait by priority and then by age, and one that is admitted holds a
//! [`Permit`] while its request is open. A reader that finds no room *evicts* a less urgent download, which queues
//! again and resumes later.
//!
//! A running download reports how many bytes it is still *owed*. Their sum says how full the link is, which holds back
//! bulk and background downloads. While a reader's body arrives, the others pause between their chunks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::basics::parallel;

/// How many downloads run at once without an explicit cap. It was chosen by the sweep in `docs/performance.md`.
pub(crate) const DEFAULT_PARALLELISM: usize = 64;
/// Without an explicit cap, blocked readers may open this many downloads beyond the default.
const READERS_HEADROOM: usize = 32;
/// While a reader has been blocked within `READER_LINGERS`, no background download starts if this many downloads are
/// running. Each may have a chunk on the link ahead of the reader's.
const BACKGROUND_BESIDE_READERS: usize = 3;
const READER_LINGERS: Duration = Duration::from_secs(1);
/// With this many bytes on their way the link is full, and more streams only add queueing.
const FULL_LINK: u64 = 2 << 20;
/// Bulk downloads wait while this many bytes are on their way for each core, and for one more. No download counts for
/// more than this.
const BULK_PER_CORE: u64 = 1 << 20;
/// After a reader's chunk, the other downloads leave the link to that reader for this long.
const RIGHT_OF_WAY: Duration = Duration::from_millis(20);
/// The longest that one download holds up others. A reader on a slow host must not stop everything else, nor must a few
/// slow bulk downloads.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// How urgently a package is wanted, from the least urgent to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    /// Only `--prefetch all` or the rest of a pack asks for the package.
    Background,
    /// The package is one of many for a crawler or a command, which can work on each as it arrives.
    Bulk,
    /// The package is likely to be needed in a moment.
    Soon,
    /// A process is waiting for the package.
    Blocked,
}

/// A download's place in the queue. Its priority only rises.
pub(crate) struct Ticket {
    id: u64,
    priority: watch::Sender<Priority>,
    /// Signals admission to a waiting ticket, and eviction to a running one.
    wake: Notify,
}

impl Ticket {
    pub(crate) fn priority(&self) -> Priority {
        *self.priority.borrow()
    }

    /// Returns once the priority is above `than`.
    pub(crate) async fn raised_above(&self, than: Priority) {
        // The ticket itself holds the sender, so the wait cannot fail.
        let _ = self.priority.subscribe().wait_for(|priority| *priority > than).await;
    }
}

pub(crate) struct Scheduler {
    next_id: AtomicU64,
    state: Mutex<State>,
}

struct State {
    cap: Option<NonZeroUsize>,
    /// The queue, with the most urgent and then the oldest ticket first.
    waiting: BTreeMap<(Reverse<Priority>, u64), Arc<Ticket>>,
    /// The admitted tickets, by id.
    running: HashMap<u64, Running>,
    /// When a blocked reader's download was last admitted, or got a chunk.
    last_reader: Option<Instant>,
    /// Until then, other downloads pause for a reader's body.
    right_of_way_until: Instant,
    /// When any download last got a chunk.
    last_progress: Instant,
    last_admission: Instant,
}

struct Running {
    ticket: Arc<Ticket>,
    /// The bytes that the server has announced and not yet sent.
    owed: u64,
    /// Whether the download has been asked to give its permit up for a reader.
    is_evicted: bool,
}

impl Scheduler {
    pub(crate) fn new() -> Self {
        let now = Instant::now();
        let state = State {
            cap: None,
            waiting: BTreeMap::new(),
            running: HashMap::new(),
            last_reader: None,
            right_of_way_until: now,
            last_progress: now,
            last_admission: now,
        };
        Self { next_id: AtomicU64::new(0), state: Mutex::new(state) }
    }

    /// Sets how many downloads may run at once. An explicit cap holds for readers too: they evict other downloads
    /// instead of exceeding it.
    pub(crate) fn set_cap(&self, cap: Option<NonZeroUsize>) {
        let mut state = self.state.lock();
        state.cap = cap;
        state.dispatch();
    }

    /// Makes a ticket, which joins the queue only when it is passed to [`Self::admit`].
    pub(crate) fn ticket(&self, priority: Priority) -> Arc<Ticket> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        Arc::new(Ticket { id, priority: watch::Sender::new(priority), wake: Notify::new() })
    }

    /// Raises a ticket's priority, unless it is that high already. A waiting ticket moves up in the queue.
    pub(crate) fn raise(&self, ticket: &Ticket, to: Priority) {
        let mut state = self.state.lock();
        let from = ticket.priority();
        if to > from {
            ticket.priority.send_replace(to);
            if let Some(ticket) = state.waiting.remove(&(Reverse(from), ticket.id)) {
                state.waiting.insert((Reverse(to), ticket.id), ticket);
            }
            state.dispatch();
        }
    }

    /// Queues the ticket, and waits until it is granted a permit.
    pub(crate) async fn admit<'a>(&'a self, ticket: &'a Arc<Ticket>) -> Permit<'a> {
        let mut permit = Permit { scheduler: self, ticket, lost: Duration::ZERO };
        permit.queue().await;
        permit
    }

    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.running.is_empty() && state.waiting.is_empty()
    }

    /// Whether a reader's bytes are arriving right now.
    pub(crate) fn is_serving_a_reader(&self) -> bool {
        self.state.lock().right_of_way_until > Instant::now()
    }
}

impl State {
    fn owed(&self) -> u64 {
        self.running.values().fold(0, |sum, running| sum.saturating_add(running.owed))
    }

    /// Whether a download of this priority may start. `is_overdue` says that none has started for [`LONGEST_PAUSE`].
    fn has_room(&self, priority: Priority, is_overdue: bool) -> bool {
        let limit = self.cap.map_or(DEFAULT_PARALLELISM, NonZeroUsize::get);
        let running = self.running.len();
        match priority {
            Priority::Blocked if self.cap.is_none() => running < limit + READERS_HEADROOM,
            Priority::Blocked | Priority::Soon => running < limit,
            // If all large archives shared the link, they would all arrive last, and the work on them would start only
            // then.
            Priority::Bulk => {
                let owed = self.running.values().map(|running| running.owed.min(BULK_PER_CORE));
                let most_owed = BULK_PER_CORE * (parallel::cores() as u64 + 1);
                running < limit && (is_overdue || owed.sum::<u64>() < most_owed)
            }
            Priority::Background => {
                let beside_reader = self.last_reader.is_some_and(|at| at.elapsed() < READER_LINGERS);
                running < limit && self.owed() < FULL_LINK && !(beside_reader && running >= BACKGROUND_BESIDE_READERS)
            }
        }
    }

    /// Acts on a change of the state, by starting downloads and evicting others.
    fn dispatch(&mut self) {
        self.admit_waiting();
        self.evict_for_readers();
    }

    /// Admits tickets from the front of the queue for as long as there is room.
    fn admit_waiting(&mut self) {
        let is_overdue = self.last_admission.elapsed() >= LONGEST_PAUSE;
        while let Some((&(Reverse(priority), _), _)) = self.waiting.first_key_value()
            && self.has_room(priority, is_overdue)
            && let Some((_, ticket)) = self.waiting.pop_first()
        {
            self.last_admission = Instant::now();
            if priority == Priority::Blocked {
                self.last_reader = Some(self.last_admission);
            }
            ticket.wake.notify_one();
            self.running.insert(ticket.id, Running { ticket, owed: 0, is_evicted: false });
        }
    }

    /// Asks one running download of lower priority to stand aside for each reader that is still waiting. Downloads that
    /// have been asked already count first, then the least urgent, then the newest.
    fn evict_for_readers(&mut self) {
        let readers = self.waiting.keys().take_while(|(priority, _)| priority.0 == Priority::Blocked).count();
        if readers > 0 {
            let mut others: Vec<_> =
                self.running.values_mut().filter(|running| running.ticket.priority() < Priority::Blocked).collect();
            others.sort_by_key(|running| (!running.is_evicted, running.ticket.priority(), Reverse(running.ticket.id)));
            for running in others.into_iter().take(readers) {
                running.is_evicted = true;
                running.ticket.wake.notify_one();
            }
        }
    }
}

/// The right to have one request open.
pub(crate) struct Permit<'a> {
    scheduler: &'a Scheduler,
    ticket: &'a Arc<Ticket>,
    /// The time spent queued while nothing at all arrived. It counts against the download's deadline, so that the
    /// downloads behind a silent registry do not each wait out a whole timeout, one after another.
    pub(crate) lost: Duration,
}

impl Permit<'_> {
    /// Gives up the right to run, if the ticket has it, and waits to be admitted again.
    pub(crate) async fn queue(&mut self) {
        let ticket = self.ticket;
        let since = Instant::now();
        {
            let mut state = self.scheduler.state.lock();
            state.running.remove(&ticket.id);
            state.waiting.insert((Reverse(ticket.priority()), ticket.id), ticket.clone());
            state.dispatch();
        }
        while !self.scheduler.state.lock().running.contains_key(&ticket.id) {
            ticket.wake.notified().await;
        }
        self.lost = since.max(self.scheduler.state.lock().last_progress).elapsed();
    }

    /// Returns once a reader needs this permit.
    pub(crate) async fn evicted(&self) {
        while !self.scheduler.state.lock().running.get(&self.ticket.id).is_some_and(|running| running.is_evicted) {
            self.ticket.wake.notified().await;
        }
    }

    /// Whether to use a host's second HTTP/2 connection. Background work always does, which leaves the first one open
    /// and clear for readers. A reader does if many bytes of other downloads are on their way on the first.
    pub(crate) fn uses_second_connection(&self) -> bool {
        let state = self.scheduler.state.lock();
        let on_first = state.running.values().filter(|running| running.ticket.priority() > Priority::Background);
        match self.ticket.priority() {
            Priority::Background => true,
            Priority::Bulk | Priority::Soon => false,
            Priority::Blocked => on_first.fold(0, |sum, running| running.owed.saturating_add(sum)) >= FULL_LINK / 2,
        }
    }

    /// Stops counting this download's owed bytes after a silence. It runs beside the wait for a chunk, and never
    /// returns. A body that has stopped takes nothing of the link, so the bytes that it owes must hold up no other
    /// download.
    pub(crate) async fn watch_for_silence(&self) -> Infallible {
        tokio::time::sleep(LONGEST_PAUSE).await;
        {
            let mut state = self.scheduler.state.lock();
            if let Some(running) = state.running.get_mut(&self.ticket.id) {
                running.owed = 0;
            }
            state.dispatch();
        }
        std::future::pending().await
    }

    /// Records a chunk, after which `owed` bytes are still to come, and pauses while a reader needs the link.
    pub(crate) async fn progress(&self, owed: u64) {
        let start = Instant::now();
        let priority = self.ticket.priority();
        {
            let mut state = self.scheduler.state.lock();
            state.last_progress = start;
            if let Some(running) = state.running.get_mut(&self.ticket.id) {
                running.owed = owed;
            }
            if priority == Priority::Blocked {
                state.last_reader = Some(start);
                state.right_of_way_until = if owed > 0 { start + RIGHT_OF_WAY } else { start };
            }
            state.dispatch();
        }
        while owed > 0
            && self.ticket.priority() < Priority::Blocked
            && self.scheduler.is_serving_a_reader()
            && start.elapsed() < LONGEST_PAUSE
        {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = self.scheduler.state.lock();
        state.waiting.remove(&(Reverse(self.ticket.priority()), self.ticket.id));
        state.running.remove(&self.ticket.id);
        state.dispatch();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn capped(cap: usize) -> Scheduler {
        let scheduler = Scheduler::new();
        scheduler.set_cap(NonZeroUsize::new(cap));
        scheduler
    }

    #[tokio::test]
    async fn a_raised_ticket_evicts_and_jumps_the_queue_within_the_cap() {
        let scheduler = capped(1);
        let [first, second, third] = [(); 3].map(|()| scheduler.ticket(Priority::Soon));
        let running = scheduler.admit(&first).await;
        let mut earlier = scheduler.admit(&second).boxed();
        let mut later = scheduler.admit(&third).boxed();
        assert!((&mut earlier).now_or_never().is_none() && (&mut later).now_or_never().is_none());
        assert!(running.evicted().now_or_never().is_none());

        scheduler.raise(&third, Priority::Blocked);
        assert!(running.evicted().now_or_never().is_some());
        assert!((&mut later).now_or_never().is_none());
        drop(running);
        let reader = later.now_or_never().unwrap();
        assert!((&mut earlier).now_or_never().is_none());
        drop(reader);
        assert!(earlier.now_or_never().is_some());
    }

    #[tokio::test]
    async fn without_a_cap_a_reader_never_queues_behind_prefetches() {
        let scheduler = Scheduler::new();
        let tickets: Vec<_> = (0..=DEFAULT_PARALLELISM).map(|_| scheduler.ticket(Priority::Soon)).collect();
        let permits: Vec<_> = tickets.iter().filter_map(|ticket| scheduler.admit(ticket).now_or_never()).collect();
        assert_eq!(permits.len(), DEFAULT_PARALLELISM);
        assert!(scheduler.admit(&scheduler.ticket(Priority::Blocked)).now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn bulk_waits_for_several_large_downloads_but_not_for_one_nor_for_long() {
        let scheduler = Scheduler::new();
        let tickets = Vec::from_iter((0..parallel::cores() + 3).map(|_| scheduler.ticket(Priority::Bulk)));
        let mut large = Vec::new();
        scheduler.set_cap(NonZeroUsize::new(tickets.len()));
        for ticket in &tickets[2..] {
            let permit = scheduler.admit(ticket).now_or_never().unwrap();
            permit.progress(1 << 30).await;
            large.push(permit);
        }
        assert!(scheduler.admit(&scheduler.ticket(Priority::Soon)).now_or_never().is_some());
        let mut next = scheduler.admit(&tickets[0]).boxed();
        assert!((&mut next).now_or_never().is_none());
        large[0].progress(1000).await;
        assert!(next.now_or_never().is_some());

        large[0].progress(1 << 30).await;
        let mut last = scheduler.admit(&tickets[1]).boxed();
        assert!((&mut last).now_or_never().is_none());
        tokio::time::advance(LONGEST_PAUSE).await;
        large[0].progress(1 << 30).await;
        assert!(last.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_body_holds_up_no_background_download() {
        let scheduler = Scheduler::new();
        let tickets = [(); 2].map(|()| scheduler.ticket(Priority::Background));
        let silent = scheduler.admit(&tickets[0]).await;
        silent.progress(1 << 30).await;
        let mut next = scheduler.admit(&tickets[1]).boxed();
        assert!((&mut next).now_or_never().is_none());
        assert!(tokio::time::timeout(2 * LONGEST_PAUSE, silent.watch_for_silence()).await.is_err());
        assert!(next.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn others_pause_while_a_readers_body_arrives() {
        let scheduler = capped(2);
        let bulk_ticket = scheduler.ticket(Priority::Soon);
        let reader_ticket = scheduler.ticket(Priority::Blocked);
        let bulk = scheduler.admit(&bulk_ticket).await;
        let reader = scheduler.admit(&reader_ticket).await;
        assert!(bulk.progress(1000).now_or_never().is_some());
        reader.progress(1000).await;
        assert!(bulk.progress(900).now_or_never().is_none());
        reader.progress(0).await;
        assert!(bulk.progress(800).now_or_never().is_some());
    }
}
