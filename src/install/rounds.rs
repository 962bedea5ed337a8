//! The course of an install, from taking the project's lock to the last script.
//!
//! One *round* makes the plan, puts it in place and runs the scripts. Another round follows each time that this changes
//! the plan: when an optional package has to be left out, or a script has built a folder that is installed as a copy.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeSet;
use std::sync::Arc;

use super::checkout::Checkout;
use super::delegate::Delegation;
use super::edits::Edits;
use super::installer::Installer;
use super::parking::Parking;
use super::project_lock::lock;
use super::receipt::{self, Receipt};
use super::script_target::{Backend, Target};
use super::state::ledger::Ledger;
use super::state::{self, InstallKind, State};
use super::{
    Context, Installed, Mode, Options, Progress, by_mount, eagerly, ecosystems, is_ci, mount, with_mount_cure,
};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::basics::parallel;
use crate::ecosystem::{EditedPackages, FinishRequest, Finished, LoadRequest, is_inside_install};
use crate::error::{Code, Error, Result};
use crate::fetch::profile::Profile;
use crate::fetch::{Fetcher, Settings};
use crate::fs::protocol::Undo;
use crate::plan::Plan;

pub(crate) fn install(
    context: &Context,
    project: &ProjectDir,
    options: &Options,
    progress: Progress<'_>,
) -> Result<Installed> {
    let _turn = lock(project)?;
    state::check_version(project)?;
    let mut options = options.clone();
    for ecosystem in ecosystems::ALL {
        ecosystem.record_environment(&mut options);
    }
    if !options.is_following && !is_inside_install(project) {
        options.network_access = ecosystems::hash_network_access(project.root());
        Ledger::change(project, |ledger| ledger.is_followed = false)?;
    }
    let options = &options;
    let profile = Profile::load(project, options.profile.as_ref())?;
    let settings = &Settings { prefetch: options.prefetch, profile, ..context.settings_for(options) };

    if Parking::is_left_over(project) && !is_inside_install(project) {
        Parking::of(project).restore()?;
    }
    let last = State::load(project);
    let last_kind = last.as_ref().map(|state| state.kind);
    if let Some(state) = last.filter(|state| state.kind == InstallKind::Delegated)
        && let Some(delegation) = Delegation::new(context, project, options)
        && delegation.is_done(&state)
    {
        return Ok(delegation.outcome(false));
    }
    let is_likely_to_mount = options.mode == Mode::Auto && !is_ci() && last_kind != Some(InstallKind::Eager);
    if options.mode == Mode::Mount || is_likely_to_mount {
        mount::start_early(context, project, options.allow_other);
    }
    if options.is_explicit && !is_inside_install(project) {
        Ledger::change(project, |ledger| ledger.memory.unfetched.clear())?;
    }
    let inputs = receipt::inputs(context, project, options, settings);
    if let Some(inputs) = inputs
        && let Some(receipt) = Receipt::holding(context, project, options, inputs)
    {
        return Ok(Installed { packages: receipt.packages, ..Installed::default() });
    }
    // To delete the packages is how people ask for a fresh start, so failed scripts get another try.
    if ecosystems::writable_layouts().all(|layout| matches!(project.root().join(layout.root).try_exists(), Ok(false))) {
        Ledger::change(project, |ledger| ledger.memory.left_out.clear())?;
    }

    let rounds = Rounds {
        context,
        project,
        options,
        settings,
        progress,
        inputs,
        fetcher: OnceCell::new(),
        counted_bytes: Cell::new(0),
        has_announced: Cell::new(false),
        own_scripts_run: Cell::new(0),
    };
    loop {
        match rounds.run_one() {
            Ok(Round::Again) => {}
            Ok(Round::Last(installed)) => return Ok(installed),
            Err(error) => return rounds.hand_over_or_fail(error),
        }
    }
}

enum Round {
    Last(Installed),
    /// The plan has changed.
    Again,
}

/// What lasts from one round to the next.
struct Rounds<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    settings: &'a Settings,
    progress: Progress<'a>,
    /// The hash for the receipt, if this install can leave one.
    inputs: Option<Blake3>,
    /// One for all rounds, so that a new round joins the downloads of the last.
    fetcher: OnceCell<Arc<Fetcher>>,
    /// The downloaded bytes that earlier rounds have added to the ledger.
    counted_bytes: Cell<u64>,
    has_announced: Cell<bool>,
    own_scripts_run: Cell<usize>,
}

