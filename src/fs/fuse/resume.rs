//! Goes on with a FUSE connection that another daemon began. fuser has no call for either step.

use std::io::{self, Write};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use fuser::{Config, InitFlags, Session};
use rustix::io::DupFlags;

use super::Adapter;
use crate::fs::faults::is_faulty;
use crate::fs::handover::MountInfo;

const INIT: u32 = 26;
const NOTIFY_RESEND: u32 = 7;
/// Set in the number of a request that is sent for the second time.
pub(super) const RESENT: u64 = 1 << 63;

/// Linux can since 6.9.
pub(in crate::fs) fn can_resend(header: &MountInfo) -> bool {
    header.offered & InitFlags::FUSE_HAS_RESEND.bits() != 0 && !is_faulty("resend")
}

/// Has the kernel send again each request that was taken and not answered.
pub(in crate::fs) fn resend(device: BorrowedFd<'_>) -> io::Result<()> {
    if is_faulty("resend") {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let header = [16, NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes).concat();
    std::fs::File::from(device.try_clone_to_owned()?).write_all(&header)
}

/// A session always begins with the kernel's INIT, which a connection gets only once. So it is
/// played that on a socket, and then the device takes the socket's place.
pub(in crate::fs) fn session(
    adapter: Adapter,
    device: &OwnedFd,
    header: &MountInfo,
    config: Config,
) -> io::Result<Session<Adapter>> {
    let (kernel, socket) = UnixDatagram::pair()?;
    let mut words = [0u32; 26];
    words[..3].copy_from_slice(&[26 * 4, INIT, 1]);
    words[10..15].copy_from_slice(&[
        7,
        header.minor_version,
        128 << 10,
        // This flag says that the next word counts too.
        (header.offered | InitFlags::FUSE_INIT_EXT.bits()) as u32,
        (header.offered >> 32) as u32,
    ]);
    kernel.send(&words.map(u32::to_ne_bytes).concat())?;
    let session = Session::from_fd(adapter, socket.into(), config.acl, config)?;
    // SAFETY: the session keeps the descriptor open for longer than this lives, and this never closes it.
    let mut channel = ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(session.as_fd().as_raw_fd()) });
    rustix::io::dup3(device, &mut channel, DupFlags::CLOEXEC)?;
    Ok(session)
}
