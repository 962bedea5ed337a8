//! Finds out what is installed, and what is wrong with it, for `mochi status`. Nothing is downloaded.

use std::sync::Arc;

use serde::Serialize;

use super::delegate::Delegation;
use super::link_folders::LinkFolders;
use super::merged::MergedRoots;
use super::mount::DaemonClient;
use super::state::{InstallKind, Ledger, load_spec};
use super::{Checkout, Context, Options, State, ecosystems, edits};
use crate::basics::home::ProjectDir;
use crate::eager::cache::StatusCache;
use crate::eager::{Eager, VerifyLevel};
use crate::error::{Code, Error, Result};
use crate::fetch::Failed;
use crate::fs::control::{GAVE_UP, PROMPTLY, Report, Request};
use crate::fs::protocol::{SyncOptions, SyncReport};
use crate::plan::{ArchiveFormat, Change, Place, Plan, RelPath};
use crate::prefetch::CommandDownloads;

/// The fields are the keys of `status --json`.
#[derive(Default, Serialize)]
pub(crate) struct Status {
    pub(crate) mode: &'static str,
    /// Why the project has been handed over to its package manager.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<String>,
    pub(crate) packages: usize,
    pub(crate) fetched: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) pid: Option<u32>,
    /// By the daemon and by installs together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) downloaded_bytes: Option<u64>,
    /// The part of the downloaded bytes that was fetched on a guess and has been needed by no reader.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) prefetched_unread_bytes: Option<u64>,
    /// Whether `install` would find the same plan, and has finished with it.
    pub(crate) up_to_date: bool,
    /// The lock now asks for other packages than were installed, or cannot be read.
    pub(crate) lock_changed: bool,
    pub(crate) failures: Vec<Failure>,
    /// Why the daemon is no longer restarted.
    pub(crate) gave_up: Option<String>,
    pub(crate) crawler: Option<String>,
    /// The variables that the settings refer to, and that the daemon lacks.
    pub(crate) missing_variables: Vec<String>,
    pub(crate) changes: Vec<Changed>,
    pub(crate) edited: Vec<String>,
    pub(crate) unplugged: Vec<RelPath>,
    /// The fetched packages whose install scripts have not run, where the lock does not say who has any.
    pub(crate) skipped_scripts: Vec<String>,
    pub(crate) unchecked: usize,
    pub(crate) folders_listed: usize,
}

#[derive(Serialize)]
pub(crate) struct Failure {
    pub(crate) package: String,
    code: Option<Code>,
    message: String,
    #[serde(skip)]
    pub(crate) error: Error,
}

#[derive(Serialize)]
pub(crate) struct Changed {
    pub(crate) path: String,
    pub(crate) change: Change,
}

pub(crate) fn status(context: &Context, project: &ProjectDir, verify: bool) -> Result<Status> {
    // Another command may stop the daemon between two questions.
    match look(context, project, verify) {
        Err(error) if error.is(Code::DaemonUnreachable) => look(context, project, verify),
        outcome => outcome,
    }
}

/// What installs have downloaded in this checkout, and then what each command has since it was mounted.
pub(crate) fn downloads(context: &Context, project: &ProjectDir) -> Result<Vec<CommandDownloads>> {
    let mut all = Vec::new();
    let bytes = Ledger::load(project).downloaded;
    if bytes > 0 {
        all.push(CommandDownloads { command: "mochi install".into(), bytes, ..Default::default() });
    }
    if let Some(daemon) = super::daemon(context, project)? {
        if daemon.hello.missing_variables.is_none() {
            return Err(Error::other("the daemon is of an earlier release, which keeps no account of commands")
                .hint("run `mochi install`, which replaces it"));
        }
        all.extend(daemon.ask::<Vec<CommandDownloads>>(&Request::Downloads, PROMPTLY)?);
    }
    Ok(all)
}

