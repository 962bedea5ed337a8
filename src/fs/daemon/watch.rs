//! Notices that the project is being deleted, of which no request tells a read-only mount.

use std::path::Path;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// Returns once `file` is gone from `folder`.
pub(super) fn until_deleted(folder: &Path, file: &str) {
    let watch = || {
        let watcher = inotify::init(CreateFlags::CLOEXEC)?;
        inotify::add_watch(&watcher, folder, WatchFlags::DELETE | WatchFlags::MOVED_FROM | WatchFlags::DELETE_SELF)?;
        rustix::io::Result::Ok(watcher)
    };
    let watcher = watch().ok();
    while folder.join(file).try_exists().unwrap_or(true) {
        // Editors often use up a user's inotify watches. Without a watch, this polls.
        if watcher.as_ref().is_none_or(|watcher| rustix::io::read(watcher, &mut [0; 4096]).is_err()) {
            std::thread::sleep(Duration::from_millis(250));
        }
    }
    tracing::info!("the project is being deleted");
}
