//! Turns at something scarce, which a long job may take without waiting.

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(super) struct OverdraftSemaphore {
    count: usize,
    free: Semaphore,
    /// Seized while others held them. So many are not handed on when they come back.
    overdrawn: Mutex<usize>,
}

pub(super) struct Permits<'a>(&'a OverdraftSemaphore, usize);

impl OverdraftSemaphore {
    pub(super) fn new(count: usize) -> Self {
        Self { count, free: Semaphore::new(count), overdrawn: Mutex::new(0) }
    }

    /// First come, first served.
    pub(super) async fn wait(&self) -> Permits<'_> {
        Permits(self, self.free.acquire().await.map(|permit| permit.forget()).map_or(0, |()| 1))
    }

    /// Goes past all who wait. Those who hold a turn keep it.
    pub(super) fn seize(&self, count: usize) -> Permits<'_> {
        let mut overdrawn = self.overdrawn.lock();
        *overdrawn += count - self.free.forget_permits(count);
        Permits(self, count)
    }

    pub(super) fn seize_all_but(&self, spared: usize) -> Permits<'_> {
        self.seize(self.count.saturating_sub(spared))
    }
}

impl Drop for Permits<'_> {
    fn drop(&mut self) {
        let Self(turns, count) = *self;
        let mut overdrawn = turns.overdrawn.lock();
        let repaid = count.min(*overdrawn);
        *overdrawn -= repaid;
        turns.free.add_permits(count - repaid);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    #[tokio::test]
    async fn seized_turns_are_repaid_before_anyone_else_goes() {
        let turns = super::OverdraftSemaphore::new(3);
        let free = || Vec::from_iter(std::iter::from_fn(|| turns.wait().now_or_never())).len();
        let (first, second) = (turns.wait().await, turns.wait().await);
        let seized = turns.seize(2);
        drop(first);
        assert_eq!(free(), 0);
        drop(second);
        assert_eq!(free(), 1);
        drop(seized);
        assert_eq!(free(), 3);
    }
}
