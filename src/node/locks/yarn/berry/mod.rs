//! Implements the format of Yarn 2 and later, with the linkers `node-modules` and `pnpm`.
//!
//! - `read` follows the manifests through the lock. `extensions` adds the edges that the lock does not have, and
//!   `builtins` asks Yarn for its own extensions and patches.
//! - `peers` makes a copy of a package for each choice of peers.
//! - `state` writes the files in which Yarn records an install.
//! - `settings` reads Yarn's settings, and `table` sorts them.
//! - `manager` has Yarn's commands.

mod builtins;
mod extensions;
mod manager;
mod peers;
mod read;
mod settings;
mod state;
mod table;

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::process::Command;

use super::FILES;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Entry, Need};
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::layout::hoisted::{self, Commands};
use crate::node::layout::hoister::{self, HoistOrder, Limit};
use crate::node::layout::isolated::{self, Hoisting};
use crate::node::locks::{Change, Format, Reading, Setup};
use crate::node::workspaces::Member;
use crate::node::{Machine, Manifest, tool};
use builtins::Builtins;

/// The folder that holds the packages in the isolated layout.
const STORE: &str = "node_modules/.store";

pub(in crate::node::locks) struct Berry;

fn is_isolated(setup: &Setup) -> bool {
    settings::of(setup)["nodeLinker"] == "pnpm"
}

/// The text that follows `__metadata:` near the lock's start. Returns `None` for a lock without that, such as Yarn 1's.
fn header(lock: &Path) -> Option<String> {
    let mut start = Vec::new();
    let _ = disk::open_regular(lock).and_then(|file| file.take(4096).read_to_end(&mut start));
    // The lock may have been saved as UTF-16.
    start.retain(|&byte| byte != 0);
    Some(String::from_utf8_lossy(&start).split_once("__metadata:")?.1.into())
}

impl Format for Berry {
    fn tool(&self) -> &'static str {
        "yarn"
    }

    fn file_names(&self) -> &'static [&'static str] {
        FILES
    }

    fn recognizes(&self, lock: &Path) -> bool {
        header(lock).is_some()
    }

    fn refuse_unsupported(&self, setup: &Setup) -> Result<()> {
        if is_isolated(setup) || settings::of(setup)["nodeLinker"] == "node-modules" {
            return table::SETTINGS.refuse_unserved(settings::of(setup));
        }
        Err(Error::new(Code::NodeUnsupported, "the project uses Yarn's Plug'n'Play, which has no node_modules")
            .delegable()
            .hint("put `nodeLinker: node-modules` in .yarnrc.yml"))
    }

    fn has_nested_workspaces(&self) -> bool {
        true
    }

    fn configure(&self, setup: &mut Setup) -> Result<()> {
        settings::configure(setup)
    }

    fn read(&self, setup: &Setup, members: &[Member], reading: &Reading<'_>) -> Result<Graph> {
        // While Yarn is being asked, a graph without its additions is enough to start on the registries.
        let ask_registry_ahead = || {
            if let Ok(preliminary) = read::graph(setup, members, &Builtins::default()) {
                (reading.ask_registry)(preliminary);
            }
        };
        read::graph(setup, members, &Builtins::of(setup, reading, ask_registry_ahead))
    }

    fn arrange(&self, setup: &Setup, mut graph: Graph) -> Result<Graph> {
        // An optional package for another platform has no say in the hoisting.
        let machine = Machine::new(&setup.config);
        let suits = Vec::from_iter(graph.packages.iter().map(|entry| machine.suits(&entry.demands)));
        for edge in graph.packages.iter_mut().flat_map(|entry| &mut entry.edges) {
            if edge.need == Need::Optional {
                edge.to = edge.to.filter(|&to| suits[to]);
            }
        }
        let graph = peers::copy_for_peers(graph)?;
        if is_isolated(setup) {
            return Ok(isolated::name_cells(graph, STORE));
        }
        let mut limits = HashMap::new();
        for Entry { folder, .. } in graph.packages.iter().filter(|entry| entry.is_workspace || entry.folder.is_empty())
        {
            let manifest = Manifest::load(&setup.config.root.join(folder))?.0;
            let word =
                manifest["installConfig"].get("hoistingLimits").unwrap_or(&settings::of(setup)["nmHoistingLimits"]);
            if let Some(limit) = Limit::named(word) {
                limits.insert(folder.clone(), limit);
            }
        }
        let limit = |project: &Entry, _: &[&str]| limits.get(&project.folder).copied();
        // The header starts with `version: N`.
        let version = header(&setup.lock.path).and_then(|text| text.split_whitespace().nth(1)?.parse::<u8>().ok());
        let order = if version.is_some_and(|version| version <= 6) { HoistOrder::Yarn3 } else { HoistOrder::Yarn4 };
        hoister::hoist(Graph { hides_bundles: true, ..graph }, order, (!limits.is_empty()).then_some(&limit))
    }

    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>> {
        if is_isolated(setup) {
            let present = isolated::add(placement, graph, STORE, &Hoisting::default())?.present;
            placement.afterwards = Some(state::install_state(setup, graph, &present));
            placement.builder.plan.hardlinked = STORE.parse().ok();
            return Ok(present);
        }
        let present = hoisted::add(placement, graph, &setup.config, Commands::OfItsFolder)?;
        placement.builder.plan.notes.push(state::node_modules_state(graph, &present)?);
        Ok(present)
    }

    fn environment_hash(&self, _: &Path) -> Option<Blake3> {
        tool::identity("yarn")
    }

    fn tree_args(&self) -> &'static [&'static str] {
        &["info", "--all", "--recursive"]
    }

    fn change(&self, change: Change, is_offline: bool, _: &Path) -> Command {
        let mut command = tool::command("yarn");
        command.args::<&[&str], _>(match change {
            Change::Add => &["add"],
            Change::AddDev => &["add", "--dev"],
            Change::AddOptional => &["add", "--optional"],
            Change::Remove => &["remove"],
            Change::Update => &["up", "--recursive"],
        });
        command.arg("--mode=update-lockfile");
        if is_offline {
            command.env("YARN_ENABLE_NETWORK", "false");
        }
        command
    }

    fn update_all_args(&self) -> &'static [&'static str] {
        &["*", "@*/*"]
    }

    fn registry_variable(&self, _: &Setup) -> &'static str {
        "YARN_NPM_REGISTRY_SERVER"
    }
}
