//! The part of a Node install that a plan cannot express: private copies and scripts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::ledger::{self, Ledger};
use super::plans::{Findings, Lookup, Unsaved};
use super::{Context, Options};
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::basics::{disk, text};
use crate::error::{Code, Error, Result};
use crate::fetch::Fetcher;
use crate::fs::protocol::show_warnings;
use crate::node::complete::{Completer, LeftOut, warn_of_loss};
use crate::node::layout::{Afterwards, Placement};
use crate::node::locks::{Lock, Reading, Setup};
use crate::node::private::{Reasons, top_of};
use crate::node::read_set::ReadSet;
use crate::node::registry::Registries;
use crate::node::{self, Machine, Omit, Policy, Scripts, Selector, unbuilt};
use crate::plan::path::below;
use crate::plan::{PackageId, Place, Plan, PlanBuilder, RelPath};

/// In `.mochi`: the hash of the lock and the manifests that the project's tool has last accepted.
const ACCEPTED: &str = "accepted";

pub(super) struct Node {
    pub(super) setup: Setup,
    pub(super) policy: Policy,
    pub(super) omit: Omit,
    pub(super) found: Findings,
    pub(super) reasons: Reasons,
    pub(super) news: News,
}

/// What only a lock that has really been read can bring.
#[derive(Default)]
pub(super) struct News {
    /// The optional packages that have just failed to get into the plan.
    pub(super) lost: LeftOut,
    pub(super) afterwards: Option<Afterwards>,
    pub(super) unsaved: Option<Unsaved>,
    is_provisional: bool,
}

impl Options {
    pub(super) fn policy(&self, setup: &Setup) -> Policy {
        Policy::new(setup, &self.allow_scripts, self.ignore_scripts)
    }

    /// Not a flag, which other users could see with its password.
    pub(crate) fn registry_variable(&self, setup: &Setup) -> Option<(&'static str, &str)> {
        Some((setup.lock.format.registry_variable(setup), self.registry.as_ref()?.as_str()))
    }

    pub(super) fn omitted(&self, setup: &Setup) -> Omit {
        let is_production = self.is_production() && setup.lock.format.obeys_node_env(setup);
        Omit::new(&self.omit, &self.include, &setup.config, is_production)
    }
}

/// Fetches the packages that the tool's settings read, and has those read them.
fn finish_setup(context: &Context, options: &Options, setup: &mut Setup) -> Result<()> {
    let format = setup.lock.format;
    let mut registries = Registries::new(&setup.config, &context.home, options.registry.clone(), options.offline);
    let packages = format.settings_packages(setup, &mut registries)?;
    let mut builder = PlanBuilder::default();
    let absent = packages.iter().filter(|(_, package)| !matches!(context.store.contents(package), Ok(Some(_))));
    let ids = Vec::from_iter(absent.map(|(_, package)| builder.package(package.clone())));
    if !ids.is_empty() {
        context.materialize(&builder.finish().into(), context.settings_for(options), &ids, &|_, _, _| ())?;
    }
    format.configure_from(setup, &|path| {
        let (inside, package) = packages.iter().find_map(|(at, package)| Some((below(path, at.as_str())?, package)))?;
        let contents = context.store.contents(package).ok()??;
        text::decode_leniently(contents.read(contents.listing().find(inside)?, 0, text::MAX_LOCK).ok()?).ok()
    })
}

