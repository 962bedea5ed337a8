//! Turns a member's link to its [served commands](crate::plan::link_folders) into a real folder, once something
//! is about to write there.
//!
//! A package manager writes launchers whose paths start from the member's own folder of commands, and would lead
//! nowhere from inside the mount. So the folder is copied out, and the write is refused with ESTALE. The kernel then
//! follows the caller's path once more, which this time ends in the real folder.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::Mount;
use crate::basics::disk;
use crate::fs::caller::{Caller, Obstacle};
use crate::fs::overlay::refuse;
use crate::fs::protocol::STAGING;
use crate::plan::RelPath;
use crate::tree::{Ino, Tree, TreeError, Type};

/// Most diverted threads never come back, so all are forgotten when there are this many.
const MOST_DIVERTED: usize = 1024;

impl Mount {
    /// If the inode is a served folder of commands or is in one, returns the project's path of the link to that folder.
    fn real_bin(&self, tree: &Tree, ino: Ino) -> Option<RelPath> {
        if !tree.instance(ino.top())?.source.package.is_commands() {
            return None;
        }
        let job = self.overlay.fetcher.job();
        let inode_of = |served: &RelPath| tree.inode_at(served.below(&self.overlay.point)?);
        job.plan
            .served_bins()
            .find(|(.., served)| inode_of(served) == Some(ino.top()))
            .map(|(_, place, _)| place.path.clone())
    }

    /// Refuses a change in a served folder of commands with ESTALE, once the real folder is ready for that change.
    /// Call it before each change to a folder's names, and before a file is truncated.
    pub(in crate::fs) fn divert_from_served_bin(&self, ino: Ino, caller: &Caller) -> Result<(), Obstacle> {
        let Some(path) = self.real_bin(&self.overlay.tree.read(), ino) else { return Ok(()) };
        caller.leave_fuse_thread()?;
        let mut diverted = self.diverted.lock();
        // A thread that comes back has a path that does not lead through the member, as when the mount is being
        // deleted.
        if diverted.remove(&(caller.thread, ino.top())) {
            return Ok(());
        }
        let link = self.inventory.project.path().join(path.as_str());
        if link.is_symlink() {
            self.copy_out(ino.top(), &link)?;
        }
        if diverted.len() == MOST_DIVERTED {
            diverted.clear();
        }
        diverted.insert((caller.thread, ino.top()));
        Ok(refuse(Errno::STALE)?)
    }

    /// Replaces the `link` with a real folder that has copies of the files in the served folder `bin`.
    fn copy_out(&self, bin: Ino, link: &Path) -> Result<(), TreeError> {
        let staged = crate::store::Temp(link.with_file_name(STAGING));
        disk::remove(&staged.0)?;
        fs_err::create_dir(&staged.0)?;
        let children = self.overlay.tree.read().children(bin)?;
        for (name, attr) in children.into_iter().filter(|(_, attr)| attr.kind == Type::File) {
            let bytes = self.overlay.read(attr.ino, 0, attr.size)?;
            let mut file = crate::platform::create_file(&staged.0.join(OsStr::from_bytes(&name.0)), true)?;
            file.write_all(&bytes)?;
            // The date tells the next install that an install has written the file.
            file.set_modified(attr.mtime)?;
        }
        Ok(rustix::fs::renameat_with(CWD, &staged.0, CWD, link, RenameFlags::EXCHANGE).map_err(io::Error::from)?)
    }
}
