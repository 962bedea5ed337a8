//! The FUSE adapter, and the daemon that serves a mount.

pub(crate) mod control;
#[cfg(target_os = "linux")]
pub(crate) mod daemon;
#[cfg(target_os = "linux")]
mod fuse;
#[cfg(target_os = "linux")]
pub(crate) mod mounts;
#[cfg(target_os = "linux")]
mod push;
