//! Tells an overlay which of its packages npm has put there.

use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::fs::protocol::SyncOptions;
use crate::node::locks;
use crate::plan::Plan;

/// Adds what the inventory under the mount lists, unless it is the plan's own.
pub(super) fn with_inventory(sync_options: SyncOptions, project: &ProjectDir, plan: &Plan) -> SyncOptions {
    let Some(inventory) = &plan.inventory else { return sync_options };
    let bytes = disk::read(project.root().join(inventory.path.as_str())).unwrap_or_default();
    if bytes == inventory.text.as_bytes() {
        return sync_options;
    }
    let listed = locks::listed(bytes);
    SyncOptions { is_listed_right: !listed.is_empty() && listed == plan.keys(), listed, ..sync_options }
}
