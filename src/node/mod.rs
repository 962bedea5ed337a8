//! The Node ecosystem: projects of npm, pnpm, bun and Yarn.
//!
//! | module | its job |
//! |---|---|
//! | `ecosystem` | the entry points; start here |
//! | `locks` | a folder for each lock format, which reads it into the `graph` and knows its tool's settings |
//! | `complete`, `facts`, `pin` | learn what a lock leaves out, and pack git and folder dependencies |
//! | `layout` | places a graph on paths, hoisted or isolated |
//! | `install` | makes and caches the plan, runs install scripts, and hands over to the project's tool |
//! | `run` | `mochi run` |
//! | `evidence` | tells who has written the files in a real `node_modules` |
//! | `callers`, `imports`, `launchers`, `yarn_zip` | what the mount, the prefetcher, the fetcher and the store ask of Node |
//!
//! The rest is what all four tools share: settings, manifests, workspaces, registries and the rules for scripts.

mod access;
mod allow;
mod bin_precedence;
mod callers;
mod complete;
mod config;
mod credentials;
mod ecosystem;
mod entry;
mod environment;
mod evidence;
mod facts;
mod folder;
mod graph;
pub(crate) mod imports;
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
};
