//! The eager install, which writes the same tree that a mount serves as real files, linked from the store.
//!
//! It works in *units*. A unit is a top-level package with all that is nested in it, and is checked and replaced as a
//! whole. The folders and links around the units are the *skeleton*. [`Eager::compare`] finds what differs from the
//! plan, and [`Eager::install`] then writes it.
//!
//! | file | its job |
//! |---|---|
//! | `units`, `skeleton` | what the plan wants on disk, and how the skeleton differs from that |
//! | `compare`, `check` | compare the whole install, and one unit |
//! | `cache` | the status cache, which spares most of the checking |
//! | `install`, `write`, `link` | write the whole install, one unit, and one file |

pub(crate) mod cache;
mod check;
mod compare;
mod install;
mod link;
pub(crate) mod skeleton;
#[cfg(test)]
mod tests;
mod units;
mod write;

use std::path::PathBuf;
use std::sync::Arc;

use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::fetch::{Fetcher, Halt, Job};
use crate::plan::RelPath;
use crate::plan::layout::LayoutOf;
use crate::tree::{Tree, TreeError};
use cache::{CachedPackage, StatusCache};
pub(crate) use install::Installed;
pub(crate) use link::LinkMode;
use units::{PlannedUnit, Units};

/// How hard to look at what is already there.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum VerifyLevel {
    /// List only the folders that the status cache shows to have changed.
    Cached,
    /// `stat` every file.
    Stat,
    /// `stat` every file, and hash its bytes too.
    Hash,
}

/// One plan in one checkout, ready to be compared with the disk and written to it.
pub(crate) struct Eager {
    project: ProjectDir,
    job: Arc<Job>,
    tree: Tree,
    units: Units,
    layout_of: LayoutOf,
    verify_level: VerifyLevel,
    /// The status cache that the last install left, if it was made in this very folder.
    cache: Option<StatusCache>,
}

/// A top-level package with all that is nested in it, at its place in the checkout.
#[derive(Clone)]
struct Unit {
    /// The unit's path from the project's root.
    path: String,
    /// The unit's absolute path.
    target: PathBuf,
    planned: PlannedUnit,
}

impl Unit {
    /// Whether the disk has something of the right type, file or folder, at the unit's path.
    fn is_there(&self) -> bool {
        std::fs::symlink_metadata(&self.target)
            .is_ok_and(|found| if self.planned.is_file { found.is_file() } else { found.is_dir() })
    }

    /// Turns a path inside the unit into one from the project's root. An empty `inside` is the unit itself.
    fn path_of(&self, inside: &str) -> String {
        if inside.is_empty() { self.path.clone() } else { format!("{}/{inside}", self.path) }
    }
}

impl From<TreeError> for Halt {
    fn from(error: TreeError) -> Self {
        match error {
            TreeError::NeedsFetch(_) => Self::NeedsFetch,
            TreeError::Io(error) => error.into(),
            TreeError::Invalid => {
                Self::Failed(Error::other("a bug asked the tree for something that it does not have"))
            }
        }
    }
}

impl Eager {
    /// Prepares for the plan that the fetcher has adopted.
    pub(crate) fn new(
        project: &ProjectDir,
        fetcher: &Arc<Fetcher>,
        layout_of: LayoutOf,
        verify_level: VerifyLevel,
    ) -> Result<Arc<Self>> {
        let job = fetcher.job();
        let mut tree = Tree::new(fetcher.clone());
        let units = Units::new(&mut tree, &job)?;
        let cache = StatusCache::load(project).filter(|cache| cache.filesystem == StatusCache::filesystem_of(project));
        Ok(Arc::new(Self { project: project.clone(), job, tree, units, layout_of, verify_level, cache }))
    }

    /// The unit that the plan places at `place`, and that appears at `path` from the project's root.
    fn unit(&self, path: &str, place: &RelPath) -> Option<Unit> {
        let planned = self.units.planned.get(place)?.clone();
        Some(Unit { path: path.to_owned(), target: self.project.root().join(path), planned })
    }

    /// Hashes the times at which the store last wrote, mended or checked the trees of the unit's packages.
    fn store_stamp(&self, unit: &Unit) -> Blake3 {
        let stamps: Vec<_> =
            unit.planned.slots.iter().map(|slot| self.tree.fetcher.store.tree_changed_at(&slot.package())).collect();
        hash_of(&stamps)
    }

    /// The status cache's entry for a unit, if the plan still wants the same there.
    fn cached(&self, unit: &Unit) -> Option<&CachedPackage> {
        self.cache.as_ref()?.packages.get(&unit.path).filter(|cached| cached.signature == unit.planned.signature)
    }
}
