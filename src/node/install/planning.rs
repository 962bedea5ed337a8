//! Turns a Node project's lock into its plan, or finds that plan in the store.
//!
//! The lock's format reads it into a graph. What the lock leaves out is then completed from the registry, and the
//! format's layout places the graph on paths.

use super::inputs::hash_members;
use super::plan_cache::{Findings, Lookup, Unsaved};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::basics::{disk, text};
use crate::ecosystem::{Context, LeftOut, Options};
use crate::error::{Code, Error, Result};
use crate::node::complete::Completer;
use crate::node::layout::{Placement, PostInstallHook};
use crate::node::locks::{Lock, Reading, Setup};
use crate::node::read_set::ReadSet;
use crate::node::registry::Registries;
use crate::node::tool::ToolPermit;
use crate::node::{LAYOUT, Omit, Policy, Scripts, Selector, unbuilt, workspaces};
use crate::plan::path::below;
use crate::plan::{PackageId, Plan, PlanBuilder};

/// What reading the lock brings beyond the plan and its [`Findings`]. A plan from the store comes with none of it.
#[derive(Default)]
pub(super) struct FirstReading {
    /// The optional packages that have just failed to get into the plan.
    pub(super) lost: LeftOut,
    pub(super) afterwards: Option<PostInstallHook>,
    /// The entry under which the plan is to be kept in the store, if it may be.
    pub(super) unsaved: Option<Unsaved>,
    /// Set if the lock looked stale, and the project's tool has accepted it.
    pub(super) accepted_lock: Option<Blake3>,
    /// The plan lacks something that only the package manager can tell, which was not to be started.
    pub(super) needs_the_tool: bool,
    /// Another reading might give a better plan, or this one serves no other checkout.
    is_provisional: bool,
}

/// Fetches the packages that the tool's settings read, and has the settings read them.
pub(super) fn finish_setup(context: &Context, options: &Options, setup: &mut Setup) -> Result<()> {
    let format = setup.lock.format;
    let mut registries = Registries::new(&setup.config, &context.home, options.registry.clone(), options.offline);
    let packages = format.settings_packages(setup, &mut registries)?;
    let mut builder = PlanBuilder::default();
    let mut absent = Vec::new();
    for (_, package) in &packages {
        if !matches!(context.store.contents(package), Ok(Some(_))) {
            absent.push(builder.package(package.clone()));
        }
    }
    if !absent.is_empty() {
        context.materialize(&builder.finish().into(), context.settings_for(options), &absent, &|_, _, _| ())?;
    }
    format.configure_from(setup, &|path| {
        let (inside, package) = packages.iter().find_map(|(at, package)| Some((below(path, at.as_str())?, package)))?;
        let contents = context.store.contents(package).ok()??;
        text::decode_leniently(contents.read(contents.listing().find(inside)?, 0, text::MAX_LOCK).ok()?).ok()
    })
}

pub(super) struct Planner<'a> {
    pub(super) lookup: Lookup<'a>,
    pub(super) project: &'a ProjectDir,
    pub(super) policy: &'a Policy,
    pub(super) omit: Omit,
}

