//! Python projects: a `uv.lock` or a `pylock.toml` becomes a `.venv`.
//!
//! Python lists `site-packages` at every start, and many tools read every package's `.dist-info`. So to fetch a wheel at
//! the first look would fetch nearly all. An install therefore gets each wheel's [tail](crate::store::wheel::Tail), and
//! plans from that. The wheel itself is fetched when one of its files is read.
//!
//! | file | its job, in the order of an install |
//! |---|---|
//! | `setup`, `settings` | find the lock, and read what uv's settings say |
//! | `uv`, `pylock` | get the lock as a `pylock.toml`, and read that |
//! | `venv`, `interpreter` | have the empty environment made, and ask its Python what it is |
//! | `select` | chooses a wheel for each package, or leaves the package to be built |
//! | `wheel`, `entry_points` | say from its tail where a wheel's files go, and what commands it has |
//! | `merge`, `plan` | put all wheels into one tree of places |
//! | `project`, `guests` | finish the install: have uv or pip build what is no wheel |
//! | `generate` | writes a wheel's `RECORD` and its commands, when those are first read |
//!
//! `installed`, `venv_files` and `evidence` tell who has written what in a `.venv`. `access` has the credentials, and
//! `delegate` and `compare` have uv install in mochi's place.

mod access;
mod compare;
mod delegate;
mod ecosystem;
mod entry_points;
mod evidence;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod generate;
mod guests;
mod installed;
mod interpreter;
mod merge;
mod plan;
mod project;
mod pylock;
mod select;
mod settings;
mod setup;
mod uv;
mod venv;
mod venv_files;
mod wheel;

use crate::plan::layout::Layout;

pub(crate) struct Python;

const MANIFEST: &str = "pyproject.toml";
/// The environment's folder in the project.
const VENV: &str = ".venv";
/// What each package's `INSTALLER` file says.
const INSTALLER: &str = "mochi";

const LAYOUT: Layout = Layout {
    root: VENV,
    bins: "bin",
    manifest: MANIFEST,
    scope_prefix: None,
    cell_folders: &[],
    installer_files: &[".gitignore", ".lock"],
    inventory: None,
    runtime: None,
    is_merged: true,
    cache: Some("__pycache__"),
};
