//! Brings a project to its plan, by mount or eagerly.

mod checkout;
pub(crate) mod checkouts;
mod context;
mod copies;
mod delegate;
mod diff;
pub(crate) mod ecosystems;
pub(crate) mod edits;
mod evidence;
pub(crate) mod ledger;
mod lifecycle;
mod link_folders;
mod modes;
#[cfg_attr(not(target_os = "linux"), path = "no_mount.rs")]
mod mount;
mod node;
mod own_scripts;
mod parking;
mod plans;
#[cfg_attr(windows, path = "no_privacy.rs")]
mod privacy;
mod receipt;
mod reinstalled;
pub(crate) mod revision;
mod rollback;
mod scripts;
pub(crate) mod selection;
mod spare;
mod state;
pub(crate) mod status;
mod wishes;

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::basics::parallel;
use crate::eager;
use crate::error::{Code, Error, Result};
use crate::fetch::profile::Profile;
use crate::fetch::{Fetcher, Settings};
use crate::fs::protocol::Undo;
use crate::node::complete::LeftOut;
use crate::plan::{Package, PackageId, Plan, PlanBuilder};
pub(crate) use checkout::{Checkout, locate, locate_installed};
pub(crate) use context::Context;
use delegate::Delegation;
use ledger::Ledger;
pub(crate) use lifecycle::{clean, daemon, remount, unmount};
#[cfg(target_os = "linux")]
pub(crate) use lifecycle::{take_over, yield_to_npm};
use node::Node;
pub(crate) use own_scripts::is_inside_install;
use parking::Parking;
pub(crate) use privacy::check_store;
use receipt::{Receipt, Watched};
use scripts::{Outcome, Runner, ScriptTarget};
pub(crate) use state::{InstallKind, Mode, Options, State, lock};

/// Told how many packages are done, of how many, and the bytes downloaded.
pub(crate) type Progress<'a> = &'a dyn Fn(usize, usize, u64);

#[derive(Default)]
pub(crate) struct Installed {
    pub(crate) packages: usize,
    /// `None` for a mount.
    pub(crate) eager: Option<eager::Installed>,
    pub(crate) downloaded: u64,
    pub(crate) is_changed: bool,
    /// The package manager that the project has been handed over to.
    pub(crate) delegated_to: Option<&'static str>,
}

impl Installed {
    fn unchanged(plan: &Plan) -> Self {
        Self { packages: plan.archives().count(), ..Self::default() }
    }
}

struct Installer<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    settings: &'a Settings,
    plan: Arc<Plan>,
    fingerprint: Blake3,
    node: Option<&'a Node>,
    old: Option<State>,
    /// One for all rounds, so that a new round joins the downloads of the last.
    fetcher: &'a OnceCell<Arc<Fetcher>>,
    progress: Progress<'a>,
}

pub(crate) fn install(
    context: &Context,
    project: &ProjectDir,
    options: &Options,
    progress: Progress<'_>,
) -> Result<Installed> {
    let _turn = lock(project)?;
    let options = &Options { production: Some(options.is_production()), ..options.clone() };
    let settings = &Settings {
        prefetch: options.prefetch,
        profile: Profile::load(project, options.profile.as_ref())?,
        ..context.settings_for(options)
    };
    if Parking::is_left_over(project) && !is_inside_install(project) {
        Parking::of(project).restore()?;
    }
    if let Some(state) = State::load(project).filter(|state| state.shape == InstallKind::Delegated)
        && let Some(delegation) = Delegation::new(context, project, options)
        && delegation.is_done(&state)
    {
        return Ok(delegation.outcome(false));
    }
    let was_eager = || State::load(project).is_some_and(|state| state.shape == InstallKind::Eager);
    if options.mode == Mode::Mount || (options.mode == Mode::Auto && !is_ci() && !was_eager()) {
        mount::start_early(context, project, options.allow_other);
    }
    if options.is_explicit && !is_inside_install(project) {
        Ledger::change(project, |ledger| ledger.unfetched.clear())?;
    }
    let inputs = receipt::inputs(project, options, settings);
    if let Some(Receipt { packages, .. }) = inputs.and_then(|it| Receipt::holding(context, project, options, it)) {
        return Ok(Installed { packages, ..Installed::default() });
    }
    if matches!(project.root().join("node_modules").try_exists(), Ok(false)) {
        Ledger::change(project, |ledger| ledger.left_out.clear())?;
    }
    let rounds = Rounds {
        context,
        project,
        options,
        settings,
        progress,
        inputs,
        fetcher: OnceCell::new(),
        has_spoken: Cell::new(false),
        own_scripts_run: Cell::new(0),
    };
    loop {
        match rounds.next() {
            Ok(None) => {}
            Ok(Some(installed)) => return Ok(installed),
            Err(error) => {
                context.starting.lock().take();
                return match error.is_only_ours().then(|| Delegation::new(context, project, options)).flatten() {
                    Some(delegation) => delegation.hand_over(error),
                    None => Err(error),
                };
            }
        }
    }
}