impl Planner<'_> {
    /// Adds the lock's packages to `builder`. The store has plans only of projects that are the first to add to theirs.
    pub(super) fn plan(&self, builder: &mut PlanBuilder, is_first: bool) -> Result<(Findings, FirstReading)> {
        let inputs = is_first.then(|| self.lookup.inputs());
        if let Some(inputs) = inputs
            && let Some((plan, findings)) = self.lookup.find(inputs)
        {
            *builder = plan.into();
            return Ok((findings, FirstReading::default()));
        }
        let (outcome, read_set) = ReadSet::during(self.lookup.root, || self.read_or_ask_the_tool(builder));
        let (findings, mut reading) = outcome?;
        let is_lasting = !reading.is_provisional && reading.lost.is_empty() && reading.afterwards.is_none();
        if is_lasting && let Some(inputs) = inputs {
            reading.unsaved = self.lookup.prepare(inputs, read_set, &findings);
        }
        Ok((findings, reading))
    }

    /// Mochi may accept a lock on its own, but it refuses one as stale only if the project's tool does too.
    fn read_or_ask_the_tool(&self, builder: &mut PlanBuilder) -> Result<(Findings, FirstReading)> {
        let stale = match self.read(builder, None) {
            Err(error) if error.is(Code::NodeOutOfSync) => error,
            outcome => return outcome,
        };
        let question = hash_of(&(self.lookup.inputs(), hash_members(self.lookup.setup)));
        let is_known = self.lookup.memory.accepted_lock == Some(question);
        let Options { offline, is_following, .. } = *self.lookup.options;
        if !is_known && (offline || is_following || self.tool_accepts_lock() != Some(true)) {
            return Err(stale);
        }
        let blame_mochi = |error: Error| if error.is(Code::NodeOutOfSync) { error.delegable() } else { error };
        self.read(builder, Some(question)).map_err(blame_mochi)
    }

    /// Returns `None` if the tool cannot be asked.
    fn tool_accepts_lock(&self) -> Option<bool> {
        let Lookup { context, root, options, setup, .. } = self.lookup;
        let Lock { format, path, .. } = &setup.lock;
        let scratch = context.store.temp().ok()?;
        let mut command = format.check_lock_command(setup, !self.policy.ignores_all, &scratch.0)?;
        command.current_dir(root).envs(options.registry_variable(setup));
        let before = disk::read(path).ok()?;
        let output = command.output().ok()?;
        // A tool may write the lock again in its own spelling.
        if disk::read(path).ok()? != before {
            fs_err::write(path, before).ok()?;
        }
        Some(format.has_accepted(&output))
    }

    fn read(&self, builder: &mut PlanBuilder, accepted_lock: Option<Blake3>) -> Result<(Findings, FirstReading)> {
        let Self { project, policy, omit, .. } = *self;
        let Lookup { context, root, options, setup, machine, memory } = self.lookup;
        let Setup { config, lock: Lock { format, .. }, .. } = setup;
        let members = setup.members()?;
        let new_registries = || Registries::new(config, &context.home, options.registry.clone(), options.offline);
        let materialize = |plan: Plan, may_fail: &dyn Fn(PackageId) -> bool| {
            let ids = Vec::from_iter(plan.ids());
            let fetcher = context.fetcher(&plan.into(), context.settings_for(options))?;
            context.runtime()?.block_on(fetcher.materialize_some(&ids, may_fail, &|_, _| ()))
        };
        let permit = &ToolPermit::new(!options.is_following);
        let completer = Completer {
            permit,
            project,
            home: &context.home,
            store: &context.store,
            offline: options.offline,
            selector: Selector { config, machine, omit, members: workspaces::chosen(&members, config, root)? },
            policy,
            unbuilt: &memory.left_out,
            unfetched: &memory.unfetched,
            download: &|urls| context.download(urls),
            materialize: &materialize,
        };
        let is_trusted = !policy.ignores_all;
        let ask_registry = &|graph| completer.ask_ahead(graph, new_registries());
        let reading =
            Reading { home: &context.home, is_trusted, permit, is_accepted: accepted_lock.is_some(), ask_registry };

        let mut graph = format.read(setup, &members, &reading)?;
        let mut registries = new_registries();
        completer.learn(&mut graph, &mut registries)?;
        let mut graph = format.arrange(setup, graph)?;
        let source_folders = graph.source_folders();
        let lost = completer.complete(&mut graph, &mut registries)?;

        let mut placement = Placement {
            builder,
            registries: &mut registries,
            omit,
            home: &context.home,
            is_trusted,
            permit,
            afterwards: None,
            is_bound_to_its_place: false,
        };
        let present = format.place(setup, &graph, &mut placement)?;
        let Placement { afterwards, is_bound_to_its_place, .. } = placement;
        let plan = &mut builder.plan;
        plan.scripts_reviewed = unbuilt::reviewed(&graph, policy, &present, plan);
        if graph.is_terse {
            plan.choose_link_folders(LAYOUT.root);
        }
        plan.name = plan.name.take().or(graph.name.take());
        // Only a registry that was named by a flag is asked for packs. A public one has none, and asking would cost
        // every first read a round trip.
        if let Some(url) = registries.flag
            && !plan.pack_homes.contains(&url)
        {
            plan.pack_homes.push(url);
        }

        let needs_the_tool = permit.was_refused();
        let is_provisional = graph.is_provisional || is_bound_to_its_place || needs_the_tool;
        let findings = Findings {
            scripts: Scripts::find(&graph, policy, &present),
            source_folders,
            copied_folders: graph.copied_folders(),
            optional: graph.optional(),
            local: graph.local(),
            is_terse: graph.is_terse,
            on_trust: graph.on_trust,
        };
        Ok((findings, FirstReading { lost, afterwards, unsaved: None, accepted_lock, needs_the_tool, is_provisional }))
    }
}
