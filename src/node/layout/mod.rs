//! A graph placed on paths.

mod bins;
pub(super) mod hoisted;
pub(super) mod hoister;
pub(super) mod isolated;

use super::Omit;
use super::entry::{Entry, Patch};
use super::graph::Graph;
use super::registry::{Registries, package};
use crate::basics::home::Home;
use crate::error::Result;
use crate::plan::recipe::Recipe;
use crate::plan::{PackageId, Place, PlanBuilder};

/// What a layout is built into, and from.
pub(crate) struct Placement<'a, 'r> {
    pub(crate) builder: &'a mut PlanBuilder,
    pub(crate) registries: &'a mut Registries<'r>,
    pub(crate) omit: Omit,
    pub(crate) home: &'a Home,
    /// Whether programs that came with the project may be run.
    pub(crate) is_trusted: bool,
    pub(crate) afterwards: Option<Afterwards>,
    /// The tool's files name this checkout, so no other can use the plan.
    pub(crate) is_bound_to_its_place: bool,
}

/// Writes what the tool keeps outside `node_modules`, once the packages are there.
pub(crate) type Afterwards = Box<dyn Fn() -> Result<()>>;

impl Placement<'_, '_> {
    /// Adds an entry's archive, with its patches applied.
    fn package(&mut self, graph: &Graph, entry: &Entry) -> Result<PackageId> {
        let mut id = self.builder.package(package(graph, entry, self.registries)?);
        for Patch { file, text, is_builtin } in entry.patches.iter().map(|patch| &**patch) {
            let base = self.builder.plan.package(id).clone();
            let (name, version) = (base.name.clone(), base.version.clone());
            let recipe = Recipe::Patched { base, patch: text.clone(), file: file.clone(), is_optional: *is_builtin };
            let patched =
                self.builder.package(recipe.into_package(name, version, crate::plan::ArchiveFormat::PackageTar));
            self.builder.depend(patched, std::mem::replace(&mut id, patched));
        }
        Ok(id)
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
        hidden_folder: graph.hides_bundles.then(|| "node_modules".into()),
        ..Place::new(path, package)
    })
}
