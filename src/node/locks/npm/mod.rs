//! Implements npm's format, `package-lock.json`, which names the folder of every package.
//!
//! - `read` parses the file into entries, with the help of `legacy` for version 1.
//! - `connect` gives the entries their edges.
//! - `drift` refuses a lock that does not meet those edges, as the manifest's `overrides` change them.
//! - `hidden` writes and reads the lockfile that npm keeps in `node_modules`.
//! - `manager` has npm's commands.

mod connect;
mod drift;
pub(super) mod hidden;
mod legacy;
mod manager;
mod overrides;
pub(super) mod read;

use std::path::Path;
use std::process::Command;

use super::{Change, Format, Reading, Setup};
use crate::basics::parallel;
use crate::error::Result;
use crate::node::graph::Graph;
use crate::node::layout::{Placement, hoisted};
use crate::node::tool;
use crate::node::workspaces::Member;

pub(super) struct Npm;

impl Format for Npm {
    fn tool(&self) -> &'static str {
        "npm"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &["npm-shrinkwrap.json", "package-lock.json"]
    }

    fn covers(&self, lock: &Path, folder: &str) -> Result<bool> {
        Ok(read::load(lock)?.find(folder).is_some())
    }

    fn read(&self, setup: &Setup, members: &[Member], _: &Reading<'_>) -> Result<Graph> {
        let mut graph = read::load(&setup.lock.path)?;
        connect::connect(&mut graph, members, &setup.config)?;
        drift::check(&graph, &setup.manifest, &setup.config)?;
        Ok(graph)
    }

    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>> {
        // A version 1 lock is checked again, since `read` did not yet know its packages' own edges.
        if graph.is_legacy {
            drift::check(graph, &setup.manifest, &setup.config)?;
        }
        let place = || hoisted::add(placement, graph, &setup.config, hoisted::Commands::OfItsFolder);
        let (present, inventory) = parallel::both(place, || hidden::inventory(graph, &hoisted::present(graph)));
        placement.builder.plan.inventory = inventory;
        present
    }

    fn tree_args(&self) -> &'static [&'static str] {
        &["ls", "--all"]
    }

    fn own_spelling(&self, flag: &str) -> Option<&'static str> {
        match flag {
            "--exact" => Some("--save-exact"),
            "--filter" => Some("--workspace"),
            _ => None,
        }
    }

    fn change(&self, change: Change, is_offline: bool, _: &Path) -> Command {
        let mut command = tool::command("npm");
        command.args::<&[&str], _>(match change {
            Change::Add => &["install", "--save"],
            Change::AddDev => &["install", "--save-dev"],
            Change::AddOptional => &["install", "--save-optional"],
            Change::Remove => &["uninstall"],
            Change::Update => &["update"],
        });
        command.args(["--package-lock-only", "--ignore-scripts", "--no-audit"]);
        if is_offline {
            command.arg("--offline");
        }
        command
    }
}
