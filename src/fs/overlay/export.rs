//! Writes what an overlay has beyond its plan into the real folder, so that it is kept when nothing is mounted.
//!
//! Each package, or tool's folder, is written whole into a staging folder and then moved to its place. What the real
//! folder has there already is merged with it or set aside, and is never dropped.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps};

use super::packages::{self, tag_of};
use super::{Overlay, has_own_bytes};
use crate::basics::disk;
use crate::error::{Error, Result};
use crate::fs::protocol::{
    EDITS, Exported, SET_ASIDE, aside_name, hand_made_warning, older_copy_warning, set_aside_warning,
};
use crate::plan::layout::Role;
use crate::store::Temp;
use crate::tree::{Attr, Ino, InodeEntry, Time, Tree, TreeError, Type};

const COPY_CHUNK: u64 = 1 << 20;

/// What has been written to the staging folder for one package, or one thing of a tool's.
struct Staged {
    /// Its folders with their attributes, outermost first. They get those last, since a mode may forbid writing.
    folders: Vec<(PathBuf, Attr)>,
    /// Why part of its package could not be had, if that is so.
    first_failure: Option<Error>,
}

impl Staged {
    /// Keeps an error that has a code, as a failed fetch does, and returns any other. An edit is worth keeping even if
    /// the rest of its package can no longer be had.
    fn tolerate(&mut self, error: Error) -> Result<()> {
        if error.code_of().is_none() {
            return Err(error);
        }
        self.first_failure.get_or_insert(error);
        Ok(())
    }
}

impl Overlay {
    /// Writes out all that is worth keeping but the file named `inventory`. Returns what it has written, by its path
    /// from the project's root.
    pub(crate) fn export(&self, inventory: &str) -> Result<BTreeMap<PathBuf, Exported>> {
        let real = self.writable_disk()?.real.path();
        let tree = self.tree.read();
        super::stubs::remove_stubs(self.layout, &real)?;
        let mut exported = BTreeMap::new();
        let mut stack = vec![(Ino::ROOT, PathBuf::new(), Role::Root)];
        while let Some((folder, path, role)) = stack.pop() {
            for (name, ino, inode) in tree.inode_children(folder) {
                let path = path.join(OsStr::from_bytes(&name.0));
                let role = packages::role_of(self.layout, &tree, role, name, ino);
                if role.holds_packages() && inode.node.is_folder() && tree.instance(ino).is_none() {
                    stack.push((ino, path, role));
                } else if matches!(role, Role::Cell | Role::Bins | Role::ServedBins | Role::Cache) {
                    // These are the package manager's or the runtime's own, and are made again.
                } else if let Some(found) = self.worth_keeping(&tree, ino, inode)
                    && path != Path::new(inventory)
                {
                    let shown = Path::new(&self.point).join(&path);
                    self.write_out(&tree, ino, &real, &path, &shown)
                        .map_err(|error| error.context(format!("could not write {}", shown.display())))?;
                    exported.insert(shown, found);
                }
            }
        }
        Ok(exported)
    }

    /// Describes a node that no install made, or that has been edited or built in itself or in a nested package.
    /// Returns `None` for any other, which an install can make again.
    fn worth_keeping(&self, tree: &Tree, ino: Ino, inode: &InodeEntry) -> Option<Exported> {
        let nested = packages::below(self.layout, tree, (ino, "", Role::Package), |_| true);
        let mut all = nested.iter().map(|found| (found.ino, found.inode)).chain([(ino, inode)]);
        let is_edited = all.clone().any(|(ino, inode)| self.is_edited(tree, ino, inode));
        let is_built = all.any(|(ino, inode)| tag_of(inode).baseline.is_some() && tree.instance(ino).is_some());
        let exported = Exported { is_edited, is_folder: inode.node.is_folder(), build: tag_of(inode).build };
        (is_edited || is_built || !inode.node.is_planned).then_some(exported)
    }

    /// Writes `top` and all below it to `path` in the `real` folder. `shown` is that path as messages spell it.
    fn write_out(&self, tree: &Tree, top: Ino, real: &Path, path: &Path, shown: &Path) -> Result<()> {
        let staging = Temp(real.join(EDITS).join("out"));
        disk::remove(&staging.0)?;
        let Staged { folders, first_failure } = self.stage(tree, top, &staging.0)?;
        if let Some(error) = first_failure {
            tracing::warn!("{} has only the files that were edited: {}", shown.display(), error.summary());
        }
        // The top folder gets its mode after the move, since a folder that cannot be written to cannot be moved either.
        for (folder, attr) in folders.iter().skip(1).rev() {
            apply_attributes(folder, attr)?;
        }
        let mut target = real.join(path);
        if path == Path::new(EDITS) {
            // A backup has brought another overlay's folder, which must not land on this one's.
            let place = self.move_aside(real, &staging.0, shown)?;
            tracing::warn!("{}", hand_made_warning(&shown.to_string_lossy(), &format!("{}/{place}", self.point)));
            target = real.join(place);
        } else if std::fs::symlink_metadata(&staging.0).is_ok() {
            // Tools, or a package manager, may have been at work at the target while nothing was mounted.
            let is_package = !path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
            if is_package && is_folder(&target) {
                self.clear_for_package(real, &staging.0, &target, shown)?;
            }
            self.merge(real, &staging.0, &target, shown)?;
        }
        if let Some((_, attr)) = folders.first()
            && is_folder(&target)
        {
            apply_attributes(&target, attr)?;
        }
        // The overlay is about to be deleted, and no install checks or mends a package that was edited.
        Ok(crate::platform::flush_tree(&target)?)
    }

