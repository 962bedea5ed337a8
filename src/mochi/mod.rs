//! The Mochi front end: manifests and workspaces, `mochi.lock`, and their plan.

pub(crate) mod archive;
mod ecosystem;
mod freshness;
mod git;
mod graph;
mod indexes;
pub(crate) mod lock;
pub(crate) mod manifest;
mod meaning;
mod members;
pub(crate) mod plan;
mod registries;
pub(crate) mod resolve;
pub(crate) mod select;
mod workspace;

pub(crate) use ecosystem::Mochi;
pub(crate) use freshness::{fresh_lock, reword_frozen_error};

pub(crate) use registries::Registries;
pub(crate) use workspace::{Local, Workspace};
