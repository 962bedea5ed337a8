//! The tree that the mount shows, its FUSE adapter, and the daemon that serves it.

pub(crate) mod control;
#[cfg(target_os = "linux")]
pub(crate) mod daemon;
#[cfg(target_os = "linux")]
mod fuse;
#[cfg(target_os = "linux")]
pub(crate) mod mounts;
mod nodes;
#[cfg(target_os = "linux")]
mod push;
#[cfg(test)]
mod tests;
pub(crate) mod tree;