fn look(context: &Context, project: &ProjectDir, verify: bool) -> Result<Status> {
    let daemon = super::daemon(context, project)?;
    let state = State::load(project);
    if let Some(state) = state.as_ref().filter(|state| state.kind == InstallKind::Delegated) {
        let up_to_date = Delegation::new(context, project, &state.options).is_some_and(|tool| tool.is_done(state));
        return Ok(Status { mode: "delegated", reason: state.reason.clone(), up_to_date, ..Status::default() });
    }
    let last_options = state.as_ref().map(|state| state.options.clone()).unwrap_or_default();
    let options = Options { frozen: true, offline: true, ..last_options };
    let current = Checkout::load(context, project, &options).map(|checkout| checkout.plan);
    let finished = state.as_ref().and_then(|state| state.finished);
    let ledger = Ledger::load(project);
    let is_same_plan = current.as_ref().is_ok_and(|plan| finished == Some(plan.fingerprint()));
    let up_to_date = is_same_plan && !ledger.is_unfinished;

    // The rest of the status is of what is installed, which may be an earlier plan.
    let installed = if state.is_some() && !up_to_date { load_spec(project).map(|spec| spec.plan) } else { None };
    // A plan is made from the wheels' tails. If the store has lost some, that says nothing of the lock.
    let has_lost_tails = |plan: &Arc<Plan>| {
        plan.archives().any(|package| package.format == ArchiveFormat::Wheel && !context.store.has_tail(package))
    };
    let is_lock_unknown = current.as_ref().is_err_and(|error| error.is(Code::OfflineMissing))
        && installed.as_ref().is_some_and(has_lost_tails);
    let mut plan = match (installed, current) {
        (Some(plan), _) | (None, Ok(plan)) => plan,
        (None, Err(error)) if error.is(Code::FrozenDrift) || error.is(Code::OfflineMissing) => Default::default(),
        (None, Err(error)) => return Err(error),
    };
    Arc::make_mut(&mut plan).unplugged = ledger.copies.keys().chain(&ledger.added).cloned().collect();
    let skipped_scripts = ecosystems::ALL.iter().flat_map(|ecosystem| ecosystem.skipped_scripts(&plan, &context.store));
    let mut status = Status {
        mode: "none",
        packages: plan.archives().count(),
        up_to_date,
        lock_changed: finished.is_some() && !is_same_plan && !is_lock_unknown,
        gave_up: std::fs::read_to_string(project.private(GAVE_UP)).ok(),
        skipped_scripts: skipped_scripts.collect(),
        unplugged: ledger.copies.keys().cloned().collect(),
        ..Status::default()
    };
    if let Some(daemon) = daemon {
        status.describe_mount(&MergedRoots { context, project, plan: &plan }, &daemon, &ledger)?;
    } else {
        status.fetched = plan.archives().filter(|package| context.store.has(package)).count();
        if state.is_some_and(|state| state.kind == InstallKind::Eager) {
            status.downloaded_bytes = Some(ledger.downloaded);
            edits::leave_neighbours_alone(context, project, &mut plan)?;
            status.describe_eager(context, project, &plan, &options, verify)?;
        }
    }
    status.add_changes(ledger.missing(project).map(|path| (path.to_string(), Change::Missing)));
    Ok(status)
}

impl Status {
    fn add_changes(&mut self, changes: impl IntoIterator<Item = (String, Change)>) {
        self.changes.extend(changes.into_iter().map(|(path, change)| Changed { path, change }));
    }

    fn describe_mount(&mut self, merged: &MergedRoots<'_>, daemon: &DaemonClient, ledger: &Ledger) -> Result<()> {
        let MergedRoots { project, plan, .. } = *merged;
        if let Err(error) = daemon.check_admits_us() {
            tracing::warn!("{}", error.summary());
        }
        let report: Report = daemon.ask(&Request::Report, PROMPTLY)?;
        self.mode = "mount";
        self.pid = Some(daemon.hello.pid);
        // Both counts are of the plan that is mounted, which an interrupted install may have left another than `plan`.
        self.packages = report.packages.unwrap_or(self.packages);
        self.fetched = report.fetched.min(self.packages);
        self.downloaded_bytes = Some(report.downloaded + ledger.downloaded);
        self.missing_variables = daemon.hello.missing_variables.clone().unwrap_or_default();
        self.prefetched_unread_bytes = Some(report.prefetched_unread);
        self.crawler = report.crawler;
        for Failed { package, error, .. } in report.failures {
            self.failures.push(Failure { package, code: error.code_of(), message: error.summary(), error });
        }
        let mut edited = edits::under_mount(daemon, project)?;
        merged.keep_only_edits(&mut edited)?;
        self.edited = edited.into_keys().collect();
        if daemon.hello.has_overlays {
            let options =
                edits::with_inventory(SyncOptions { is_strict: true, ..SyncOptions::default() }, project, plan);
            self.add_changes(daemon.ask::<SyncReport>(&Request::DryRun { options }, PROMPTLY)?.changes);
            self.add_changes(LinkFolders::inspect(project, plan)?.changes());
            self.changes.sort_by(|a, b| a.path.cmp(&b.path));
            let is_unplugged =
                |place: &&Place| ledger.unplugged.iter().any(|name| ecosystems::is_named(plan, place, name));
            self.unplugged = plan.places.iter().filter(is_unplugged).map(|place| place.path.clone()).collect();
        }
        if report.would_gain_from_packs {
            super::hint_at_packs(project);
        }
        Ok(())
    }

    /// With `verify`, every file is hashed.
    fn describe_eager(
        &mut self,
        context: &Context,
        project: &ProjectDir,
        plan: &Arc<Plan>,
        options: &Options,
        verify: bool,
    ) -> Result<()> {
        let level = if verify {
            VerifyLevel::Hash
        } else if context.uses_status_cache && State::is_of_this_boot(project) {
            VerifyLevel::Cached
        } else {
            VerifyLevel::Stat
        };
        let fetcher = context.fetcher(plan, context.settings_for(options))?;
        let inspection = Eager::new(project, &fetcher, ecosystems::layout_of, level)?.inspect()?;
        if verify && !inspection.changes.is_empty() {
            StatusCache::distrust(project, &inspection.changes)?;
        }
        self.mode = "eager";
        self.unchecked = inspection.unchecked;
        self.folders_listed = inspection.folders_listed;
        self.edited = edits::in_eager(project, plan, &inspection.changes).into_keys().collect();
        self.add_changes(inspection.changes);
        Ok(())
    }
}
