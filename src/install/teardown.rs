//! Removes what mochi has installed, for `mochi clean` and before another tool takes over.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::merged::MergedRoots;
use super::state::ledger::Ledger;
use super::state::{self, InstallKind, State};
use super::user_work::{self, Judges, UserWork};
use super::{Context, ecosystems, mount};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::cache::StatusCache;
use crate::eager::skeleton;
use crate::error::{Code, Result};
use crate::fs::control::MOUNT_SPEC;
use crate::fs::protocol::{EDITS, SyncOptions};
use crate::plan::{Plan, RelPath};

/// The top roots that have an overlay in their real folder. They are found even if `.mochi` has been deleted.
pub(super) fn roots_with_edits(project: &ProjectDir) -> Vec<RelPath> {
    let tops = ecosystems::writable_layouts().map(|layout| layout.root);
    tops.filter(|top| project.root().join(top).join(EDITS).exists()).filter_map(|top| top.parse().ok()).collect()
}

/// Unmounts and removes the packages. People's work is set aside, and tools' folders stay.
pub(super) fn take_down(context: &Context, project: &ProjectDir) -> Result<()> {
    let state = State::load(project);
    let mut roots = BTreeSet::from_iter(roots_with_edits(project));
    roots.extend(mount::roots(project));
    roots.extend(state.iter().flat_map(|state| state.roots.clone()));
    mount::stop(project, false)?;

    let mut ledger = Ledger::load(project);
    user_work::retire_copies(project, &mut ledger, |_, _| false)?;
    user_work::make_way(project, &mut ledger, |_| true)?;
    let is_eager = state.is_some_and(|state| state.kind == InstallKind::Eager);
    let settings = state::load_spec(project).map_or_else(|| context.settings.clone(), |spec| spec.settings);
    let no_plan = Plan::default();
    if is_eager {
        let judges = || Judges::gather(context, project, &no_plan, &settings);
        UserWork::in_vacated(&Vec::from_iter(&roots), judges)?.set_aside(project)?;
    }
    for root in &roots {
        skeleton::vacate(ecosystems::layout_of(root.as_str()), &project.root().join(root.as_str()), !is_eager)?;
    }

    let fetcher = || context.fetcher(&Arc::default(), settings);
    match mount::release(project, &roots, fetcher, SyncOptions { is_strict: true, ..SyncOptions::default() }) {
        Err(error) if error.is(Code::EditsUnreadable) => tracing::warn!("leaving the edits there: {}", error.summary()),
        released => released?,
    }
    MergedRoots { context, project, plan: &no_plan }.vacate(&roots)?;
    disk::remove(&project.private(MOUNT_SPEC))?;
    // Only what the user has asked for outlasts the packages.
    Ledger { unplugged: ledger.unplugged, ..Ledger::default() }.save(project)?;
    Ok(StatusCache::remove(project)?)
}