/// An install goes round again each time that an optional package has to be left out, or a copy made anew.
struct Rounds<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    settings: &'a Settings,
    progress: Progress<'a>,
    /// For the receipt.
    inputs: Option<Blake3>,
    fetcher: OnceCell<Arc<Fetcher>>,
    has_spoken: Cell<bool>,
    own_scripts_run: Cell<usize>,
}

impl Rounds<'_> {
    /// `None` if another is needed.
    fn next(&self) -> Result<Option<Installed>> {
        let Self { context, project, options, settings, progress, ref fetcher, .. } = *self;
        let checkout = Checkout::load(context, project, options)?;
        checkout.prepare(context, options.offline)?;
        let (plan, node) = (checkout.plan.clone(), checkout.node.as_ref());
        node.map(Node::refuse_unreviewed).transpose()?;
        if is_inside_install(project) {
            return Ok(Some(Installed::unchanged(&plan)));
        }
        let leave_out = |lost| Ledger::change(project, |ledger| ledger.unfetched.extend::<LeftOut>(lost));
        node.map(|node| leave_out(node.news.lost.clone())).transpose()?;
        let mut options = options.clone();
        if node.is_some_and(|node| node.found.is_terse) && options.undo.paths.is_empty() {
            options.undo = Undo { paths: reinstalled::find(context, project, &options, &plan)?, is_for_good: true };
        }
        let place = || {
            let (old, options, fingerprint, plan) = (State::load(project), &options, plan.fingerprint(), plan.clone());
            Installer { context, project, options, settings, plan, fingerprint, node, old, fetcher, progress }.place()
        };
        let placed = match node.and_then(|node| node.news.unsaved.as_ref()) {
            Some(unsaved) => parallel::both(place, || unsaved.save(context, &plan)).0,
            None => place(),
        };
        // In a sandbox, a command that only needs the packages goes on with the host's mount.
        if placed.as_ref().is_err_and(|error| error.is(Code::DaemonUnreachable))
            && !options.is_explicit
            && State::load(project).is_some_and(|state| state.finished == Some(plan.fingerprint()))
            && mount::works_out_of_reach(project)
        {
            return Ok(Some(Installed::unchanged(&plan)));
        }
        let (installed, target) = match (placed, node.zip(fetcher.get())) {
            (Err(error), Some((node, fetcher))) => return leave_out(node.unfetched(fetcher, error)?).map(|()| None),
            (placed, _) => placed?,
        };
        context.starting.lock().take();
        let is_done = node.map_or(Ok(true), |node| self.finish(node, &plan, &installed, target))?;
        let downloaded = fetcher.get().map_or(0, |fetcher| fetcher.downloaded());
        Ok(is_done.then_some(Installed {
            downloaded,
            is_changed: installed.is_changed || self.has_spoken.get(),
            ..installed
        }))
    }

    /// Runs the scripts. False if that has changed the plan.
    fn finish(&self, node: &Node, plan: &Plan, installed: &Installed, target: ScriptTarget) -> Result<bool> {
        let Self { context, project, options, .. } = *self;
        if installed.is_changed && !self.has_spoken.replace(true) {
            node.remark(context, plan, installed.eager.is_some());
        }
        node.news.afterwards.iter().try_for_each(|write| write())?;
        let runner = Runner { project, node, target: &target, context, own_scripts_run: &self.own_scripts_run };
        let repeats = node.setup.lock.format.manners(&node.setup, node.omit).always_runs_lifecycle;
        let Outcome::Done(has_own_scripts) = runner.run((options.is_explicit && repeats) || installed.is_changed)?
        else {
            return Ok(false);
        };
        if let (Some(inputs), Some(sources), ScriptTarget::Mount { spec, link_folders, .. }) =
            (self.inputs, node.found.sole_sources.clone(), target)
        {
            let copied_folders = node.found.copied_folders.clone();
            let watched = Watched { sources, copied_folders, packed: plan.packed().cloned().collect(), link_folders };
            let left = watched.hash(context, project, node.setup.workspaces());
            let has_own_scripts = has_own_scripts && repeats;
            Receipt { inputs, left, watched, spec, packages: installed.packages, has_own_scripts }.save(project);
        }
        Ok(true)
    }
}

