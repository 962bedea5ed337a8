//! Implements pnpm's format, `pnpm-lock.yaml`, in pnpm's isolated and hoisted layouts.
//!
//! - `release` finds out which pnpm the project is for, since much of the rest depends on that.
//! - `sources` and `npmrc` read pnpm's settings, `table` sorts them, and `settings` says what they ask for. `builds`
//!   takes the rules for scripts from them, and `config_packages` finds the packages that they refer to.
//! - `branch` finds the lock of a git branch.
//! - `read` turns the lock into a graph, with folders from `names`, and `drift` refuses a lock that is out of date.
//! - `state` writes the files in which pnpm records an install, after the example that `model` gets from pnpm.
//! - `manager` has pnpm's commands.

mod branch;
mod builds;
mod config_packages;
mod drift;
mod manager;
mod model;
mod names;
mod npmrc;
mod read;
mod release;
mod settings;
mod sources;
mod state;
mod table;

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Change, Format, Reading, Setup};
use crate::basics::digest::Blake3;
use crate::error::Result;
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::layout::hoisted::{self, Commands};
use crate::node::layout::hoister::{self, HoistOrder, Limit};
use crate::node::layout::isolated::{self, Placed};
use crate::node::manifest::YAML_MANIFEST;
use crate::node::registry::Registries;
use crate::node::workspaces::Member;
use crate::node::{MANIFEST, tool, yaml};
use crate::plan::{Note, Package, Place, RelPath};

pub(super) struct Pnpm;

impl Format for Pnpm {
    fn tool(&self) -> &'static str {
        "pnpm"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &["pnpm-lock.yaml"]
    }

    fn fallback_lock(&self, folder: &Path) -> Option<PathBuf> {
        branch::fallback_lock(folder)
    }

    fn configure(&self, setup: &mut Setup) -> Result<()> {
        sources::configure(setup)
    }

    fn manifests(&self) -> &'static [&'static str] {
        &[MANIFEST, YAML_MANIFEST]
    }

    fn settings_packages(&self, setup: &Setup, registries: &mut Registries<'_>) -> Result<Vec<(RelPath, Package)>> {
        config_packages::find(setup, registries)
    }

    fn configure_from(&self, setup: &mut Setup, read: &dyn Fn(&str) -> Option<String>) -> Result<()> {
        config_packages::configure(setup, read)?;
        // The rules for scripts are worked out again, since a config dependency may list the allowed builds.
        builds::configure(setup)
    }

    fn refuse_unsupported(&self, setup: &Setup) -> Result<()> {
        settings::refuse_unsupported(setup)
    }

    fn registry_variable(&self, setup: &Setup) -> &'static str {
        if settings::major(setup) <= 10 { "npm_config_registry" } else { "pnpm_config_registry" }
    }

    fn read(&self, setup: &Setup, members: &[Member], reading: &Reading<'_>) -> Result<Graph> {
        let source = crate::node::json::read_text(&setup.lock.path, crate::basics::text::MAX_LOCK)?.unwrap_or_default();
        let lock = read::Lock::new(setup, yaml::parse(&setup.lock.path, &source, read::RELOCK)?)?;
        if !reading.is_accepted {
            drift::check(&lock, setup, members)?;
        }
        lock.graph(setup, members, &drift::patches(&lock, setup)?, source)
    }

    fn arrange(&self, setup: &Setup, mut graph: Graph) -> Result<Graph> {
        if settings::linker(setup) == "isolated" {
            return Ok(graph);
        }
        // The hoister takes entries with one key for copies of a package, so the peers move out of the key.
        for entry in &mut graph.packages {
            entry.peers = entry.key.split_off(entry.key.find('(').unwrap_or(entry.key.len()));
        }
        let limit = Limit::named(&settings::of(setup)["hoistingLimits"]);
        hoister::hoist(graph, HoistOrder::Pnpm, limit.is_some().then_some(&|_, _| limit))
    }

    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>> {
        let hoisting = settings::hoisting(setup, graph);
        let placed = match settings::linker(setup) {
            "isolated" => isolated::add(placement, graph, names::STORE, &hoisting)?,
            _ => Placed {
                present: hoisted::add(placement, graph, &setup.config, Commands::OfItsFolder)?,
                hoisted: Vec::new(),
            },
        };
        for (path, package) in config_packages::find(setup, placement.registries)? {
            let package = placement.builder.package(package);
            placement.builder.plan.places.push(Place::new(path, package));
        }
        state::add(placement, setup, graph, &hoisting, &placed)?;
        Ok(placed.present)
    }

    fn environment_hash(&self, root: &Path) -> Option<Blake3> {
        model::environment_hash(root)
    }

    fn relocate(&self, note: &mut Note, from: &Path, setup: &Setup) -> Option<()> {
        state::relocate(note, from, setup)
    }

    fn why_args(&self) -> &'static [&'static str] {
        &["why", "--recursive"]
    }

    fn own_spelling(&self, flag: &str) -> Option<&'static str> {
        (flag == "--exact").then_some("--save-exact")
    }

    fn change(&self, change: Change, is_offline: bool, _: &Path) -> Command {
        let mut command = tool::command("pnpm");
        command.args::<&[&str], _>(match change {
            Change::Add => &["add"],
            Change::AddDev => &["add", "--save-dev"],
            Change::AddOptional => &["add", "--save-optional"],
            Change::Remove => &["remove"],
            Change::Update => &["update"],
        });
        command.args(["--lockfile-only", "--config.ignore-scripts=true", "--config.ignore-workspace-root-check=true"]);
        if is_offline {
            command.arg("--config.offline=true");
        }
        command
    }
}