/// Asks the project's tool about a lock that we take to be stale.
fn tool_accepts_lock(lookup: &Lookup<'_>, project: &ProjectDir, policy: &Policy) -> bool {
    let Lookup { context, root, options, setup, .. } = *lookup;
    let question = hash_of(&(lookup.inputs(), super::receipt::hash_members(setup))).to_string();
    let answer = project.private(ACCEPTED);
    if disk::read(&answer).is_ok_and(|known| known == question.as_bytes()) {
        return true;
    }
    let ask = || {
        let scratch = context.store.temp().ok()?;
        let mut command = setup.lock.format.judge_lock(setup, !policy.ignores_all, &scratch.0)?;
        command.current_dir(root).envs(options.registry_variable(setup));
        let before = disk::read(&setup.lock.path).ok()?;
        let answer_of_tool = command.output().ok()?;
        // A tool may write the lock again in its own spelling.
        if disk::read(&setup.lock.path).ok()? != before {
            fs_err::write(&setup.lock.path, before).ok()?;
        }
        Some(setup.lock.format.has_accepted(&answer_of_tool))
    };
    let accepts = !options.offline && ask() == Some(true);
    if accepts {
        let _ = disk::replace(&answer, question.as_bytes(), disk::Audience::Private);
    }
    accepts
}

impl Node {
    /// The plan has the lock's packages, beside those of a Mochi workspace.
    pub(super) fn load(
        context: &Context,
        project: &ProjectDir,
        options: &Options,
        lock: Lock,
        beside: Option<PlanBuilder>,
    ) -> Result<(Arc<Plan>, Self)> {
        let root = project.root();
        let ledger = &Ledger::load(project);
        let mut setup = lock.setup(&options.npm)?;
        Machine::new(&setup.config).check_dev_engines(&setup.manifest)?;
        setup.lock.format.admit(&setup)?;
        finish_setup(context, options, &mut setup)?;
        let Setup { config, manifest, .. } = &setup;
        let policy = options.policy(&setup);
        let omit = options.omitted(&setup);
        let machine = &Machine::new(config);
        let lookup = Lookup { context, root, options, setup: &setup, machine, ledger };
        let inputs = beside.is_none().then(|| lookup.inputs());
        let (plan, found, news) = match inputs.and_then(|inputs| lookup.find(inputs)) {
            Some((plan, found)) => (plan, found, News::default()),
            None => {
                let mut builder = beside.unwrap_or_default();
                let mut read = |is_accepted| Self::read(&lookup, project, (&policy, omit), is_accepted, &mut builder);
                let (read, read_set) = ReadSet::during(root, || match read(false) {
                    Err(error) if error.is(Code::NpmOutOfSync) && tool_accepts_lock(&lookup, project, &policy) => {
                        read(true).map_err(|error| if error.is(Code::NpmOutOfSync) { error.only_ours() } else { error })
                    }
                    outcome => outcome,
                });
                let (found, mut news) = read?;
                let is_lasting = !news.is_provisional && news.lost.is_empty() && news.afterwards.is_none();
                news.unsaved = inputs.filter(|_| is_lasting).and_then(|it| lookup.prepare(it, read_set, &found));
                (Arc::new(builder.finish()), found, news)
            }
        };
        let reasons = Reasons::new(root, manifest, found.local.clone(), &found.scripts);
        Ok((plan, Self { setup, policy, omit, found, reasons, news }))
    }

