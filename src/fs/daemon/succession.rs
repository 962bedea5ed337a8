//! Passing the mounts on: to the supervisor, and from one daemon to the next.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use super::drain::drain;
use super::mounts::ServedMount;
use super::sync::SYNCING;
use super::{Alive, Daemon, Ending};
use crate::basics::environment;
use crate::error::{Error, Result};
use crate::fs::control::REMOUNTING;
use crate::fs::fuse::resume;
use crate::fs::handover::{HandoverHeader, HandoverState, MountDescriptors, MountInfo};
use crate::fs::mount::KernelLink;
use crate::fs::mount_table::{self, MountEntry};
use crate::fs::overlay::Overlay;
use crate::fs::process;
use crate::fs::supervisor::SupervisorLink;
use crate::platform::FileLock;

/// A predecessor's mounts, each with its descriptors.
pub(super) struct Inherited {
    pub(super) mounts: Vec<(MountInfo, MountDescriptors)>,
    pub(super) is_drained: bool,
}

/// Takes what a supervisor, or a daemon that is being replaced, sends on `stream`.
pub(crate) fn inherit(mut stream: UnixStream, root: &Path) -> Result<(HandoverState, SupervisorLink)> {
    let (state, _) = HandoverState::receive(&stream)?.ok_or_else(|| Error::other("there is no mount to take over"))?;
    if state.header.is_kept {
        return Ok((state, SupervisorLink::new(root, Some(stream))?));
    }
    // Until it hears from us, the old daemon goes on as if nothing had been asked.
    let supervisor = SupervisorLink::new(root, None)?;
    stream.write_all(&[0]).and_then(|()| stream.read_exact(&mut [0]))?;
    process::wait_until_harmless(state.header.pid);
    let header = HandoverHeader { pid: std::process::id(), is_drained: false, variables: None, ..state.header.clone() };
    supervisor.send_handover(&HandoverState { header, ..state.borrow() });
    Ok((state, supervisor))
}

impl Daemon {
    fn with_handover_state<T>(&self, work: impl FnOnce(&mut HandoverState<BorrowedFd<'_>>) -> T) -> T {
        let served = self.mounts.lock().clone();
        let (header, mounts) = served.iter().filter_map(|served| served.state()).unzip();
        let (socket, allow_other) = (self.socket.clone(), self.allow_other);
        let header = HandoverHeader {
            pid: std::process::id(),
            socket,
            allow_other,
            mounts: header,
            is_kept: false,
            is_drained: false,
            variables: environment::adopted(),
        };
        let (listener, project, dot_mochi) =
            (self.listener.as_fd(), self.inventory.project.as_fd(), self.folder.as_fd());
        work(&mut HandoverState { header, listener, project, dot_mochi, mounts })
    }

    pub(super) fn send_state(&self) {
        self.supervisor.iter().for_each(|supervisor| self.with_handover_state(|state| supervisor.send_handover(state)));
    }

    pub(super) fn hand_over(&self, mut stream: UnixStream) -> io::Result<()> {
        let turn = self.turn.lock();
        let can_resend = self.with_handover_state(|state| state.header.mounts.iter().all(resume::can_resend));
        let mounts = Vec::from_iter(self.mounts.lock().iter().map(|served| served.mount.clone()));
        let paused = if can_resend { None } else { drain(&mounts) };
        self.with_handover_state(|state| {
            state.header.is_drained = paused.is_some();
            state.send(&stream, None)
        })?;
        stream.read_exact(&mut [0])?;
        // No sync may begin in the time that is left, and no request may be taken.
        std::mem::forget((turn, paused));
        self.stop.send(Ending::HandedOver(stream)).map_err(io::Error::other)
    }

    /// Goes on serving a predecessor's mounts. Where that cannot be done, they are made anew.
    pub(super) fn resume(&self, Inherited { mounts, is_drained }: Inherited, alive: &Arc<Alive>) -> Result<()> {
        // Each overlay says where its packages come from, so it can do without.
        let has_spec = self.follow_spec().inspect_err(|error| tracing::warn!("{}", error.summary())).is_ok();
        let table = mount_table::all();
        let entry =
            |header: &MountInfo| table.iter().find(|it| it.socket == self.socket && it.connection == header.connection);
        let mounts: Vec<_> =
            mounts.into_iter().filter_map(|(header, held)| Some((entry(&header)?.clone(), header, held))).collect();
        let mounted: Vec<_> = mounts.iter().map(|(entry, ..)| entry.clone()).collect();
        let resumed = if self.socket.with_file_name(SYNCING).exists() {
            Err(Error::other("the last daemon died in the middle of an install"))
        } else {
            mounts.into_iter().map(|(entry, header, held)| self.resume_one(entry, &header, held, is_drained)).collect()
        };
        match resumed {
            Ok::<Vec<_>, _>(resumed) => {
                self.mounts.lock().extend(resumed.iter().map(|(served, _)| served.clone()));
                self.send_state();
                resumed.into_iter().try_for_each(|(served, session)| self.run(&served, session, alive))?;
                tracing::info!("took over {}", crate::basics::text::count(mounted.len(), "mount"));
                self.tidy(has_spec);
                Ok(())
            }
            Err(error) => {
                tracing::warn!("mounting again, so what was open there is lost: {}", error.summary());
                // The supervisor lets go of the old connections, and of the overlays' locks.
                self.send_state();
                let _turn = FileLock::acquire(&self.folder.path().join(REMOUNTING), "a mochi command");
                mounted.iter().rev().try_for_each(MountEntry::cut_off)?;
                self.sync(None, alive).map(drop)
            }
        }
    }

    fn resume_one(
        &self,
        entry: MountEntry,
        header: &MountInfo,
        MountDescriptors { device, real, edits }: MountDescriptors,
        is_drained: bool,
    ) -> Result<super::mounts::Pending> {
        if !is_drained {
            resume::resend(device.as_fd())
                .map_err(|error| Error::from(error).context("this kernel cannot resend requests"))?;
        }
        let overlay = Overlay::resume(
            &header.point,
            (self.rules_of)(&header.point).layout(),
            real.into(),
            edits.into(),
            &self.fetcher,
        )?;
        let pending = self.attach(overlay, |adapter, config| Ok(resume::session(adapter, &device, header, config)?))?;
        let _ = pending.0.mount.kernel.set(KernelLink { notifier: pending.1.notifier(), table_entry: entry });
        Ok(pending)
    }
}

impl ServedMount {
    /// `None` once its overlay has been closed.
    fn state(&self) -> Option<(MountInfo, MountDescriptors<BorrowedFd<'_>>)> {
        let (kernel, offer) = self.mount.kernel.get().zip(self.mount.kernel_offer.get())?;
        let [real, edits] = self.mount.overlay.folders()?;
        let info = MountInfo {
            point: self.mount.overlay.point.clone(),
            connection: kernel.table_entry.connection,
            offered: offer.capabilities,
            minor_version: offer.minor_version,
        };
        Some((info, MountDescriptors { device: self.device.as_fd(), real, edits }))
    }
}
