//! Hints are what an ecosystem can tell the prefetcher about the way its programs load packages.
//!
//! A hint only steers guesses. A wrong one costs part of the budget, and never changes an answer.

use std::collections::BTreeSet;
use std::path::Path;

use crate::plan::{PackageId, Plan};

/// What one ecosystem knows about the loading of its packages.
pub(crate) trait Hints: Sync {
    /// Says by its name what a package's file is good for.
    fn file_kind(&self, _name: &[u8]) -> FileKind {
        FileKind::Code
    }

    /// Reads what the project's own code imports. It is called at most once for each command, when a reader first waits
    /// for a package that was not foreseen, and on a thread that may wait.
    fn read_imports(&self, _project: &Path, _plan: &Plan) -> Option<Box<dyn ImportGraph>> {
        None
    }
}

/// What the use of a file says about the use of its package.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FileKind {
    /// Every tool that resolves a name reads the manifest, whether or not it goes on to use the package.
    Manifest,
    /// The file describes code, and loads none.
    Types,
    Code,
}

/// The packages that the project's own files import.
pub(crate) trait ImportGraph: Send + Sync {
    /// Lists the packages that a program is sure to load too if it loads `package` from the project's code.
    fn along_with(&self, package: PackageId) -> BTreeSet<PackageId>;
}
