//! An install's later life: mounting it again, unmounting it, and cleaning it away.

use std::sync::Arc;

use super::mount::{self, DaemonClient, DaemonStatus};
use super::parking::Parking;
use super::project_lock::lock;
use super::state::{self, InstallKind, State};
use super::{Context, ecosystems, teardown, with_mount_cure};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fs::protocol::EDITS;
use crate::plan::Plan;
use crate::plan::layout::Layout;
use crate::platform::FileLock;

/// Mounts the plan that was last installed, whatever the lock says now. Returns `None` if there is no such plan, or it
/// was installed eagerly, or its folder has been deleted or filled by a package manager since.
pub(crate) fn remount(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Option<Arc<Plan>>> {
    let _turn = lock(project)?;
    remount_locked(context, project, allow_other)
}

/// Does what `remount` does, for a caller that holds the project's lock.
pub(super) fn remount_locked(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Option<Arc<Plan>>> {
    let was_mounted = |state: &State| matches!(state.kind, InstallKind::Mount | InstallKind::Unmounted);
    let Some(mut state) = State::load(project).filter(was_mounted) else { return Ok(None) };
    let Some(spec) = state::load_spec(project).filter(|spec| state.finished == Some(spec.plan.fingerprint())) else {
        return Ok(None);
    };
    if let DaemonStatus::Stale = mount::find(project)? {
        tracing::info!("the daemon had stopped; mounting again");
        mount::stop(project, false)?;
    }
    if ecosystems::writable_layouts().any(|layout| is_no_longer_ours(project, &spec.plan, layout)) {
        return Ok(None);
    }
    state.options.allow_other |= allow_other;
    mount::ensure(context, project, (&spec.plan, &spec.settings), state.options.allow_other)
        .map_err(with_mount_cure)?;
    state.kind = InstallKind::Mount;
    state.save(project)?;
    Ok(Some(spec.plan))
}

/// Whether a plan's top root has been deleted since it was mounted, or a package manager has installed into it.
fn is_no_longer_ours(project: &ProjectDir, plan: &Plan, layout: &Layout) -> bool {
    let top = project.root().join(layout.root);
    if !plan.roots.contains(layout.root) || mount::is_mounted_at(&top) {
        return false;
    }
    let is_filled = match &plan.inventory {
        Some(inventory) if layout.inventory.is_some() => project.root().join(inventory.path.as_str()).exists(),
        _ => has_packages(&top),
    };
    is_filled || !top.join(EDITS).exists()
}

fn has_packages(root: &std::path::Path) -> bool {
    let mut entries = std::fs::read_dir(root).into_iter().flatten().flatten();
    // The folder of commands may hold only stubs.
    let bins = ecosystems::layout_of_root(root).bins;
    entries.any(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".") && entry.file_name() != bins)
}

/// The project's daemon. One that was killed, or lost to a restart of the machine, is started again.
pub(crate) fn daemon(context: &Context, project: &ProjectDir) -> Result<Option<DaemonClient>> {
    let is_lost_to_a_restart = || {
        !State::is_of_this_boot(project) && State::load(project).is_some_and(|state| state.kind == InstallKind::Mount)
    };
    match mount::find(project)? {
        DaemonStatus::Live(mut live) => {
            live.supply_variables(context);
            return Ok(Some(live));
        }
        DaemonStatus::Nothing if !is_lost_to_a_restart() => return Ok(None),
        DaemonStatus::Nothing | DaemonStatus::Stale => {}
    }
    match remount(context, project, false) {
        Ok(Some(_)) => {}
        Ok(None) => {
            mount::stop(project, false)?;
        }
        Err(error) => tracing::warn!("{}", error.summary()),
    }
    Ok(match mount::find(project)? {
        DaemonStatus::Live(live) => Some(live),
        DaemonStatus::Nothing | DaemonStatus::Stale => None,
    })
}

/// A package manager may have installed into a real root that had lost its mount, and left the stubs among its commands.
/// If so, this makes them the links that it would have made, and returns true.
#[cfg(target_os = "linux")]
pub(crate) fn yield_to_package_manager(project: &ProjectDir, root: &std::path::Path) -> Result<bool> {
    use crate::eager::skeleton::Skeleton;

    let _turn = lock(project)?;
    if mount::is_mounted_at(root) || !has_packages(root) {
        return Ok(false);
    }
    let layout = ecosystems::layout_of_root(root);
    mount::remove_stubs(layout, root)?;
    let Some(spec) = state::load_spec(project) else { return Ok(true) };
    let diff = Skeleton::new(&spec.plan, ecosystems::layout_of)?.diff(project.root())?;
    let bins = root.join(layout.bins);
    fs_err::create_dir_all(&bins)?;
    // Links that lead nowhere are made too: the package manager may be running a script, with packages yet to come.
    for (path, text) in &diff.missing_links {
        let link = project.root().join(path);
        if link.parent() == Some(&bins) && std::fs::symlink_metadata(&link).is_err() {
            crate::platform::link_command(text, &link)?;
        }
    }
    Ok(true)
}

/// Mounts an empty plan in a scratch project inside `folder`, and takes it down again.
#[cfg(target_os = "linux")]
pub(crate) fn try_mounting(context: &Context, folder: &std::path::Path) -> Result<()> {
    let scratch_in = |folder| tempfile::Builder::new().prefix(".mochi-trial").tempdir_in(folder);
    let temporary = std::env::temp_dir();
    let scratch = scratch_in(folder).or_else(|_| scratch_in(&temporary))?;
    let project = ProjectDir(crate::platform::canonicalize(scratch.path())?);
    let _turn = lock(&project)?;
    let outcome = mount::ensure(context, &project, (&Arc::default(), &context.settings), false);
    let outcome = outcome.and_then(|_| Ok(fs_err::read_dir(project.deps())?));
    mount::stop(&project, false)?;
    if let Some(known) = crate::basics::checkouts::KnownCheckout::find(project.root()) {
        known.forget();
    }
    outcome.map(drop)
}

/// Takes the mount from the background daemon, for a caller that will serve it in its place.
pub(crate) fn take_over(project: &ProjectDir) -> Result<FileLock> {
    let turn = lock(project)?;
    mount::stop(project, false)?;
    Ok(turn)
}

/// Unmounts the project and keeps its edits. Returns whether anything was mounted.
pub(crate) fn unmount(project: &ProjectDir) -> Result<bool> {
    let _turn = if project.dot_mochi().is_dir() { Some(lock(project)?) } else { None };
    let was_mounted = mount::stop(project, false)?;
    if let Some(mut state) = State::load(project).filter(|state| state.kind == InstallKind::Mount) {
        for root in &state.roots {
            mount::remove_stubs(ecosystems::layout_of(root.as_str()), &project.root().join(root.as_str()))?;
        }
        state.kind = InstallKind::Unmounted;
        state.save(project)?;
    }
    Ok(was_mounted)
}

/// Removes the install and `.mochi`. Returns whether there was anything to remove.
pub(crate) fn clean(context: &Context, project: &ProjectDir) -> Result<bool> {
    if !project.dot_mochi().is_dir() && !mount::is_mounted(project) && teardown::roots_with_edits(project).is_empty() {
        return Ok(false);
    }
    let turn = lock(project)?;
    if Parking::is_left_over(project) {
        Parking::of(project).restore()?;
    }
    teardown::take_down(context, project)?;
    if cfg!(windows) {
        // Windows keeps a folder for as long as a file in it is open.
        drop(turn);
    }
    disk::remove(&project.dot_mochi())?;
    Ok(true)
}