/// CI jobs archive `node_modules` and hand it to Docker, which a mount does not survive.
fn is_ci() -> bool {
    std::env::var("CI").is_ok_and(|value| !matches!(value.to_ascii_lowercase().as_str(), "" | "0" | "false"))
}

pub(crate) fn with_mount_cure(error: Error) -> Error {
    match error.is(Code::MountRefused) {
        true => error.context("the mount was refused").hint(match cfg!(target_os = "linux") {
            true => "use `mochi install --mode eager`, or install fuse3 and allow this user to open /dev/fuse",
            false => "use `mochi install`, which writes real files here",
        }),
        false => error,
    }
}

impl Context {
    pub(crate) fn settings_for(&self, options: &Options) -> Settings {
        Settings {
            offline: options.offline,
            parallelism: self.settings.parallelism.or(options.parallelism),
            ..self.settings.clone()
        }
    }

    /// Gets into the store the listings of those of the packages that can be had.
    fn fetch_if_possible<'a>(
        &self,
        packages: impl Iterator<Item = &'a Arc<Package>>,
        settings: &Settings,
    ) -> Result<()> {
        let mut builder = PlanBuilder::default();
        for package in packages.filter(|package| !matches!(self.store.listing(package), Ok(Some(_)))) {
            builder.package(Package::clone(package));
        }
        let plan = Arc::new(builder.finish());
        if !plan.packages.is_empty() {
            let fetcher = self.fetcher(&plan, settings.clone())?;
            self.runtime()?.block_on(fetcher.materialize_some(&Vec::from_iter(plan.ids()), &|_| true, &|_, _| ()))?;
        }
        Ok(())
    }

    /// Returns the fetcher, for what it has to tell.
    pub(crate) fn materialize(
        &self,
        plan: &Arc<Plan>,
        settings: Settings,
        ids: &[PackageId],
        progress: Progress<'_>,
    ) -> Result<Arc<Fetcher>> {
        let fetcher = self.fetcher(plan, settings)?;
        self.runtime()?
            .block_on(fetcher.materialize(ids, &|done, total| progress(done, total, fetcher.downloaded())))?;
        Ok(fetcher)
    }
}

/// Says once in a project that packs would help.
pub(crate) fn hint_at_packs(project: &ProjectDir, would_help: bool) {
    let create = || std::fs::File::create_new(project.private("packs-hint"));
    if would_help && !create().is_err_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists) {
        tracing::info!("hint: this project has no packs, so each package costs a request; `mochi pack` builds them");
    }
}
