//! pnpm's `pnpm-lock.yaml`.

mod drift;
mod names;
mod read;
mod settings;
mod state;

use std::collections::HashMap;
use std::process::Command;

use super::{Change, Format, Setup};
use crate::error::Result;
use crate::node::entry::Need;
use crate::node::graph::Graph;
use crate::node::layout::Site;
use crate::node::layout::hoisted::{self, Commands};
use crate::node::layout::hoister::{self, Limit};
use crate::node::layout::isolated::{self, Placed};
use crate::node::workspaces::Member;
use crate::node::{tool, yaml};

pub(super) struct Pnpm;

impl Format for Pnpm {
    fn tool(&self) -> &'static str {
        "pnpm"
    }

    fn files(&self) -> &'static [&'static str] {
        &["pnpm-lock.yaml"]
    }

    fn configure(&self, setup: &mut Setup) -> Result<()> {
        settings::configure(setup)
    }

    fn read(&self, setup: &Setup, members: &[Member]) -> Result<Graph> {
        settings::refuse_unsupported(setup)?;
        let source = crate::node::json::read_text(&setup.lock.path, crate::basics::text::MAX_LOCK)?.unwrap_or_default();
        let lock = read::Lock::new(setup, yaml::parse(&setup.lock.path, &source, read::RELOCK)?)?;
        let patches = drift::check(&lock, setup, members)?;
        lock.graph(setup, members, &patches, source)
    }

    fn arrange(&self, setup: &Setup, mut graph: Graph) -> Result<Graph> {
        if settings::linker(setup) == "isolated" {
            return Ok(graph);
        }
        merge_copies(&mut graph);
        let limit = Limit::named(&settings::of(setup)["hoistingLimits"]);
        hoister::hoist(graph, limit.is_some().then_some(&|_, _| limit))
    }

    fn place(&self, setup: &Setup, graph: &Graph, site: &mut Site<'_, '_>) -> Result<Vec<bool>> {
        let hoisting = settings::hoisting(setup, graph);
        let placed = match settings::linker(setup) {
            "isolated" => isolated::add(site, graph, names::STORE, &hoisting)?,
            _ => Placed {
                present: hoisted::add(site, graph, &setup.config, Commands::OfItsFolder)?,
                hoisted: Vec::new(),
            },
        };
        state::add(site, setup, graph, &hoisting, &placed)?;
        Ok(placed.present)
    }

    fn change(&self, change: Change, is_offline: bool) -> Command {
        let mut command = tool::command("pnpm");
        command.args::<&[&str], _>(match change {
            Change::Add => &["add"],
            Change::AddDev => &["add", "--save-dev"],
            Change::AddOptional => &["add", "--save-optional"],
            Change::Remove => &["remove"],
            Change::Update => &["update"],
        });
        command.args(["--lockfile-only", "--config.ignore-scripts=true", "--config.ignore-workspace-root-check=true"]);
        command.args(is_offline.then_some("--config.offline=true"));
        command
    }
}

/// When it hoists, pnpm has one copy of a package: that with the peers of the first to ask for it.
fn merge_copies(graph: &mut Graph) {
    let (mut firsts, mut merged) = (HashMap::new(), vec![None; graph.packages.len()]);
    let mut stack = Vec::from_iter((0..merged.len()).rev().filter(|&at| graph.packages[at].key.is_empty()));
    while let Some(at) = stack.pop() {
        let entry = &graph.packages[at];
        if merged[at].is_none() {
            let first =
                if entry.key.is_empty() { at } else { *firsts.entry(read::without_peers(&entry.key)).or_insert(at) };
            merged[at] = Some(first);
            stack.extend(
                entry.edges.iter().rev().filter(|edge| edge.need != Need::Workspace).filter_map(|edge| edge.to),
            );
        }
    }
    for edge in graph.packages.iter_mut().flat_map(|entry| &mut entry.edges) {
        edge.to = edge.to.and_then(|to| merged[to]);
    }
}
