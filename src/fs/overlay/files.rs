//! Reading and changing files. A package's file gets bytes of its own at its first write.

use std::fs::{File, FileTimes};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::FallocateFlags;
use tempfile::{NamedTempFile, TempPath};

use super::journal::Reserve;
use super::{Overlay, has_own_bytes};
use crate::tree::{Ino, JournalOp, Kind, Node, Owner, Time, TreeError};

const COPY_CHUNK: u64 = 1 << 20;

/// What a `setattr` may change.
#[derive(Clone, Copy, Default)]
pub(crate) struct AttrChanges {
    pub(crate) mode: Option<u16>,
    pub(crate) owner: Option<Owner>,
    pub(crate) size: Option<u64>,
    pub(crate) atime: Option<SystemTime>,
    pub(crate) mtime: Option<SystemTime>,
}

impl Overlay {
    pub(crate) fn read(&self, ino: Ino, offset: u64, length: u64) -> Result<Vec<u8>, TreeError> {
        let tree = self.tree.read();
        if !has_own_bytes(&tree, ino) {
            let file = tree.file(ino)?;
            drop(tree);
            return file.read(offset, length);
        }
        drop(tree);
        Ok(self.read_own_bytes(ino, offset, length)?)
    }

    /// Whether a read of the file may have to hash much of it first.
    pub(crate) fn is_slow_to_read(&self, ino: Ino) -> bool {
        let tree = self.tree.read();
        let file = if has_own_bytes(&tree, ino) { None } else { tree.file(ino).ok() };
        drop(tree);
        file.is_some_and(|file| file.is_slow_to_read())
    }

    /// Whether a change to the file's bytes begins with a copy of its package's, which is flushed.
    pub(crate) fn needs_copy_up(&self, ino: Ino) -> bool {
        !has_own_bytes(&self.tree.read(), ino)
    }

    /// A file that was written to the top folder. Empty if there is none.
    pub(crate) fn read_top(&self, name: &str) -> Vec<u8> {
        let tree = self.tree.read();
        let file = tree.inode_child(Ino::ROOT, name).map(|(ino, _)| ino).filter(|&ino| has_own_bytes(&tree, ino));
        file.and_then(|ino| std::fs::read(self.writable_disk().ok()?.path(ino)).ok()).unwrap_or_default()
    }

    pub(super) fn read_own_bytes(&self, ino: Ino, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let (file, mut bytes, mut filled) = (self.writable_disk()?.file(ino)?, vec![0; length as usize], 0);
        while filled < bytes.len()
            && let count @ 1.. = file.read_at(&mut bytes[filled..], offset + filled as u64)?
        {
            filled += count;
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// The file's own bytes. If it has none yet, it gets the first `kept` of its package's.
    fn copy_up(&self, ino: Ino, kept: u64) -> Result<Arc<File>, TreeError> {
        if let Some(copy) = self.copy_to_temp(ino, kept)? {
            // Or a power cut could take bytes that were safe before the write.
            if kept > 0 {
                copy.as_file().sync_data()?;
            }
            self.adopt_copy(ino, copy.into_temp_path())?;
        }
        Ok(self.writable_disk()?.file(ino)?)
    }

    /// A copy of the first `kept` bytes that its package gave a file. `None` if it has its own.
    pub(super) fn copy_to_temp(&self, ino: Ino, kept: u64) -> Result<Option<NamedTempFile>, TreeError> {
        let tree = self.tree.read();
        if has_own_bytes(&tree, ino) {
            return Ok(None);
        }
        let source = tree.file(ino)?;
        let attr = tree.attr(ino)?;
        drop(tree);
        self.check_open()?;
        let mut copy = self.writable_disk()?.temp()?;
        let size = attr.size.min(kept);
        for offset in (0..size).step_by(COPY_CHUNK as usize) {
            copy.as_file_mut().write_all(&source.read(offset, COPY_CHUNK.min(size - offset))?)?;
        }
        copy.as_file().set_times(FileTimes::new().set_accessed(attr.atime).set_modified(attr.mtime))?;
        Ok(Some(copy))
    }

    /// Makes the copy the file's own bytes, unless another has got there first.
    pub(super) fn adopt_copy(&self, ino: Ino, copy: TempPath) -> Result<(), TreeError> {
        let disk = self.writable_disk()?;
        let mut tree = self.tree.write();
        if !has_own_bytes(&tree, ino) {
            self.check_open()?;
            let mut transaction = tree.begin();
            let node = tree.pin(ino, &mut transaction)?;
            transaction.ops.push(JournalOp::Node(ino, Node { kind: Kind::File, ..node }));
            copy.persist(disk.path(ino)).map_err(|error| error.error)?;
            self.commit(&mut tree, transaction, Reserve::Keep).inspect_err(|_| disk.remove(ino))?;
        }
        Ok(())
    }

    fn edit<T>(&self, ino: Ino, kept: u64, edit: impl FnOnce(&File) -> io::Result<T>) -> Result<T, TreeError> {
        let outcome = edit(&*self.copy_up(ino, kept)?);
        self.note_change();
        Ok(outcome?)
    }

    /// Returns how much was written, which is less than all only on a full disk.
    pub(crate) fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<usize, TreeError> {
        self.edit(ino, u64::MAX, |file| file.write_at(bytes, offset))
    }

    pub(crate) fn allocate(&self, ino: Ino, mode: FallocateFlags, offset: u64, length: u64) -> Result<(), TreeError> {
        self.edit(ino, u64::MAX, |file| Ok(rustix::fs::fallocate(file, mode, offset, length)?))
    }

    pub(crate) fn set_attr(&self, ino: Ino, settings: AttrChanges) -> Result<(), TreeError> {
        let disk = self.writable_disk()?;
        if let Some(size) = settings.size {
            self.edit(ino, size, |file| file.set_len(size))?;
        }
        let (mut tree, AttrChanges { mut atime, mut mtime, .. }) = (self.tree.write(), settings);
        if has_own_bytes(&tree, ino) && (atime.is_some() || mtime.is_some()) {
            let times = atime.take().into_iter().fold(FileTimes::new(), FileTimes::set_accessed);
            disk.file(ino)?.set_times(mtime.take().into_iter().fold(times, FileTimes::set_modified))?;
        }
        let mut transaction = tree.begin();
        let old = tree.pin(ino, &mut transaction)?;
        let new = Node {
            mode: settings.mode.unwrap_or(old.mode),
            owner: settings.owner.or(old.owner),
            atime: atime.map_or(old.atime, Time::from),
            mtime: mtime.map_or(old.mtime, Time::from),
            ..old.clone()
        };
        // A package manager sets the mode of each bin that it links, and that is no edit.
        if new == old {
            return Ok(());
        }
        transaction.ops.push(JournalOp::Node(ino, Node { ctime: Time::now(), ..new }));
        Ok(self.commit(&mut tree, transaction, Reserve::Keep)?)
    }

    /// The file is no longer the install's.
    pub(crate) fn mark_unplanned(&self, ino: Ino) -> io::Result<()> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        let node = tree.inode(ino).map(|inode| inode.node.clone()).filter(|node| node.is_planned);
        transaction.ops.extend(node.map(|node| JournalOp::Node(ino, Node { is_planned: false, ..node })));
        self.commit(&mut tree, transaction, Reserve::Keep)
    }

    /// Makes the file's bytes durable, and all names with them.
    pub(crate) fn flush(&self, ino: Ino) -> Result<(), TreeError> {
        let disk = &self.disk;
        if has_own_bytes(&self.tree.read(), ino) {
            disk.file(ino)?.sync_all()?;
        }
        Ok(disk.flush()?)
    }
}
