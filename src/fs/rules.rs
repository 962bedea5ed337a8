//! Defines what a mount has to be told of the ecosystem whose packages it shows.
//!
//! Every method but `layout` describes a quirk of the ecosystem's programs, and has a default under which the mount
//! simply tells the truth. A quirk may only save a download where the result is certain to be the same.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::basics::process::Process;
use crate::plan::layout::Layout;
use crate::plan::{Package, Plan};
use crate::prefetch::Hints;
use crate::store::Contents;
use crate::tree::Source;

/// The part of an ecosystem that its mounts consult.
pub(crate) trait MountRules: Hints {
    fn layout(&self) -> &'static Layout;

    /// Says whether a process, which runs the file named `program`, is the package manager that keeps the plan's
    /// inventory. It is called on a thread that may wait.
    fn package_manager(&self, _process: Process, _program: &str) -> Option<ManagerRun> {
        None
    }

    /// Whether the package manager gives a package this name just before it removes it.
    fn is_discarded(&self, _name: &[u8]) -> bool {
        false
    }

    /// Says whether the package manager looks for this name in every package, whether or not it is going to read it.
    fn routine_question(&self, _package: &Source, _name: &[u8]) -> Option<Question> {
        None
    }

    /// Finds a copy outside the project that `reader` would silently load in place of one of the `failed` packages,
    /// which cannot be fetched. If there is such a copy, the reader is killed. It is called on a thread that may wait.
    fn fallback_copy(
        &self,
        _reader: Process,
        _project: &Path,
        _plan: &Plan,
        _failed: &[Arc<Package>],
    ) -> Option<PathBuf> {
        None
    }

    /// What to tell the first reader of a package whose install scripts have not been allowed. `None` if the
    /// package has no such scripts.
    fn skipped_scripts_notice(&self, _package: &Package, _contents: &Contents) -> Option<String> {
        None
    }
}

/// One run of a package manager. To remove a package, such a run first tries `rmdir` on the package's folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ManagerRun {
    /// The run begins by removing every package.
    pub(crate) is_clean_install: bool,
}

/// What it takes to answer something that a package manager asks of every package.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Question {
    AnsweredByTheLock,
    NeedsTheArchive,
}

impl Question {
    /// The question for a name that a package has only if the lock says so. The lock answers it, unless it says that
    /// the name is there.
    pub(crate) fn unless(lock_says_so: bool) -> Self {
        if lock_says_so { Self::NeedsTheArchive } else { Self::AnsweredByTheLock }
    }
}
