//! Turns layers back into real files, for folders that are no longer to be mounted.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::fs::layer::Layer;
use crate::fs::terms::{EDITS, Exported, Wishes, show_warnings};
use crate::node::locks;
use crate::plan::RelPath;
use crate::plan::outline::Outline;

/// Brings the layer of each root that has one to the fetcher's plan, writes out what it holds
/// beyond that, and deletes it. `record` is told what was written, before anything is deleted.
pub(in crate::install) fn release<'a>(
    project: &ProjectDir,
    roots: impl IntoIterator<Item = &'a RelPath>,
    fetcher: impl FnOnce() -> Result<Arc<Fetcher>>,
    mut wishes: Wishes,
    record: impl FnOnce(BTreeMap<PathBuf, Exported>) -> Result<()>,
) -> Result<()> {
    let is_real = |path: PathBuf| std::fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    let has_layer = |root: &&str| is_real(project.root().join(root)) && is_real(project.root().join(root).join(EDITS));
    let roots: Vec<_> = roots.into_iter().map(RelPath::as_str).filter(has_layer).collect();
    if roots.is_empty() {
        return Ok(());
    }
    let fetcher = fetcher()?;
    let layers = roots.iter().map(|root| Layer::open(project.root(), root, &fetcher)).collect::<Result<Vec<_>>>()?;
    let (job, mut exported, nothing) = (fetcher.job(), BTreeMap::new(), Outline::default());
    let outlines = job.plan.outlines()?;
    let (top, inventory) = locks::LISTING.split_once('/').unwrap_or_default();
    wishes
        .listed
        .extend(layers.iter().filter(|it| it.point == top).flat_map(|it| locks::listed(it.read_top(inventory))));
    for layer in &layers {
        let (synced, _) = layer.sync(outlines.get(layer.point.as_str()).unwrap_or(&nothing), &wishes)?;
        show_warnings(&synced.warnings);
        exported.extend(layer.export(job.plan.inventory.as_ref().map_or(inventory, |own| own.path.file_name()))?);
    }
    record(exported)?;
    layers.iter().try_for_each(Layer::discard)?;
    roots.iter().for_each(|root| drop(std::fs::remove_dir(project.root().join(root))));
    Ok(())
}
