//! What is installed, and what is wrong with it. It downloads nothing.

use serde::Serialize;

use super::delegate::Delegation;
use super::link_folders::LinkFolders;
use super::state::InstallKind;
use super::state::ledger::Ledger;
use super::state::load_spec;
use super::{Checkout, Context, Options, State, ecosystems, edits};
use crate::basics::home::ProjectDir;
use crate::eager::cache::StatusCache;
use crate::eager::{Eager, VerifyLevel};
use crate::error::{Code, Error, Result};
use crate::fs::control::{GAVE_UP, PROMPTLY, Report, Request};
use crate::fs::protocol::{SyncOptions, SyncReport};
use crate::plan::{Change, RelPath};

/// Its keys are those of `status --json`.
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) downloaded_bytes: Option<u64>,
    /// Of those, what was fetched on a guess and has been needed by no reader.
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
    pub(crate) changes: Vec<Changed>,
    pub(crate) edited: Vec<String>,
    pub(crate) unplugged: Vec<RelPath>,
    /// Of the packages that have been fetched, where the lock does not say who has install scripts.
    pub(crate) skipped_scripts: Vec<String>,
    pub(crate) unchecked: usize,
    pub(crate) folders_listed: usize,
}

#[derive(Serialize)]
pub(crate) struct Failure {
    package: String,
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

fn look(context: &Context, project: &ProjectDir, verify: bool) -> Result<Status> {
    let daemon = super::daemon(context, project)?;
    let state = State::load(project);
    if let Some(state) = state.as_ref().filter(|state| state.kind == InstallKind::Delegated) {
        let up_to_date = Delegation::new(context, project, &state.options).is_some_and(|it| it.is_done(state));
        return Ok(Status { mode: "delegated", reason: state.reason.clone(), up_to_date, ..Status::default() });
    }
    let options = Options {
        frozen: true,
        offline: true,
        ..state.as_ref().map(|state| state.options.clone()).unwrap_or_default()
    };
    let current = Checkout::load(context, project, &options).map(|checkout| checkout.plan);
    let finished = state.as_ref().and_then(|state| state.finished);
    let ledger = Ledger::load(project);
    let is_same_plan = current.as_ref().is_ok_and(|plan| finished == Some(plan.fingerprint()));
    let (up_to_date, lock_changed) = (is_same_plan && !ledger.is_unfinished, finished.is_some() && !is_same_plan);
    let installed = state.as_ref().filter(|_| !up_to_date).and_then(|_| load_spec(project)).map(|spec| spec.plan);
    let mut plan = match (installed, current) {
        (Some(plan), _) | (None, Ok(plan)) => plan,
        (None, Err(error)) if error.is(Code::FrozenDrift) => Default::default(),
        (None, Err(error)) => return Err(error),
    };
    let mut status =
        Status { mode: "none", packages: plan.archives().count(), up_to_date, lock_changed, ..Status::default() };
    status.gave_up = std::fs::read_to_string(project.private(GAVE_UP)).ok();
    status.skipped_scripts =
        ecosystems::ALL.iter().flat_map(|ecosystem| ecosystem.skipped_scripts(&plan, &context.store)).collect();
    status.unplugged = ledger.copies.keys().cloned().collect();
    std::sync::Arc::make_mut(&mut plan).unplugged = ledger.copies.keys().chain(&ledger.added).cloned().collect();
    let mut changes = Vec::new();
    if let Some(daemon) = daemon {
        if let Err(error) = daemon.check_admits_us() {
            tracing::warn!("{}", error.summary());
        }
        let report: Report = daemon.ask(&Request::Report, PROMPTLY)?;
        let failure = |crate::fetch::Failed { package, error, .. }| Failure {
            package,
            code: error.code_of(),
            message: error.summary(),
            error,
        };
        status.failures = report.failures.into_iter().map(failure).collect();
        status = Status {
            mode: "mount",
            pid: Some(daemon.hello.pid),
            fetched: report.fetched,
            downloaded_bytes: Some(report.downloaded),
            prefetched_unread_bytes: Some(report.prefetched_unread),
            crawler: report.crawler,
            ..status
        };
        status.edited = edits::under_mount(&daemon, project)?.into_keys().collect();
        if daemon.hello.has_overlays {
            let sync_options =
                edits::with_inventory(SyncOptions { is_strict: true, ..SyncOptions::default() }, project, &plan);
            changes = daemon.ask::<SyncReport>(&Request::DryRun { options: sync_options }, PROMPTLY)?.changes;
            changes.extend(LinkFolders::inspect(project, &plan)?.changes());
            changes.sort_by(|a, b| a.0.cmp(&b.0));
            let names = Ledger::load(project).unplugged;
            let places =
                plan.places.iter().filter(|place| names.iter().any(|name| ecosystems::is_named(&plan, place, name)));
            status.unplugged = places.map(|place| place.path.clone()).collect();
        }
        if report.would_gain_from_packs {
            super::hint_at_packs(project);
        }
    } else {
        status.fetched = plan.archives().filter(|package| context.store.has(package)).count();
        if state.is_some_and(|state| state.kind == InstallKind::Eager) {
            let verify_level = match verify {
                true => VerifyLevel::Hash,
                false if context.uses_status_cache && State::is_of_this_boot(project) => VerifyLevel::Cached,
                false => VerifyLevel::Stat,
            };
            let inspection = Eager::new(
                project,
                &context.fetcher(&plan, context.settings_for(&options))?,
                crate::install::ecosystems::layout_of,
                verify_level,
            )?
            .inspect()?;
            if verify && !inspection.changes.is_empty() {
                StatusCache::distrust(project, &inspection.changes)?;
            }
            changes = inspection.changes;
            status.edited = edits::in_eager(project, &plan, &changes).into_keys().collect();
            status = Status {
                mode: "eager",
                unchecked: inspection.unchecked,
                folders_listed: inspection.folders_listed,
                ..status
            };
        }
    }
    changes.extend(ledger.missing(project).map(|path| (path.to_string(), Change::Missing)));
    Ok(Status { changes: changes.into_iter().map(|(path, change)| Changed { path, change }).collect(), ..status })
}
