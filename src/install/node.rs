//! The part of a Node install that a plan cannot express: private copies and scripts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::ledger::{self, Ledger};
use super::{Context, Options};
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fetch::Fetcher;
use crate::node::complete::{Completer, LeftOut, warn_of_loss};
use crate::node::layout::{Afterwards, Site};
use crate::node::locks::{Format, Lock, Setup};
use crate::node::private::{Reasons, top_of};
use crate::node::registry::Registries;
use crate::node::{self, Machine, Npmrc, Omit, Policy, Scripts, Selector};
use crate::plan::{PackageId, Place, Plan, PlanBuilder, RelPath};

pub(super) struct Node {
    pub(super) config: Npmrc,
    pub(super) policy: Policy,
    pub(super) omit: Omit,
    pub(super) scripts: Scripts,
    pub(super) sole_sources: Option<Vec<String>>,
    pub(super) reasons: Reasons,
    /// The optional packages that are in the plan, and those that have just failed to get there.
    optional: LeftOut,
    pub(super) lost: LeftOut,
    pub(super) format: &'static dyn Format,
    /// The lock is not npm's.
    pub(super) is_terse: bool,
    pub(super) afterwards: Option<Afterwards>,
    doubt: Option<String>,
    on_trust: BTreeSet<String>,
}

impl Node {
    /// Adds the lock's packages to the plan.
    pub(super) fn load(
        context: &Context,
        project: &ProjectDir,
        options: &Options,
        lock: Lock,
        builder: &mut PlanBuilder,
    ) -> Result<Self> {
        let root = project.root();
        let setup = lock.setup(&options.npm)?;
        let Setup { config, manifest, lock: Lock { format, .. } } = &setup;
        let (members, machine) = (manifest.members(root)?, Machine::new(config));
        machine.check_dev_engines(manifest)?;
        format.admit(&setup)?;
        let mut graph = format.read(&setup, &members)?;
        let policy = Policy::new(manifest, config, &options.allow_scripts, options.ignore_scripts);
        let omit = Omit::new(&options.omit, &options.include, config, options.is_production());
        let mut registries = Registries::new(config, &context.home, options.registry.clone(), options.offline);
        let materialize = |plan: Plan, may_fail: &dyn Fn(PackageId) -> bool| {
            let (ids, fetcher) =
                (Vec::from_iter(plan.ids()), context.fetcher(&plan.into(), context.settings_for(options))?);
            context.runtime()?.block_on(fetcher.materialize_some(&ids, may_fail, &|_, _| ()))
        };
        let (ledger, members) = (Ledger::load(project), node::workspaces::chosen(&members, config, root)?);
        let completer = Completer {
            project,
            home: &context.home,
            store: &context.store,
            offline: options.offline,
            selector: Selector { config, machine: &machine, omit, members },
            policy: &policy,
            unbuilt: &ledger.left_out,
            unfetched: &ledger.unfetched,
            download: &|urls| context.download(urls),
            materialize: &materialize,
        };
        completer.learn(&mut graph, &mut registries)?;
        let mut graph = format.arrange(&setup, graph)?;
        let sole_sources = graph.sole_sources();
        let lost = completer.complete(&mut graph, &mut registries)?;
        let mut site = Site { builder, registries: &mut registries, omit, home: &context.home, afterwards: None };
        let (present, afterwards) = (format.place(&setup, &graph, &mut site)?, site.afterwards);
        builder.plan.name = builder.plan.name.take().or(graph.name.take());
        // A public registry has no packs, and asking would cost every first read a round trip.
        builder.plan.pack_homes.extend(registries.flag.filter(|url| !builder.plan.pack_homes.contains(url)));
        let scripts = Scripts::find(&graph, &policy, &present);
        let (reasons, optional) = (Reasons::new(root, manifest, &graph, &scripts), graph.optional());
        Ok(Self {
            doubt: setup.lock.doubt(),
            format: setup.lock.format,
            is_terse: graph.is_terse,
            on_trust: graph.on_trust,
            afterwards,
            config: setup.config,
            policy,
            omit,
            scripts,
            sole_sources,
            reasons,
            optional,
            lost,
        })
    }

    /// After a failed install: if it was an optional package that did not arrive, all of those that
    /// do not, which the next round leaves out.
    pub(super) fn unfetched(&self, fetcher: &Arc<Fetcher>, error: Error) -> Result<LeftOut> {
        let plan = fetcher.job().plan.clone();
        let needed = plan.places.iter().filter(|place| !self.optional.contains_key(&place.path));
        let needed = BTreeSet::from_iter(needed.map(|place| place.package));
        let optional =
            BTreeSet::from_iter(plan.places.iter().map(|place| place.package).filter(|id| !needed.contains(id)));
        let failures = BTreeMap::from_iter(optional.into_iter().filter_map(|id| Some((id, fetcher.failure(id)?))));
        if failures.is_empty() {
            return Err(error);
        }
        failures.values().for_each(warn_of_loss);
        let places = plan.places.iter().filter(|place| failures.contains_key(&place.package));
        Ok(places.map(|place| (place.path.clone(), self.optional[&place.path])).collect())
    }

    pub(super) fn unplugged<'a>(&self, project: &ProjectDir, plan: &'a Plan) -> Result<Vec<&'a Place>> {
        Ok(self.reasons.unplugged(plan, &ledger::by_hand(project)?))
    }

    /// The top-level packages that an eager install must copy. One with scripts may write beside
    /// itself even if they are not run now.
    pub(super) fn private(&self, project: &ProjectDir, plan: &Plan) -> Result<BTreeSet<RelPath>> {
        let patches = self.reasons.patches(plan);
        let written = plan.places.iter().filter(|place| place.has_script || patches.contains_key(place.path.as_str()));
        let places = self.unplugged(project, plan)?.into_iter().chain(written);
        Ok(places.filter_map(|place| top_of(place.path.as_str()).parse().ok()).collect())
    }

    /// Which scripts nobody has allowed or denied, and how to.
    fn unreviewed(&self) -> Option<(String, String)> {
        let specs = Vec::from_iter(self.scripts.unreviewed.iter().map(String::as_str));
        let cure =
            format!("allow them in package.json's `allowScripts`, or with `--allow-scripts {}`", specs.join(","));
        (!specs.is_empty()).then(|| (specs.join(", "), cure))
    }

    pub(super) fn refuse_unreviewed(&self) -> Result<()> {
        self.unreviewed().filter(|_| self.policy.is_strict).map_or(Ok(()), |(specs, cure)| {
            let message = format!("`strict-allow-scripts` is set, and these have install scripts: {specs}");
            Err(Error::new(Code::NpmScriptUnreviewed, message).hint(cure))
        })
    }

    /// What is said once, when an install has changed something.
    pub(super) fn remark(&self) {
        self.doubt.iter().for_each(|doubt| tracing::info!("{doubt}"));
        if let Some(first) = self.on_trust.first() {
            let packages = crate::basics::text::count(self.on_trust.len(), "package");
            tracing::info!(
                "holding {packages} to the registry's integrity, for want of a usable checksum in the lock: {first}"
            );
        }
        self.config.warn_of_unsupported();
        self.config.warn_of_unchecked_certificates();
        if let Some((specs, cure)) = self.unreviewed() {
            tracing::info!("skipped the install scripts of {specs}; {cure}");
        }
    }
}
