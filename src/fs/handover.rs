//! All that a daemon's successor needs, and how it crosses a Unix socket: a length, JSON, and then
//! the descriptors.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use serde::{Deserialize, Serialize};

use crate::basics::environment::Variables;

/// Daemons hand over to each other only where this is equal.
pub(crate) const VERSION: u32 = 1;
/// The kernel takes 253 at most.
const BATCH: usize = 250;
const MAX_HEADER: usize = 16 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct HandoverHeader {
    /// The daemon that sent it.
    pub(crate) pid: u32,
    pub(crate) socket: PathBuf,
    pub(crate) allow_other: bool,
    #[serde(rename = "sites")]
    pub(crate) mounts: Vec<MountInfo>,
    /// It comes from a supervisor, which goes on keeping. Otherwise the daemon is still alive.
    pub(crate) is_kept: bool,
    /// The daemon has answered every request that it took, so none has to be sent again.
    #[serde(default)]
    pub(crate) is_drained: bool,
    /// Those that the daemon has adopted, for the supervisor to start a successor with.
    #[serde(default)]
    pub(crate) variables: Option<Variables>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MountInfo {
    pub(crate) point: String,
    pub(crate) connection: u32,
    /// What the kernel said that it can do, when the mount was made.
    pub(crate) offered: u64,
    pub(crate) minor_version: u32,
}

pub(crate) struct HandoverState<F = OwnedFd> {
    pub(crate) header: HandoverHeader,
    pub(crate) listener: F,
    pub(crate) project: F,
    pub(crate) dot_mochi: F,
    /// In the order of the header's `mounts`.
    pub(crate) mounts: Vec<MountDescriptors<F>>,
}

/// The descriptors that keep one mount and its edits within reach.
pub(crate) struct MountDescriptors<F = OwnedFd> {
    /// The mount's `/dev/fuse`.
    pub(crate) device: F,
    /// The real folder, which the mount covers.
    pub(crate) real: F,
    /// The overlay's folder. The descriptor carries the lock on that folder.
    pub(crate) edits: F,
}

impl<F: AsFd> MountDescriptors<F> {
    fn borrow(&self) -> MountDescriptors<BorrowedFd<'_>> {
        MountDescriptors { device: self.device.as_fd(), real: self.real.as_fd(), edits: self.edits.as_fd() }
    }
}

impl<F: AsFd> HandoverState<F> {
    pub(crate) fn send(&self, mut stream: &UnixStream, lifeline: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let header = serde_json::to_vec(&(&self.header, lifeline.is_some()))?;
        stream.write_all(&[&(header.len() as u32).to_le_bytes()[..], &header].concat())?;
        let of_mounts = self.mounts.iter().flat_map(|mount| [&mount.device, &mount.real, &mount.edits]);
        let all = [&self.listener, &self.project, &self.dot_mochi].into_iter().chain(of_mounts);
        for batch in Vec::from_iter(all.map(AsFd::as_fd).chain(lifeline)).chunks(BATCH) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(batch));
            rustix::io::retry_on_intr(|| {
                rustix::net::sendmsg(stream, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL)
            })?;
        }
        Ok(())
    }
}

/// Says that there is nothing to keep.
pub(super) fn dismiss(mut stream: &UnixStream) -> io::Result<()> {
    stream.write_all(&[0; 4])
}

impl HandoverState {
    pub(crate) fn borrow(&self) -> HandoverState<BorrowedFd<'_>> {
        let [listener, project, dot_mochi] = [&self.listener, &self.project, &self.dot_mochi].map(AsFd::as_fd);
        let mounts = self.mounts.iter().map(MountDescriptors::borrow).collect();
        HandoverState { header: self.header.clone(), listener, project, dot_mochi, mounts }
    }

    /// With the sender's lifeline, if it has one. `None` is a dismissal.
    pub(crate) fn receive(mut stream: &UnixStream) -> io::Result<Option<(Self, Option<OwnedFd>)>> {
        let mut length = [0; 4];
        stream.read_exact(&mut length)?;
        let mut bytes = match u32::from_le_bytes(length) as usize {
            0 => return Ok(None),
            length @ ..=MAX_HEADER => vec![0; length],
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        stream.read_exact(&mut bytes)?;
        let (header, has_lifeline): (HandoverHeader, bool) = serde_json::from_slice(&bytes)?;
        let mut all = Vec::new();
        for _ in 0..(3 + header.mounts.len() * 3 + usize::from(has_lifeline)).div_ceil(BATCH) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let flags = RecvFlags::CMSG_CLOEXEC;
            rustix::io::retry_on_intr(|| {
                rustix::net::recvmsg(stream, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)
            })?;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(batch) = message {
                    all.extend(batch);
                }
            }
        }
        let mut all = all.into_iter();
        let mut next = || all.next().ok_or(io::ErrorKind::UnexpectedEof);
        let (listener, project, dot_mochi) = (next()?, next()?, next()?);
        let mounts = header
            .mounts
            .iter()
            .map(|_| Ok(MountDescriptors { device: next()?, real: next()?, edits: next()? }))
            .collect::<io::Result<_>>()?;
        Ok(Some((Self { header, listener, project, dot_mochi, mounts }, all.next())))
    }
}
