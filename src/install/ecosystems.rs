//! The list of ecosystems, and which of them a path belongs to.

use std::path::Path;

use crate::fs::rules::MountRules;
use crate::mochi::Mochi;
use crate::node::Node;
use crate::plan::layout::Layout;
use crate::plan::path::lineage;

pub(crate) const ALL: &[&dyn MountRules] = &[&Mochi, &Node];

/// The ecosystem of the root that a path of the project is, or is in. A plan's other paths are in `.mochi/deps`.
pub(crate) fn owner_of(path: &str) -> &'static dyn MountRules {
    lineage(path).find_map(|above| owner_of_root(Path::new(above))).unwrap_or(&Mochi)
}

/// The ecosystem of which this folder can be a root, by its name.
pub(crate) fn owner_of_root(folder: &Path) -> Option<&'static dyn MountRules> {
    ALL.iter().copied().find(|ecosystem| ecosystem.layout().is_root(folder))
}

pub(crate) fn layout_of(path: &str) -> &'static Layout {
    owner_of(path).layout()
}

/// As `layout_of`, for a root's folder on disk.
pub(crate) fn layout_of_root(folder: &Path) -> &'static Layout {
    owner_of_root(folder).unwrap_or(&Mochi).layout()
}
