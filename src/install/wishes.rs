//! Tells a layer which of its packages npm has put there.

use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::fs::protocol::Wishes;
use crate::node::locks;
use crate::plan::Plan;

/// Adds what the inventory under the mount lists, unless it is the plan's own.
pub(super) fn with_inventory(wishes: Wishes, project: &ProjectDir, plan: &Plan) -> Wishes {
    let Some(inventory) = &plan.inventory else { return wishes };
    let bytes = disk::read(project.root().join(inventory.path.as_str())).unwrap_or_default();
    if bytes == inventory.text.as_bytes() {
        return wishes;
    }
    let listed = locks::listed(bytes);
    Wishes { is_listed_right: !listed.is_empty() && listed == plan.keys(), listed, ..wishes }
}
