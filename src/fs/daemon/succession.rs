//! Passes the mounts on, to the supervisor or to the next daemon, and takes them over from a predecessor.
//!
//! A daemon keeps its supervisor supplied with a current handover, which the supervisor gives to a successor when the
//! daemon dies. A daemon that is replaced while alive deals with its successor directly:
//!
//! 1. The old daemon sends the handover.
//! 2. The new daemon starts its own supervisor, and answers with one byte.
//! 3. The old daemon dismisses its supervisor, sends one byte and exits.
//! 4. The new daemon waits until the old one is harmless, and resumes the mounts.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use super::drain::drain;
use super::mounts::{Connection, Pending};
use super::sync::{SYNCING, SpecChange};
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
    /// Whether the predecessor has answered every request that it took.
    pub(super) is_drained: bool,
}

/// An inherited mount that is still in the mount table.
struct LiveMount {
    table_entry: MountEntry,
    info: MountInfo,
    descriptors: MountDescriptors,
}

/// Receives the handover that a supervisor, or a daemon that is being replaced, sends on `stream`. Returns it with the
/// link to this daemon's supervisor.
pub(crate) fn inherit(mut stream: UnixStream, root: &Path) -> Result<(HandoverState, SupervisorLink)> {
    let (handover, _) =
        HandoverState::receive(&stream)?.ok_or_else(|| Error::other("there is no mount to take over"))?;
    if handover.header.is_kept {
        return Ok((handover, SupervisorLink::new(root, Some(stream))?));
    }
    // Until it hears from this daemon, the old one goes on as if nothing had been asked.
    let supervisor = SupervisorLink::new(root, None)?;
    stream.write_all(&[0])?;
    stream.read_exact(&mut [0])?;
    process::wait_until_harmless(handover.header.pid);
    let header =
        HandoverHeader { pid: std::process::id(), is_drained: false, variables: None, ..handover.header.clone() };
    supervisor.send_handover(&HandoverState { header, ..handover.borrow() });
    Ok((handover, supervisor))
}

