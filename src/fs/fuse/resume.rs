//! Goes on with a FUSE connection that another daemon began.
//!
//! That takes a session which does not wait for the kernel's INIT, and has the kernel resend the requests that were
//! never answered. fuser has no call for either step. A resent request may have been carried out already, which
//! [`ResendCheck`] allows for.

use std::io::{self, Write};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use fuser::{Config, InitFlags, Request, Session};
use rustix::io::{DupFlags, Errno};

use super::Adapter;
use crate::fs::caller::Obstacle;
use crate::fs::faults::is_faulty;
use crate::fs::handover::MountInfo;
use crate::tree::TreeError;

/// The opcode of the kernel's first request.
const INIT: u32 = 26;
/// The code of the notification that asks the kernel to resend requests.
const NOTIFY_RESEND: u32 = 7;
/// Set in the number of a request that is sent for the second time.
pub(super) const RESENT: u64 = 1 << 63;

/// Recognises a change that the previous daemon carried out, but did not live to acknowledge.
#[derive(Clone, Copy)]
pub(super) struct ResendCheck {
    is_resent: bool,
    /// What the change fails with if it has been made already.
    errno_if_done: Errno,
}

impl ResendCheck {
    pub(super) fn new(request: &Request, errno_if_done: Errno) -> Self {
        Self { is_resent: request.unique().0 & RESENT != 0, errno_if_done }
    }

    /// Passes the outcome on, unless it shows that a resent change has been made already. The result is then `done`'s.
    ///
    /// The errno can have no other cause: the kernel had made sure of the name, and has held its folder's lock ever
    /// since.
    pub(super) fn or_already_done<T>(
        self,
        outcome: Result<T, impl Into<Obstacle>>,
        done: impl FnOnce() -> Result<T, TreeError>,
    ) -> Result<T, Obstacle> {
        match outcome.map_err(Into::into) {
            Err(Obstacle::Tree(TreeError::Io(error)))
                if self.is_resent && error.raw_os_error() == Some(self.errno_if_done.raw_os_error()) =>
            {
                Ok(done()?)
            }
            outcome => outcome,
        }
    }
}

/// Whether the kernel can resend this mount's requests, as Linux can since 6.9.
pub(in crate::fs) fn can_resend(mount: &MountInfo) -> bool {
    mount.offered & InitFlags::FUSE_HAS_RESEND.bits() != 0 && !is_faulty("resend")
}

/// Has the kernel send again each request that was taken and not answered.
pub(in crate::fs) fn resend(device: BorrowedFd<'_>) -> io::Result<()> {
    if is_faulty("resend") {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // A notification's header has its length, its code, and a request number of zero in two words.
    let header = [16, NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes).concat();
    std::fs::File::from(device.try_clone_to_owned()?).write_all(&header)
}

/// Makes a session on a device that is connected already.
///
/// A session always begins with the kernel's INIT, which a connection gets only once. So the session is sent a copy of
/// that request on a socket, and then the device takes the socket's place.
pub(in crate::fs) fn session(
    adapter: Adapter,
    device: &OwnedFd,
    mount: &MountInfo,
    config: Config,
) -> io::Result<Session<Adapter>> {
    let (kernel, socket) = UnixDatagram::pair()?;
    let mut words = [0u32; 26];
    // The request's header, of ten words, begins with its length, its opcode and its number.
    words[..3].copy_from_slice(&[26 * 4, INIT, 1]);
    // Its body has the major and minor version, the most readahead, and two words of capabilities.
    words[10..15].copy_from_slice(&[
        7,
        mount.minor_version,
        128 << 10,
        // This flag says that the next word counts too.
        (mount.offered | InitFlags::FUSE_INIT_EXT.bits()) as u32,
        (mount.offered >> 32) as u32,
    ]);
    kernel.send(&words.map(u32::to_ne_bytes).concat())?;
    let session = Session::from_fd(adapter, socket.into(), config.acl, config)?;
    // SAFETY: the session keeps the descriptor open for longer than this lives, and this never closes it.
    let mut channel = ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(session.as_fd().as_raw_fd()) });
    rustix::io::dup3(device, &mut channel, DupFlags::CLOEXEC)?;
    Ok(session)
}
