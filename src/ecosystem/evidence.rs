//! Who has written what is in a real folder. An install asks before it replaces or removes anything there.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::basics::digest::Key;
use crate::error::Result;
use crate::fetch::Settings;
use crate::plan::Plan;

pub(crate) trait Evidence {
    /// Says where the things at these paths came from. The paths are from the project's root, and a folder that only
    /// holds packages stands for what it holds. This may download a package in order to compare it.
    fn judge(&self, paths: Vec<PathBuf>) -> Result<Vec<(PathBuf, Provenance)>>;
}

/// What mochi may have put in the folders, or is about to.
#[derive(Clone)]
pub(crate) struct Plans<'a> {
    pub(crate) last: Option<Arc<Plan>>,
    pub(crate) next: &'a Plan,
    /// For fetching their packages.
    pub(crate) settings: &'a Settings,
}

pub(crate) enum Provenance {
    /// A link, a launcher or a state file, which the next install makes again; or an empty folder.
    Installers,
    /// A dot-name such as `.cache`. In a merged root, it is all that is in no package's way and that no installer wrote.
    Tools,
    /// Part of a package that the project's own tool has installed in a merged root, and that the plan does not have.
    Guest,
    /// No install has put it there.
    HandMade,
    /// A package and those nested in it, by their paths from the project's root.
    Packages(BTreeMap<String, Finding>),
}

impl Provenance {
    /// Whether it has bytes that no install could bring back.
    pub(crate) fn has_work(&self) -> bool {
        match self {
            Self::Installers | Self::Guest => false,
            Self::Tools | Self::HandMade => true,
            Self::Packages(all) => all.values().any(|found| found.condition == Condition::Edited),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Finding {
    pub(crate) key: Key,
    pub(crate) condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub(crate) enum Condition {
    Untouched,
    /// It lacks files, and has none that its archive does not.
    Pruned,
    Edited,
}
