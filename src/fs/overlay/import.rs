//! Takes real files into an overlay, by a hard link where that is safe and otherwise by a copy. The real files stay
//! where they are, for the caller to remove.

use std::collections::{BTreeMap, HashMap};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::Overlay;
use super::aside::Aside;
use super::disk::Disk;
use super::journal::Reserve;
use crate::basics::digest::Key;
use crate::basics::disk;
use crate::fs::protocol::older_copy_warning;
use crate::plan::path::lineage;
use crate::tree::{Build, Ino, JournalOp, Kind, Name, Node, Tag, Time, Transaction, Tree};

/// What the caller knows of a package's folder that is imported.
#[derive(Clone, Copy)]
pub(crate) struct Imported {
    pub(crate) key: Key,
    pub(crate) is_edited: bool,
    pub(crate) build: Build,
}

/// One import, which builds one transaction.
struct Importer<'a> {
    overlay: &'a Overlay,
    disk: &'a Disk,
    tree: &'a Tree,
    packages: &'a BTreeMap<String, Imported>,
    transaction: Transaction,
    aside: Aside,
    /// The files that had to be copied, by their real device and inode, since such a file may have several names.
    copied: HashMap<(u64, u64), Ino>,
}

/// A real file or folder that is yet to be imported.
struct RealEntry {
    /// The overlay's folder in which it is to have `name`.
    folder: Ino,
    name: Name,
    /// The path at which it can be read.
    real: PathBuf,
    /// The path from the project's root at which it is to be shown.
    shown: PathBuf,
}

/// How something in the overlay compares with what the real folder has under the same name.
enum Comparison {
    Same,
    OverlayIsNewer,
    OverlayIsOlder,
}

impl Overlay {
    /// Gives the name `path`, which is relative to the overlay's root, to a copy of `real` and all below it.
    /// `packages` are by their path from the project's root. Where both the overlay and the real folder have work
    /// under one name, the newer keeps the name and the older is set aside.
    pub(crate) fn import(&self, path: &Path, real: &Path, packages: &BTreeMap<String, Imported>) -> io::Result<()> {
        let mut tree = self.tree.write();
        let first_new = Ino::first_of(tree.next_serial);
        let mut importer = Importer {
            overlay: self,
            disk: self.writable_disk()?,
            tree: &tree,
            packages,
            transaction: tree.begin(),
            aside: Aside::new(self.layout),
            copied: HashMap::new(),
        };
        let mut names = Vec::from_iter(path.iter().map(|name| Name::new(name.as_bytes())));
        let name = names.pop().ok_or(io::ErrorKind::InvalidInput)?;
        let folder = importer.create_folders(names)?;
        importer.add_tree(RealEntry {
            folder,
            name,
            real: real.to_owned(),
            shown: Path::new(&self.point).join(path),
        })?;
        let Importer { transaction, copied, .. } = importer;
        // The real files are about to be removed, so the copies are flushed. A linked file is as safe as it was.
        crate::platform::flush_all(&Vec::from_iter(copied.values().map(|&ino| self.disk.path(ino))))?;
        self.commit(&mut tree, transaction, Reserve::Keep)?;
        drop(tree);

        // An imported package gets a baseline, and so counts as no edit, unless it is known to be edited.
        self.retag(|tree, found, tag| {
            // A bundled package is not among `packages`, and is known by the one that brought it.
            let nearest = lineage(&found.path).filter_map(|path| packages.get(path)).last();
            let is_unedited = |package: &Imported| !package.is_edited || !packages.contains_key(&found.path);
            if found.ino >= first_new && nearest.is_some_and(is_unedited) {
                tag.baseline = self.fingerprint(tree, found.ino);
            }
        })?;
        self.disk.flush()
    }
}

