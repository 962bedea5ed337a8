//! Tells the first reader of a package that its install scripts have not run. This is for packages whose scripts the
//! lock did not mention, so that only the archive shows them.

use super::Mount;
use crate::fs::caller::{self, Caller, Obstacle};
use crate::tree::Ino;

impl Mount {
    /// Checks the package of a file that has just been read, unless that has been done, and tells the reader of any
    /// scripts that were skipped.
    pub(super) fn report_skipped_scripts(&self, file: Ino, caller: &Caller) -> Result<(), Obstacle> {
        let fetcher = &self.overlay.fetcher;
        let job = fetcher.job();
        let Some(reviewed) = &job.plan.scripts_reviewed else { return Ok(()) };
        if self.checked_for_scripts.lock().contains(&file.top()) {
            return Ok(());
        }
        let Some(slot) = self.overlay.tree.read().instance(file.top()).map(|instance| instance.slot.clone()) else {
            return Ok(());
        };
        let mut notice = None;
        if job.id_of(&slot).is_some_and(|id| !reviewed.contains(&id))
            && let Some(contents) = fetcher.contents_at_hand(&slot)
        {
            notice = self.rules.skipped_scripts_notice(&slot.package(), &contents);
        }
        // The move to a worker repeats this call, so it comes before the package is marked as checked.
        if notice.is_some() {
            caller.leave_fuse_thread()?;
        }
        let is_first = self.checked_for_scripts.lock().insert(file.top());
        if is_first && let Some(notice) = notice {
            tracing::warn!("{notice}");
            caller::tell_briefly(caller.thread, notice);
        }
        Ok(())
    }
}
