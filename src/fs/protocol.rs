//! The types by which an install tells an overlay what to do and hears what was done, with the folder names and
//! warnings that both sides use. Paths are relative to the project's root.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::basics::digest::{Blake3, Key};
use crate::plan::Change;
use crate::plan::layout::Layout;
use crate::tree::Build;

/// The overlay's folder. It is in a real root, underneath the mount.
pub(crate) const EDITS: &str = ".mochi-edits";
/// The folder in [`EDITS`] for what the real root held before it was mounted on, until that has been deleted.
pub(crate) const TRASH: &str = "trash";
/// The folder in a real root where something is built before it is renamed into place.
pub(crate) const STAGING: &str = ".mochi-staging";
/// The folder in a root that keeps edited packages which had to make way.
pub(crate) const SET_ASIDE: &str = ".mochi-edited";

/// How to bring an overlay to the plan.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SyncOptions {
    /// Also undo what the package manager has installed against the plan, and links over packages.
    pub(crate) is_strict: bool,
    /// The packages that the inventory lists, whoever wrote it.
    pub(crate) listed: BTreeMap<String, Key>,
    /// Whether an inventory that the package manager has written agrees with the plan, and so may stay.
    pub(crate) is_listed_right: bool,
    /// A hash of each patched package's patches. A changed patch needs a fresh package to apply to.
    /// `None` if the patches are not known.
    pub(crate) patches: Option<BTreeMap<String, Blake3>>,
    /// Packages that are to be whole copies, which outlive the store.
    pub(crate) unplugged: BTreeSet<String>,
    pub(crate) undo: Undo,
    /// What another installer has written in a merged root, and the plan has something else for.
    #[serde(default)]
    pub(crate) superseded: BTreeMap<String, Remains>,
}

impl SyncOptions {
    /// Whether what is at this path has to make way, whatever it is.
    pub(crate) fn displaces(&self, path: &str) -> bool {
        self.undo.paths.contains(path) || self.superseded.contains_key(path)
    }

    /// Whether what has been written at this path is not to be set aside.
    pub(crate) fn drops(&self, path: &str) -> bool {
        (self.undo.is_for_good && self.undo.paths.contains(path))
            || self.superseded.get(path) == Some(&Remains::Dropped)
    }
}

/// What becomes of something that makes way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Remains {
    Dropped,
    SetAside,
}

/// Packages whose edits are to go.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Undo {
    pub(crate) paths: BTreeSet<String>,
    /// Whether the edits are deleted, rather than set aside.
    pub(crate) is_for_good: bool,
}

/// What a sync has done, or what a dry run has found to do.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct SyncReport {
    /// How the overlay differed from the plan.
    pub(crate) changes: Vec<(String, Change)>,
    pub(crate) warnings: Vec<String>,
    /// Packages nested in a package that can be read already. They must be fetched at once, since a module loader
    /// would take a later failure for their absence, and load another version.
    pub(crate) needed: Vec<Key>,
}

impl SyncReport {
    pub(crate) fn absorb(&mut self, other: Self) {
        self.changes.extend(other.changes);
        self.warnings.extend(other.warnings);
        self.needed.extend(other.needed);
    }
}

/// A package that has been written to.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Written {
    /// Whether the writer was something other than an install, its scripts or the package manager.
    pub(crate) is_edited: bool,
    pub(crate) build: Build,
}

/// A top-level package, a bin or something of a tool's, that has been written out as real files.
pub(crate) struct Exported {
    pub(crate) is_edited: bool,
    pub(crate) is_folder: bool,
    pub(crate) build: Build,
}

/// What an install has learnt of a package while it ran scripts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Note {
    pub(crate) path: String,
    /// Whether the package's present contents become its baseline, and so count as no edit.
    pub(crate) is_accepted: bool,
    pub(crate) build: Option<Build>,
}

/// Chooses an unused name in [`SET_ASIDE`] for the package at `path`.
pub(crate) fn aside_name(layout: &Layout, path: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let name = layout.split_at_root(path).map_or(path, |(_, name)| name).replace('/', "+");
    // A name has 255 bytes at most, and a path's end says the most.
    let name = &name[name.ceil_char_boundary(name.len().saturating_sub(240))..];
    (1..u32::MAX).map(|number| format!("{name}-{number}")).find(|name| !is_taken(name)).unwrap_or_default()
}

pub(crate) fn set_aside_warning(path: &str, aside: &str) -> String {
    format!("{path} has changed since it was installed; that copy is now {aside}")
}

pub(crate) fn hand_made_warning(path: &str, aside: &str) -> String {
    format!("{path} is not what the lock has there, and no install wrote it; it is now {aside}")
}

pub(crate) fn older_copy_warning(path: &str, aside: &str) -> String {
    format!("{path} was both in the mount and in the folder under it; the older copy is now {aside}")
}

pub(crate) fn show_warnings(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}
