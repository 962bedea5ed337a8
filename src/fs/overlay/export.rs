//! Writes what an overlay has beyond its plan into the real folder, for life without a mount.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps};

use super::Overlay;
use super::packages::{self, tag_of};
use crate::basics::disk;
use crate::error::Result;
use crate::fs::protocol::{
    EDITS, Exported, SET_ASIDE, aside_name, hand_made_warning, older_copy_warning, set_aside_warning,
};
use crate::plan::layout::Role;
use crate::store::Temp;
use crate::tree::{Attr, Ino, InodeEntry, Kind, Time, Tree, TreeError, Type};

const COPY_CHUNK: u64 = 1 << 20;

fn os(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}

impl Overlay {
    /// Returns what it has written, by its path from the project's root. `inventory` is left out.
    pub(crate) fn export(&self, inventory: &str) -> Result<BTreeMap<PathBuf, Exported>> {
        let (real, tree) = (self.writable_disk()?.real.path(), self.tree.read());
        super::stubs::remove_stubs(self.layout, &real)?;
        let (mut exported, mut stack) = (BTreeMap::new(), vec![(Ino::ROOT, PathBuf::new(), Role::Root)]);
        while let Some((folder, path, role)) = stack.pop() {
            for (name, ino, inode) in tree.inode_children(folder) {
                let (path, role) = (path.join(os(&name.0)), self.layout.role_of_child(role, &name.0));
                if role.holds_packages() && inode.node.is_folder() && tree.instance(ino).is_none() {
                    stack.push((ino, path, role));
                } else if matches!(role, Role::Cell | Role::Bins | Role::ServedBins) {
                    // The package manager's own, which the install makes again.
                } else if let Some(found) =
                    self.worth_keeping(&tree, ino, inode).filter(|_| path != Path::new(inventory))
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

    fn worth_keeping(&self, tree: &Tree, ino: Ino, inode: &InodeEntry) -> Option<Exported> {
        let nested = packages::below(self.layout, tree, (ino, "", Role::Package), |_| true);
        let mut all = nested.iter().map(|found| (found.ino, found.inode)).chain([(ino, inode)]);
        let is_edited = all.clone().any(|(ino, inode)| self.is_edited(tree, ino, inode));
        let is_built = all.any(|(ino, inode)| tag_of(inode).baseline.is_some() && tree.instance(ino).is_some());
        let exported = Exported { is_edited, is_folder: inode.node.is_folder(), build: tag_of(inode).build };
        (is_edited || is_built || !inode.node.is_planned).then_some(exported)
    }

    fn write_out(&self, tree: &Tree, top: Ino, real: &Path, path: &Path, shown: &Path) -> Result<()> {
        let staging = Temp(real.join(EDITS).join("out"));
        disk::remove(&staging.0)?;
        let (mut folders, mut stack, mut lacking) = (Vec::new(), vec![(top, staging.0.clone())], None);
        while let Some((ino, path)) = stack.pop() {
            // An edit is worth keeping even if the rest of its package can no longer be had.
            let mut unless_lacking = |error| match &error {
                error if crate::error::Error::code_of(error).is_none() => Err(error.clone()),
                _ => Ok(_ = lacking.get_or_insert(error)),
            };
            let attr = match self.fetching_as_needed(|| self.write_one(tree, ino, &path)) {
                Ok(attr) => attr,
                Err(error) => {
                    unless_lacking(error)?;
                    continue;
                }
            };
            if attr.kind != Type::Folder {
                finish(&path, &attr)?;
                continue;
            }
            let mut add = |_, name: &[u8], ino| {
                stack.push((ino, path.join(os(name))));
                true
            };
            if let Err(error) = self.fetching_as_needed(|| tree.list(ino, 0, &mut add)) {
                unless_lacking(error)?;
                tree.list_inodes(ino, 0, add);
            }
            folders.push((path, attr));
        }
        if let Some(error) = lacking {
            tracing::warn!("{} has only the files that were edited: {}", shown.display(), error.summary());
        }
        // A folder that cannot be written to cannot be moved either.
        folders.iter().skip(1).rev().try_for_each(|(path, attr)| finish(path, attr))?;
        let mut target = real.join(path);
        if path == Path::new(EDITS) {
            // A backup has brought another overlay's folder, which must not land on this one's.
            let place = self.move_aside(real, &staging.0, shown)?;
            tracing::warn!("{}", hand_made_warning(&shown.to_string_lossy(), &format!("{}/{place}", self.point)));
            target = real.join(place);
        } else if std::fs::symlink_metadata(&staging.0).is_ok() {
            // Tools, or a package manager, may have been at work there while nothing was mounted.
            let is_package = !path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
            if is_package && is_folder(&target) {
                self.clear_for_package(real, &staging.0, &target, shown)?;
            }
            self.merge(real, &staging.0, &target, shown)?;
        }
        if let Some((_, attr)) = folders.first().filter(|_| is_folder(&target)) {
            finish(&target, attr)?;
        }
        // The overlay is about to be deleted, and no install checks or mends a package that was edited.
        Ok(crate::platform::flush_tree(&target)?)
    }

    /// Returns the new path, from the overlay's top, of what was shown at `shown`.
    fn move_aside(&self, real: &Path, from: &Path, shown: &Path) -> io::Result<String> {
        let is_taken = |name: &str| std::fs::symlink_metadata(real.join(SET_ASIDE).join(name)).is_ok();
        let place = format!("{SET_ASIDE}/{}", aside_name(self.layout, &shown.to_string_lossy(), is_taken));
        crate::platform::move_into_place(from, &real.join(&place))?;
        Ok(place)
    }

    /// Two copies of a package are never mixed. One that an interrupted export has left is the same, and can go.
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
            return names
                .iter()
                .try_for_each(|name| self.merge(real, &from.join(name), &to.join(name), &shown.join(name)));
        }
        let is_same_link = std::fs::read_link(to).is_ok_and(|text| std::fs::read_link(from).is_ok_and(|it| it == text));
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

    fn write_one(&self, tree: &Tree, ino: Ino, path: &Path) -> Result<Attr, TreeError> {
        let attr = self.attr(tree, ino)?;
        let special = |kind| rustix::fs::mknodat(CWD, path, kind, Mode::RUSR, 0).map_err(io::Error::from);
        match attr.kind {
            Type::Folder => fs_err::create_dir(path)?,
            Type::Link => fs_err::os::unix::fs::symlink(os(&tree.read_link(ino)?.0), path)?,
            Type::Fifo => special(FileType::Fifo)?,
            Type::Socket => special(FileType::Socket)?,
            Type::File if tree.inode(ino).is_some_and(|inode| inode.node.kind == Kind::File) => {
                let disk = self.writable_disk()?;
                disk.file(ino)?;
                fs_err::hard_link(disk.path(ino), path).or_else(|_| fs_err::copy(disk.path(ino), path).map(drop))?;
            }
            Type::File => {
                let file = tree.file(ino)?;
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

fn finish(path: &Path, attr: &Attr) -> io::Result<()> {
    if let Some(owner) = attr.owner {
        // Only root could have given it away, and only root can again.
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
