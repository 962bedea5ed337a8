//! The npm front end: `package-lock.json`, `.npmrc`, scripts, and the plan that gives npm's layout.

mod access;
mod allow;
mod claim;
pub(crate) mod complete;
mod config;
mod entry;
mod environment;
mod folder;
mod graph;
mod json;
pub(crate) mod layout;
pub(crate) mod locks;
mod machine;
mod manifest;
mod origin;
mod pin;
pub(crate) mod private;
pub(crate) mod registry;
mod scripts;
mod select;
mod shell;
mod spec;
pub(crate) mod tool;
pub(crate) mod workspaces;

use std::path::{Path, PathBuf};

pub(crate) use access::EXTRA_CERTIFICATES;
pub(crate) use allow::Policy;
pub(crate) use config::{Npmrc, Values};
pub(crate) use locks::npm::read::Lockfile;
pub(crate) use machine::Machine;
pub(crate) use manifest::Manifest;
pub(crate) use scripts::{Scripted, Scripts};
pub(crate) use select::{Kind, Omit, Selector};
pub(crate) use shell::{Shell, search_path};

use crate::error::{Code, Error};

pub(crate) const MANIFEST: &str = "package.json";
/// The scripts that a dependency may run, in order.
pub(crate) const INSTALL_EVENTS: [&str; 3] = ["preinstall", "install", "postinstall"];
const RELOCK: &str = "run `npm install --package-lock-only`";

/// The lock that npm would use in `folder`.
pub(crate) fn lock_path(folder: &Path) -> Option<PathBuf> {
    ["npm-shrinkwrap.json", "package-lock.json"].into_iter().map(|name| folder.join(name)).find(|path| path.is_file())
}

/// For a folder with a `package.json` and no lock of npm's.
pub(crate) fn no_lock(folder: &Path) -> Error {
    let other =
        ["pnpm-lock.yaml", "yarn.lock", "bun.lock", "bun.lockb"].into_iter().find(|name| folder.join(name).exists());
    let error = Error::new(Code::NpmNoLock, format!("{} has a {MANIFEST} and no package-lock.json", folder.display()));
    other
        .into_iter()
        .fold(error, |error, other| {
            error.detail(format_args!("{other} is another tool's lock, which mochi does not read"))
        })
        .hint(RELOCK)
}
