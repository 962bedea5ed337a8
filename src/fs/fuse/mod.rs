//! The FUSE adapter. A round trip is the whole cost of FUSE, so everything here is set up for the
//! kernel to ask once and remember. No handler waits for the network.

mod answer;
mod describe;
mod handlers;
pub(super) mod resume;
mod waiter;

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, FileType, INodeNo, InitFlags};

use super::mount::prefill::Prefiller;
use super::mount::{Entry, Mount};
use crate::tree::{Attr, Ino, Kind, Node, Owner, Time, Type};

/// Nothing changes without the kernel having asked for it, or the daemon saying so.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

pub(super) struct Adapter {
    mount: Arc<Mount>,
    prefiller: Arc<Prefiller>,
    owner: Owner,
    offered: InitFlags,
    /// The kernel numbers each mount's requests from the start. This tells the mounts apart.
    salt: u64,
}

impl Adapter {
    pub(super) fn new(mount: Arc<Mount>, prefiller: Arc<Prefiller>, salt: u64) -> Self {
        let owner = Owner { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() };
        Self { mount, prefiller, owner, offered: InitFlags::empty(), salt }
    }
}

/// An entry as the kernel takes it, and for how long.
fn for_kernel(entry: &Entry, owner: Owner) -> (Duration, FileAttr) {
    // Inode 0 makes the kernel remember a miss, and a third or more of a tool's lookups are.
    let attr = entry.attr.unwrap_or_else(|| Attr::new(Ino(0), &Node::new(Kind::Folder, 0, Time(0)), 0, 0));
    let Owner { uid, gid } = attr.owner.unwrap_or(owner);
    let attr = FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: attr.size.div_ceil(512),
        atime: attr.atime,
        mtime: attr.mtime,
        ctime: attr.ctime,
        crtime: attr.ctime,
        kind: match attr.kind {
            Type::Folder => FileType::Directory,
            Type::File => FileType::RegularFile,
            Type::Link => FileType::Symlink,
            Type::Fifo => FileType::NamedPipe,
            Type::Socket => FileType::Socket,
        },
        perm: attr.mode,
        // For a folder, 1 tells `find` that the number of subfolders is unknown.
        nlink: attr.links,
        uid,
        gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    };
    (if entry.is_lasting { FOREVER } else { Duration::ZERO }, attr)
}
