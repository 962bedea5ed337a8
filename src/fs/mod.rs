//! The overlay of edits over the tree, its FUSE adapter, and the daemon that serves it.

#[cfg(target_os = "linux")]
mod caller;
pub(crate) mod control;
#[cfg(target_os = "linux")]
pub(crate) mod daemon;
#[cfg(target_os = "linux")]
mod faults;
#[cfg(target_os = "linux")]
pub(crate) mod folder;
#[cfg(target_os = "linux")]
mod fuse;
#[cfg(target_os = "linux")]
pub(crate) mod handover;
#[cfg(target_os = "linux")]
pub(crate) mod log;
#[cfg(target_os = "linux")]
mod mount;
#[cfg(target_os = "linux")]
pub(crate) mod mount_table;
#[cfg(target_os = "linux")]
pub(crate) mod overlay;
#[cfg(target_os = "linux")]
pub(crate) mod process;
pub(crate) mod protocol;
pub(crate) mod rules;
#[cfg(target_os = "linux")]
pub(crate) mod supervisor;
