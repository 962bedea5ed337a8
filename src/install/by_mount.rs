//! Puts a plan in place as a mount.
//!
//! A daemon mounts each root, and brings its overlay to the plan. Only what could not wait for a first read is fetched.
//! Members' roots that hold only links are written as real folders.

use std::collections::BTreeSet;

use super::installer::Installer;
use super::link_folders::LinkFolders;
use super::mount::{self, Mounted};
use super::script_target::Backend;
use super::state::InstallKind;
use super::{Installed, edits};
use crate::basics::text::count;
use crate::eager::cache::StatusCache;
use crate::error::{Code, Printable, Result};
use crate::fs::control::{PROMPTLY, Request};
use crate::fs::protocol::{SyncOptions, SyncReport, show_warnings};
use crate::plan::PackageId;

pub(super) fn install(installer: &Installer<'_>) -> Result<(Installed, Backend)> {
    let Installer { context, project, options, settings, checkout, ref plan, .. } = *installer;
    let unplugged = checkout.unplugged(project);
    let at_once = BTreeSet::from_iter(unplugged.iter().map(|place| place.package).chain(checkout.needed_at_once()));
    installer.fetch(&Vec::from_iter(at_once))?;

    // These go by the last plan, which mounting replaces.
    let dropped_work = installer.work_in_dropped_roots()?;
    let mut link_folders = LinkFolders::inspect(project, plan)?;
    let may_clear_link_folders = link_folders.need_evidence() && (installer.is_strict() || installer.was_eager());
    let judges = may_clear_link_folders.then(|| installer.judges());

    let Mounted { live, spec, is_new, is_blank } =
        mount::ensure(context, project, (plan, settings), options.allow_other)?;
    // The overlay unplugs only folders. A single file is in the store by now, and is copied when it is written to.
    let unplugged = unplugged.iter().filter(|place| !place.is_file()).map(|place| place.path.to_string()).collect();
    let sync_options = SyncOptions { unplugged, ..installer.sync_options() };
    let has_patches = sync_options.patches.as_ref().is_some_and(|patches| !patches.is_empty());
    let is_complete = is_blank && sync_options.unplugged.is_empty() && !has_patches;
    // A first install with nothing left to do has no half-way state to note.
    if !is_complete || installer.old.is_some() {
        installer.begin(InstallKind::Mount)?;
    }
    let mut report = SyncReport::default();
    if !is_complete {
        let sync_options = SyncOptions { superseded: installer.superseded(&live)?, ..sync_options };
        let options = Some(edits::with_inventory(sync_options, project, plan));
        report = live.ask(&Request::Sync { options }, PROMPTLY * 30 + settings.timeout)?;
    }
    show_warnings(&report.warnings);
    if !report.needed.is_empty() {
        let is_needed = |id: &PackageId| report.needed.contains(&plan.package(*id).digest.key());
        installer.fetch(&Vec::from_iter(plan.ids().filter(is_needed)))?;
    }

    let unmounted = [installer.dropped_roots(), link_folders.former_mounts.clone()].concat();
    mount::release(project, unmounted, || installer.fetcher(), installer.sync_options())?;
    let has_new_links = link_folders.write(judges.as_ref())?;
    if installer.old.is_none() || installer.was_eager() {
        StatusCache::remove(project)?;
        tell_of_the_mounts(installer);
    }
    for refusal in checkout.parts.iter().flat_map(|part| part.refusals()) {
        tracing::warn!("leaving out a package: {}", Printable(&refusal.on_one_line()));
    }
    if options.offline {
        warn_of_absent_packages(installer);
    }
    installer.vacate_dropped_roots(&dropped_work)?;
    installer.finish(InstallKind::Mount)?;

    let is_changed =
        is_new || !installer.is_as_before(InstallKind::Mount) || has_new_links || !report.changes.is_empty();
    let backend = Backend::Mount { live: live.into(), spec, link_folders: link_folders.folders() };
    Ok((Installed { is_changed, ..Installed::unchanged(plan) }, backend))
}

fn tell_of_the_mounts(installer: &Installer<'_>) {
    // Following adds one line to git's output, also in each new worktree.
    if installer.options.is_following {
        return;
    }
    for layout in super::ecosystems::writable_layouts() {
        if installer.plan.roots.iter().any(|root| layout.is_root(root.as_str())) {
            tracing::info!(
                "{} is now a mount; before Docker, sudo or an archive needs it, run `mochi install --mode eager`",
                layout.root
            );
        }
    }
}

fn warn_of_absent_packages(installer: &Installer<'_>) {
    let absent = installer.plan.archives().filter(|package| !installer.context.store.has(package)).count();
    if absent > 0 {
        let packages = count(absent, "package");
        tracing::warn!(code = %Code::OfflineMissing, "the store lacks {packages}, which cannot be read while offline");
    }
}
