//! pnpm's `pnpm-lock.yaml`.

mod drift;
mod names;
mod read;
mod settings;
mod state;

use std::process::Command;

use super::{Change, Format, Setup};
use crate::error::Result;
use crate::node::graph::Graph;
use crate::node::layout::{Site, isolated};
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

    fn place(&self, setup: &Setup, graph: &Graph, site: &mut Site<'_, '_>) -> Result<Vec<bool>> {
        let hoisting = settings::hoisting(setup, graph);
        let placed = isolated::add(site, graph, names::STORE, &hoisting)?;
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
