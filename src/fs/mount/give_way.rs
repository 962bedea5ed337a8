//! Makes way for a package manager that is about to hardlink its own packages, which the kernel
//! refuses across a mount's edge. It carries on in the real folder; the overlay keeps its edits.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::Mount;
use crate::basics::disk;
use crate::error::Result;
use crate::fs::overlay::stubs::remove_stubs;
use crate::tree::{Ino, Kind};

/// By path, each with its text.
type Links = BTreeMap<PathBuf, PathBuf>;

impl Mount {
    /// Whether to make a folder in this one is to begin such an install.
    pub(in crate::fs) fn is_hardlink_target(&self, folder: Ino) -> bool {
        let job = self.overlay.fetcher.job();
        let name = job.plan.hardlinked.as_ref().and_then(|path| path.below(&self.overlay.point));
        name.is_some_and(|name| self.overlay.tree.read().inode_child(Ino::ROOT, name).is_some_and(|it| it.0 == folder))
    }

    /// Those that stand for packages, also in scopes.
    fn links(&self) -> Links {
        let (tree, mut links, mut stack) = (self.overlay.tree.read(), Links::new(), vec![(PathBuf::new(), Ino::ROOT)]);
        while let Some((above, folder)) = stack.pop() {
            for (name, ino, inode) in tree.inode_children(folder) {
                let path = above.join(OsStr::from_bytes(&name.0));
                match &inode.node.kind {
                    Kind::Link(text) => drop(links.insert(path, OsStr::from_bytes(&text.0).into())),
                    Kind::Folder if folder == Ino::ROOT && self.overlay.layout.is_scope(&name.0) => {
                        stack.push((path, ino))
                    }
                    _ => {}
                }
            }
        }
        links
    }

    /// Unmounting may ask about the root, so no handler may call it.
    pub(in crate::fs) fn give_way(&self) -> Result<()> {
        let mut has_given_way = self.has_given_way.lock();
        if *has_given_way {
            return Ok(());
        }
        let real = self.overlay.real_path();
        let copy = |old: &Links, new: &Links| {
            old.keys()
                .filter(|path| new.get(*path) != old.get(*path))
                .try_for_each(|it| disk::remove(&real.join(it)))?;
            new.iter().filter(|(path, text)| old.get(*path) != Some(text)).try_for_each(|(path, text)| {
                let path = real.join(path);
                disk::in_folder(path.parent().unwrap_or(&real), || std::os::unix::fs::symlink(text, &path))
            })
        };
        // The tool may have listed them already, and may go on changing them until the mount is gone.
        let before = self.links();
        copy(&Links::new(), &before)?;
        remove_stubs(self.overlay.layout, &real)?;
        self.detach()?;
        *has_given_way = true;
        tracing::info!("{} has given way to its package manager", self.overlay.point);
        Ok(copy(&before, &self.links())?)
    }
}
