//! The FUSE adapter. A round trip is the whole cost of FUSE, so everything here is set up for the
//! kernel to ask once and remember. No handler waits for the network.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEntry, ReplyOpen, Request,
};

use super::push::Pusher;
use crate::fetch::Reader;
use crate::plan::tree::{Attr, Ino, Refusal, Tree, Type};

/// Nothing changes without the daemon saying so.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);
/// A package may be cold twice over (listing, then contents), and then be evicted or damaged.
const MOST_FETCHES: usize = 6;

pub(super) struct Adapter {
    tree: Arc<Tree>,
    pusher: Arc<Pusher>,
    owner: (u32, u32),
    offered: InitFlags,
}

impl Adapter {
    pub(super) fn new(tree: Arc<Tree>, pusher: Arc<Pusher>) -> Self {
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Self { tree, pusher, owner, offered: InitFlags::empty() }
    }

    /// Replies at once if the tree can, and otherwise hands the reply to a task that fetches first.
    fn answer<R: Send + 'static, T>(
        &self,
        request: &Request,
        mut reply: R,
        ask: impl Fn(&Tree, &mut R) -> Result<T, Refusal> + Send + 'static,
        send: impl FnOnce(R, Result<T, Errno>) + Send + 'static,
    ) {
        let (asked, pid) = (ask(&self.tree, &mut reply), request.pid());
        self.tree.fetcher.look_ahead(|| !is_deleting(pid));
        let mut wait = match asked {
            Ok(value) => return send(reply, Ok(value)),
            Err(Refusal::Invalid) => return send(reply, Err(Errno::EINVAL)),
            Err(Refusal::Cold(_)) if is_deleting(pid) => return send(reply, Err(Errno::EROFS)),
            Err(Refusal::Cold(wait)) => wait,
        };
        let tree = self.tree.clone();
        // If the task dies, dropping the reply answers EIO.
        self.tree.fetcher.runtime.spawn(async move {
            for _ in 0..MOST_FETCHES {
                // The fetcher has logged the cause. The kernel caches no error but ENOENT.
                if tree
                    .fetcher
                    .demand(&wait.slots, wait.need, Reader { pid, is_listing: wait.is_listed })
                    .await
                    .is_err()
                {
                    return send(reply, Err(Errno::EIO));
                }
                match tokio::task::block_in_place(|| ask(&tree, &mut reply)) {
                    Ok(value) => return send(reply, Ok(value)),
                    Err(Refusal::Invalid) => return send(reply, Err(Errno::EINVAL)),
                    Err(Refusal::Cold(again)) => wait = again,
                }
            }
            tracing::error!("the store's copy of {} keeps changing", wait.slots[0].package());
            send(reply, Err(Errno::EIO));
        });
    }

    /// ENOSYS tells a kernel that can do without opens never to ask again.
    fn open_unless(&self, flag: InitFlags, caching: FopenFlags, reply: ReplyOpen) {
        match self.offered.contains(flag) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), caching),
        }
    }
}

/// A read-only mount never sees the unlink, so a recursive delete would download every package
/// just to fail on its files. The process's name is all there is to go by.
fn is_deleting(pid: u32) -> bool {
    let read = |file| std::fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
    match &read("comm")[..] {
        b"rm\n" => true,
        b"git\n" => read("cmdline").split(|&byte| byte == 0).any(|word| matches!(word, b"clean" | b"worktree")),
        _ => false,
    }
}