    /// Writes `top` and all below it to the path `staging`, fetching what it needs.
    fn stage(&self, tree: &Tree, top: Ino, staging: &Path) -> Result<Staged> {
        let mut staged = Staged { folders: Vec::new(), first_failure: None };
        let mut stack = vec![(top, staging.to_owned())];
        while let Some((ino, path)) = stack.pop() {
            let attr = match self.fetching_as_needed(|| self.write_one(tree, ino, &path)) {
                Ok(attr) => attr,
                Err(error) => {
                    staged.tolerate(error)?;
                    continue;
                }
            };
            if attr.kind != Type::Folder {
                apply_attributes(&path, &attr)?;
                continue;
            }
            let mut visit_later = |_, name: &[u8], child| {
                stack.push((child, path.join(OsStr::from_bytes(name))));
                true
            };
            if let Err(error) = self.fetching_as_needed(|| tree.list(ino, 0, &mut visit_later)) {
                staged.tolerate(error)?;
                tree.list_inodes(ino, 0, visit_later);
            }
            staged.folders.push((path, attr));
        }
        Ok(staged)
    }

    /// Moves `from` into the real set-aside folder, under a name made from `shown`. Returns its new path from `real`.
    fn move_aside(&self, real: &Path, from: &Path, shown: &Path) -> io::Result<String> {
        let is_taken = |name: &str| std::fs::symlink_metadata(real.join(SET_ASIDE).join(name)).is_ok();
        let place = format!("{SET_ASIDE}/{}", aside_name(self.layout, &shown.to_string_lossy(), is_taken));
        crate::platform::move_into_place(from, &real.join(&place))?;
        Ok(place)
    }

    /// Clears `target` for the `new` copy of a package, since two copies are never mixed. An identical copy, as an
    /// interrupted export leaves, is deleted. Any other is set aside.
    fn clear_for_package(&self, real: &Path, new: &Path, target: &Path, shown: &Path) -> io::Result<()> {
        if disk::fingerprint(new, |_| false) == disk::fingerprint(target, |_| false) {
            return disk::remove(target);
        }
        let place = self.move_aside(real, target, shown)?;
        tracing::warn!("{}", set_aside_warning(&shown.to_string_lossy(), &format!("{}/{place}", self.point)));
        Ok(())
    }

    /// Moves `from` to `to`. Where both have a folder, that gets the entries of both. Of two files that
    /// differ, the newer keeps the name and the older is set aside.
    fn merge(&self, real: &Path, from: &Path, to: &Path, shown: &Path) -> io::Result<()> {
        if is_folder(from) && is_folder(to) {
            let names = fs_err::read_dir(from)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
            for name in &names {
                self.merge(real, &from.join(name), &to.join(name), &shown.join(name))?;
            }
            return Ok(());
        }
        let is_same_link = std::fs::read_link(to).is_ok_and(|old| std::fs::read_link(from).is_ok_and(|new| new == old));
        if std::fs::symlink_metadata(to).is_ok() && !is_same_link && !disk::has_same_bytes(from, to) {
            let is_newer = disk::newest_below(from) >= disk::newest_below(to);
            let place = self.move_aside(real, if is_newer { to } else { from }, shown)?;
            tracing::warn!("{}", older_copy_warning(&shown.to_string_lossy(), &format!("{}/{place}", self.point)));
            if !is_newer {
                return Ok(());
            }
        }
        disk::remove(to)?;
        crate::platform::move_into_place(from, to)
    }

    /// Makes a real file, link or empty folder for one inode, and returns the attributes that it is yet to be given.
    fn write_one(&self, tree: &Tree, ino: Ino, path: &Path) -> Result<Attr, TreeError> {
        let attr = self.attr(tree, ino)?;
        let special = |kind| rustix::fs::mknodat(CWD, path, kind, Mode::RUSR, 0).map_err(io::Error::from);
        match attr.kind {
            Type::Folder => fs_err::create_dir(path)?,
            Type::Link => fs_err::os::unix::fs::symlink(OsStr::from_bytes(&tree.read_link(ino)?.0), path)?,
            Type::Fifo => special(FileType::Fifo)?,
            Type::Socket => special(FileType::Socket)?,
            Type::File if has_own_bytes(tree, ino) => {
                let disk = self.writable_disk()?;
                // This creates the data file if a power cut has taken it.
                disk.file(ino)?;
                if fs_err::hard_link(disk.path(ino), path).is_err() {
                    fs_err::copy(disk.path(ino), path)?;
                }
            }
            Type::File => {
                let file = tree.file(ino)?;
                // An empty read asks for the fetch before a file is created, which a failed fetch would leave empty.
                file.read(0, 0)?;
                let mut copy = fs_err::File::create(path)?;
                for offset in (0..attr.size).step_by(COPY_CHUNK as usize) {
                    copy.write_all(&file.read(offset, COPY_CHUNK)?)?;
                }
            }
        }
        Ok(attr)
    }
}

fn is_folder(path: &Path) -> bool {
    std::fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir())
}

/// Gives a real file the owner, mode and times that it had in the overlay.
fn apply_attributes(path: &Path, attr: &Attr) -> io::Result<()> {
    if let Some(owner) = attr.owner {
        // Only root could have given the file away, and only root can again.
        let _ = std::os::unix::fs::lchown(path, Some(owner.uid), Some(owner.gid));
    }
    if attr.kind != Type::Link {
        fs_err::set_permissions(path, PermissionsExt::from_mode(attr.mode.into()))?;
    }
    let [last_access, last_modification] = [attr.atime, attr.mtime].map(|time| {
        let Time(nanos) = time.into();
        Timespec { tv_sec: nanos.div_euclid(1_000_000_000), tv_nsec: nanos.rem_euclid(1_000_000_000) }
    });
    Ok(rustix::fs::utimensat(CWD, path, &Timestamps { last_access, last_modification }, AtFlags::SYMLINK_NOFOLLOW)?)
}
