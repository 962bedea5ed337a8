//! The record of an overlay's names: a header, then a line of JSON operations for each change.
//!
//! A change is one `write`, so it is there whole or, having no line end, not at all.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::basics::disk::IfFound;
use crate::fetch::Fetcher;
use crate::tree::{Ino, JournalOp, MayBeOpen, Tree};

const VERSION: u32 = 1;
/// Kept allocated past the end, so that files can be deleted on a full disk.
const RESERVE: u64 = 64 << 10;
/// Operations that may be written, beyond twice those that are needed, before it is written afresh.
const SLACK: usize = 20_000;
/// The most that a node needs: itself, its name and its package.
const OPS_PER_NODE: usize = 3;

#[derive(Serialize, Deserialize)]
struct Header {
    mochi_edits: u32,
    #[serde(default)]
    next_serial: u64,
}

pub(super) struct Journal {
    path: PathBuf,
    file: File,
    end: u64,
    allocated: u64,
    ops: usize,
    /// By the last writing, which also counts the hidden names that no node stands for.
    most_ops: usize,
}

/// Whether a change may be written into the space that the journal keeps for a full disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reserve {
    /// The change fails if the disk is full.
    Keep,
    /// The change may free space, or is one that the overlay cannot do without.
    MayUse,
}

pub(super) struct Replayed {
    pub(super) journal: Journal,
    /// Without what has no name and cannot be open.
    pub(super) tree: Tree,
    /// The files that were seen to lose their last name. One that merely has none is not among them,
    /// since the line that named it may be lost.
    pub(super) deleted: HashSet<Ino>,
}

fn open(path: &std::path::Path, is_new: bool) -> io::Result<File> {
    let no_link = OFlags::NOFOLLOW.bits() as i32;
    File::options().read(true).write(true).create(is_new).truncate(is_new).mode(0o600).custom_flags(no_link).open(path)
}

fn unreadable(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}

impl Journal {
    /// Makes one if there is none.
    pub(super) fn open(
        path: PathBuf,
        fetcher: Arc<Fetcher>,
        may_be_open: Option<MayBeOpen<'_>>,
    ) -> io::Result<Replayed> {
        // A power cut may leave a new journal empty.
        let found = open(&path, false).if_found()?.filter(|file| file.metadata().is_ok_and(|it| it.len() > 0));
        let Some(file) = found else {
            let tree = Tree::new(fetcher);
            return Ok(Replayed { journal: Self::write(path, &tree, false)?, tree, deleted: HashSet::new() });
        };
        let (mut reader, mut bytes) = (BufReader::with_capacity(64 << 10, &file), Vec::new());
        let mut end = reader.read_until(b'\n', &mut bytes)? as u64;
        let header: Header = serde_json::from_slice(&bytes).map_err(|_| unreadable("line 1 is damaged"))?;
        if header.mochi_edits != VERSION {
            return Err(unreadable(format!("it has version {}, from a newer mochi", header.mochi_edits)));
        }
        let (mut tree, mut ops, mut damaged) = (Tree::resuming(fetcher, header.next_serial), 0, None);
        let mut unnamed = Vec::new();
        for number in 2.. {
            bytes.clear();
            if reader.read_until(b'\n', &mut bytes)? == 0 {
                break;
            }
            match (serde_json::from_slice::<Vec<JournalOp>>(&bytes).ok().filter(|_| bytes.ends_with(b"\n")), damaged) {
                (Some(change), None) => {
                    (end, ops) = (end + bytes.len() as u64, ops + change.len());
                    unnamed.extend(tree.apply(change));
                }
                // A crash tears only the end.
                (Some(_), Some(first)) => return Err(unreadable(format!("line {first} is damaged"))),
                (None, _) => damaged = damaged.or(Some(number)),
            }
        }
        // While it is mounted they may be open, and go when the kernel forgets them.
        let deleted = HashSet::from_iter(tree.collect(unnamed, |_| may_be_open.is_some()));
        tree.collect_all(may_be_open);
        if !tree.is_sound() {
            return Err(unreadable("it does not describe a tree"));
        }
        if damaged.is_some() {
            file.set_len(end)?;
        }
        Ok(Replayed { journal: Self { path, file, end, allocated: end, ops, most_ops: SLACK }, tree, deleted })
    }

    fn write(path: PathBuf, tree: &Tree, is_flushed: bool) -> io::Result<Self> {
        let temp = crate::store::Temp(path.with_extension("new"));
        let (file, mut ops) = (open(&temp.0, true)?, 0);
        let mut writer = BufWriter::new(&file);
        writer.write_all(&line(&Header { mochi_edits: VERSION, next_serial: tree.next_serial })?)?;
        for op in tree.ops() {
            writer.write_all(&line(&[op])?)?;
            ops += 1;
        }
        writer.into_inner().map_err(|error| error.into_error())?;
        if is_flushed {
            file.sync_data()?;
        }
        let end = file.metadata()?.len();
        std::fs::rename(&temp.0, &path)?;
        Ok(Self { path, file, end, allocated: end, ops, most_ops: ops * 2 + SLACK })
    }

    /// Appends one change, as one line.
    pub(super) fn append(&mut self, ops: &[JournalOp], reserve: Reserve) -> io::Result<()> {
        let line = line(&ops)?;
        let end = self.end + line.len() as u64;
        if end + RESERVE > self.allocated {
            match rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, self.end, end - self.end + RESERVE * 2) {
                Err(errno @ (Errno::NOSPC | Errno::DQUOT)) if reserve == Reserve::Keep => return Err(errno.into()),
                Err(Errno::NOSPC | Errno::DQUOT) => {}
                _ => self.allocated = end + RESERVE * 2,
            }
        }
        // What a failure leaves has no line end, and the next change is written over it.
        self.file.write_all_at(&line, self.end)?;
        (self.end, self.ops) = (end, self.ops + ops.len());
        Ok(())
    }

    /// Starts afresh from the tree, once most of the operations are outdated.
    pub(super) fn compact(&mut self, tree: &Tree) {
        if self.ops > self.most_ops.max(2 * OPS_PER_NODE * tree.len() + SLACK) {
            match Self::write(self.path.clone(), tree, true) {
                Ok(fresh) => *self = fresh,
                Err(_) => self.most_ops += SLACK,
            }
        }
    }

    pub(super) fn file(&self) -> io::Result<File> {
        self.file.try_clone()
    }
}
