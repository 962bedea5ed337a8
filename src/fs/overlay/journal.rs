//! The journal records an overlay's names. It is a header, and then a line of JSON operations for each change.
//!
//! A change is appended with one `write`. A line that a crash has cut short has no line end and is ignored, so each
//! change is there whole or not at all. Opening the journal replays it into a tree.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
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
/// This many bytes are kept allocated past the journal's end, so that files can be deleted on a full disk.
const RESERVE: u64 = 64 << 10;
/// The journal is compacted when it has this many operations more than twice those that are needed.
const SLACK: usize = 20_000;
/// The most operations that a node needs: one for itself, one for its name and one for its package.
const OPS_PER_NODE: usize = 3;

/// The journal's first line.
#[derive(Serialize, Deserialize)]
struct Header {
    #[serde(rename = "mochi_edits")]
    version: u32,
    #[serde(default)]
    next_serial: u64,
}

/// A journal that is open for appending.
pub(super) struct Journal {
    path: PathBuf,
    file: File,
    /// The offset after the last whole line.
    end: u64,
    /// The offset up to which disk space has been allocated.
    allocated: u64,
    op_count: usize,
    /// There is no compaction up to this many operations. The limit goes by what the last compaction wrote, which
    /// unlike the tree's size also counts the whiteouts.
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

/// Whether a journal that is written afresh is flushed before it takes its name.
#[derive(PartialEq)]
enum Durability {
    Flushed,
    Unflushed,
}

/// What opening a journal gives.
pub(super) struct Replayed {
    pub(super) journal: Journal,
    /// The tree that the journal describes, without the nodes that have no name and cannot be open.
    pub(super) tree: Tree,
    /// The files that were seen to lose their last name. A file that merely has no name is not among them, since the
    /// line that named it may be lost.
    pub(super) deleted: HashSet<Ino>,
}

fn open_options() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600).custom_flags(OFlags::NOFOLLOW.bits() as i32);
    options
}

fn unreadable(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

fn json_line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}

/// Returns `None` for a line that is damaged or has no end.
fn parse_change(line: &[u8]) -> Option<Vec<JournalOp>> {
    let change = serde_json::from_slice(line).ok()?;
    line.ends_with(b"\n").then_some(change)
}

impl Journal {
    /// Opens and replays the journal at `path`, or makes an empty one if there is none. `may_be_open` is given while
    /// the overlay is mounted, and picks the nameless nodes that have to stay.
    pub(super) fn open(
        path: PathBuf,
        fetcher: Arc<Fetcher>,
        may_be_open: Option<MayBeOpen<'_>>,
    ) -> io::Result<Replayed> {
        // A power cut may leave a new journal empty.
        let has_bytes = |file: &File| file.metadata().is_ok_and(|metadata| metadata.len() > 0);
        let Some(file) = open_options().open(&path).if_found()?.filter(has_bytes) else {
            let tree = Tree::new(fetcher);
            let journal = Self::write_afresh(path, &tree, Durability::Unflushed)?;
            return Ok(Replayed { journal, tree, deleted: HashSet::new() });
        };
        let mut reader = BufReader::with_capacity(64 << 10, &file);
        let mut line = Vec::new();
        let mut end = reader.read_until(b'\n', &mut line)? as u64;
        let header: Header = serde_json::from_slice(&line).map_err(|_| unreadable("line 1 is damaged"))?;
        if header.version != VERSION {
            return Err(unreadable(format!("it has version {}, from a newer mochi", header.version)));
        }

        let mut tree = Tree::resuming(fetcher, header.next_serial);
        let mut op_count = 0;
        let mut first_damaged = None;
        let mut unnamed = Vec::new();
        for number in 2.. {
            line.clear();
            if reader.read_until(b'\n', &mut line)? == 0 {
                break;
            }
            let Some(change) = parse_change(&line) else {
                first_damaged = first_damaged.or(Some(number));
                continue;
            };
            // A crash tears only the end, so damage before a whole line has another cause.
            if let Some(first) = first_damaged {
                return Err(unreadable(format!("line {first} is damaged")));
            }
            end += line.len() as u64;
            op_count += change.len();
            unnamed.extend(tree.apply(change));
        }

        // While the overlay is mounted, unnamed files may be open. They then go when the kernel forgets them.
        let deleted = HashSet::from_iter(tree.collect(unnamed, |_| may_be_open.is_some()));
        tree.collect_all(may_be_open);
        if !tree.is_sound() {
            return Err(unreadable("it does not describe a tree"));
        }
        if first_damaged.is_some() {
            file.set_len(end)?;
        }
        Ok(Replayed { journal: Self { path, file, end, allocated: end, op_count, most_ops: SLACK }, tree, deleted })
    }

    /// Writes the shortest journal that gives this tree, and renames it to `path`.
    fn write_afresh(path: PathBuf, tree: &Tree, durability: Durability) -> io::Result<Self> {
        let temp = crate::store::Temp(path.with_extension("new"));
        let file = open_options().create(true).truncate(true).open(&temp.0)?;
        let mut writer = BufWriter::new(&file);
        writer.write_all(&json_line(&Header { version: VERSION, next_serial: tree.next_serial })?)?;
        let mut op_count = 0;
        for op in tree.ops() {
            writer.write_all(&json_line(&[op])?)?;
            op_count += 1;
        }
        writer.into_inner().map_err(|error| error.into_error())?;
        if durability == Durability::Flushed {
            file.sync_data()?;
        }
        let end = file.metadata()?.len();
        std::fs::rename(&temp.0, &path)?;
        Ok(Self { path, file, end, allocated: end, op_count, most_ops: op_count * 2 + SLACK })
    }

    /// Appends one change, as one line.
    pub(super) fn append(&mut self, ops: &[JournalOp], reserve: Reserve) -> io::Result<()> {
        let line = json_line(&ops)?;
        let end = self.end + line.len() as u64;
        if end + RESERVE > self.allocated {
            match rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, self.end, end - self.end + RESERVE * 2) {
                Err(errno @ (Errno::NOSPC | Errno::DQUOT)) if reserve == Reserve::Keep => return Err(errno.into()),
                Err(Errno::NOSPC | Errno::DQUOT) => {}
                _ => self.allocated = end + RESERVE * 2,
            }
        }
        // What a failed write leaves has no line end, and the next change is written over it.
        self.file.write_all_at(&line, self.end)?;
        self.end = end;
        self.op_count += ops.len();
        Ok(())
    }

    /// Writes the journal afresh from the tree, if most of its operations are outdated. A failure only puts that off.
    pub(super) fn compact(&mut self, tree: &Tree) {
        if self.op_count > self.most_ops.max(2 * OPS_PER_NODE * tree.len() + SLACK) {
            match Self::write_afresh(self.path.clone(), tree, Durability::Flushed) {
                Ok(fresh) => *self = fresh,
                Err(_) => self.most_ops += SLACK,
            }
        }
    }

    /// Another descriptor of the journal, by which it can be flushed without holding its lock.
    pub(super) fn file(&self) -> io::Result<File> {
        self.file.try_clone()
    }
}
