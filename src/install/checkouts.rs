//! All of a user's mounted checkouts at once.

use std::path::PathBuf;

use serde::Serialize;

use super::mount::{self, DaemonStatus};
use super::state::InstallKind;
use super::{Context, State};
use crate::basics::checkouts::KnownCheckout;
use crate::basics::home::ProjectDir;
use crate::error::Result;

/// Its keys are those of `status --all --json`.
#[derive(Serialize)]
pub(crate) struct Summary {
    pub(crate) path: PathBuf,
    pub(crate) mode: &'static str,
    pub(crate) pid: Option<u32>,
    pub(crate) memory_bytes: Option<u64>,
}

/// Those that have been deleted or cleaned are forgotten.
fn installed() -> impl Iterator<Item = (KnownCheckout, ProjectDir, Option<InstallKind>)> {
    KnownCheckout::all().into_iter().filter_map(|known| {
        let project = ProjectDir(known.root.clone());
        let shape = State::load(&project).map(|state| state.kind);
        if shape.is_none() && !mount::is_mounted(&project) {
            known.forget();
            return None;
        }
        Some((known, project, shape))
    })
}

/// Its share of the pages that it has in common with others counts, and no more.
fn memory(pid: u32) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    text.lines()
        .find_map(|line| line.strip_prefix("Pss:")?.trim_end_matches("kB").trim().parse().ok())
        .map(|kb: u64| kb * 1024)
}

/// It mounts nothing.
pub(crate) fn summaries() -> Vec<Summary> {
    let summary = |(known, project, shape): (KnownCheckout, _, _)| {
        let pid = if let Ok(DaemonStatus::Live(live)) = mount::find(&project) { Some(live.hello.pid) } else { None };
        let mode = match shape {
            Some(InstallKind::Eager) => "eager",
            Some(InstallKind::Delegated) => "delegated",
            _ => pid.map_or("none", |_| "mount"),
        };
        Summary { path: known.root, mode, pid, memory_bytes: pid.and_then(memory) }
    };
    installed().map(summary).collect()
}

/// Mounts each that the user has not unmounted. Returns those that it tried, with how that went.
pub(crate) fn remount_all(context: &Context) -> Vec<(PathBuf, Result<bool>)> {
    let lost = installed().filter(|(_, project, shape)| {
        *shape == Some(InstallKind::Mount) && !matches!(mount::find(project), Ok(DaemonStatus::Live(_)))
    });
    let remount = |(known, project, _): (KnownCheckout, _, _)| {
        let context = super::context(known.root.clone(), known.home, context.settings.clone(), true);
        (known.root, super::remount(&context, &project, false).map(|plan| plan.is_some()))
    };
    lost.map(remount).collect()
}
