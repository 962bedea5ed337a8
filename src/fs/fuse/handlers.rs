//! Handles each of the kernel's requests, by converting its arguments and handing it to the mount or its overlay.
//!
//! Handlers run on the FUSE threads, and must not wait. Where an operation may have to, its handler passes a closure to
//! [`answer`], or to one of its wrappers: [`describe`], [`Adapter::make_name`] and [`Adapter::change`].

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
use rustix::io::Errno as OsErrno;

use super::answer::{answer, caller_of};
use super::describe::{Describes, ThenPrefill, describe};
use super::resume::{RESENT, ResendCheck};
use super::{Adapter, for_kernel};
use crate::fs::caller::{Caller, Obstacle};
use crate::fs::mount::{AfterRemoval, KernelOffer, Mount};
use crate::fs::overlay::{AttrChanges, NewNode, RenameMode};
use crate::tree::{Ino, Kind, Name, Owner, TreeError};

fn name(name: &OsStr) -> Name {
    Name::new(name.as_bytes())
}

/// Clears a file's setuid bit, and its setgid bit if its group may run it. The kernel asks for that when the file is
/// changed by someone who may not keep them.
fn clear_privileges(mount: &Mount, ino: Ino) -> Result<(), TreeError> {
    let mode = mount.overlay.tree.read().attr(ino)?.mode;
    let cleared = if mode & 0o010 == 0 { 0o4000 } else { 0o6000 };
    mount.overlay.set_attr(ino, AttrChanges { mode: Some(mode & !cleared), ..AttrChanges::default() })
}

