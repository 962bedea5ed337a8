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

/// How often work on packages is tried. GC may take a package between its download and its use, but hardly this often.
const MOST_TRIES: usize = 8;
/// A package of this many entries takes a good part of an install by itself.
const HUGE: usize = 10_000;
/// Work on a package of this many entries takes a core's permit. With fewer, the work takes little longer than handing
/// that permit on.
const SIZEABLE: usize = 100;

/// Why work on a package stopped.
pub(crate) enum Halt {
    /// The store has lost the package, which must be fetched for another try.
    NeedsFetch,
    Failed(Error),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.into())
    }
}

/// The number of files and folders in a slot's package, or 0 if its contents are not loaded.
fn entry_count(slot: &Slot) -> usize {
    slot.state.lock().contents.as_ref().map_or(0, |contents| contents.listing().len())
}

impl Fetcher {
    /// Says which packages a command is about to ask for, so that packs are chosen for all of them.
    pub(crate) fn expect<'a>(&self, slots: impl IntoIterator<Item = &'a Arc<Slot>>) {
        for slot in slots {
            slot.expected.raise(Need::Contents);
        }
    }

    /// Starts to fetch or load the packages, in order, and waits for none.
    pub(crate) fn start(self: &Arc<Self>, slots: &[&Arc<Slot>]) {
        self.expect(slots.iter().copied());
        for slot in slots {
            drop(self.request(slot, Need::Contents, Priority::Bulk));
        }
    }

    /// Gets the packages into the store as checked trees, and stops at the first failure. `progress` is told how many
    /// packages are done, and of how many.
    pub(crate) async fn materialize(
        self: &Arc<Self>,
        ids: &[PackageId],
        progress: &dyn Fn(usize, usize),
    ) -> Result<()> {
        self.materialize_some(ids, &|_| false, progress).await?;
        Ok(())
    }

    /// Gets the packages into the store as checked trees. It goes on past the failure of a package for which `may_fail`
    /// holds, and returns those failures.
    pub(crate) async fn materialize_some(
        self: &Arc<Self>,
        ids: &[PackageId],
        may_fail: &dyn Fn(PackageId) -> bool,
        progress: &dyn Fn(usize, usize),
    ) -> Result<Vec<(PackageId, Error)>> {
        let job = &self.job();
        let mut failures = Vec::new();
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

    /// The disk space that these packages take in the store, counting only those whose contents this fetcher has
    /// loaded.
    pub(crate) fn footprint(&self, ids: &[PackageId]) -> u64 {
        ids.iter().filter_map(|&id| Some(self.job().slot(id).state.lock().contents.as_ref()?.footprint())).sum()
    }

    /// Returns why the last fetch of a package failed, if it did.
    pub(crate) fn failure(&self, id: PackageId) -> Option<Error> {
        Some(self.job().slot(id).state.lock().failure.as_ref()?.error.clone())
    }

    /// Runs blocking `work` while the packages' trees are whole, checked, and pinned against GC. With `hash_files`, the
    /// check reads every file. If the store loses a package meanwhile, that is restored and `work` runs again.
    pub(crate) async fn with_trees<T: Send + 'static>(
        self: &Arc<Self>,
        slots: &[Arc<Slot>],
        hash_files: bool,
        work: impl Fn() -> Result<T, Halt> + Send + Sync + 'static,
    ) -> Result<T> {
        let check = if hash_files { TreeCheck::Hash } else { TreeCheck::Stat };
        let work = Arc::new(work);
        for _ in 0..MOST_TRIES {
            let flights = slots.iter().map(|slot| self.request(slot, Need::Contents, Priority::Bulk));
            futures_util::future::try_join_all(flights).await?;
            let most_entries = slots.iter().map(|slot| entry_count(slot)).max().unwrap_or(0);
            // A folder takes one name at a time, so the work on a huge package is the longest. It must neither start
            // last nor share its core, so it seizes the permits for trees, and leaves only one for each other core.
            let _permits = match most_entries {
                HUGE.. => (self.trees.seize_all_but(parallel::cores() - 1), Some(self.cores.seize(2))),
                SIZEABLE.. => (self.trees.wait().await, Some(self.cores.wait().await)),
                _ => (self.trees.wait().await, None),
            };
            let fetcher = self.clone();
            let slots = slots.to_vec();
            let work = work.clone();
            let attempt = move || {
                let _pins: Vec<_> = slots.iter().map(|slot| fetcher.store.pin(slot.key)).collect();
                // Every damaged tree is found in one round, so that they are restored together.
                let outcomes: Vec<_> = slots.iter().map(|slot| fetcher.make_whole(slot, check)).collect();
                for outcome in outcomes {
                    outcome?;
                }
                work()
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

    /// Writes a package's tree if it is still spooled, and checks it otherwise. Damaged contents are discarded, so that
    /// the next request restores them.
    fn make_whole(&self, slot: &Slot, check: TreeCheck) -> Result<(), Halt> {
        let contents = slot.state.lock().contents.clone().ok_or(Halt::NeedsFetch)?;
        let outcome = if contents.is_spooled() {
            match self.store.write_tree(&contents, &|| true) {
                // A missing spool means that the store was deleted under us; anything else will recur.
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(Halt::Failed(
                        Error::from(error).context(format!("could not unpack {}", slot.package())),
                    ));
                }
                written => written.map_err(Damaged),
            }
        } else {
            contents.check_tree(check)
        };
        self.store.note_use(slot.key);
        if let Err(damage) = outcome {
            self.discard(slot, &contents, &damage);
            return Err(Halt::NeedsFetch);
        }
        Ok(())
    }
}
