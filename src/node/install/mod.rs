//! A Node project's part of an install.
//!
//! `planning` turns the lock into a plan, which `plan_cache` keeps in the store. The [`NodeProject`] then answers for
//! what a plan cannot express: which packages need copies of their own, and the scripts, which `scripts` and
//! `own_scripts` run. Where mochi cannot serve the project, `delegate` has its own tool install it.

mod delegate;
pub(super) mod inputs;
mod options;
mod own_scripts;
mod plan_cache;
mod planning;
mod reinstalled;
mod scripts;

use std::collections::{BTreeMap, BTreeSet};

use super::locks::{Lock, Setup};
use super::private::{self, UnplugReasons};
use super::{Machine, Omit, Policy, unbuilt};
use crate::basics::digest::Blake3;
use crate::basics::text::count;
use crate::ecosystem::{
    Context, EditedPackages, FinishRequest, Finished, LoadRequest, Memory, Project, Shortcut, Watched,
};
use crate::error::{Code, Error, Result};
use crate::fs::protocol::show_warnings;
use crate::plan::{PackageId, Place, Plan, PlanBuilder, RelPath};
pub(super) use delegate::Delegate;
use plan_cache::{Findings, Lookup};
use planning::{FirstReading, Planner};
use scripts::{Outcome, RunOwnScripts, Runner};

pub(super) struct NodeProject {
    setup: Setup,
    policy: Policy,
    omit: Omit,
    found: Findings,
    reasons: UnplugReasons,
    reading: FirstReading,
}

impl NodeProject {
    pub(super) fn load(
        request: &LoadRequest<'_>,
        lock: Lock,
        memory: &mut Memory,
        builder: &mut PlanBuilder,
    ) -> Result<Self> {
        let LoadRequest { context, project, options, is_alone, is_first } = *request;
        let root = project.root();
        let mut setup = lock.setup(&options.tool_settings)?;
        Machine::new(&setup.config).check_dev_engines(&setup.manifest)?;
        setup.lock.format.refuse_unsupported(&setup)?;
        planning::finish_setup(context, options, &mut setup)?;

        let policy = options.policy(&setup);
        let omit = options.omitted(&setup);
        let machine = &Machine::new(&setup.config);
        let lookup = Lookup { context, root, options, setup: &setup, machine, memory };
        let (found, mut reading) = Planner { lookup, project, policy: &policy, omit }.plan(builder, is_first)?;
        // The store keeps only this ecosystem's part of the plan, so that is saved before another adds to it.
        if let Some(unsaved) = reading.unsaved.take_if(|_| !is_alone) {
            unsaved.save(context, &PlanBuilder::from(builder.plan.clone()).finish());
        }
        memory.unfetched.append(&mut reading.lost);
        memory.accepted_lock = reading.accepted_lock.or(memory.accepted_lock);
        let reasons = UnplugReasons::new(root, &setup.manifest, found.local.clone(), &found.scripts);
        Ok(Self { setup, policy, omit, found, reasons, reading })
    }
}

impl Project for NodeProject {
    fn check_policy(&self) -> Result<()> {
        let specs = Vec::from_iter(self.found.scripts.unreviewed.iter().map(String::as_str));
        if specs.is_empty() || !self.policy.is_strict {
            return Ok(());
        }
        let message = format!("`strict-allow-scripts` is set, and these have install scripts: {}", specs.join(", "));
        Err(Error::new(Code::NodeScriptUnreviewed, message).hint(unbuilt::cure(&specs)))
    }

    /// Only npm lists what it has installed.
    fn has_silent_manager(&self) -> bool {
        self.found.is_terse
    }

    fn find_reinstalled(
        &self,
        request: &LoadRequest<'_>,
        plan: &Plan,
        edits: &EditedPackages,
    ) -> Result<BTreeSet<String>> {
        reinstalled::find(request, plan, edits)
    }

    fn background_work<'a>(&'a self, context: &'a Context, plan: &'a Plan) -> Option<Box<dyn Fn() + Sync + 'a>> {
        let unsaved = self.reading.unsaved.as_ref()?;
        Some(Box::new(move || unsaved.save(context, plan)))
    }

    fn patches(&self, plan: &Plan) -> Option<BTreeMap<String, Blake3>> {
        Some(self.reasons.patches(plan))
    }

    fn unplugged<'a>(&self, plan: &'a Plan, by_hand: &[String]) -> Vec<&'a Place> {
        self.reasons.unplugged(plan, by_hand)
    }

    fn needed_at_once(&self, plan: &Plan) -> Vec<PackageId> {
        private::shadowing(plan)
    }

    fn optional(&self, path: &RelPath) -> Option<Blake3> {
        self.found.optional.get(path).copied()
    }

    /// Under a mount, the skipped scripts that the lock does not tell of are named as their packages are read.
    fn announce(&self, context: &Context, plan: &Plan, is_eager: bool) {
        for notice in self.setup.lock.ambiguity_notice().iter().chain(&self.setup.unchecked) {
            tracing::info!("{notice}");
        }
        if let Some(first) = self.found.on_trust.first() {
            let packages = count(self.found.on_trust.len(), "package");
            tracing::info!(
                "holding {packages} to the registry's integrity, for want of a usable checksum in the lock: {first}"
            );
        }
        show_warnings(&self.setup.warnings);
        self.setup.config.warn_of_unsupported();
        self.setup.config.warn_of_unchecked_certificates();
        let mut skipped = self.found.scripts.unreviewed.clone();
        if is_eager {
            skipped.extend(unbuilt::in_store(plan, &context.store));
        }
        if !skipped.is_empty() {
            tracing::info!("{}", unbuilt::notice(&Vec::from_iter(skipped.iter().map(String::as_str))));
        }
    }

    fn finish_without_running(&self, request: &FinishRequest<'_>) -> Result<Option<String>> {
        let FinishRequest { context, project, target, is_changed, own_scripts_run, .. } = *request;
        if let Some(write_tools_files) = &self.reading.afterwards {
            write_tools_files()?;
        }
        let runner = Runner { project, node: self, target, context, own_scripts_run };
        if let Some(work) = runner.first_work(is_changed)? {
            target.set_unfinished(true)?;
            return Ok(Some(format!("has not {work}")));
        }
        Ok(self.reading.needs_the_tool.then(|| "has not asked the package manager what it would add".into()))
    }

    fn finish(&self, request: &FinishRequest<'_>) -> Result<Finished> {
        let FinishRequest { context, project, options, target, is_changed, wants_shortcut, own_scripts_run, .. } =
            *request;
        if let Some(write_tools_files) = &self.reading.afterwards {
            write_tools_files()?;
        }
        let repeats = self.setup.lock.format.script_conventions(&self.setup, self.omit).always_runs_lifecycle;
        let runner = Runner { project, node: self, target, context, own_scripts_run };
        let own_scripts = if is_changed || (options.is_explicit && repeats) {
            RunOwnScripts::Always
        } else {
            RunOwnScripts::IfUnfinished
        };
        let Outcome::Done { may_have_own_scripts } = runner.run(own_scripts)? else {
            return Ok(Finished::PlanChanged);
        };
        let Some(sources) = self.found.source_folders.clone().filter(|_| wants_shortcut) else {
            return Ok(Finished::Done(None));
        };
        let watched = Watched { sources, copied_folders: self.found.copied_folders.clone() };
        let hash = inputs::hash_watched(&context.home, project.root(), &self.setup, &watched);
        Ok(Finished::Done(Some(Shortcut { watched, hash, always_runs_scripts: may_have_own_scripts && repeats })))
    }
}
