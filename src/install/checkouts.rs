//! Lists all the checkouts that a user has mounted, and mounts them again after a restart.

use std::path::PathBuf;

use serde::Serialize;

use super::mount::{self, DaemonStatus};
use super::state::InstallKind;
use super::{Context, State};
use crate::basics::checkouts::KnownCheckout;
use crate::basics::home::ProjectDir;
use crate::error::Result;

/// The fields are the keys of `status --all --json`.
#[derive(Serialize)]
pub(crate) struct Summary {
    pub(crate) path: PathBuf,
    pub(crate) mode: &'static str,
    pub(crate) pid: Option<u32>,
    pub(crate) memory_bytes: Option<u64>,
}

/// The known checkouts, each with how it is installed. One that has been deleted or cleaned is forgotten.
fn installed() -> impl Iterator<Item = (KnownCheckout, ProjectDir, Option<InstallKind>)> {
    mount::greet_all_daemons();
    KnownCheckout::all().into_iter().filter_map(|known| {
        let project = ProjectDir(known.root.clone());
        let kind = State::load(&project).map(|state| state.kind);
        if kind.is_none() && !mount::is_mounted(&project) {
            known.forget();
            return None;
        }
        Some((known, project, kind))
    })
}

/// A process's memory, in which a page that it shares with others counts only by its share.
fn memory(pid: u32) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    text.lines()
        .find_map(|line| line.strip_prefix("Pss:")?.trim_end_matches("kB").trim().parse().ok())
        .map(|kb: u64| kb * 1024)
}

/// Describes each checkout as it is, and mounts nothing.
pub(crate) fn summaries() -> Vec<Summary> {
    let summary = |(known, project, kind): (KnownCheckout, _, _)| {
        let pid = if let Ok(DaemonStatus::Live(live)) = mount::find(&project) { Some(live.hello.pid) } else { None };
        let mode = match kind {
            Some(InstallKind::Eager) => "eager",
            Some(InstallKind::Delegated) => "delegated",
            _ => pid.map_or("none", |_| "mount"),
        };
        Summary { path: known.root, mode, pid, memory_bytes: pid.and_then(memory) }
    };
    installed().map(summary).collect()
}

/// Mounts each checkout that has lost its mount. Returns their roots, each with whether there was a plan to mount.
pub(crate) fn remount_all(context: &Context) -> Vec<(PathBuf, Result<bool>)> {
    let lost = installed().filter(|(_, project, kind)| {
        *kind == Some(InstallKind::Mount) && !matches!(mount::find(project), Ok(DaemonStatus::Live(_)))
    });
    let remount = |(known, project, _): (KnownCheckout, _, _)| {
        let context = super::context(known.root.clone(), known.home, context.settings.clone(), true);
        (known.root, super::remount(&context, &project, false).map(|plan| plan.is_some()))
    };
    lost.map(remount).collect()
}
