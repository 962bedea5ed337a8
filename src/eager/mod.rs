//! The eager install: the same tree as the mount's, as real files linked from the store.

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
use crate::plan::layout::LayoutOf;
use crate::tree::{Tree, TreeError};
use cache::{Remembered, StatusCache};
pub(crate) use install::Installed;
pub(crate) use link::LinkMode;
use units::{Planned, Units};

/// How hard to look at what is already there.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum VerifyLevel {
    /// List only the folders that the status cache shows to have changed.
    Cached,
    /// `stat` every file.
    Stat,
    Hash,
}

pub(crate) struct Eager {
    project: ProjectDir,
    job: Arc<Job>,
    tree: Tree,
    units: Units,
    layout_of: LayoutOf,
    verify_level: VerifyLevel,
    cache: Option<StatusCache>,
}

/// A top-level package, with all that is nested in it.
#[derive(Clone)]
struct Unit {
    /// From the project's root.
    path: String,
    target: PathBuf,
    planned: Planned,
}

impl Unit {
    fn is_there(&self) -> bool {
        std::fs::symlink_metadata(&self.target)
            .is_ok_and(|found| if self.planned.is_file { found.is_file() } else { found.is_dir() })
    }

    /// The path from the project's root of what is at `inside` in the package. That is empty for the unit itself.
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
    /// For the plan that the fetcher has adopted.
    pub(crate) fn new(
        project: &ProjectDir,
        fetcher: &Arc<Fetcher>,
        layout_of: LayoutOf,
        verify_level: VerifyLevel,
    ) -> Result<Arc<Self>> {
        let (job, mut tree) = (fetcher.job(), Tree::new(fetcher.clone()));
        let units = Units::add_outline(&mut tree, &job)?;
        let cache = StatusCache::load(project).filter(|cache| cache.filesystem == StatusCache::filesystem_of(project));
        Ok(Arc::new(Self { project: project.clone(), job, tree, units, layout_of, verify_level, cache }))
    }

    fn store_stamp(&self, unit: &Unit) -> Blake3 {
        let stamps: Vec<_> =
            unit.planned.slots.iter().map(|slot| self.tree.fetcher.store.tree_changed_at(&slot.package())).collect();
        hash_of(&stamps)
    }

    /// What the cache has for a unit, if the plan still wants the same there.
    fn remembered(&self, unit: &Unit) -> Option<&Remembered> {
        self.cache.as_ref()?.packages.get(&unit.path).filter(|known| known.signature == unit.planned.signature)
    }
}
