//! A graph placed on paths.

mod bins;
pub(super) mod hoisted;
pub(super) mod hoister;
pub(super) mod isolated;

use super::Omit;
use super::entry::Entry;
use super::graph::Graph;
use super::registry::{Registries, package};
use crate::basics::home::Home;
use crate::error::Result;
use crate::plan::recipe::Recipe;
use crate::plan::{PackageId, Place, PlanBuilder};

/// What a layout is built into, and from.
pub(crate) struct Site<'a, 'r> {
    pub(crate) builder: &'a mut PlanBuilder,
    pub(crate) registries: &'a mut Registries<'r>,
    pub(crate) omit: Omit,
    pub(crate) home: &'a Home,
    pub(crate) afterwards: Option<Afterwards>,
}

/// Writes what the tool keeps outside `node_modules`, once the packages are there.
pub(crate) type Afterwards = Box<dyn Fn() -> Result<()>>;

impl Site<'_, '_> {
    /// Adds an entry's archive, with its patch applied.
    fn package(&mut self, graph: &Graph, entry: &Entry) -> Result<PackageId> {
        let (base, builder) = (package(graph, entry, self.registries)?, &mut *self.builder);
        let Some(patch) = &entry.patch else { return Ok(builder.package(base)) };
        let (name, version, id) = (base.name.clone(), base.version.clone(), builder.package(base));
        let base = builder.plan.package(id).clone();
        let recipe = Recipe::Patched { base, patch: patch.text.clone(), file: patch.file.clone() };
        let patched = builder.package(recipe.into_package(name, version));
        builder.depend(patched, id);
        Ok(patched)
    }
}

/// An entry's package at its folder.
fn place(graph: &Graph, entry: &Entry, package: PackageId) -> Result<Place> {
    let path = entry.folder.parse().map_err(|why: String| graph.invalid(entry, why))?;
    let bins = entry.bins(entry.name.as_deref().unwrap_or(super::folder::alias(&entry.folder)));
    Ok(Place {
        bins: bins.into_iter().filter_map(|(_, file)| file.parse().ok()).collect(),
        has_script: entry.has_install_script,
        has_unnamed_bins: entry.has_bin,
        ..Place::new(path, package)
    })
}
