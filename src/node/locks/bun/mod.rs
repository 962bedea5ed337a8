//! bun's `bun.lock`.

mod manager;
mod peers;
mod read;
mod settings;
mod table;
mod unsupplied;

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

const BINARY_LOCK: &str = "bun.lockb";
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

    fn admit(&self, setup: &Setup) -> Result<()> {
        if setup.lock.path.ends_with(BINARY_LOCK) {
            return Err(Error::new(Code::NpmNoLock, format!("{} is bun's binary lock", setup.lock.path.display()))
                .only_ours()
                .hint("convert it with `bun install --save-text-lockfile --frozen-lockfile --lockfile-only`"));
        }
        table::SETTINGS.refuse_unserved(settings::of(setup))
    }

    fn configure(&self, setup: &mut Setup) -> Result<()> {
        settings::configure(setup)
    }

    fn read(&self, setup: &Setup, members: &[Member], _: &Reading<'_>) -> Result<Graph> {
        let lock = read::Lock::load(setup)?;
        let is_isolated = settings::is_isolated(setup, lock.is_modern() && !members.is_empty());
        let graph = lock.graph(setup, members)?;
        match is_isolated {
            true => Ok(isolated::name_cells(peers::multiply(unsupplied::choose(unnested(graph)))?, STORE)),
            false => Ok(graph.sorted()),
        }
    }

    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>> {
        let is_hoisted = |entry: &Entry| !folder::is_source(&entry.folder) && !entry.folder.starts_with(STORE);
        match graph.packages.iter().any(is_hoisted) {
            true => hoisted::add(placement, graph, &setup.config, Commands::OfItsFolder),
            false => {
                let hoisting = Hoisting { order: Some(peers::by_nearness(graph)), ..settings::hoisting(setup) };
                Ok(isolated::add(placement, graph, STORE, &hoisting)?.present)
            }
        }
    }

    fn change(&self, change: Change, _: bool, _: &Path) -> Command {
        let mut command = tool::command("bun");
        command.args::<&[&str], _>(match change {
            Change::Add => &["add"],
            Change::AddDev => &["add", "--dev"],
            Change::AddOptional => &["add", "--optional"],
            Change::Remove => &["remove"],
            Change::Update => &["update"],
        });
        command.args(["--lockfile-only", "--ignore-scripts"]);
        command
    }

    fn registry_variable(&self, _: &Setup) -> &'static str {
        "BUN_CONFIG_REGISTRY"
    }
}

/// Leads each edge past links, and to the first of a package's places.
fn unnested(mut graph: Graph) -> Graph {
    let mut firsts = HashMap::new();
    let meant = graph.packages.iter().enumerate().map(|(at, entry)| match entry.target {
        _ if entry.in_bundle => None,
        None if !entry.key.is_empty() => Some(*firsts.entry(&entry.key).or_insert(at)),
        target => Some(target.unwrap_or(at)),
    });
    let meant = Vec::from_iter(meant);
    for entry in &mut graph.packages {
        entry.edges.iter_mut().for_each(|edge| edge.to = edge.to.and_then(|to| meant[to]));
        // With a key it is no source, and so is dropped with all else that nothing reaches.
        if entry.target.take().is_some() {
            entry.key.clone_from(&entry.folder);
        }
    }
    graph
}
