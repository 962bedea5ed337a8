//! A project's locks, turned into one plan.
//!
//! A folder may have a project of several ecosystems. Each adds its packages to the same plan, and a [`Checkout`] puts
//! the install's later questions to all of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::locate::nothing_to_install;
use super::state::ledger::Ledger;
use super::{Context, Options, ecosystems};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{LeftOut, LoadRequest, Memory, Project, warn_of_loss};
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::plan::{PackageId, Place, Plan, PlanBuilder, RelPath};

pub(crate) struct Checkout {
    pub(crate) plan: Arc<Plan>,
    /// One for each ecosystem that has added to the plan.
    pub(super) parts: Vec<Box<dyn Project>>,
    /// The state's memory, with what planning has added to it. Only an install saves that.
    pub(super) memory: Memory,
}

impl Checkout {
    pub(crate) fn load(context: &Context, project: &ProjectDir, options: &Options) -> Result<Self> {
        let start = std::time::Instant::now();
        let present = context.ecosystems_in(project.root());
        let is_alone = present.len() == 1;
        let mut memory = Ledger::load(project).memory;
        let mut builder = PlanBuilder::default();
        let mut parts = Vec::new();
        for ecosystem in present {
            let request = LoadRequest { context, project, options, is_alone, is_first: parts.is_empty() };
            if let Some(part) = ecosystem.load(&request, &mut memory, &mut builder)? {
                parts.push(part);
            }
        }
        if parts.is_empty() {
            return Err(nothing_to_install(project.root()));
        }
        let plan = Arc::new(builder.finish());
        tracing::debug!("planned in {} µs", start.elapsed().as_micros());
        Ok(Self { plan, parts, memory })
    }

    /// Does what cannot wait for a first read, such as fetching from git.
    pub(crate) fn prepare(&self, context: &Context, offline: bool) -> Result<()> {
        for part in &self.parts {
            part.prepare(context, &self.plan, offline)?;
        }
        Ok(())
    }

    /// Fails if a package has been refused, for a caller that needs every one.
    pub(crate) fn require_all(&self) -> Result<()> {
        self.parts.iter().flat_map(|part| part.refusals()).next().map_or(Ok(()), Err)
    }

    /// A hash of the patches of each place that has any. `None` if no part knows of patches.
    pub(super) fn patches(&self) -> Option<BTreeMap<String, Blake3>> {
        let each = self.parts.iter().filter_map(|part| part.patches(&self.plan));
        each.reduce(|all, more| all.into_iter().chain(more).collect())
    }

    /// The places that are to be whole copies, which outlive the store.
    pub(super) fn unplugged(&self, project: &ProjectDir) -> Vec<&Place> {
        let by_hand = Ledger::load(project).unplugged;
        self.parts.iter().flat_map(|part| part.unplugged(&self.plan, &by_hand)).collect()
    }

    pub(super) fn needed_at_once(&self) -> impl Iterator<Item = PackageId> {
        self.parts.iter().flat_map(|part| part.needed_at_once(&self.plan))
    }

    /// The top-level packages that an eager install must copy, since something may write to them. A package with
    /// scripts is among them even if those are not run now.
    pub(super) fn private_packages(&self, project: &ProjectDir) -> BTreeSet<RelPath> {
        let patches = self.patches().unwrap_or_default();
        let written =
            self.plan.places.iter().filter(|place| place.has_script || patches.contains_key(place.path.as_str()));
        let places = self.unplugged(project).into_iter().chain(written);
        places.filter_map(|place| ecosystems::top_package(place.path.as_str()).parse().ok()).collect()
    }

    /// The optional packages that the fetcher has failed to get, with a warning for each. A package is optional only if
    /// it is so in each of its places.
    pub(super) fn unfetched_optional(&self, fetcher: &Fetcher) -> LeftOut {
        let optional = |place: &Place| self.parts.iter().find_map(|part| part.optional(&place.path));
        let required = self.plan.places.iter().filter(|place| optional(place).is_none());
        let required = BTreeSet::from_iter(required.map(|place| place.package));
        let mut failures = BTreeMap::new();
        let mut left_out = LeftOut::new();
        for place in self.plan.places.iter().filter(|place| !required.contains(&place.package)) {
            if let Some(error) = fetcher.failure(place.package)
                && let Some(attempt) = optional(place)
            {
                failures.insert(place.package, error);
                left_out.insert(place.path.clone(), attempt);
            }
        }
        for error in failures.values() {
            warn_of_loss(error);
        }
        left_out
    }
}
