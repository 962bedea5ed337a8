//! This semaphore can be overdrawn, so that long work may take its permits without waiting.

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(super) struct OverdraftSemaphore {
    /// The number of permits in all.
    count: usize,
    free: Semaphore,
    /// The number of permits that were seized while others held them. That many are not handed on when they come back.
    overdrawn: Mutex<usize>,
}

/// Permits that are given back on drop.
pub(super) struct Permits<'a> {
    semaphore: &'a OverdraftSemaphore,
    count: usize,
}

impl OverdraftSemaphore {
    pub(super) fn new(count: usize) -> Self {
        Self { count, free: Semaphore::new(count), overdrawn: Mutex::new(0) }
    }

    /// Waits for one permit. Waiters are served in the order in which they came.
    pub(super) async fn wait(&self) -> Permits<'_> {
        // Only a closed semaphore fails, and this one is never closed.
        let Ok(permit) = self.free.acquire().await else { return Permits { semaphore: self, count: 0 } };
        permit.forget();
        Permits { semaphore: self, count: 1 }
    }

    /// Takes `count` permits at once, ahead of all who wait. Whoever holds a permit keeps it, and the shortfall is
    /// overdrawn.
    pub(super) fn seize(&self, count: usize) -> Permits<'_> {
        let mut overdrawn = self.overdrawn.lock();
        let were_free = self.free.forget_permits(count);
        *overdrawn += count - were_free;
        Permits { semaphore: self, count }
    }

    pub(super) fn seize_all_but(&self, spared: usize) -> Permits<'_> {
        self.seize(self.count.saturating_sub(spared))
    }
}

impl Drop for Permits<'_> {
    fn drop(&mut self) {
        let Self { semaphore, count } = *self;
        let mut overdrawn = semaphore.overdrawn.lock();
        let repaid = count.min(*overdrawn);
        *overdrawn -= repaid;
        semaphore.free.add_permits(count - repaid);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    #[tokio::test]
    async fn seized_permits_are_repaid_before_anyone_else_goes() {
        let semaphore = super::OverdraftSemaphore::new(3);
        let free = || Vec::from_iter(std::iter::from_fn(|| semaphore.wait().now_or_never())).len();
        let first = semaphore.wait().await;
        let second = semaphore.wait().await;
        let seized = semaphore.seize(2);
        drop(first);
        assert_eq!(free(), 0);
        drop(second);
        assert_eq!(free(), 1);
        drop(seized);
        assert_eq!(free(), 3);
    }
}
