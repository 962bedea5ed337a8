//! Tells the first reader of a package that its install scripts have not run, where the lock did not
//! say that it has any.

use super::Mount;
use crate::fs::caller::{self, Caller, Obstacle};
use crate::node::unbuilt;
use crate::tree::Ino;

impl Mount {
    /// `file` has just been read.
    pub(super) fn name_skipped_scripts(&self, file: Ino, caller: &Caller) -> Result<(), Obstacle> {
        let fetcher = &self.overlay.fetcher;
        let job = fetcher.job();
        let Some(reviewed) = &job.plan.scripts_reviewed else { return Ok(()) };
        if self.checked_for_scripts.lock().contains(&file.top()) {
            return Ok(());
        }
        let Some(slot) = self.overlay.tree.read().instance(file.top()).map(|instance| instance.slot.clone()) else {
            return Ok(());
        };
        let is_unreviewed = job.id_of(&slot).is_some_and(|id| !reviewed.contains(&id));
        let is_skipped =
            is_unreviewed && fetcher.contents_at_hand(&slot).is_some_and(|it| unbuilt::has_install_script(&it));
        if is_skipped {
            caller.leave_fuse_thread()?;
        }
        if self.checked_for_scripts.lock().insert(file.top()) && is_skipped {
            let notice = unbuilt::notice(&[slot.package().name.as_str()]);
            tracing::warn!("{notice}");
            caller::tell_briefly(caller.thread, notice);
        }
        Ok(())
    }
}
