//! Implements the format of Yarn 1, whose lock names neither folders nor peers.
//!
//! - `read` follows the manifests through the lock, and `peers` binds the peers before the graph is hoisted.
//! - `integrity` writes the file in which Yarn records an install.
//! - `settings` reads Yarn's settings, and `table` sorts them.
//! - `manager` has Yarn's commands.

mod integrity;
mod manager;
mod peers;
mod read;
mod settings;
mod table;

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use globset::{GlobBuilder, GlobSet};
use serde_json::Value;

use super::{FILES, syntax};
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::Entry;
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::layout::hoisted::{self, Commands};
use crate::node::layout::hoister::{self, HoistOrder, Limit};
use crate::node::locks::{Change, Format, Reading, Setup};
use crate::node::workspaces::Member;
use crate::node::yaml::words;
use crate::node::{Manifest, json, tool};

pub(in crate::node::locks) struct Classic;

impl Format for Classic {
    fn tool(&self) -> &'static str {
        "yarn"
    }

    fn file_names(&self) -> &'static [&'static str] {
        FILES
    }

    fn recognizes(&self, lock: &Path) -> bool {
        !super::Berry.recognizes(lock)
    }

    fn refuse_unsupported(&self, setup: &Setup) -> Result<()> {
        if setup.manifest.0["installConfig"]["pnp"] == true {
            return Err(Error::new(Code::NodeUnsupported, "the project uses Plug'n'Play, which has no node_modules")
                .delegable()
                .hint("take `installConfig.pnp` out of package.json"));
        }
        table::SETTINGS.refuse_unserved(settings::of(setup))
    }

    fn configure(&self, setup: &mut Setup) -> Result<()> {
        settings::configure(setup)
    }

    fn read(&self, setup: &Setup, members: &[Member], _: &Reading<'_>) -> Result<Graph> {
        let source = json::read_text(&setup.lock.path, text::MAX_LOCK)?.unwrap_or_default();
        let version = source.lines().take(5).find_map(|line| line.strip_prefix("# yarn lockfile v"));
        if let Some(version) = version.map(str::trim).filter(|version| *version != "1") {
            let message =
                format!("{} has version {version}, which this mochi does not read", setup.lock.path.display());
            return Err(Error::new(Code::NodeUnsupported, message).delegable().hint("upgrade mochi"));
        }
        // Yarn ignores a member that lacks a name or a version.
        let has_id = |manifest: Manifest| manifest.id().is_some_and(|(_, version)| !version.is_empty());
        let counts = |member: &&Member| Manifest::load(&setup.config.root.join(&member.folder)).is_ok_and(has_id);
        let members = Vec::from_iter(members.iter().filter(counts).cloned());
        let blocks = syntax::parse(&setup.lock.path, &source, read::RELOCK)?;
        read::graph(setup, &members, &blocks)
    }

    fn arrange(&self, setup: &Setup, mut graph: Graph) -> Result<Graph> {
        peers::bind(&mut graph);
        let patterns = nohoist(setup, &graph)?;
        let limit = |member: &Entry, names: &[&str]| {
            let path = [&[member.name.as_deref()?], names].concat().join("/");
            patterns.get(&member.folder)?.is_match(path).then_some(Limit::Project)
        };
        hoister::hoist(graph, HoistOrder::Yarn1, (!patterns.is_empty()).then_some(&limit))
    }

    fn place(&self, setup: &Setup, graph: &Graph, placement: &mut Placement<'_, '_>) -> Result<Vec<bool>> {
        let present = hoisted::add(placement, graph, &setup.config, Commands::OfItsDependencies)?;
        placement.builder.plan.inventory = integrity::inventory(setup, graph, placement.omit, &placement.builder.plan)?;
        Ok(present)
    }

    fn change(&self, change: Change, is_offline: bool, scratch: &Path) -> Command {
        let mut command = tool::command("yarn");
        command.args::<&[&str], _>(match change {
            Change::Add => &["add", "-W"],
            Change::AddDev => &["add", "-W", "--dev"],
            Change::AddOptional => &["add", "-W", "--optional"],
            Change::Remove => &["remove", "-W"],
            Change::Update => &["upgrade"],
        });
        command.args(["--non-interactive", "--ignore-scripts", "--no-bin-links", "--modules-folder"]).arg(scratch);
        if is_offline {
            command.arg("--offline");
        }
        command
    }

    fn registry_variable(&self, _: &Setup) -> &'static str {
        "YARN_REGISTRY"
    }
}

/// The `nohoist` patterns of each member that has any, by its folder. They say which packages stay inside the member,
/// and are matched against paths that start with its name.
fn nohoist(setup: &Setup, graph: &Graph) -> Result<HashMap<String, GlobSet>> {
    let listed = |manifest: &Value| words(&manifest["workspaces"]["nohoist"]).unwrap_or_default();
    let mut all = HashMap::new();
    for Entry { folder, name, .. } in graph.packages.iter().filter(|entry| entry.is_workspace) {
        let own = listed(&Manifest::load(&setup.config.root.join(folder))?.0);
        let own = own.into_iter().map(|pattern| format!("{}/{pattern}", name.as_deref().unwrap_or_default()));
        let globs = own
            .chain(listed(&setup.manifest.0))
            .map(|pattern| GlobBuilder::new(&pattern).literal_separator(true).build());
        let set = globs.collect::<Result<Vec<_>, _>>().and_then(GlobSet::new).map_err(|error| {
            Error::new(Code::NodeLockUnreadable, format!("`nohoist` cannot be read: {error}"))
                .hint("correct it in package.json")
        })?;
        if !set.is_empty() {
            all.insert(folder.clone(), set);
        }
    }
    Ok(all)
}
