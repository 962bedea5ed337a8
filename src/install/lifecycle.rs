//! An install's later life: mounting it again, and taking it down.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::evidence::Evidence;
use super::ledger::{LEDGER, Ledger};
use super::mount::{self, DaemonClient, DaemonStatus};
use super::parking::Parking;
use super::spare::UserWork;
use super::{Context, InstallKind, State, lock, state, with_mount_cure};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::cache::StatusCache;
use crate::eager::skeleton;
use crate::error::{Code, Result};
use crate::fs::control::MOUNT_SPEC;
use crate::fs::protocol::{EDITS, SyncOptions};
use crate::plan::Plan;
use crate::platform::FileLock;

/// Mounts the plan that was last installed, whatever the lock says now. `None` if there is no
/// such plan, or it was installed eagerly, or its `node_modules` is gone.
pub(crate) fn remount(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Option<Arc<Plan>>> {
    let _turn = lock(project)?;
    remount_locked(context, project, allow_other)
}

/// As `remount`, for a caller that holds the project's lock.
pub(super) fn remount_locked(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Option<Arc<Plan>>> {
    let saved = State::load(project)
        .filter(|state| matches!(state.shape, InstallKind::Mount | InstallKind::Unmounted) && state.finished.is_some());
    let Some((mut state, spec)) =
        saved.zip(state::load_spec(project)).filter(|(state, spec)| state.finished == Some(spec.plan.fingerprint()))
    else {
        return Ok(None);
    };
    if let DaemonStatus::Stale = mount::find(project)? {
        tracing::info!("the daemon had stopped; mounting again");
        mount::stop(project, false)?;
    }
    // Since then it may have been deleted, or installed by its package manager.
    let modules = project.root().join("node_modules");
    let is_filled = || match &spec.plan.inventory {
        Some(inventory) => project.root().join(inventory.path.as_str()).exists(),
        None => std::fs::read_dir(&modules)
            .into_iter()
            .flatten()
            .flatten()
            .any(|it| !it.file_name().as_encoded_bytes().starts_with(b".")),
    };
    if spec.plan.roots.contains("node_modules")
        && !mount::is_mounted_at(&modules)
        && (is_filled() || !modules.join(EDITS).exists())
    {
        return Ok(None);
    }
    state.options.allow_other |= allow_other;
    mount::ensure(context, project, (&spec.plan, &spec.settings), state.options.allow_other)
        .map_err(with_mount_cure)?;
    State { shape: InstallKind::Mount, ..state }.save(project)?;
    Ok(Some(spec.plan))
}

/// The project's daemon. One that was killed, or lost to a restart of the machine, is started again.
pub(crate) fn daemon(context: &Context, project: &ProjectDir) -> Result<Option<DaemonClient>> {
    match mount::find(project)? {
        DaemonStatus::Live(live) => return Ok(Some(live)),
        DaemonStatus::Nothing
            if State::is_of_this_boot(project)
                || State::load(project).is_none_or(|state| state.shape != InstallKind::Mount) =>
        {
            return Ok(None);
        }
        DaemonStatus::Nothing | DaemonStatus::Stale => {}
    }
    match remount(context, project, false) {
        Ok(Some(_)) => {}
        Ok(None) => drop(mount::stop(project, false)?),
        Err(error) => tracing::warn!("{}", error.summary()),
    }
    Ok(match mount::find(project)? {
        DaemonStatus::Live(live) => Some(live),
        DaemonStatus::Nothing | DaemonStatus::Stale => None,
    })
}

/// npm may have installed into a real folder that had lost its mount, and it leaves the stubs alone.
/// If so, they become the links that npm would have made. Returns whether that was the case.
#[cfg(target_os = "linux")]
pub(crate) fn yield_to_npm(project: &ProjectDir, modules: &std::path::Path) -> Result<bool> {
    let _turn = lock(project)?;
    let is_package = |entry: std::fs::DirEntry| !entry.file_name().as_encoded_bytes().starts_with(b".");
    if mount::is_mounted_at(modules) || !std::fs::read_dir(modules)?.flatten().any(is_package) {
        return Ok(false);
    }
    mount::remove_stubs(crate::install::ecosystems::layout_of_root(modules), modules)?;
    let Some(spec) = state::load_spec(project) else { return Ok(true) };
    let mut diff = skeleton::Skeleton::new(&spec.plan, crate::install::ecosystems::layout_of)?.diff(project.root())?;
    let is_absent_bin =
        |path: &std::path::Path| path.parent() == Some(&modules.join(".bin")) && !path.is_symlink() && !path.exists();
    diff.missing_links.retain(|(path, _)| is_absent_bin(&project.root().join(path)));
    fs_err::create_dir_all(modules.join(".bin"))?;
    // npm may be running a script, with some packages yet to come.
    for (path, text) in &diff.missing_links {
        crate::platform::link(text, &project.root().join(path), &project.root().join(path))?;
    }
    Ok(true)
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
    if let Some(state) = State::load(project).filter(|state| state.shape == InstallKind::Mount) {
        state.roots.iter().try_for_each(|root| {
            mount::remove_stubs(
                crate::install::ecosystems::layout_of(root.as_str()),
                &project.root().join(root.as_str()),
            )
        })?;
        State { shape: InstallKind::Unmounted, ..state }.save(project)?;
    }
    Ok(was_mounted)
}

/// Returns whether there was anything to remove.
pub(crate) fn clean(context: &Context, project: &ProjectDir) -> Result<bool> {
    let has_edits = project.root().join("node_modules").join(EDITS).exists();
    if !project.dot_mochi().is_dir() && !mount::is_mounted(project) && !has_edits {
        return Ok(false);
    }
    let turn = lock(project)?;
    if Parking::is_left_over(project) {
        Parking::of(project).restore()?;
    }
    take_down(context, project)?;
    // Windows keeps a folder for as long as a file in it is open.
    let _turn = Some(turn).filter(|_| cfg!(unix));
    disk::remove(&project.dot_mochi())?;
    Ok(true)
}

/// Removes what mochi has installed, and sets a person's work aside.
pub(super) fn take_down(context: &Context, project: &ProjectDir) -> Result<()> {
    let has_edits = project.root().join("node_modules").join(EDITS).exists();
    let (state, mounted) = (State::load(project), mount::roots(project));
    mount::stop(project, false)?;
    let mut ledger = Ledger::load(project);
    ledger.retire(project, |_, _| false)?;
    ledger.make_way(project, |_| true)?;
    let known = state.iter().flat_map(|state| state.roots.clone());
    let roots: BTreeSet<_> = known.chain(mounted).chain("node_modules".parse().ok().filter(|_| has_edits)).collect();
    let is_eager = state.is_some_and(|state| state.shape == InstallKind::Eager);
    let settings = state::load_spec(project).map_or_else(|| context.settings.clone(), |spec| spec.settings);
    if is_eager {
        let no_plan = Plan::default();
        UserWork::in_vacated(&Vec::from_iter(&roots), || Evidence::gather(context, project, &no_plan, &settings))?
            .set_aside(project)?;
    }
    roots.iter().try_for_each(|root| {
        skeleton::vacate(
            crate::install::ecosystems::layout_of(root.as_str()),
            &project.root().join(root.as_str()),
            !is_eager,
        )
    })?;
    let (fetcher, sync_options) =
        (|| context.fetcher(&Arc::default(), settings), SyncOptions { is_strict: true, ..SyncOptions::default() });
    match mount::release(project, &roots, fetcher, sync_options) {
        Err(error) if error.is(Code::EditsUnreadable) => tracing::warn!("leaving the edits there: {}", error.summary()),
        released => released?,
    }
    for file in [MOUNT_SPEC, LEDGER] {
        disk::remove(&project.private(file))?;
    }
    Ok(StatusCache::remove(project)?)
}
