//! The Node front end: what all installers share, with each lock format under `locks`.

mod access;
mod allow;
mod bin_precedence;
mod callers;
pub(crate) mod complete;
mod config;
mod entry;
mod environment;
mod facts;
mod folder;
mod graph;
pub(crate) mod imports;
mod json;
pub(crate) mod launchers;
pub(crate) mod layout;
pub(crate) mod locks;
mod login;
mod machine;
mod manifest;
mod origin;
mod packlist;
pub(crate) mod pin;
pub(crate) mod private;
pub(crate) mod read_set;
pub(crate) mod registry;
mod scripts;
mod select;
mod shell;
mod spec;
pub(crate) mod tool;
pub(crate) mod unbuilt;
pub(crate) mod workspaces;
mod yaml;
pub(crate) mod yarn_zip;

use crate::plan::layout::Layout;
#[cfg(target_os = "linux")]
pub(crate) use access::EXTRA_CERTIFICATES;
pub(crate) use allow::Policy;
pub(crate) use config::{Npmrc, Values};
#[cfg(fuzzing)]
pub(crate) use json::without_trailing_commas;
pub(crate) use machine::Machine;
pub(crate) use manifest::Manifest;
pub(crate) use scripts::{Linked, Scripted, Scripts};
pub(crate) use select::{Kind, Omit, Selector};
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