impl Rounds<'_> {
    fn run_one(&self) -> Result<Round> {
        let Self { context, project, options, .. } = *self;
        let checkout = Checkout::load(context, project, options)?;
        checkout.prepare(context, options.offline || options.is_following)?;
        for part in &checkout.parts {
            part.check_policy()?;
        }
        if is_inside_install(project) {
            return Ok(Round::Last(Installed::unchanged(&checkout.plan)));
        }
        Ledger::change(project, |ledger| ledger.memory = checkout.memory.clone())?;

        let (installed, backend) = match self.place_beside_background_work(&checkout) {
            Ok(placed) => placed,
            Err(error) => return self.recover(&checkout, error),
        };
        context.early_daemon.lock().take();
        self.finish(&checkout, installed, backend)
    }

    fn place_beside_background_work(&self, checkout: &Checkout) -> Result<(Installed, Backend)> {
        let Self { context, project, settings, progress, ref fetcher, .. } = *self;
        let mut options = self.options.clone();
        if options.undo.paths.is_empty() && checkout.parts.iter().any(|part| part.has_silent_manager()) {
            options.undo = Undo { paths: self.find_reinstalled(checkout)?, is_for_good: true };
        }
        let place = || {
            place(&mut Installer {
                context,
                project,
                options: &options,
                settings,
                checkout,
                plan: checkout.plan.clone(),
                fingerprint: checkout.plan.fingerprint(),
                old: State::load(project),
                fetcher,
                progress,
            })
        };
        let background =
            Vec::from_iter(checkout.parts.iter().filter_map(|part| part.background_work(context, &checkout.plan)));
        if background.is_empty() {
            return place();
        }
        let run_background = || {
            for work in &background {
                work();
            }
        };
        parallel::both(place, run_background).0
    }

    /// The packages that look edited only because the project's package manager has written them again.
    fn find_reinstalled(&self, checkout: &Checkout) -> Result<BTreeSet<String>> {
        let Self { context, project, options, .. } = *self;
        let mut reinstalled = BTreeSet::new();
        // A look at an eager install takes as long as the install, so it is made only for a new plan.
        let is_worth_a_look = State::load(project).is_some_and(|old| match old.kind {
            InstallKind::Eager => old.finished.is_some_and(|finished| finished != checkout.plan.fingerprint()),
            _ => mount::is_mounted(project),
        });
        if is_worth_a_look
            && let Ok(Edits { plan, edited, is_eager }) = Edits::find(context, project)
            && !edited.is_empty()
        {
            let edits = EditedPackages { plan, paths: edited.into_keys().collect(), is_eager };
            let is_alone = checkout.parts.len() == 1;
            let request = LoadRequest { context, project, options, is_alone, is_first: is_alone };
            for part in checkout.parts.iter().filter(|part| part.has_silent_manager()) {
                reinstalled.extend(part.find_reinstalled(&request, &checkout.plan, &edits)?);
            }
        }
        Ok(reinstalled)
    }

    /// Goes on after a failure to put the plan in place, where there is a way.
    fn recover(&self, checkout: &Checkout, error: Error) -> Result<Round> {
        if error.is(Code::DaemonUnreachable) && self.can_use_the_hosts_mount(&checkout.plan) {
            return Ok(Round::Last(Installed::unchanged(&checkout.plan)));
        }
        let unfetched = self.fetcher.get().map(|fetcher| checkout.unfetched_optional(fetcher)).unwrap_or_default();
        if unfetched.is_empty() {
            return Err(error);
        }
        Ledger::change(self.project, |ledger| ledger.memory.unfetched.extend(unfetched))?;
        Ok(Round::Again)
    }

    /// A sandbox may show the mount and hide its daemon. That will do for a command that only needs the packages.
    fn can_use_the_hosts_mount(&self, plan: &Plan) -> bool {
        !self.options.is_explicit
            && State::load(self.project).is_some_and(|state| state.finished == Some(plan.fingerprint()))
            && mount::works_out_of_reach(self.project)
    }

    /// Lets each ecosystem run its scripts, and leaves a receipt.
    fn finish(&self, checkout: &Checkout, installed: Installed, backend: Backend) -> Result<Round> {
        let Self { context, project, options, ref own_scripts_run, .. } = *self;
        if installed.is_changed && !self.has_announced.replace(true) && !options.is_following {
            for part in &checkout.parts {
                part.announce(context, &checkout.plan, installed.eager.is_some());
            }
        }
        let downloaded = context.downloaded();
        let uncounted = downloaded - self.counted_bytes.replace(downloaded);
        Ledger::change(project, |ledger| ledger.downloaded += uncounted)?;
        let target = Target { project, backend };
        let request = FinishRequest {
            context,
            project,
            options,
            target: &target,
            is_changed: installed.is_changed,
            is_eager: installed.eager.is_some(),
            wants_shortcut: self.inputs.is_some() && installed.eager.is_none(),
            own_scripts_run,
        };
        let mut left_undone = None;
        for part in &checkout.parts {
            if options.is_following {
                left_undone = part.finish_without_running(&request)?.or(left_undone);
                continue;
            }
            let Finished::Done(shortcut) = part.finish(&request)? else { return Ok(Round::Again) };
            if let Some(shortcut) = shortcut
                && let Some(inputs) = self.inputs
                && let Backend::Mount { spec, link_folders, .. } = &target.backend
            {
                Receipt::new(context, project, &checkout.plan, (inputs, *spec), shortcut, link_folders).save(project);
            }
        }

        Ok(Round::Last(Installed {
            downloaded,
            left_undone,
            is_changed: installed.is_changed || self.has_announced.get(),
            ..installed
        }))
    }

    fn hand_over_or_fail(&self, error: Error) -> Result<Installed> {
        self.context.early_daemon.lock().take();
        if error.is_delegable()
            && !self.options.is_following
            && let Some(delegation) = Delegation::new(self.context, self.project, self.options)
        {
            return delegation.hand_over(error);
        }
        Err(error)
    }
}

/// Chooses the mode, and puts the plan in place.
fn place(installer: &mut Installer<'_>) -> Result<(Installed, Backend)> {
    let reason = match installer.options.mode {
        Mode::Mount => return by_mount::install(installer).map_err(with_mount_cure),
        Mode::Eager => return eagerly::install(installer),
        Mode::Auto if !cfg!(target_os = "linux") => return eagerly::install(installer),
        Mode::Auto if is_ci() && !installer.plan.roots.is_empty() => {
            "CI is set; `--mode mount` mounts all the same".into()
        }
        Mode::Auto => match by_mount::install(installer) {
            Err(error) if error.is(Code::MountRefused) => format!("the mount was refused: {}", error.summary()),
            outcome => return outcome,
        },
    };
    // The reason is not repeated to each `mochi run`.
    if installer.options.is_explicit || !installer.was_eager() {
        tracing::info!("installing eagerly, since {reason}");
    }
    eagerly::install(installer)
}