impl Daemon {
    /// Calls `work` with a handover of the daemon's present mounts, which borrows their descriptors.
    fn with_handover<T>(&self, work: impl FnOnce(&mut HandoverState<BorrowedFd<'_>>) -> T) -> T {
        let connections = self.connections.lock().clone();
        let (infos, descriptors) = connections.iter().filter_map(|connection| connection.for_handover()).unzip();
        let header = HandoverHeader {
            pid: std::process::id(),
            socket: self.socket.clone(),
            allow_other: self.allow_other,
            mounts: infos,
            is_kept: false,
            is_drained: false,
            variables: environment::adopted(),
        };
        work(&mut HandoverState {
            header,
            listener: self.listener.as_fd(),
            project: self.inventory.project.as_fd(),
            dot_mochi: self.dot_mochi.as_fd(),
            mounts: descriptors,
        })
    }

    /// Sends the supervisor a current handover, if there is a supervisor.
    pub(super) fn update_supervisor(&self) {
        if let Some(supervisor) = &self.supervisor {
            self.with_handover(|handover| supervisor.send_handover(handover));
        }
    }

    /// Sends the mounts to the new daemon at the other end of `stream`, and has this daemon end once that has answered.
    pub(super) fn hand_over(&self, mut stream: UnixStream) -> io::Result<()> {
        let turn = self.turn.lock();
        let can_resend = self.with_handover(|handover| handover.header.mounts.iter().all(resume::can_resend));
        let mounts = Vec::from_iter(self.connections.lock().iter().map(|connection| connection.mount.clone()));
        let paused = if can_resend { None } else { drain(&mounts) };
        self.with_handover(|handover| {
            handover.header.is_drained = paused.is_some();
            handover.send(&stream, None)
        })?;
        stream.read_exact(&mut [0])?;
        // No sync may begin in the time that is left, and no request may be taken.
        std::mem::forget((turn, paused));
        self.stop.send(Ending::HandedOver(stream)).map_err(io::Error::other)
    }

    /// Goes on serving a predecessor's mounts. Where that cannot be done, it makes them all anew.
    pub(super) fn resume(&self, Inherited { mounts, is_drained }: Inherited, alive: &Arc<Alive>) -> Result<()> {
        // Each overlay's journal says where its packages come from, so the daemon can do without a spec.
        let spec_change = match self.load_spec() {
            Ok(_) => SpecChange::New,
            Err(error) => {
                tracing::warn!("{}", error.summary());
                SpecChange::Unchanged
            }
        };
        let table = mount_table::all();
        let find_in_table = |(info, descriptors): (MountInfo, MountDescriptors)| {
            let found = table.iter().find(|line| line.socket == self.socket && line.connection == info.connection)?;
            Some(LiveMount { table_entry: found.clone(), info, descriptors })
        };
        let live: Vec<_> = mounts.into_iter().filter_map(find_in_table).collect();
        let table_entries: Vec<_> = live.iter().map(|mount| mount.table_entry.clone()).collect();
        let resumed: Result<Vec<Pending>> = if self.socket.with_file_name(SYNCING).exists() {
            // The descriptors hold the overlays' locks, which the new mounts need.
            drop(live);
            Err(Error::other("the last daemon died in the middle of an install"))
        } else {
            live.into_iter().map(|mount| self.resume_one(mount, is_drained)).collect()
        };
        match resumed {
            Ok(resumed) => {
                self.connections.lock().extend(resumed.iter().map(|pending| pending.connection.clone()));
                self.update_supervisor();
                for pending in resumed {
                    self.start_serving(pending, alive)?;
                }
                tracing::info!("took over {}", crate::basics::text::count(table_entries.len(), "mount"));
                self.after_sync(spec_change);
                Ok(())
            }
            Err(error) => {
                tracing::warn!("mounting again, so what was open there is lost: {}", error.summary());
                self.remount(&table_entries, alive)
            }
        }
    }

    fn resume_one(&self, mount: LiveMount, is_drained: bool) -> Result<Pending> {
        let LiveMount { table_entry, info, descriptors: MountDescriptors { device, real, edits } } = mount;
        if !is_drained {
            resume::resend(device.as_fd())
                .map_err(|error| Error::from(error).context("this kernel cannot resend requests"))?;
        }
        let layout = (self.rules_of)(&info.point).layout();
        let overlay = Overlay::resume(&info.point, layout, real.into(), edits.into(), &self.fetcher)?;
        let pending = self.attach(overlay, |adapter, config| Ok(resume::session(adapter, &device, &info, config)?))?;
        let _ = pending.connection.mount.kernel.set(KernelLink { notifier: pending.session.notifier(), table_entry });
        Ok(pending)
    }

    /// Cuts off a predecessor's mounts, which cannot be resumed, and mounts the saved spec afresh.
    fn remount(&self, old_mounts: &[MountEntry], alive: &Arc<Alive>) -> Result<()> {
        // This daemon has no mounts yet, so the supervisor lets go of the old connections and of the overlays' locks.
        self.update_supervisor();
        let _remounting = FileLock::acquire(&self.dot_mochi.path().join(REMOUNTING), "a mochi command");
        for mount in old_mounts.iter().rev() {
            mount.cut_off()?;
        }
        self.sync(None, alive)?;
        Ok(())
    }
}

impl Connection {
    /// This connection's part of a handover. `None` before the kernel's INIT, and once its overlay has been closed.
    fn for_handover(&self) -> Option<(MountInfo, MountDescriptors<BorrowedFd<'_>>)> {
        let kernel = self.mount.kernel.get()?;
        let offer = self.mount.kernel_offer.get()?;
        let [real, edits] = self.overlay().folders()?;
        let info = MountInfo {
            point: self.overlay().point.clone(),
            connection: kernel.table_entry.connection,
            offered: offer.capabilities,
            minor_version: offer.minor_version,
        };
        Some((info, MountDescriptors { device: self.device.as_fd(), real, edits }))
    }
}
