//! The layer of edits over the tree, its FUSE adapter, and the daemon that serves it.

#[cfg(target_os = "linux")]
mod caller;
pub(crate) mod control;
#[cfg(target_os = "linux")]
pub(crate) mod daemon;
#[cfg(target_os = "linux")]
pub(crate) mod folder;
#[cfg(target_os = "linux")]
mod fuse;
#[cfg(target_os = "linux")]
pub(crate) mod keeper;
#[cfg(target_os = "linux")]
pub(crate) mod layer;
#[cfg(target_os = "linux")]
pub(crate) mod mounts;
#[cfg(target_os = "linux")]
mod site;
pub(crate) mod terms;
