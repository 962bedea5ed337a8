//! An install's later life: mounting it again, and taking it down.

use std::sync::Arc;

use super::ledger::Ledger;
use super::mount::{self, Found, Live};
use super::{Context, Shape, State, lock, state, with_mount_cure};
use crate::basics::disk;
use crate::basics::file_lock::FileLock;
use crate::basics::home::ProjectDir;
use crate::eager::surface;
use crate::error::Result;
use crate::plan::Plan;

/// Mounts the plan that was last installed, whatever the lock says now. `None` if there is no
/// such plan, or it was installed eagerly.
pub(crate) fn remount(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Option<Arc<Plan>>> {
    let _turn = lock(project)?;
    let saved = State::load(project).filter(|state| state.shape != Shape::Eager && state.finished.is_some());
    let Some((mut state, orders)) = saved
        .zip(state::load_orders(project))
        .filter(|(state, orders)| state.finished == Some(orders.plan.fingerprint()))
    else {
        return Ok(None);
    };
    state.options.allow_other |= allow_other;
    let hash = state::save_orders(project, &orders.plan, &orders.settings)?;
    mount::ensure(context, project, hash, state.options.allow_other).map_err(with_mount_cure)?;
    State { shape: Shape::Mount, ..state }.save(project)?;
    Ok(Some(orders.plan))
}

/// The project's daemon. One that was killed, or lost to a restart of the machine, is started again.
pub(crate) fn daemon(context: &Context, project: &ProjectDir) -> Result<Option<Live>> {
    match mount::find(project)? {
        Found::Live(live) => return Ok(Some(live)),
        Found::Nothing
            if State::is_of_this_boot(project)
                || State::load(project).is_none_or(|state| state.shape != Shape::Mount) =>
        {
            return Ok(None);
        }
        Found::Nothing | Found::Stale(_) => {}
    }
    match remount(context, project, false) {
        Ok(Some(_)) => {}
        Ok(None) => drop(mount::stop(project, false)?),
        Err(error) => tracing::warn!("{}", error.summary()),
    }
    Ok(match mount::find(project)? {
        Found::Live(live) => Some(live),
        Found::Nothing | Found::Stale(_) => None,
    })
}

/// Takes the mount from the background daemon, for a caller that will serve it in its place.
pub(crate) fn take_over(project: &ProjectDir) -> Result<FileLock> {
    let turn = lock(project)?;
    mount::stop(project, false)?;
    Ok(turn)
}

/// Returns whether anything was mounted.
pub(crate) fn unmount(project: &ProjectDir) -> Result<bool> {
    let _turn = project.dot_mochi().is_dir().then(|| lock(project)).transpose()?;
    let was_mounted = mount::stop(project, false)?;
    if let Some(state) = State::load(project).filter(|state| state.shape == Shape::Mount) {
        State { shape: Shape::Unmounted, ..state }.save(project)?;
    }
    Ok(was_mounted)
}

/// Returns whether there was anything to remove.
pub(crate) fn clean(project: &ProjectDir) -> Result<bool> {
    if !project.dot_mochi().is_dir() {
        return Ok(false);
    }
    let turn = lock(project)?;
    mount::stop(project, false)?;
    Ledger::load(project).retire(project, |_, _| false)?;
    let state = State::load(project);
    for root in state.iter().flat_map(|state| &state.roots) {
        surface::vacate(
            &project.root().join(root.as_str()),
            state.as_ref().is_some_and(|state| state.shape != Shape::Eager),
        )?;
    }
    // Windows keeps a folder for as long as a file in it is open.
    let _turn = Some(turn).filter(|_| cfg!(unix));
    disk::remove(&project.dot_mochi())?;
    Ok(true)
}