fn file_attr(attr: Attr, (uid, gid): (u32, u32)) -> FileAttr {
    let (kind, perm) = match attr.kind {
        Type::Folder => (FileType::Directory, 0o755),
        Type::File { executable } => (FileType::RegularFile, crate::platform::mode(executable) as u16),
        Type::Link => (FileType::Symlink, 0o777),
    };
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: attr.size.div_ceil(512),
        atime: attr.mtime,
        mtime: attr.mtime,
        ctime: attr.mtime,
        crtime: attr.mtime,
        kind,
        perm,
        // For a folder, 1 tells `find` that the number of subfolders is unknown.
        nlink: 1,
        uid,
        gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

/// Lists a folder with `.` and `..` first.
fn list(tree: &Tree, folder: Ino, offset: u64, mut add: impl FnMut(u64, &str, Attr) -> bool) -> Result<(), Refusal> {
    // A cold package must refuse before anything has been added.
    tree.list(folder, u64::MAX, |_, _, _| false)?;
    let dots = [(1, ".", tree.attr(folder)?), (2, "..", tree.attr(tree.parent(folder)?)?)];
    if dots.into_iter().filter(|(next, ..)| *next > offset).all(|(next, name, attr)| add(next, name, attr)) {
        tree.list(folder, offset.saturating_sub(2), |next, name, attr| add(next + 2, name, attr))?;
    }
    Ok(())
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = config.capabilities();
        let wanted = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        let _ = config.add_capabilities(wanted & self.offered);
        // Readahead of packages that are stuck on the network must not use up the kernel's slots.
        let _ = config.set_max_background(4096);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _span = tracing::trace_span!("fs.lookup").entered();
        let (name, owner) = (name.to_str().unwrap_or_default().to_owned(), self.owner);
        // Inode 0 makes the kernel remember a miss, and a third or more of a tool's lookups are.
        let miss = Attr { ino: Ino(0), kind: Type::Folder, size: 0, mtime: UNIX_EPOCH };
        self.answer(
            request,
            reply,
            move |tree, _| tree.lookup(Ino(parent.0), &name),
            move |reply, found| match found {
                Ok(attr) => reply.entry(&FOREVER, &file_attr(attr.unwrap_or(miss), owner), Generation(0)),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _span = tracing::trace_span!("fs.getattr").entered();
        let owner = self.owner;
        self.answer(
            request,
            reply,
            move |tree, _| tree.attr(Ino(ino.0)),
            move |reply, attr| match attr {
                Ok(attr) => reply.attr(&FOREVER, &file_attr(attr, owner)),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _span = tracing::trace_span!("fs.readlink").entered();
        self.answer(
            request,
            reply,
            move |tree, _| tree.read_link(Ino(ino.0)),
            |reply, text| match text {
                Ok(text) => reply.data(text.as_bytes()),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_unless(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.open_unless(
            InitFlags::FUSE_NO_OPENDIR_SUPPORT,
            FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR,
            reply,
        );
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _span = tracing::trace_span!("fs.read").entered();
        let (ino, pusher) = (Ino(ino.0), self.pusher.clone());
        self.answer(
            request,
            reply,
            move |tree, _| tree.file(ino)?.read(offset, size.into()),
            move |reply, bytes| match bytes {
                Ok(bytes) if offset == 0 => pusher.reply_after_neighbours(ino, move || reply.data(&bytes)),
                Ok(bytes) => reply.data(&bytes),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn readdir(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let _span = tracing::trace_span!("fs.readdir").entered();
        let owner = self.owner;
        let ask = move |tree: &Tree, reply: &mut ReplyDirectory| {
            list(tree, Ino(ino.0), offset, |next, name, attr| {
                !reply.add(INodeNo(attr.ino.0), next, file_attr(attr, owner).kind, name)
            })
        };
        self.answer(request, reply, ask, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        });
    }

    fn readdirplus(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let _span = tracing::trace_span!("fs.readdirplus").entered();
        let (ino, owner) = (Ino(ino.0), self.owner);
        if offset == 0 {
            self.pusher.listed(ino);
        }
        let ask = move |tree: &Tree, reply: &mut ReplyDirectoryPlus| {
            list(tree, ino, offset, |next, name, attr| {
                !reply.add(INodeNo(attr.ino.0), next, name, &FOREVER, &file_attr(attr, owner), Generation(0))
            })
        };
        self.answer(request, reply, ask, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        });
    }
}
