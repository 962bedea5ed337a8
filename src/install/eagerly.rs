//! Puts a plan in place as real files.
//!
//! If the project was mounted, the edits in its overlays are written out first. The overlays are deleted only once the
//! install is whole, so that a failure can bring the mount back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use super::installer::Installer;
use super::mount::{self, DaemonStatus};
use super::packs_hint::hint_at_packs_locked;
use super::rollback::Rollback;
use super::script_target::Backend;
use super::state::{self, InstallKind, State};
use super::{Installed, copies, ecosystems};
use crate::basics::text::count;
use crate::basics::{disk, parallel};
use crate::eager::{Eager, VerifyLevel};
use crate::error::Result;
use crate::fs::control::GAVE_UP;
use crate::fs::protocol::{EDITS, SyncOptions};
use crate::plan::RelPath;

pub(super) fn install(installer: &mut Installer<'_>) -> Result<(Installed, Backend)> {
    let Installer { context, project, .. } = *installer;
    installer.checkout.require_all()?;
    let roots = installer.all_roots();
    let has_overlay = |root: &RelPath| project.root().join(root.as_str()).join(EDITS).exists();
    let (is_mounted, superseded) = match mount::find(project)? {
        DaemonStatus::Live(live) => (true, installer.superseded(&live)?),
        DaemonStatus::Stale | DaemonStatus::Nothing => (false, Default::default()),
    };
    if is_mounted || roots.iter().any(has_overlay) {
        // The mount and its edits stay until all is here, so that a failed download loses nothing.
        installer.fetch(&Vec::from_iter(installer.plan.ids()))?;
    }
    mount::stop(project, true)?;
    disk::remove(&project.private(GAVE_UP))?;

    let rollback = Rollback::prepare(project, &roots, is_mounted);
    let sync_options = SyncOptions { is_strict: true, superseded, ..installer.sync_options() };
    let installed = match write_files(installer, &roots, sync_options) {
        Ok(installed) => installed,
        Err(error) => {
            rollback.run(context, project);
            return Err(error);
        }
    };
    let had_overlays = mount::discard_overlays(project, &roots, &installer.plan)?;
    if had_overlays && let Some(inventory) = &installer.plan.inventory {
        // The package manager trusts its inventory only while no folder is newer.
        let file = fs_err::OpenOptions::new().write(true).open(project.root().join(inventory.path.as_str()))?;
        file.file().set_modified(SystemTime::now())?;
    }
    Ok((installed, Backend::Eager(installer.plan.clone())))
}

/// The eager install itself, with nothing mounted. The overlays are written out, and stay.
fn write_files(
    installer: &mut Installer<'_>,
    roots: &BTreeSet<RelPath>,
    sync_options: SyncOptions,
) -> Result<Installed> {
    let Installer { context, project, options, settings, progress, .. } = *installer;
    let runtime = context.runtime()?;
    let fetcher = installer.fetcher()?;
    let exported = mount::export_overlays(project, roots, || Ok(fetcher.clone()), sync_options)?;
    if !exported.is_empty() {
        copies::record_exported(installer, exported)?;
    }
    let chosen = copies::choose(installer)?;
    let mut neighbours = installer.merged_roots().neighbours()?;
    if !neighbours.staying.is_empty() {
        Arc::make_mut(&mut installer.plan).unplugged.append(&mut neighbours.staying);
    }
    fetcher.adopt(installer.plan.clone(), settings.clone());

    let eager = Eager::new(project, &fetcher, ecosystems::layout_of, verify_level(installer))?;
    let is_blank = || ecosystems::writable_layouts().all(|layout| !project.root().join(layout.root).exists());
    if installer.old.is_none() && is_blank() {
        eager.start_fetching(chosen.copies.keys());
    }
    installer.begin(InstallKind::Eager)?;
    let new_copies = copies::write_missing(installer, &eager, &chosen.copies)?;

    let difference = eager.compare()?;
    installer.work_among(difference.obstacles())?.set_aside(project)?;
    let work = installer.work_among(difference.doomed())?;
    let how = (options.link_mode, context.uses_status_cache);
    let report = |done, total| progress(done, total, fetcher.downloaded());
    // Recording the copies flushes them, which would leave the cores idle.
    let (installed, recorded) = parallel::both(
        || runtime.block_on(eager.install(difference, how, || work.set_aside(project), &report)),
        || new_copies.as_ref().map_or(Ok(()), |copies| copies.record(project)),
    );
    let installed = recorded.and(installed)?;
    if let Some(first) = installed.mended.first() {
        tracing::warn!(
            "put back {} that had been changed by hand, such as {first}",
            count(installed.mended.len(), "path")
        );
    }

    neighbours.remove_leftovers(project)?;
    installer.vacate_dropped_roots(&installer.work_in_dropped_roots()?)?;
    // Until now, the last plan has had to say what is on disk.
    state::save_spec(project, &installer.plan, settings)?;
    installer.finish(InstallKind::Eager)?;
    if fetcher.would_gain_from_packs() {
        hint_at_packs_locked(project);
    }
    let is_changed = !installer.is_as_before(InstallKind::Eager)
        || chosen.has_removed_any
        || new_copies.is_some()
        || installed.written > 0;
    Ok(Installed { eager: Some(installed), is_changed, ..Installed::unchanged(&installer.plan) })
}

fn verify_level(installer: &Installer<'_>) -> VerifyLevel {
    // Files are not flushed, so those from before a restart are hashed once.
    if State::is_of_an_earlier_boot(installer.project) {
        VerifyLevel::Hash
    } else if installer.context.uses_status_cache {
        VerifyLevel::Cached
    } else {
        VerifyLevel::Stat
    }
}
