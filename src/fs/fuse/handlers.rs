//! The kernel's requests, each handed to the mount or its overlay.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, FileType};
use rustix::io::Errno as Os;

use super::answer::{acknowledge, answer, caller_of, unless_done};
use super::describe::{Describes, ThenPrefill, describe};
use super::resume::RESENT;
use super::{Adapter, for_kernel};
use crate::fs::caller::{Caller, Obstacle};
use crate::fs::mount::{AfterRemoval, KernelOffer, Mount};
use crate::fs::overlay::{AttrChanges, NewNode, RenameMode};
use crate::tree::{Ino, Kind, Name, Owner, TreeError};

fn name(name: &OsStr) -> Name {
    Name::new(name.as_bytes())
}

fn is_resent(request: &Request) -> bool {
    request.unique().0 & RESENT != 0
}

/// A write by someone who may not keep them clears the setuid and setgid bits.
fn without_privileges(mount: &Mount, ino: Ino) -> Result<(), TreeError> {
    let mode = mount.overlay.tree.read().attr(ino)?.mode;
    let cleared = if mode & 0o010 == 0 { 0o4000 } else { 0o6000 };
    mount.overlay.set_attr(ino, AttrChanges { mode: Some(mode & !cleared), ..AttrChanges::default() })
}

impl Adapter {
    /// ENOSYS tells a kernel that can do without opens never to ask again.
    fn open_unless(&self, flag: InitFlags, caching: FopenFlags, reply: ReplyOpen) {
        match self.offered.contains(flag) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), caching),
        }
    }

    fn create_node(
        &self,
        request: &Request,
        (folder, name): (INodeNo, Option<Name>),
        (kind, mode, owner): (Kind, u32, fuser::Owner),
        reply: impl Describes,
    ) {
        let _span = tracing::trace_span!("fs.create").entered();
        let owner = Some(Owner { uid: owner.uid, gid: owner.gid }).filter(|owner| *owner != self.owner);
        let creation = NewNode { kind, mode: (mode & 0o7777) as u16, owner };
        let folder = Ino(folder.0);
        let done = (is_resent(request), Os::EXIST);
        self.make(request, reply, move |mount, caller| {
            let made = || {
                mount
                    .overlay
                    .tree
                    .read()
                    .child(folder, name.as_ref().map_or(&[], |name| &name.0))?
                    .ok_or(TreeError::Invalid)
            };
            unless_done(done, mount.create(folder, name.as_ref(), &creation, caller), made)
        });
    }

    fn remove(&self, request: &Request, folder: INodeNo, name: Name, reply: ReplyEmpty) {
        let _span = tracing::trace_span!("fs.remove").entered();
        let mount = self.mount.clone();
        let done = (is_resent(request), Os::NOENT);
        let ask = move |mount: &Mount, caller: &Caller, _: &mut _| {
            let removed = mount.remove(Ino(folder.0), &name, caller).map_err(Obstacle::incidental);
            unless_done(done, removed, || Ok(AfterRemoval::of(mount)))
        };
        answer(&self.mount, caller_of(request), reply, ask, move |reply, outcome| match outcome {
            // Unmounting may ask about the root, so this thread must be free.
            Ok(AfterRemoval::MountIsEmpty) => {
                let _ = std::thread::Builder::new().spawn(mount.clone().gate.deferred(move || {
                    mount.detach_and_discard();
                    reply.ok();
                }));
            }
            other => acknowledge(reply, other.map(drop)),
        });
    }

    fn flush_node(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.change(request, reply, move |mount, caller| {
            caller.leave_fuse_thread()?;
            Ok(mount.overlay.flush(Ino(ino.0))?)
        });
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = config.capabilities();
        let offer = KernelOffer { capabilities: self.offered.bits(), minor_version: config.kernel_abi().1 };
        let _ = self.mount.kernel_offer.set(offer);
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            // The kernel then asks for `security.capability` before a file's first write, not each.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let _ = config.add_capabilities(wanted & self.offered);
        // Readahead of packages that are stuck on the network must not use up the kernel's slots.
        let _ = config.set_max_background(4096);
        Ok(())
    }

    fn lookup(&self, request: &Request, folder: INodeNo, wanted: &OsStr, reply: ReplyEntry) {
        let _span = tracing::trace_span!("fs.lookup").entered();
        assert!(wanted != "panic" || !crate::fs::faults::is_faulty("panic"), "the fault that was asked for");
        let name = name(wanted);
        let reply = ThenPrefill(reply, self.prefiller.clone());
        describe(&self.mount, (caller_of(request), self.owner), reply, move |mount, caller| {
            mount.lookup(Ino(folder.0), &name.0, caller)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.mount.overlay.forget(Ino(ino.0), lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _span = tracing::trace_span!("fs.getattr").entered();
        describe(&self.mount, (caller_of(request), self.owner), reply, move |mount, caller| {
            mount.join_waiting_lookups(Ino(ino.0), caller)?;
            mount.stat_for(Ino(ino.0), caller)
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clears_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _span = tracing::trace_span!("fs.setattr").entered();
        let mount = self.mount.clone();
        let ino = Ino(ino.0);
        let caller = caller_of(request);
        let own = self.owner;
        let [atime, mtime] = [atime, mtime].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(time),
            TimeOrNow::Now => Some(SystemTime::now()),
        });
        let ask = move |mount: &Mount, caller: &Caller| {
            let old = mount.overlay.tree.read().attr(ino)?.owner.unwrap_or(own);
            let owner =
                Some(Owner { uid: uid.unwrap_or(old.uid), gid: gid.unwrap_or(old.gid) }).filter(|it| *it != old);
            if size.is_some() {
                mount.divert_from_served_bin(ino, caller)?;
                mount.prepare_write(ino, caller)?;
            }
            mount.overlay.set_attr(
                ino,
                AttrChanges { mode: mode.map(|mode| (mode & 0o7777) as u16), owner, size, atime, mtime },
            )?;
            if clears_privileges {
                without_privileges(mount, ino)?;
            }
            Ok(mount.stat(ino)?)
        };
        self.mount
            .overlay
            .lookups
            .forbid_prefill_then(ino, self.mount.gate.deferred(move || describe(&mount, (caller, own), reply, ask)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _span = tracing::trace_span!("fs.readlink").entered();
        match self.mount.overlay.tree.read().read_link(Ino(ino.0)) {
            Ok(text) => reply.data(&text.0),
            Err(_) => reply.error(Errno::EINVAL),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        folder: INodeNo,
        new: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let kind = match FileType::from_raw_mode(mode) {
            FileType::RegularFile => Kind::File,
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            _ => return reply.error(Errno::EPERM),
        };
        self.create_node(request, (folder, Some(name(new))), (kind, mode, owner), reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        folder: INodeNo,
        new: &OsStr,
        mode: u32,
        _: u32,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        if self.mount.is_hardlink_target(Ino(folder.0)) {
            let mount = self.mount.clone();
            return drop(std::thread::Builder::new().spawn(self.mount.gate.deferred(move || {
                let outcome = mount.give_way().inspect_err(|error| tracing::error!("{}", error.on_one_line()));
                // Its parent is gone, so a recursive `mkdir` starts again from the real folder. On a
                // mount that has stayed, that would go round for ever.
                reply.error(if outcome.is_ok() { Errno::ENOENT } else { Errno::EIO });
            })));
        }
        self.create_node(request, (folder, Some(name(new))), (Kind::Folder, mode, owner), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        folder: INodeNo,
        new: &OsStr,
        text: &Path,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.create_node(request, (folder, Some(name(new))), (Kind::Link(name(text.as_os_str())), 0o777, owner), reply);
    }

    fn create(
        &self,
        request: &Request,
        folder: INodeNo,
        new: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: fuser::Owner,
        reply: ReplyCreate,
    ) {
        self.create_node(request, (folder, Some(name(new))), (Kind::File, mode, owner), reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        folder: INodeNo,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: fuser::Owner,
        reply: ReplyCreate,
    ) {
        self.create_node(request, (folder, None), (Kind::File, mode, owner), reply);
    }

    fn link(&self, request: &Request, ino: INodeNo, folder: INodeNo, new: &OsStr, reply: ReplyEntry) {
        let (ino, name, done) = (Ino(ino.0), name(new), (is_resent(request), Os::EXIST));
        self.make(request, reply, move |mount, caller| {
            mount.divert_from_served_bin(Ino(folder.0), caller)?;
            unless_done(done, mount.overlay.link(ino, Ino(folder.0), &name), || Ok(())).map(|()| ino)
        });
    }

    fn unlink(&self, request: &Request, folder: INodeNo, old: &OsStr, reply: ReplyEmpty) {
        self.remove(request, folder, name(old), reply);
    }

    fn rmdir(&self, request: &Request, folder: INodeNo, old: &OsStr, reply: ReplyEmpty) {
        self.remove(request, folder, name(old), reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        let _span = tracing::trace_span!("fs.rename").entered();
        let how = match flags {
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange((request.unique().0 & !RESENT) ^ self.salt),
            _ if flags.is_empty() => RenameMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (old, new, done) = (name(old), name(new), (is_resent(request), Os::NOENT));
        self.change(request, reply, move |mount, caller| {
            mount.divert_from_served_bin(Ino(to.0), caller)?;
            unless_done(done, mount.overlay.rename((Ino(from.0), &old), (Ino(to.0), &new), how), || Ok(()))
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_unless(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let caching = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        self.open_unless(InitFlags::FUSE_NO_OPENDIR_SUPPORT, caching, reply);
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
        let ino = Ino(ino.0);
        let prefiller = self.prefiller.clone();
        self.mount.overlay.lookups.forbid_prefill(ino);
        let ask = move |mount: &Mount, caller: &Caller, _: &mut _| mount.read(ino, offset, size.into(), caller);
        answer(&self.mount, caller_of(request), reply, ask, move |reply, bytes| match bytes {
            Ok(bytes) if offset == 0 => prefiller.reply_after_neighbours(ino, move || reply.data(&bytes)),
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _span = tracing::trace_span!("fs.write").entered();
        let (ino, bytes) = (Ino(ino.0), bytes.to_vec());
        let ask = move |mount: &Mount, caller: &Caller, _: &mut _| {
            mount.prepare_write(ino, caller)?;
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                without_privileges(mount, ino)?;
            }
            Ok(mount.overlay.write(ino, offset, &bytes)?)
        };
        answer(&self.mount, caller_of(request), reply, ask, |reply, written| match written {
            Ok(count) => reply.written(count as u32),
            Err(errno) => reply.error(errno),
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (ino, mode) = (Ino(ino.0), FallocateFlags::from_bits_retain(mode as u32));
        self.change(request, reply, move |mount, caller| {
            mount.prepare_write(ino, caller)?;
            Ok(mount.overlay.allocate(ino, mode, offset, length)?)
        });
    }

    /// There are none. But with no opens, the question for `security.capability` is the only sign
    /// of a write that comes before the kernel changes its cache.
    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, _: u32, reply: ReplyXattr) {
        match self.mount.overlay.is_writable() {
            true if name == "security.capability" => self
                .mount
                .overlay
                .lookups
                .forbid_prefill_then(Ino(ino.0), self.mount.gate.deferred(|| reply.error(Errno::ENODATA))),
            true => reply.error(Errno::EOPNOTSUPP),
            false => reply.error(Errno::ENOSYS),
        }
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.flush_node(request, ino, reply);
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.flush_node(request, ino, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.mount.overlay.statfs();
        self.mount.gate.reply_and_park(|| match space {
            Some(it) => reply.statfs(
                it.f_blocks,
                it.f_bfree,
                it.f_bavail,
                it.f_files,
                it.f_ffree,
                it.f_bsize as u32,
                255,
                it.f_frsize as u32,
            ),
            None => reply.statfs(0, 0, 0, 0, 0, 512, 255, 0),
        });
    }

    fn readdir(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let _span = tracing::trace_span!("fs.readdir").entered();
        let owner = self.owner;
        let ask = move |mount: &Mount, caller: &Caller, reply: &mut ReplyDirectory| {
            mount.list(Ino(ino.0), offset, caller, |next, name, entry| {
                let (_, attr) = for_kernel(entry, owner);
                !reply.add(attr.ino, next, attr.kind, OsStr::from_bytes(name))
            })
        };
        answer(&self.mount, caller_of(request), reply, ask, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        });
    }

    fn readdirplus(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let _span = tracing::trace_span!("fs.readdirplus").entered();
        let ino = Ino(ino.0);
        let owner = self.owner;
        if offset == 0 {
            self.prefiller.note_listing(ino);
        }
        let ask = move |mount: &Mount, caller: &Caller, reply: &mut ReplyDirectoryPlus| {
            mount.list(ino, offset, caller, |next, name, entry| {
                let (lifetime, attr) = for_kernel(entry, owner);
                let fits = !reply.add(attr.ino, next, OsStr::from_bytes(name), &lifetime, &attr, Generation(0));
                if fits && !matches!(name, b"." | b"..") {
                    mount.overlay.lookups.remember(Ino(attr.ino.0));
                }
                fits
            })
        };
        answer(&self.mount, caller_of(request), reply, ask, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        });
    }
}