impl Importer<'_> {
    /// Follows these names down from the root, making each folder that is missing. Returns the last folder.
    fn create_folders(&mut self, names: Vec<Name>) -> io::Result<Ino> {
        let mut folder = Ino::ROOT;
        for name in names {
            folder = match self.tree.inode_child(folder, &name.0) {
                Some((ino, inode)) if inode.node.is_folder() => ino,
                _ => {
                    let ino = self.transaction.add(Node::new(Kind::Folder, 0o755, Time::now()))?;
                    self.transaction.ops.push(JournalOp::Link(folder, name, ino));
                    ino
                }
            };
        }
        Ok(folder)
    }

    /// Imports an entry and all that is below it.
    fn add_tree(&mut self, top: RealEntry) -> io::Result<()> {
        let mut stack = vec![top];
        while let Some(entry) = stack.pop() {
            let metadata = fs_err::symlink_metadata(&entry.real)?;
            let Some(ino) = self.find_or_add(&entry, &metadata)? else { continue };
            self.give_name(&entry, ino, &metadata)?;
            if !metadata.is_dir() {
                continue;
            }
            for child in fs_err::read_dir(&entry.real)? {
                let name = child?.file_name();
                stack.push(RealEntry {
                    folder: ino,
                    name: Name::new(name.as_bytes()),
                    real: entry.real.join(&name),
                    shown: entry.shown.join(&name),
                });
            }
        }
        Ok(())
    }

    /// Returns the node that is to stand for a real entry, or `None` if the entry is left out.
    fn find_or_add(&mut self, entry: &RealEntry, metadata: &Metadata) -> io::Result<Option<Ino>> {
        if !metadata.is_dir() {
            return self.add_node(&entry.real, metadata, None);
        }
        let package = entry.shown.to_str().and_then(|path| self.packages.get(path));
        // A tool may have made its folder again while nothing was mounted. The two folders then become one.
        if package.is_none()
            && let Some((ino, inode)) = self.tree.inode_child(entry.folder, &entry.name.0)
            && inode.node.kind == Kind::Folder
            && !inode.node.is_planned
            && self.tree.instance(ino.top()).is_none()
        {
            return Ok(Some(ino));
        }
        self.add_node(&entry.real, metadata, package)
    }

    /// Gives the entry's name to `ino`. If the overlay has other work under that name, the older is set aside.
    fn give_name(&mut self, entry: &RealEntry, ino: Ino, metadata: &Metadata) -> io::Result<()> {
        let occupant = self.tree.inode_child(entry.folder, &entry.name.0);
        let rival = occupant.filter(|(other, inode)| *other != ino && !inode.node.is_planned);
        let (named, older) = match rival {
            None => (ino, None),
            Some((rival, _)) => match self.compare(rival, &entry.real, metadata) {
                Comparison::Same => (ino, None),
                Comparison::OverlayIsNewer => (rival, Some(ino)),
                Comparison::OverlayIsOlder => (ino, Some(rival)),
            },
        };
        self.transaction.ops.push(JournalOp::Link(entry.folder, entry.name.clone(), named));
        if let Some(older) = older {
            let shown = entry.shown.to_string_lossy();
            let place = self.aside.add(self.tree, &mut self.transaction, &shown, older)?;
            tracing::warn!("{}", older_copy_warning(&shown, &format!("{}/{place}", self.overlay.point)));
        }
        Ok(())
    }

    fn compare(&self, ino: Ino, real: &Path, metadata: &Metadata) -> Comparison {
        let is_same = match self.tree.inode(ino).map(|inode| &inode.node.kind) {
            Some(Kind::File) => disk::has_same_bytes(&self.disk.path(ino), real),
            Some(Kind::Link(text)) => {
                std::fs::read_link(real).is_ok_and(|real_text| *real_text.as_os_str().as_bytes() == *text.0)
            }
            _ => false,
        };
        let mtime = self.overlay.attr(self.tree, ino).ok().map(|attr| attr.mtime);
        if is_same {
            Comparison::Same
        } else if mtime > metadata.modified().ok() {
            Comparison::OverlayIsNewer
        } else {
            Comparison::OverlayIsOlder
        }
    }

    /// Adds a nameless node for a real entry, with its bytes if it is a file. Returns `None` for a socket or a device,
    /// which would mean nothing elsewhere.
    fn add_node(&mut self, real: &Path, metadata: &Metadata, package: Option<&Imported>) -> io::Result<Option<Ino>> {
        let identity = (metadata.dev(), metadata.ino());
        if let Some(&ino) = self.copied.get(&identity) {
            return Ok(Some(ino));
        }
        let kind = match metadata.file_type() {
            kind if kind.is_dir() => Kind::Folder,
            kind if kind.is_file() => Kind::File,
            kind if kind.is_symlink() => Kind::Link(Name::new(fs_err::read_link(real)?.as_os_str().as_bytes())),
            kind if kind.is_fifo() => Kind::Fifo,
            _ => return Ok(None),
        };
        let tag =
            package.map(|package| Box::new(Tag { key: Some(package.key), build: package.build, ..Tag::default() }));
        let node = Node::new(kind, (metadata.mode() & 0o7777) as u16, metadata.modified()?.into());
        let ino = self.transaction.add(Node { is_planned: tag.is_some(), tag, ..node })?;
        if metadata.is_file() {
            let data = self.disk.path(ino);
            disk::remove(&data)?;
            // A file with another name may be the store's, which an edit must never reach.
            if metadata.nlink() > 1 || std::fs::hard_link(real, &data).is_err() {
                let mut copy = File::create_new(&data)?;
                io::copy(&mut fs_err::File::open(real)?.into_file(), &mut copy)?;
                copy.set_modified(metadata.modified()?)?;
                self.copied.insert(identity, ino);
            }
        }
        Ok(Some(ino))
    }
}
