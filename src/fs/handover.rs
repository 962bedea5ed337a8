//! Defines all that a daemon's successor needs in order to serve the same mounts, and sends it over a Unix socket.
//!
//! A message is a length of four bytes, that much JSON, and then the descriptors in batches, each batch attached to
//! one byte. A length of zero dismisses the supervisor. Two releases may be at the two ends: see [`VERSION`].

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

/// The version of this format. A daemon hands over only to a daemon with the same version.
pub(crate) const VERSION: u32 = 1;
/// How many descriptors go in one `sendmsg`. The kernel takes 253 at most.
const BATCH: usize = 250;
const MAX_HEADER: usize = 16 << 20;

/// The part of a handover that is sent as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct HandoverHeader {
    /// The pid of the daemon that has the mounts.
    pub(crate) pid: u32,
    /// The path of the control socket.
    pub(crate) socket: PathBuf,
    pub(crate) allow_other: bool,
    #[serde(rename = "sites")]
    pub(crate) mounts: Vec<MountInfo>,
    /// Whether the sender is a supervisor, which goes on to supervise the receiver. Otherwise the sender is a daemon
    /// that is still alive.
    pub(crate) is_kept: bool,
    /// Whether the daemon has answered every request that it took, so that none has to be sent again.
    #[serde(default)]
    pub(crate) is_drained: bool,
    /// The environment variables that the daemon has adopted, for the supervisor to start a successor with.
    #[serde(default)]
    pub(crate) variables: Option<Variables>,
}

/// What a successor has to know of one mount.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MountInfo {
    /// The mount's path from the project's root.
    pub(crate) point: String,
    /// The number of the FUSE connection, by which the mount is found in the mount table.
    pub(crate) connection: u32,
    /// The capabilities that the kernel offered when the mount was made.
    pub(crate) offered: u64,
    /// The minor version of the kernel's FUSE protocol.
    pub(crate) minor_version: u32,
}

/// A whole handover. A daemon sends one that borrows its descriptors, and a receiver owns them.
pub(crate) struct HandoverState<F = OwnedFd> {
    pub(crate) header: HandoverHeader,
    /// The control socket.
    pub(crate) listener: F,
    /// The project's root folder.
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
    /// Sends the handover, followed by the sender's [lifeline](super::process::lifeline) if it has one.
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

/// Tells a supervisor that there is nothing left to supervise.
pub(super) fn dismiss(mut stream: &UnixStream) -> io::Result<()> {
    stream.write_all(&[0; 4])
}

impl HandoverState {
    pub(crate) fn borrow(&self) -> HandoverState<BorrowedFd<'_>> {
        let [listener, project, dot_mochi] = [&self.listener, &self.project, &self.dot_mochi].map(AsFd::as_fd);
        let mounts = self.mounts.iter().map(MountDescriptors::borrow).collect();
        HandoverState { header: self.header.clone(), listener, project, dot_mochi, mounts }
    }

    /// Receives a handover, and the sender's lifeline if it has one. Returns `None` for a [dismissal](dismiss).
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
        let count = 3 + header.mounts.len() * 3 + usize::from(has_lifeline);
        let mut descriptors = receive_descriptors(stream, count)?.into_iter();
        let mut next = || descriptors.next().ok_or(io::ErrorKind::UnexpectedEof);
        let listener = next()?;
        let project = next()?;
        let dot_mochi = next()?;
        let mut mounts = Vec::new();
        for _ in &header.mounts {
            mounts.push(MountDescriptors { device: next()?, real: next()?, edits: next()? });
        }
        let lifeline = descriptors.next();
        Ok(Some((Self { header, listener, project, dot_mochi, mounts }, lifeline)))
    }
}

/// Receives the batches that `count` descriptors were sent in. The result is shorter if some did not arrive.
fn receive_descriptors(stream: &UnixStream, count: usize) -> io::Result<Vec<OwnedFd>> {
    let mut descriptors = Vec::new();
    for _ in 0..count.div_ceil(BATCH) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC;
        rustix::io::retry_on_intr(|| {
            rustix::net::recvmsg(stream, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)
        })?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(batch) = message {
                descriptors.extend(batch);
            }
        }
    }
    Ok(descriptors)
}
