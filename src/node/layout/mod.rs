//! Lays a graph out on paths, and adds the result to a plan.
//!
//! - `hoisted.rs` adds a tree like npm's, in which each entry is at the folder that it names.
//! - `hoister/` chooses those folders first, for a lock that has none.
//! - `isolated.rs` adds a tree like pnpm's, in which each package has a cell of its own.
//! - `bins.rs` makes the `.bin` folders of both.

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

/// The plan that a layout is added to, with what the layout goes by and what it reports back.
pub(crate) struct Placement<'a, 'r> {
    pub(crate) builder: &'a mut PlanBuilder,
    pub(crate) registries: &'a mut Registries<'r>,
    pub(crate) omit: Omit,
    pub(crate) home: &'a Home,
    /// Whether programs that came with the project may be run.
    pub(crate) is_trusted: bool,
    pub(crate) permit: &'a super::tool::ToolPermit,
    pub(crate) afterwards: Option<PostInstallHook>,
    /// The tool's files name this checkout, so no other checkout can use the plan.
    pub(crate) is_bound_to_its_place: bool,
}

/// Writes what the tool keeps outside `node_modules`, once the packages are there.
pub(crate) type PostInstallHook = Box<dyn Fn() -> Result<()>>;

impl Placement<'_, '_> {
    /// Adds an entry's archive to the plan, and a derived package for each of its patches. Returns the package that
    /// has all the patches applied.
    fn package(&mut self, graph: &Graph, entry: &Entry) -> Result<PackageId> {
        let mut id = self.builder.package(package(graph, entry, self.registries)?);
        for Patch { file, text, is_builtin } in entry.patches.iter().map(|patch| &**patch) {
            let base = self.builder.plan.package(id).clone();
            let (name, version) = (base.name.clone(), base.version.clone());
            let recipe = Recipe::Patched { base, patch: text.clone(), file: file.clone(), is_optional: *is_builtin };
            let patched =
                self.builder.package(recipe.into_package(name, version, crate::plan::ArchiveFormat::PackageTar));
            self.builder.depend(patched, id);
            id = patched;
        }
        Ok(id)
    }
}

/// Makes the place that shows `package` at an entry's folder.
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
