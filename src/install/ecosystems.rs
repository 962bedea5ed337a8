//! The list of ecosystems, and which of them a path belongs to.

use std::path::Path;

use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::ecosystem::Ecosystem;
use crate::mochi::Mochi;
use crate::node::Node;
use crate::plan::layout::Layout;
use crate::plan::path::lineage;
use crate::plan::{Place, Plan};
use crate::python::Python;

/// In the order in which they add to a plan.
pub(crate) const ALL: &[&dyn Ecosystem] = &[&Mochi, &Node, &Python];

/// The ecosystem of the root that a path of the project is, or is in. A plan's other paths are in `.mochi/deps`.
pub(crate) fn owner_of(path: &str) -> &'static dyn Ecosystem {
    lineage(path).find_map(|above| owner_of_root(Path::new(above))).unwrap_or(&Mochi)
}

/// A hash of the registries, credentials, proxies and certificates that the settings of the project at `root` name.
pub(crate) fn hash_network_access(root: &Path) -> Option<Blake3> {
    ALL.iter()
        .filter_map(|ecosystem| ecosystem.hash_network_access(root))
        .reduce(|all, further| hash_of(&(all, further)))
}

pub(crate) fn layout_of(path: &str) -> &'static Layout {
    owner_of(path).layout()
}

/// The ecosystem that has roots of this folder's name.
pub(super) fn owner_of_root(folder: &Path) -> Option<&'static dyn Ecosystem> {
    ALL.iter().copied().find(|ecosystem| ecosystem.layout().is_root(folder))
}

/// The layout of a root, by its folder on disk.
pub(crate) fn layout_of_root(folder: &Path) -> &'static Layout {
    owner_of_root(folder).unwrap_or(&Mochi).layout()
}

/// The ecosystems whose roots are folders of the project, which people and tools write to. `.mochi/deps` is not.
pub(super) fn writable() -> impl Iterator<Item = &'static dyn Ecosystem> {
    ALL.iter().copied().filter(|ecosystem| ecosystem.layout().root != ProjectDir::DEPS)
}

/// The layouts of those ecosystems. Each one's `root` is also the path of its root at the top of a project.
pub(super) fn writable_layouts() -> impl Iterator<Item = &'static Layout> {
    writable().map(|ecosystem| ecosystem.layout())
}

pub(crate) fn is_writable_root(folder: impl AsRef<Path>) -> bool {
    writable_layouts().any(|layout| layout.is_root(&folder))
}

/// The top-level package that a package's path is, or is nested in.
pub(super) fn top_package(path: &str) -> &str {
    layout_of(path).top_package(path)
}

/// Whether a place of a writable root has the name, as its package's or as its folder's.
pub(crate) fn is_named(plan: &Plan, place: &Place, name: &str) -> bool {
    writable_layouts().any(|layout| layout.is_named(plan, place, name))
}
