//! Takes real files into an overlay. They stay where they are, for the caller to remove.

use std::collections::{BTreeMap, HashMap};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::aside::Aside;
use super::journal::Reserve;
use super::{Overlay, disk::Disk};
use crate::basics::digest::Key;
use crate::basics::disk;
use crate::fs::protocol::older_copy_warning;
use crate::plan::path::lineage;
use crate::tree::{Build, Ino, InodeEntry, JournalOp, Kind, Name, Node, Tag, Time, Transaction, Tree};

/// What is known of a package's folder that is taken in.
#[derive(Clone, Copy)]
pub(crate) struct Imported {
    pub(crate) key: Key,
    pub(crate) is_edited: bool,
    pub(crate) build: Build,
}

struct Importer<'a> {
    disk: &'a Disk,
    transaction: Transaction,
    /// The files that had to be copied, by their device and inode, since they may have several names.
    linked: HashMap<(u64, u64), Ino>,
}

/// How something in the overlay compares with what the real folder has under the same name.
#[derive(PartialEq)]
enum Rank {
    Same,
    Newer,
    Older,
}

impl Overlay {
    fn rank(&self, tree: &Tree, ino: Ino, real: &Path, metadata: &Metadata) -> Rank {
        let is_same = match tree.inode(ino).map(|inode| &inode.node.kind) {
            Some(Kind::File) => disk::has_same_bytes(&self.disk.path(ino), real),
            Some(Kind::Link(text)) => std::fs::read_link(real).is_ok_and(|it| *it.as_os_str().as_bytes() == *text.0),
            _ => false,
        };
        match self.attr(tree, ino).ok().map(|attr| attr.mtime) > metadata.modified().ok() {
            _ if is_same => Rank::Same,
            true => Rank::Newer,
            false => Rank::Older,
        }
    }

    /// Gives the name `path`, which is relative to the overlay's top, to a copy of `real`. `packages`
    /// are by their path from the project's root. Where both have work under one name, the newer
    /// keeps it and the older is set aside.
    pub(crate) fn import(&self, path: &Path, real: &Path, packages: &BTreeMap<String, Imported>) -> io::Result<()> {
        let mut tree = self.tree.write();
        let mut importer = Importer { disk: self.writable_disk()?, transaction: tree.begin(), linked: HashMap::new() };
        let (mut names, mut folder) = (Vec::from_iter(path.iter().map(|name| Name::new(name.as_bytes()))), Ino::ROOT);
        let last = names.pop().ok_or(io::ErrorKind::InvalidInput)?;
        for name in names {
            folder = match tree.inode_child(folder, &name.0).filter(|(_, inode)| inode.node.is_folder()) {
                Some((ino, _)) => ino,
                None => {
                    let ino = importer.transaction.add(Node::new(Kind::Folder, 0o755, Time::now()))?;
                    importer.transaction.ops.push(JournalOp::Link(folder, name, ino));
                    ino
                }
            };
        }
        let (first, mut stack) =
            (tree.next_serial, vec![(folder, last, real.to_owned(), Path::new(&self.point).join(path))]);
        let mut aside = Aside::new(self.layout);
        while let Some((folder, name, real, path)) = stack.pop() {
            let metadata = fs_err::symlink_metadata(&real)?;
            let package = path.to_str().and_then(|path| packages.get(path)).filter(|_| metadata.is_dir());
            // A tool may have made its folder again while nothing was mounted.
            let is_tools = |&(ino, inode): &(Ino, &InodeEntry)| {
                inode.node.kind == Kind::Folder && !inode.node.is_planned && tree.instance(ino.top()).is_none()
            };
            let merged =
                tree.inode_child(folder, &name.0).filter(is_tools).filter(|_| metadata.is_dir() && package.is_none());
            let added = merged.map_or_else(|| importer.add(&real, &metadata, package), |(ino, _)| Ok(Some(ino)));
            let Some(ino) = added? else { continue };
            let rival =
                tree.inode_child(folder, &name.0).filter(|(other, inode)| *other != ino && !inode.node.is_planned);
            match rival.map(|(other, _)| (other, self.rank(&tree, other, &real, &metadata))) {
                None | Some((_, Rank::Same)) => importer.transaction.ops.push(JournalOp::Link(folder, name, ino)),
                Some((other, rank)) => {
                    let (newer, older) = if rank == Rank::Newer { (other, ino) } else { (ino, other) };
                    importer.transaction.ops.push(JournalOp::Link(folder, name, newer));
                    let shown = path.to_string_lossy();
                    let place = aside.add(&tree, &mut importer.transaction, &shown, older)?;
                    tracing::warn!("{}", older_copy_warning(&shown, &format!("{}/{place}", self.point)));
                }
            }
            for entry in metadata.is_dir().then(|| fs_err::read_dir(&real)).transpose()?.into_iter().flatten() {
                let name = entry?.file_name();
                stack.push((ino, Name::new(name.as_bytes()), real.join(&name), path.join(&name)));
            }
        }
        // The real files are about to be removed. Those that were not copied are as safe as they were.
        crate::platform::flush_all(&Vec::from_iter(importer.linked.values().map(|&ino| importer.disk.path(ino))))?;
        self.commit(&mut tree, importer.transaction, Reserve::Keep)?;
        drop(tree);
        self.retag(|tree, found, new| {
            // A bundled package goes by the one that brought it.
            let package = lineage(&found.path).filter_map(|path| packages.get(path)).last();
            if found.ino >= Ino::first_of(first)
                && package.is_some_and(|it| !it.is_edited || !packages.contains_key(&found.path))
            {
                new.baseline = self.fingerprint(tree, found.ino);
            }
        })?;
        self.disk.flush()
    }
}

impl Importer<'_> {
    /// `None` for a socket or a device, which mean nothing elsewhere.
    fn add(&mut self, real: &Path, metadata: &Metadata, package: Option<&Imported>) -> io::Result<Option<Ino>> {
        let identity = (metadata.dev(), metadata.ino());
        let kind = match metadata.file_type() {
            _ if self.linked.contains_key(&identity) => return Ok(self.linked.get(&identity).copied()),
            kind if kind.is_dir() => Kind::Folder,
            kind if kind.is_file() => Kind::File,
            kind if kind.is_symlink() => Kind::Link(Name::new(fs_err::read_link(real)?.as_os_str().as_bytes())),
            kind if kind.is_fifo() => Kind::Fifo,
            _ => return Ok(None),
        };
        let tag = package.map(|it| Box::new(Tag { key: Some(it.key), build: it.build, ..Tag::default() }));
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
                self.linked.insert(identity, ino);
            }
        }
        Ok(Some(ino))
    }
}
