//! Makes way for a package manager that is about to hardlink its own packages, which the kernel refuses across a
//! mount's edge. The mount detaches, and the package manager carries on in the real folder. The overlay keeps its
//! edits.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Mount;
use crate::basics::disk;
use crate::error::Result;
use crate::fs::overlay::stubs::remove_stubs;
use crate::tree::{Ino, Kind};

/// The texts of links, by their paths from the mount's root.
type Links = BTreeMap<PathBuf, PathBuf>;

/// Changes the links in the `real` folder from `old` to `new`.
fn update_real_links(real: &Path, old: &Links, new: &Links) -> io::Result<()> {
    for (path, text) in old {
        if new.get(path) != Some(text) {
            disk::remove(&real.join(path))?;
        }
    }
    for (path, text) in new {
        if old.get(path) != Some(text) {
            let link = real.join(path);
            disk::in_folder(link.parent().unwrap_or(real), || std::os::unix::fs::symlink(text, &link))?;
        }
    }
    Ok(())
}

impl Mount {
    /// Whether this is the folder that the package manager fills by hardlinking. A `mkdir` in it begins such an
    /// install.
    pub(in crate::fs) fn is_hardlink_target(&self, folder: Ino) -> bool {
        let job = self.overlay.fetcher.job();
        let Some(name) = job.plan.hardlinked.as_ref().and_then(|path| path.below(&self.overlay.point)) else {
            return false;
        };
        self.overlay.tree.read().inode_child(Ino::ROOT, name).is_some_and(|(ino, _)| ino == folder)
    }

    /// The links that stand for packages, in the root and in its scopes.
    fn package_links(&self) -> Links {
        let tree = self.overlay.tree.read();
        let mut links = Links::new();
        let mut stack = vec![(PathBuf::new(), Ino::ROOT)];
        while let Some((above, folder)) = stack.pop() {
            for (name, ino, inode) in tree.inode_children(folder) {
                let path = above.join(OsStr::from_bytes(&name.0));
                match &inode.node.kind {
                    Kind::Link(text) => {
                        links.insert(path, OsStr::from_bytes(&text.0).into());
                    }
                    Kind::Folder if folder == Ino::ROOT && self.overlay.layout.is_scope(&name.0) => {
                        stack.push((path, ino));
                    }
                    _ => {}
                }
            }
        }
        links
    }

    /// Detaches the mount, leaving its links to packages in the real folder. Unmounting may send a request about the
    /// root, so no handler may call it.
    pub(in crate::fs) fn give_way(&self) -> Result<()> {
        let mut has_given_way = self.has_given_way.lock();
        if *has_given_way {
            return Ok(());
        }
        let real = self.overlay.real_path();
        // The package manager may have listed the links already, so they must be there when the mount goes. It may also
        // go on changing them until then, so they are copied again afterwards.
        let before = self.package_links();
        update_real_links(&real, &Links::new(), &before)?;
        remove_stubs(self.overlay.layout, &real)?;
        self.detach()?;
        *has_given_way = true;
        tracing::info!("{} has given way to its package manager", self.overlay.point);
        Ok(update_real_links(&real, &before, &self.package_links())?)
    }
}
