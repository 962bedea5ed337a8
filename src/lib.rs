//! Mochi, a lazy dependency filesystem. The interface is the `mochi` command; see its README.

// What only the mount uses is still compiled, and so type-checked, everywhere.
#![cfg_attr(not(target_os = "linux"), allow(dead_code))]

mod basics;
mod bench;
mod cli;
mod doctor;
mod eager;
mod ecosystem;
mod error;
mod fetch;
mod follow;
mod fs;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz;
mod install;
mod mochi;
mod node;
mod plan;
mod platform;
mod prefetch;
mod python;
mod registry;
mod solver;
mod store;
mod tree;

#[cfg(feature = "bench-internals")]
#[doc(hidden)]
pub use bench::hot_paths::hot_paths;

/// Runs the `mochi` command with this process's arguments.
///
/// It must be all that the program does: it starts its daemon by running the program again.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
