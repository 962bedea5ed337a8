//! The FUSE adapter turns the kernel's requests into calls on a [`Mount`], and the results into replies.
//!
//! A round trip is the whole cost of FUSE, so everything here is set up for the kernel to ask once and remember. No
//! handler waits for the network.
//!
//! | file | its job |
//! |---|---|
//! | `handlers.rs` | has a handler for each FUSE operation |
//! | `answer.rs` | tries a request until it has an answer, moving it to a worker or fetching as needed |
//! | `describe.rs` | builds the replies that describe one inode, and counts lookups |
//! | `waiter.rs` | looks after the process that waits for a fetch |
//! | `patience.rs` | tells a person who has waited long what for |
//! | `resume.rs` | takes up a connection that another daemon began |

mod answer;
mod describe;
mod handlers;
mod patience;
pub(super) mod resume;
mod waiter;

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, FileType, INodeNo, InitFlags};

use super::mount::prefill::Prefiller;
use super::mount::{Entry, Mount};
use crate::tree::{Attr, Ino, Kind, Node, Owner, Time, Type};

/// How long the kernel may cache a lasting answer. Nothing changes unless the kernel has asked for that, or the daemon
/// tells it.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

/// The filesystem that fuser serves for one mount.
pub(super) struct Adapter {
    mount: Arc<Mount>,
    prefiller: Arc<Prefiller>,
    /// The daemon's user, who owns each file that has no other owner.
    owner: Owner,
    /// The capabilities that the kernel has offered.
    offered: InitFlags,
    /// Mixed into a request's number before that is journaled. The kernel numbers each mount's requests from the start,
    /// so the number alone could be one from an earlier mount of the same overlay.
    salt: u64,
}

impl Adapter {
    pub(super) fn new(mount: Arc<Mount>, prefiller: Arc<Prefiller>, salt: u64) -> Self {
        let owner = Owner { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() };
        Self { mount, prefiller, owner, offered: InitFlags::empty(), salt }
    }
}

/// Converts an entry for the kernel. Returns how long the kernel may cache it, and its attributes.
fn for_kernel(entry: &Entry, owner: Owner) -> (Duration, FileAttr) {
    // Inode 0 makes the kernel remember a miss, and a third or more of a tool's lookups are misses.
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
