//! Fetches for a command: each package ends as a whole, checked tree in the store.

use std::io;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::{Fetcher, Need, Priority, Slot};
use crate::basics::parallel;
use crate::error::{Error, Result};
use crate::plan::PackageId;
use crate::store::{Damaged, TreeCheck};

/// GC may take a package between its download and its use, but hardly this often.
const MOST_TRIES: usize = 8;
/// The entries of a package that alone takes a good part of an install.
const HUGE: usize = 10_000;
/// With fewer, the work takes little longer than handing its turn on.
const SIZEABLE: usize = 100;

/// Why work on a package stopped.
pub(crate) enum Halt {
    /// The store lost it; fetch it and try again.
    NeedsFetch,
    Failed(Error),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.into())
    }
}

fn entries(slot: &Slot) -> usize {
    slot.state.lock().contents.as_ref().map_or(0, |it| it.listing().len())
}

impl Fetcher {
    /// Says which packages a command is about to ask for, so that packs are chosen for all of them.
    pub(crate) fn expect<'a>(&self, slots: impl IntoIterator<Item = &'a Arc<Slot>>) {
        for slot in slots {
            slot.expected.raise(Need::Contents);
        }
    }

    /// Starts to fetch or load them, in order, and waits for none.
    pub(crate) fn start(self: &Arc<Self>, slots: &[&Arc<Slot>]) {
        self.expect(slots.iter().copied());
        for slot in slots {
            drop(self.request(slot, Need::Contents, Priority::Bulk));
        }
    }

    /// Stops at the first failure. `progress` is told how many packages are done, of how many.
    pub(crate) async fn materialize(
        self: &Arc<Self>,
        ids: &[PackageId],
        progress: &dyn Fn(usize, usize),
    ) -> Result<()> {
        self.materialize_some(ids, &|_| false, progress).await.map(drop)
    }

    /// Goes on past the failures of those that `may_fail`, and returns them.
    pub(crate) async fn materialize_some(
        self: &Arc<Self>,
        ids: &[PackageId],
        may_fail: &dyn Fn(PackageId) -> bool,
        progress: &dyn Fn(usize, usize),
    ) -> Result<Vec<(PackageId, Error)>> {
        let (job, mut failures) = (&self.job(), Vec::new());
        self.expect(ids.iter().map(|&id| job.slot(id)));
        let tree = async |id| (id, self.with_trees(std::slice::from_ref(job.slot(id)), false, || Ok(())).await);
        let mut trees: FuturesUnordered<_> = ids.iter().copied().map(tree).collect();
        progress(0, ids.len());
        while let Some((id, outcome)) = trees.next().await {
            match outcome {
                Err(error) if may_fail(id) => failures.push((id, error)),
                outcome => outcome?,
            }
            progress(ids.len() - trees.len(), ids.len());
        }
        Ok(failures)
    }

    /// The disk that those of the packages take which it has had in hand.
    pub(crate) fn footprint(&self, ids: &[PackageId]) -> u64 {
        ids.iter().filter_map(|&id| Some(self.job().slot(id).state.lock().contents.as_ref()?.footprint())).sum()
    }

    /// Why the last fetch of a package failed, if it did.
    pub(crate) fn failure(&self, id: PackageId) -> Option<Error> {
        Some(self.job().slot(id).state.lock().failure.as_ref()?.error.clone())
    }

    /// Runs blocking `work` while the packages' trees are whole, checked, and pinned against GC.
    /// With `hash`, the check reads every file.
    pub(crate) async fn with_trees<T: Send + 'static>(
        self: &Arc<Self>,
        slots: &[Arc<Slot>],
        hash: bool,
        work: impl Fn() -> Result<T, Halt> + Send + Sync + 'static,
    ) -> Result<T> {
        let work = Arc::new(work);
        for _ in 0..MOST_TRIES {
            futures_util::future::try_join_all(
                slots.iter().map(|slot| self.request(slot, Need::Contents, Priority::Bulk)),
            )
            .await?;
            // A folder takes one name at a time, so a huge package's is the longest job. It must neither
            // start last nor share its core, so it leaves one turn at a tree for each other core.
            let _turns = match slots.iter().map(|slot| entries(slot)).max().unwrap_or(0) {
                HUGE.. => (self.trees.seize_all_but(parallel::cores() - 1), Some(self.cores.seize(2))),
                SIZEABLE.. => (self.trees.wait().await, Some(self.cores.wait().await)),
                _ => (self.trees.wait().await, None),
            };
            let (fetcher, slots, work) = (self.clone(), slots.to_vec(), work.clone());
            let attempt = move || {
                let _pins: Vec<_> = slots.iter().map(|slot| fetcher.store.pin(slot.key)).collect();
                // Every damaged one is found in one round, so that they are restored together.
                let checks: Vec<_> = slots.iter().map(|slot| fetcher.make_whole(slot, hash)).collect();
                checks.into_iter().collect::<Result<(), _>>().and_then(|()| work())
            };
            match tokio::task::spawn_blocking(attempt).await? {
                Ok(value) => return Ok(value),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::NeedsFetch) => {}
            }
        }
        let names: Vec<_> = slots.iter().map(|slot| slot.package().to_string()).collect();
        Err(Error::other(format!("the store's copy of {} keeps changing", names.join(" or ")))
            .hint("stop whatever is writing to the store, or raise MOCHI_CACHE_MAX_BYTES"))
    }

    fn make_whole(&self, slot: &Slot, hash: bool) -> Result<(), Halt> {
        let contents = slot.state.lock().contents.clone().ok_or(Halt::NeedsFetch)?;
        let outcome = match contents.is_spooled() {
            true => match self.store.write_tree(&contents, &|| true) {
                // A missing spool means that the store was deleted under us; anything else will recur.
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(Halt::Failed(
                        Error::from(error).context(format!("could not unpack {}", slot.package())),
                    ));
                }
                written => written.map_err(Damaged),
            },
            false => contents.check_tree(if hash { TreeCheck::Hash } else { TreeCheck::Stat }),
        };
        self.store.note_use(slot.key);
        outcome.map_err(|damage| {
            self.discard(slot, &contents, &damage);
            Halt::NeedsFetch
        })
    }
}
