//! Reads the locks of npm, pnpm, bun and Yarn, behind one interface for the rest of mochi.
//!
//! [`find`] picks a folder's [`Lock`], and [`Lock::setup`] loads the settings of its tool. An install then has the
//! lock's [`Format`] `refuse_unsupported` settings, `read` the lock into a graph, `arrange` the graph's entries in
//! folders, and `place` them in the plan.
//!
//! This file lists the formats and chooses between them. `npm`, `pnpm`, `bun` and `yarn` hold the formats, and the
//! other files are what those share:
//!
//! - `format` has the two traits that a format implements, and the [`Lock`] and [`Setup`] that it is given.
//! - `commands` has the types with which those traits describe the tool's own commands.
//! - `setup` loads a [`Setup`], and finds its members.
//! - `builder` builds a graph by following edges from the manifests.
//! - `table` sorts a tool's settings by how mochi treats them.
//! - `tool_settings` helps to put another tool's settings in npm's terms.
//!
//! # Adding a format
//!
//! 1. Give it a folder here, with a unit struct. `bun/mod.rs` is an example, and has both layouts.
//! 2. Implement [`Format`] in the folder's `mod.rs`. The methods `tool`, `file_names`, `read`, `place` and `change` are
//!    required, and `place` can leave most of its work to `layout`.
//! 3. Implement [`Manager`] in its `manager.rs`. The methods `check_lock_command`, `install`, `run` and
//!    `script_conventions` are required.
//! 4. Sort the tool's settings in its `table.rs`, and read them in [`Format::configure`].
//! 5. Add the struct to [`FORMATS`].
//!
//! The names of the tool's own files in `node_modules` go in [`LAYOUT`](super::LAYOUT). If it writes one of them at the
//! end of an install, `evidence/dates.rs` lists that too.

mod builder;
mod bun;
mod commands;
mod format;
mod npm;
mod pnpm;
mod setup;
mod table;
mod tool_settings;
mod yarn;

use std::path::Path;

use super::{MANIFEST, Manifest, Values};
use crate::error::{Code, Error, Result};
use crate::plan::path::relative;
pub(crate) use commands::{Change, FrozenInstall, Hooks, InstallRequest, ScriptOwner};
pub(crate) use format::{Format, Lock, Manager, Reading, Setup};
pub(crate) use npm::hidden::{PATH as HIDDEN_LOCKFILE, listed};
#[cfg(fuzzing)]
pub(crate) use yarn::syntax;

/// Every format. Where a folder has several locks, the first in this order counts, unless `packageManager` names
/// another's tool.
const FORMATS: [&dyn Format; 5] = [&npm::Npm, &pnpm::Pnpm, &bun::Bun, &yarn::Berry, &yarn::Classic];

/// The names that a lock of any format may have.
pub(crate) fn file_names() -> Vec<&'static str> {
    let mut names = Vec::from_iter(FORMATS.iter().flat_map(|format| format.file_names()).copied());
    names.dedup();
    names
}

/// Finds the lock that counts in `folder`.
pub(crate) fn find(folder: &Path) -> Option<Lock> {
    let mut locks = Vec::new();
    for format in FORMATS {
        let mut paths = format.file_names().iter().map(|name| folder.join(name));
        if let Some(path) = paths.find(|path| path.is_file() && format.recognizes(path)) {
            locks.push(Lock { format, path, rival: None });
        }
    }
    if locks.len() > 1 {
        let manifest = Manifest::load(folder).map(|manifest| manifest.0).unwrap_or_default();
        let named = manifest["packageManager"].as_str().and_then(|spec| spec.split('@').next());
        match locks.iter().position(|lock| Some(lock.format.tool()) == named) {
            Some(at) => locks.swap(0, at),
            None => locks[0].rival = Some(locks[1].path.clone()),
        }
    }
    let fallback =
        |format: &'static dyn Format| Some(Lock { format, path: format.fallback_lock(folder)?, rival: None });
    locks.into_iter().next().or_else(|| FORMATS.into_iter().find_map(fallback))
}

/// Loads the setup of the project in `root`. A project without a lock gets npm's settings.
pub(crate) fn settings(root: &Path, flags: &Values) -> Result<Setup> {
    find(root)
        .unwrap_or_else(|| Lock { format: &npm::Npm, path: root.join("package-lock.json"), rival: None })
        .setup(flags)
}

/// Finds the root of the project above that has `folder` as a workspace. Its tool would work from there.
pub(crate) fn root_above(folder: &Path) -> Option<&Path> {
    let has_as_member = |root: &&Path| find(root).is_some_and(|lock| lock.has_member(&relative(root, folder)));
    folder.ancestors().skip(1).find(has_as_member)
}

/// The error for a folder that has a `package.json`, and no lock that mochi reads.
pub(crate) fn no_lock_error(folder: &Path) -> Error {
    let message = format!("{} has a {MANIFEST} and no lock of npm, pnpm, bun or Yarn", folder.display());
    Error::new(Code::NodeNoLock, message).hint(npm::read::RELOCK)
}