impl Adapter {
    /// Answers an `open` or `opendir`. A kernel with the `can_do_without` capability gets ENOSYS, which tells it never
    /// to ask again.
    fn answer_open(&self, can_do_without: InitFlags, caching: FopenFlags, reply: ReplyOpen) {
        if self.offered.contains(can_do_without) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), caching);
        }
    }

    /// Converts what the kernel says of a new node.
    fn new_node(&self, kind: Kind, mode: u32, owner: fuser::Owner) -> NewNode {
        let owner = Owner { uid: owner.uid, gid: owner.gid };
        NewNode { kind, mode: (mode & 0o7777) as u16, owner: (owner != self.owner).then_some(owner) }
    }

    /// Answers any request that makes a node. Only `tmpfile` gives no name.
    fn create_node(&self, request: &Request, folder: INodeNo, name: Option<Name>, new: NewNode, reply: impl Describes) {
        let _span = tracing::trace_span!("fs.create").entered();
        let folder = Ino(folder.0);
        let resend = ResendCheck::new(request, OsErrno::EXIST);
        self.make_name(request, reply, move |mount, caller| {
            let find_existing = || {
                let name: &[u8] = name.as_ref().map_or(&[], |name| &name.0);
                mount.overlay.tree.read().child(folder, name)?.ok_or(TreeError::Invalid)
            };
            resend.or_already_done(mount.create(folder, name.as_ref(), &new, caller), find_existing)
        });
    }

    /// Answers an `unlink` or `rmdir`. If that removes the mount's last name, the mount goes before the reply is sent.
    fn remove(&self, request: &Request, folder: INodeNo, name: Name, reply: ReplyEmpty) {
        let _span = tracing::trace_span!("fs.remove").entered();
        let mount = self.mount.clone();
        let resend = ResendCheck::new(request, OsErrno::NOENT);
        let ask = move |mount: &Mount, caller: &Caller, _: &mut _| {
            let removed = mount.remove(Ino(folder.0), &name, caller).map_err(Obstacle::incidental);
            resend.or_already_done(removed, || Ok(AfterRemoval::of(mount)))
        };
        answer(&self.mount, caller_of(request), reply, ask, move |reply, outcome| match outcome {
            Ok(AfterRemoval::NamesRemain) => reply.ok(),
            // Unmounting may send a request about the root, so this thread must stay free to take that.
            Ok(AfterRemoval::MountIsEmpty) => {
                let _ = std::thread::Builder::new().spawn(mount.clone().gate.deferred(move || {
                    mount.detach_and_discard();
                    reply.ok();
                }));
            }
            Err(errno) => reply.error(errno),
        });
    }

    /// Answers an `fsync` or `fsyncdir`, on a worker.
    fn flush_node(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.change(request, reply, move |mount, caller| {
            caller.leave_fuse_thread()?;
            Ok(mount.overlay.flush(Ino(ino.0))?)
        });
    }

    /// Answers the `mkdir` with which a package manager begins to hardlink its packages, by giving way to it. That
    /// unmounts, and so is done on a thread of its own.
    fn give_way(&self, reply: ReplyEntry) {
        let mount = self.mount.clone();
        let give_way = move || match mount.give_way() {
            // The new folder's parent is gone, so a recursive `mkdir` starts again from the real folder.
            Ok(()) => reply.error(Errno::ENOENT),
            // On a mount that has stayed, ENOENT would send such a `mkdir` round for ever.
            Err(error) => {
                tracing::error!("{}", error.on_one_line());
                reply.error(Errno::EIO);
            }
        };
        let _ = std::thread::Builder::new().spawn(self.mount.gate.deferred(give_way));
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
        let reply = ThenPrefill { reply, prefiller: self.prefiller.clone() };
        describe(&self.mount, caller_of(request), self.owner, reply, move |mount, caller| {
            mount.lookup(Ino(folder.0), &name.0, caller)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.mount.overlay.forget(Ino(ino.0), lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _span = tracing::trace_span!("fs.getattr").entered();
        describe(&self.mount, caller_of(request), self.owner, reply, move |mount, caller| {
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
        let default_owner = self.owner;
        let mode = mode.map(|mode| (mode & 0o7777) as u16);
        let [atime, mtime] = [atime, mtime].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(time),
            TimeOrNow::Now => Some(SystemTime::now()),
        });
        let ask = move |mount: &Mount, caller: &Caller| {
            let old_owner = mount.overlay.tree.read().attr(ino)?.owner.unwrap_or(default_owner);
            let new_owner = Owner { uid: uid.unwrap_or(old_owner.uid), gid: gid.unwrap_or(old_owner.gid) };
            let owner = (new_owner != old_owner).then_some(new_owner);
            if size.is_some() {
                mount.divert_from_served_bin(ino, caller)?;
                mount.prepare_write(ino, caller)?;
            }
            mount.overlay.set_attr(ino, AttrChanges { mode, owner, size, atime, mtime })?;
            if clears_privileges {
                clear_privileges(mount, ino)?;
            }
            Ok(mount.stat(ino)?)
        };
        let carry_out = self.mount.gate.deferred(move || describe(&mount, caller, default_owner, reply, ask));
        self.mount.overlay.lookups.forbid_prefill_then(ino, carry_out);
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
        self.create_node(request, folder, Some(name(new)), self.new_node(kind, mode, owner), reply);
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
            self.give_way(reply);
        } else {
            self.create_node(request, folder, Some(name(new)), self.new_node(Kind::Folder, mode, owner), reply);
        }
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
        let link = self.new_node(Kind::Link(name(text.as_os_str())), 0o777, owner);
        self.create_node(request, folder, Some(name(new)), link, reply);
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
        self.create_node(request, folder, Some(name(new)), self.new_node(Kind::File, mode, owner), reply);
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
        self.create_node(request, folder, None, self.new_node(Kind::File, mode, owner), reply);
    }

    fn link(&self, request: &Request, ino: INodeNo, folder: INodeNo, new: &OsStr, reply: ReplyEntry) {
        let ino = Ino(ino.0);
        let folder = Ino(folder.0);
        let name = name(new);
        let resend = ResendCheck::new(request, OsErrno::EXIST);
        self.make_name(request, reply, move |mount, caller| {
            mount.divert_from_served_bin(folder, caller)?;
            resend.or_already_done(mount.overlay.link(ino, folder, &name), || Ok(()))?;
            Ok(ino)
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
        let mode = match flags {
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange((request.unique().0 & !RESENT) ^ self.salt),
            _ if flags.is_empty() => RenameMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let old = name(old);
        let new = name(new);
        let resend = ResendCheck::new(request, OsErrno::NOENT);
        self.change(request, reply, move |mount, caller| {
            mount.divert_from_served_bin(Ino(to.0), caller)?;
            let renamed = mount.overlay.rename((Ino(from.0), &old), (Ino(to.0), &new), mode);
            resend.or_already_done(renamed, || Ok(()))
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer_open(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let caching = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        self.answer_open(InitFlags::FUSE_NO_OPENDIR_SUPPORT, caching, reply);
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
        let ino = Ino(ino.0);
        let bytes = bytes.to_vec();
        let ask = move |mount: &Mount, caller: &Caller, _: &mut _| {
            mount.prepare_write(ino, caller)?;
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                clear_privileges(mount, ino)?;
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
        let ino = Ino(ino.0);
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        self.change(request, reply, move |mount, caller| {
            mount.prepare_write(ino, caller)?;
            Ok(mount.overlay.allocate(ino, mode, offset, length)?)
        });
    }

    /// No file has extended attributes. But since there are no opens, the question for `security.capability` is the
    /// only sign of a write that comes before the kernel changes its cache, so it has to stop any prefill of the file.
    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, _: u32, reply: ReplyXattr) {
        if !self.mount.overlay.is_writable() {
            reply.error(Errno::ENOSYS);
        } else if name == "security.capability" {
            let send = self.mount.gate.deferred(|| reply.error(Errno::ENODATA));
            self.mount.overlay.lookups.forbid_prefill_then(Ino(ino.0), send);
        } else {
            reply.error(Errno::EOPNOTSUPP);
        }
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.flush_node(request, ino, reply);
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.flush_node(request, ino, reply);
    }

    /// Reports the filesystem that the edits are on. While the mount's gate is closed, the thread then parks.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.mount.overlay.statfs();
        self.mount.gate.reply_and_park(|| match space {
            Some(space) => reply.statfs(
                space.f_blocks,
                space.f_bfree,
                space.f_bavail,
                space.f_files,
                space.f_ffree,
                space.f_bsize as u32,
                255,
                space.f_frsize as u32,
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
                let is_full = reply.add(attr.ino, next, attr.kind, OsStr::from_bytes(name));
                !is_full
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
                // The kernel takes a reference to each entry but these two.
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