    fn read(
        &Lookup { context, root, options, setup, machine, ledger }: &Lookup<'_>,
        project: &ProjectDir,
        (policy, omit): (&Policy, Omit),
        is_accepted: bool,
        builder: &mut PlanBuilder,
    ) -> Result<(Findings, News)> {
        let Setup { config, lock: Lock { format, .. }, .. } = setup;
        let members = setup.members()?;
        let registries = || Registries::new(config, &context.home, options.registry.clone(), options.offline);
        let materialize = |plan: Plan, may_fail: &dyn Fn(PackageId) -> bool| {
            let (ids, fetcher) =
                (Vec::from_iter(plan.ids()), context.fetcher(&plan.into(), context.settings_for(options))?);
            context.runtime()?.block_on(fetcher.materialize_some(&ids, may_fail, &|_, _| ()))
        };
        let completer = Completer {
            project,
            home: &context.home,
            store: &context.store,
            offline: options.offline,
            selector: Selector { config, machine, omit, members: node::workspaces::chosen(&members, config, root)? },
            policy,
            unbuilt: &ledger.left_out,
            unfetched: &ledger.unfetched,
            download: &|urls| context.download(urls),
            materialize: &materialize,
        };
        let ask_registry = &|draft| completer.ask_ahead(draft, registries());
        let reading = Reading { home: &context.home, is_trusted: !policy.ignores_all, is_accepted, ask_registry };
        let (mut graph, mut registries) = (format.read(setup, &members, &reading)?, registries());
        completer.learn(&mut graph, &mut registries)?;
        let mut graph = format.arrange(setup, graph)?;
        let sole_sources = graph.sole_sources();
        let lost = completer.complete(&mut graph, &mut registries)?;
        let mut placement = Placement {
            builder,
            registries: &mut registries,
            omit,
            home: &context.home,
            is_trusted: reading.is_trusted,
            afterwards: None,
            is_bound_to_its_place: false,
        };
        let present = format.place(setup, &graph, &mut placement)?;
        let Placement { afterwards, is_bound_to_its_place, .. } = placement;
        builder.plan.scripts_reviewed = unbuilt::reviewed(&graph, policy, &present, &builder.plan);
        if graph.is_terse {
            builder.plan.choose_link_folders("node_modules");
        }
        builder.plan.name = builder.plan.name.take().or(graph.name.take());
        // A public registry has no packs, and asking would cost every first read a round trip.
        builder.plan.pack_homes.extend(registries.flag.filter(|url| !builder.plan.pack_homes.contains(url)));
        let news =
            News { lost, afterwards, unsaved: None, is_provisional: graph.is_provisional || is_bound_to_its_place };
        let (scripts, optional, local) = (Scripts::find(&graph, policy, &present), graph.optional(), graph.local());
        Ok((
            Findings {
                scripts,
                sole_sources,
                copied_folders: graph.copied_folders(),
                optional,
                local,
                is_terse: graph.is_terse,
                on_trust: graph.on_trust,
            },
            news,
        ))
    }

    /// After a failed install: if it was an optional package that did not arrive, all of those that
    /// do not, which the next round leaves out.
    pub(super) fn unfetched(&self, fetcher: &Arc<Fetcher>, error: Error) -> Result<LeftOut> {
        let plan = fetcher.job().plan.clone();
        let needed = plan.places.iter().filter(|place| !self.found.optional.contains_key(&place.path));
        let needed = BTreeSet::from_iter(needed.map(|place| place.package));
        let optional =
            BTreeSet::from_iter(plan.places.iter().map(|place| place.package).filter(|id| !needed.contains(id)));
        let failures = BTreeMap::from_iter(optional.into_iter().filter_map(|id| Some((id, fetcher.failure(id)?))));
        if failures.is_empty() {
            return Err(error);
        }
        failures.values().for_each(warn_of_loss);
        let places = plan.places.iter().filter(|place| failures.contains_key(&place.package));
        Ok(places.map(|place| (place.path.clone(), self.found.optional[&place.path])).collect())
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

    pub(super) fn refuse_unreviewed(&self) -> Result<()> {
        let specs = Vec::from_iter(self.found.scripts.unreviewed.iter().map(String::as_str));
        if specs.is_empty() || !self.policy.is_strict {
            return Ok(());
        }
        let message = format!("`strict-allow-scripts` is set, and these have install scripts: {}", specs.join(", "));
        Err(Error::new(Code::NpmScriptUnreviewed, message).hint(unbuilt::cure(&specs)))
    }

    /// What is said once, when an install has changed something. A mount names the rest of the skipped
    /// scripts as their packages are read.
    pub(super) fn remark(&self, context: &Context, plan: &Plan, is_eager: bool) {
        for notice in self.setup.lock.doubt().iter().chain(&self.setup.unchecked) {
            tracing::info!("{notice}");
        }
        if let Some(first) = self.found.on_trust.first() {
            let packages = crate::basics::text::count(self.found.on_trust.len(), "package");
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
}
