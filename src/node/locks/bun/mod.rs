//! Implements bun's format, `bun.lock`, in bun's hoisted and isolated layouts.
//!
//! - `read` follows the manifests through the lock, which gives the hoisted layout.
//! - `unsupplied_peers` and then `peers` bind the peers, for the isolated layout.
//! - `settings` reads bun's settings, and `table` sorts them.
//! - `manager` has bun's commands.

mod manager;
mod peers;
mod read;
mod settings;
mod table;
mod unsupplied_peers;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Change, Format, Reading, Setup};
use crate::error::{Code, Error, Result};
use crate::node::entry::Entry;
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::layout::hoisted::{self, Commands};
use crate::node::layout::isolated::{self, Hoisting};
use crate::node::workspaces::Member;
use crate::node::{folder, tool};

/// bun's binary lock, which mochi finds only to refuse it.
const BINARY_LOCK: &str = "bun.lockb";
/// The folder that holds the packages in the isolated layout.
const STORE: &str = "node_modules/.bun";

pub(super) struct Bun;

impl Format for Bun {
    fn tool(&self) -> &'static str {
        "bun"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &["bun.lock"]
    }

    fn fallback_lock(&self, folder: &Path) -> Option<PathBuf> {
        Some(folder.join(BINARY_LOCK)).filter(|path| path.is_file())
    }

    fn refuse_unsupported(&self, setup: &Setup) -> Result<()> {
        if setup.lock.path.ends_with(BINARY_LOCK) {
            return Err(Error::new(Code::NodeNoLock, format!("{} is bun's binary lock", setup.lock.path.display()))
                .delegable()
                .hint("convert it with `bun install --save-text-lockfile --frozen-lockfile --lockfile-only`"));
        }
        table::SETTINGS.refuse_unserved(settings::of(setup))
    }

    fn configure(&self, setup: &mut Setup) -> Result<()> {
        settings::configure(setup)
    }

    fn read(&self, setup: &Setup, members: &[Member], _: &Reading<'_>) -> Result<Graph> {
        let lock = read::Lock::load(setup)?;
        let is_isolated = settings::is_isolated(setup, lock.isolates_workspaces() && !members.is_empty());
        let graph = lock.graph(setup, members)?;
        if !is_isolated {
            return Ok(graph.sorted());
        }
        let graph = unsupplied_peers::choose(merge_duplicates(graph));
        Ok(isolated::name_cells(peers::copy_for_peers(graph)?, STORE))
    }

    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>> {
        let is_hoisted = |entry: &Entry| !folder::is_source(&entry.folder) && !entry.folder.starts_with(STORE);
        if graph.packages.iter().any(is_hoisted) {
            return hoisted::add(placement, graph, &setup.config, Commands::OfItsFolder);
        }
        let hoisting = Hoisting { order: Some(peers::breadth_first(graph)), ..settings::hoisting(setup) };
        Ok(isolated::add(placement, graph, STORE, &hoisting)?.present)
    }

    fn tree_args(&self) -> &'static [&'static str] {
        &["pm", "ls", "--all"]
    }

    fn answers_from_the_lock(&self) -> bool {
        true
    }

    fn change(&self, change: Change, is_offline: bool, _: &Path) -> Command {
        let mut command = tool::command("bun");
        command.args::<&[&str], _>(match change {
            Change::Add => &["add"],
            Change::AddDev => &["add", "--dev"],
            Change::AddOptional => &["add", "--optional"],
            Change::Remove => &["remove"],
            Change::Update => &["update"],
        });
        command.args(["--lockfile-only", "--ignore-scripts"]);
        if is_offline {
            command.arg("--offline");
        }
        command
    }

    fn registry_variable(&self, _: &Setup) -> &'static str {
        "BUN_CONFIG_REGISTRY"
    }
}

/// Undoes the hoisted layout, in which a package may have several entries. Each edge is led past links, and to the
/// first entry of its package. An edge to a bundled package leads nowhere.
fn merge_duplicates(mut graph: Graph) -> Graph {
    let mut first_by_key = HashMap::new();
    // For each entry, where the edges that led to it lead from here on.
    let mut redirects = Vec::new();
    for (at, entry) in graph.packages.iter().enumerate() {
        redirects.push(match entry.target {
            _ if entry.in_bundle => None,
            Some(target) => Some(target),
            None if entry.key.is_empty() => Some(at),
            None => Some(*first_by_key.entry(&entry.key).or_insert(at)),
        });
    }
    for entry in &mut graph.packages {
        for edge in &mut entry.edges {
            edge.to = edge.to.and_then(|to| redirects[to]);
        }
        // A link gets a key so that it does not count as source code, and is dropped with all else that nothing
        // reaches.
        if entry.target.take().is_some() {
            entry.key.clone_from(&entry.folder);
        }
    }
    graph
}
