//! Reads and changes files. A package's file is read from the store until its first write, which *copies it up*: the
//! file then has bytes of its own in the overlay's folder.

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

/// The attributes that a `setattr` changes. `None` leaves an attribute as it is.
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

    /// Whether a change to the file's bytes has to begin by copying and flushing its package's bytes, which is slow.
    pub(crate) fn needs_copy_up(&self, ino: Ino) -> bool {
        !has_own_bytes(&self.tree.read(), ino)
    }

    /// Reads a file with bytes of its own in the root folder. The result is empty if there is no such file.
    pub(crate) fn read_top(&self, name: &str) -> Vec<u8> {
        let tree = self.tree.read();
        let file = tree.inode_child(Ino::ROOT, name).map(|(ino, _)| ino).filter(|&ino| has_own_bytes(&tree, ino));
        file.and_then(|ino| std::fs::read(self.writable_disk().ok()?.path(ino)).ok()).unwrap_or_default()
    }

    pub(super) fn read_own_bytes(&self, ino: Ino, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let file = self.writable_disk()?.file(ino)?;
        let mut bytes = vec![0; length as usize];
        let mut filled = 0;
        while filled < bytes.len()
            && let count @ 1.. = file.read_at(&mut bytes[filled..], offset + filled as u64)?
        {
            filled += count;
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Opens the file's data file. If it has none yet, it gets one with the first `kept` of its package's bytes.
    fn copy_up(&self, ino: Ino, kept: u64) -> Result<Arc<File>, TreeError> {
        if let Some(copy) = self.copy_to_temp(ino, kept)? {
            // Without this flush, a power cut could take bytes that were safe before the write.
            if kept > 0 {
                copy.as_file().sync_data()?;
            }
            self.adopt_copy(ino, copy.into_temp_path())?;
        }
        Ok(self.writable_disk()?.file(ino)?)
    }

    /// Copies the first `kept` of a file's packed bytes to a temporary file. Returns `None` if the file has bytes of
    /// its own already.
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

    /// Makes the copy the file's own bytes, unless another thread's copy has got there first.
    pub(super) fn adopt_copy(&self, ino: Ino, copy: TempPath) -> Result<(), TreeError> {
        let disk = self.writable_disk()?;
        let mut tree = self.tree.write();
        if !has_own_bytes(&tree, ino) {
            self.check_open()?;
            let mut transaction = tree.begin();
            let node = tree.pin(ino, &mut transaction)?;
            transaction.ops.push(JournalOp::Node(ino, Node { kind: Kind::File, ..node }));
            copy.persist(disk.path(ino)).map_err(|error| error.error)?;
            if let Err(error) = self.commit(&mut tree, transaction, Reserve::Keep) {
                disk.remove(ino);
                return Err(error.into());
            }
        }
        Ok(())
    }

    /// Runs `edit` on the file's own bytes, after copying up the first `kept` of them if that is needed.
    fn edit<T>(&self, ino: Ino, kept: u64, edit: impl FnOnce(&File) -> io::Result<T>) -> Result<T, TreeError> {
        let outcome = edit(&*self.copy_up(ino, kept)?);
        self.note_change();
        Ok(outcome?)
    }

    /// Writes to a file, and returns how many bytes were written. That is less than all only on a full disk.
    pub(crate) fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<usize, TreeError> {
        self.edit(ino, u64::MAX, |file| file.write_at(bytes, offset))
    }

    pub(crate) fn allocate(&self, ino: Ino, mode: FallocateFlags, offset: u64, length: u64) -> Result<(), TreeError> {
        self.edit(ino, u64::MAX, |file| Ok(rustix::fs::fallocate(file, mode, offset, length)?))
    }

    pub(crate) fn set_attr(&self, ino: Ino, changes: AttrChanges) -> Result<(), TreeError> {
        let AttrChanges { mode, owner, size, mut atime, mut mtime } = changes;
        let disk = self.writable_disk()?;
        if let Some(size) = size {
            self.edit(ino, size, |file| file.set_len(size))?;
        }
        let mut tree = self.tree.write();
        // A file with bytes of its own has its times on its data file, and not in its node.
        if has_own_bytes(&tree, ino) && (atime.is_some() || mtime.is_some()) {
            let mut times = FileTimes::new();
            if let Some(atime) = atime.take() {
                times = times.set_accessed(atime);
            }
            if let Some(mtime) = mtime.take() {
                times = times.set_modified(mtime);
            }
            disk.file(ino)?.set_times(times)?;
        }
        let mut transaction = tree.begin();
        let old = tree.pin(ino, &mut transaction)?;
        let new = Node {
            mode: mode.unwrap_or(old.mode),
            owner: owner.or(old.owner),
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

    /// Records that a file is no longer as the install made it.
    pub(crate) fn mark_unplanned(&self, ino: Ino) -> io::Result<()> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        if let Some(inode) = tree.inode(ino)
            && inode.node.is_planned
        {
            transaction.ops.push(JournalOp::Node(ino, Node { is_planned: false, ..inode.node.clone() }));
        }
        self.commit(&mut tree, transaction, Reserve::Keep)
    }

    /// Makes the file's bytes durable, and all names with them.
    pub(crate) fn flush(&self, ino: Ino) -> Result<(), TreeError> {
        if has_own_bytes(&self.tree.read(), ino) {
            self.disk.file(ino)?.sync_all()?;
        }
        Ok(self.disk.flush()?)
    }
}
