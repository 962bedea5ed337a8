//! The Node ecosystem: projects of npm, pnpm, bun and Yarn.
//!
//! Start at `ecosystem`. A module imports only from its own row and those below it, and no two import each other.
//!
//! | modules | their job |
//! |---|---|
//! | `ecosystem`, `callers`, `hints`, `yarn_zip` | what the install, the mount, the prefetcher and the store ask of Node |
//! | `install`, `run` | make and cache the plan, run scripts, and hand over to the project's tool |
//! | `evidence` | tells who has written the files in a real `node_modules` |
//! | `locks` | a folder for each lock format, which reads it into a graph; its header says how to add one |
//! | `layout` | places a graph on paths, hoisted or isolated |
//! | `complete`, `facts`, `pin`, `packlist`, `unbuilt` | learn what a lock leaves out, and pack git and folder dependencies |
//! | `allow`, `scripts`, `private`, `shell`, `environment` | which scripts run, in which copies and with which variables |
//! | `select`, `machine`, `workspaces`, `bin_precedence` | which entries and members an install is for, and their order |
//! | `registry`, `access`, `credentials` | where an archive is fetched from, and what the request needs |
//! | `config`, `login`, `tool` | npm's settings, and the user's own Node and package manager |
//! | `graph`, `entry`, `manifest`, `spec`, `origin` | what every lock and `package.json` is read into |
//! | `launchers` | the commands that a package declares, and the scripts that start them |
//! | `json`, `yaml`, `read_set`, `folder` | read files, record which were read, and take paths apart |

mod access;
mod allow;
mod bin_precedence;
mod callers;
mod compare;
mod complete;
mod config;
mod credentials;
mod diagnose;
mod ecosystem;
mod entry;
mod environment;
mod evidence;
mod facts;
mod folder;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod graph;
mod hints;
mod install;
mod json;
mod launchers;
mod layout;
pub(crate) mod locks;
mod login;
mod machine;
mod manifest;
mod origin;
mod packlist;
mod pin;
mod private;
mod read_set;
mod registry;
mod run;
mod scripts;
mod select;
mod shell;
mod spec;
pub(crate) mod tool;
mod unbuilt;
pub(crate) mod workspaces;
mod yaml;
mod yarn_zip;

use crate::plan::layout::Layout;

pub(crate) use allow::Policy;
pub(crate) use config::{Npmrc, Values};
#[cfg(fuzzing)]
pub(crate) use json::without_trailing_commas;
pub(crate) use machine::Machine;
pub(crate) use manifest::Manifest;
pub(crate) use scripts::{Linked, ScriptedPackage, Scripts};
pub(crate) use select::{Omit, Selector};
pub(crate) use shell::{Shell, search_path};

pub(crate) const MANIFEST: &str = "package.json";
/// The scripts that a dependency may run, in order.
pub(crate) const INSTALL_EVENTS: [&str; 3] = ["preinstall", "install", "postinstall"];

/// The ecosystem of npm, pnpm, bun and Yarn.
pub(crate) struct Node;

pub(crate) const LAYOUT: Layout = Layout {
    root: "node_modules",
    bins: ".bin",
    manifest: MANIFEST,
    scope_prefix: Some('@'),
    cell_folders: &[".pnpm", ".bun", ".store"],
    installer_files: &[
        ".package-lock.json",
        ".modules.yaml",
        ".package-map.json",
        ".pnpm-config",
        ".pnpm-workspace-state-v1.json",
        ".yarn-integrity",
        ".yarn-state.yml",
    ],
    inventory: Some(".package-lock.json"),
    runtime: Some("node"),
    is_merged: false,
    cache: None,
};
