//! One ecosystem's part of a project, once its lock has been read: all that a plan cannot express.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::options::Options;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::fs::protocol::{Note, Written};
use crate::plan::{PackageId, Place, Plan, RelPath};

pub(crate) struct LoadRequest<'a> {
    pub(crate) context: &'a Context,
    pub(crate) project: &'a ProjectDir,
    pub(crate) options: &'a Options,
    /// No other ecosystem has a project in the folder, so the whole plan is this one's.
    pub(crate) is_alone: bool,
    /// No ecosystem has added to the plan before this one, and so none keeps the project from being handed over.
    pub(crate) is_first: bool,
}

/// Optional packages that are left out of the plan, by their paths. Each has a hash of the attempt that failed, and
/// stays out for as long as another attempt would have the same.
pub(crate) type LeftOut = BTreeMap<RelPath, Blake3>;

/// What planning has learnt from earlier installs. A checkout's state keeps it, so its form is a released format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Memory {
    /// The optional packages whose scripts have failed.
    pub(crate) left_out: LeftOut,
    /// The optional packages that could not be fetched. Only `mochi install` tries them again.
    pub(crate) unfetched: LeftOut,
    /// A hash of a lock and its manifests that looked stale, and that the project's own tool has accepted.
    pub(crate) accepted_lock: Option<Blake3>,
    /// The roots that have been served beside another ecosystem's, and that must not vanish when a tool is missing.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) served_roots: BTreeSet<String>,
}

pub(crate) fn warn_of_loss(error: &Error) {
    tracing::warn!("leaving out an optional package: {}", error.summary());
}

/// The methods stand in the order in which an install calls them.
pub(crate) trait Project {
    /// Does what cannot wait for a first read, such as fetching from git. `materialize` calls it too.
    fn prepare(&self, _context: &Context, _plan: &Plan, _offline: bool) -> Result<()> {
        Ok(())
    }

    /// Refuses to install where the project's settings forbid it.
    fn check_policy(&self) -> Result<()> {
        Ok(())
    }

    /// Why each of the packages was left out that planning has found to be unsafe. A mount serves the rest, as it does
    /// beside a package that fails at its first read. What needs every package fails.
    fn refusals(&self) -> Vec<Error> {
        Vec::new()
    }

    /// Whether the package manager rewrites packages and leaves no inventory of them, so that its work looks like edits.
    fn has_silent_manager(&self) -> bool {
        false
    }

    /// Those of the edited packages that hold just what an archive does, and so have nothing to lose. It is asked only
    /// if the package manager is silent.
    fn find_reinstalled(
        &self,
        _request: &LoadRequest<'_>,
        _plan: &Plan,
        _edits: &EditedPackages,
    ) -> Result<BTreeSet<String>> {
        Ok(BTreeSet::new())
    }

    /// Work that only saves time later, and that runs beside the install.
    fn background_work<'a>(&'a self, _context: &'a Context, _plan: &'a Plan) -> Option<Box<dyn Fn() + Sync + 'a>> {
        None
    }

    /// A hash of the patches that the project's scripts apply, for each place that has any. A changed patch needs a fresh
    /// package to apply to. `None` means that the ecosystem knows of no such patches.
    fn patches(&self, _plan: &Plan) -> Option<BTreeMap<String, Blake3>> {
        None
    }

    /// The places that are to be whole copies, which outlive the store. The user has asked for the names `by_hand`.
    fn unplugged<'a>(&self, _plan: &'a Plan, _by_hand: &[String]) -> Vec<&'a Place> {
        Vec::new()
    }

    /// The packages that must be here before anything is mounted, since a later failure would load other code.
    fn needed_at_once(&self, _plan: &Plan) -> Vec<PackageId> {
        Vec::new()
    }

    /// If the package at this path may be left out when it cannot be fetched: its hash for [`Memory::unfetched`].
    fn optional(&self, _path: &RelPath) -> Option<Blake3> {
        None
    }

    /// Tells the user what they should know. It is called once, if the install has changed anything.
    fn announce(&self, _context: &Context, _plan: &Plan, _is_eager: bool) {}

    /// Stands in for `finish` in an install that [follows git](Options::is_following), and so may run nothing. Returns
    /// a few words on what is left for the user's next install, if anything is.
    fn finish_without_running(&self, _request: &FinishRequest<'_>) -> Result<Option<String>> {
        Ok(None)
    }

    /// Does what follows the install, such as running scripts.
    fn finish(&self, _request: &FinishRequest<'_>) -> Result<Finished> {
        Ok(Finished::Done(None))
    }
}

/// The packages that count as edited, and the install that they are in.
pub(crate) struct EditedPackages {
    pub(crate) plan: Arc<Plan>,
    /// From the project's root.
    pub(crate) paths: BTreeSet<String>,
    /// In an eager install, a path stands for all that is nested in its package too.
    pub(crate) is_eager: bool,
}

pub(crate) struct FinishRequest<'a> {
    pub(crate) context: &'a Context,
    pub(crate) project: &'a ProjectDir,
    pub(crate) options: &'a Options,
    pub(crate) target: &'a dyn ScriptTarget,
    /// Putting the plan in place has changed something.
    pub(crate) is_changed: bool,
    pub(crate) is_eager: bool,
    /// The install can make use of a [`Shortcut`].
    pub(crate) wants_shortcut: bool,
    /// How many of the project's own scripts earlier rounds of this install have run.
    pub(crate) own_scripts_run: &'a Cell<usize>,
}

pub(crate) enum Finished {
    Done(Option<Shortcut>),
    /// The install has to be planned again, as when an optional package's script has failed.
    PlanChanged,
}

/// What lets the next install see that it has nothing to do.
pub(crate) struct Shortcut {
    pub(crate) watched: Watched,
    /// A hash of how the watched folders stand.
    pub(crate) hash: Blake3,
    /// The project has scripts that each `mochi install` runs, so that command always has something to do.
    pub(crate) always_runs_scripts: bool,
}

/// The folders that a plan depends on beside the project's root, by their paths from there.
#[derive(Serialize, Deserialize)]
pub(crate) struct Watched {
    /// Members and linked folders, of which the manifests and patches count.
    pub(crate) sources: Vec<String>,
    /// Folders that are installed as copies, of which every file counts.
    pub(crate) copied_folders: BTreeSet<String>,
}

/// The mount or the eager install that scripts write to, which remembers that they have. What a script writes is then
/// part of a package's baseline, and no edit.
pub(crate) trait ScriptTarget {
    /// The package whose record covers the package at `path`: itself, or the one that it is nested in.
    fn unit<'a>(&self, path: &'a str) -> &'a str;

    /// The packages that have been written to. Only those that `is_asked` picks need to be looked at for edits.
    fn written(&self, is_asked: &dyn Fn(&str) -> bool) -> Result<BTreeMap<String, Written>>;

    fn note(&self, notes: Vec<Note>) -> Result<()>;

    /// Links the commands whose files a script has just made.
    fn link_bins(&self) -> Result<()>;

    /// Has the commands that another installer has just added bring back a lost mount, as the plan's do.
    fn note_new_commands(&self) -> Result<()>;

    /// Whether the project's own scripts have yet to succeed on this tree.
    fn is_unfinished(&self) -> bool;

    fn set_unfinished(&self, is_unfinished: bool) -> Result<()>;

    /// Adds an optional package to [`Memory::left_out`].
    fn leave_out(&self, path: RelPath, attempt: Blake3) -> Result<()>;
}
