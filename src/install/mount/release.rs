//! Turns overlays back into real files, for folders that are no longer to be mounted.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::fs::overlay::{self, Overlay};
use crate::fs::protocol::{EDITS, Exported, SyncOptions, show_warnings};
use crate::install::ecosystems;
use crate::plan::outline::Outline;
use crate::plan::{Plan, RelPath};

fn with_overlays<'a>(project: &ProjectDir, roots: impl IntoIterator<Item = &'a RelPath>) -> Vec<&'a str> {
    let is_real = |path: PathBuf| std::fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    let has_overlay =
        |root: &&str| is_real(project.root().join(root)) && is_real(project.root().join(root).join(EDITS));
    roots.into_iter().map(RelPath::as_str).filter(has_overlay).collect()
}

/// Brings the overlay of each root that has one to the fetcher's plan, and writes out what it holds
/// beyond that. The overlays stay.
pub(in crate::install) fn export_overlays<'a>(
    project: &ProjectDir,
    roots: impl IntoIterator<Item = &'a RelPath>,
    fetcher: impl FnOnce() -> Result<Arc<Fetcher>>,
    mut sync_options: SyncOptions,
) -> Result<BTreeMap<PathBuf, Exported>> {
    let mut roots = with_overlays(project, roots);
    let mut exported = BTreeMap::new();
    if roots.is_empty() {
        return Ok(exported);
    }
    let fetcher = fetcher()?;
    let job = fetcher.job();
    let outlines = job.plan.outlines()?;

    // The top's inventory speaks for all. Only one overlay is open at a time, since there may be hundreds.
    roots.sort_by_key(|root| *root != ecosystems::layout_of(root).root);
    for root in roots {
        let ecosystem = ecosystems::owner_of(root);
        let layout = ecosystem.layout();
        let overlay = Overlay::open(project.root(), root, layout, &fetcher)?;
        let inventory = layout.inventory.unwrap_or_default();
        if root == layout.root {
            sync_options.listed.extend(ecosystem.read_inventory(overlay.read_top(inventory)));
        }
        let (report, _) = overlay.sync(outlines.get(root).unwrap_or(&Outline::EMPTY), &sync_options)?;
        show_warnings(&report.warnings);
        exported.extend(overlay.export(job.plan.inventory.as_ref().map_or(inventory, |own| own.path.file_name()))?);
    }
    Ok(exported)
}

/// Deletes overlays that have been exported, and the folders that this empties unless `plan` has them.
/// Returns whether there were any.
pub(in crate::install) fn discard_overlays<'a>(
    project: &ProjectDir,
    roots: impl IntoIterator<Item = &'a RelPath>,
    plan: &Plan,
) -> Result<bool> {
    let roots = with_overlays(project, roots);
    for root in &roots {
        overlay::discard(ecosystems::layout_of(root), &project.root().join(root))?;
        if !plan.roots.contains(*root) {
            let _ = std::fs::remove_dir(project.root().join(root));
        }
    }
    Ok(!roots.is_empty())
}

/// Exports the overlays and then deletes them, for folders that nothing is going to be installed in.
pub(in crate::install) fn release<'a>(
    project: &ProjectDir,
    roots: impl IntoIterator<Item = &'a RelPath> + Clone,
    fetcher: impl FnOnce() -> Result<Arc<Fetcher>>,
    sync_options: SyncOptions,
) -> Result<()> {
    export_overlays(project, roots.clone(), fetcher, sync_options)?;
    discard_overlays(project, roots, &Plan::default())?;
    Ok(())
}
