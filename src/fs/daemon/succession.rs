//! Passing the mounts on: to the keeper, and from one daemon to the next.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use super::drain::drain;
use super::mounts::Served;
use super::{Alive, Daemon, Ending};
use crate::basics::environment;
use crate::basics::file_lock::FileLock;
use crate::error::{Error, Result};
use crate::fs::control::REMOUNTING;
use crate::fs::fuse::resume;
use crate::fs::handover::{Estate, Facts, SiteFacts};
use crate::fs::mount_table::{self, Mount};
use crate::fs::overlay::Layer;
use crate::fs::process;
use crate::fs::supervisor::Tether;

/// In the socket's folder, while the kernel may remember names that a sync has changed.
pub(super) const SYNCING: &str = "syncing";

/// A predecessor's mounts, each with its descriptors.
pub(super) struct Inherited {
    pub(super) sites: Vec<(SiteFacts, [OwnedFd; 3])>,
    pub(super) is_drained: bool,
}

/// Takes what a keeper, or a daemon that is being replaced, sends on `stream`.
pub(crate) fn inherit(mut stream: UnixStream, root: &Path) -> Result<(Estate, Tether)> {
    let (estate, _) = Estate::receive(&stream)?.ok_or_else(|| Error::other("there is no mount to take over"))?;
    if estate.facts.is_kept {
        return Ok((estate, Tether::new(root, Some(stream))?));
    }
    // Until it hears from us, the old daemon goes on as if nothing had been asked.
    let tether = Tether::new(root, None)?;
    stream.write_all(&[0]).and_then(|()| stream.read_exact(&mut [0]))?;
    process::wait_until_harmless(estate.facts.pid);
    let facts = Facts { pid: std::process::id(), is_drained: false, variables: None, ..estate.facts.clone() };
    tether.entrust(&Estate { facts, ..estate.borrow() });
    Ok((estate, tether))
}

impl Daemon {
    fn with_estate<T>(&self, work: impl FnOnce(&mut Estate<BorrowedFd<'_>>) -> T) -> T {
        let served = self.sites.lock().clone();
        let (facts, sites) = served.iter().filter_map(|served| served.estate()).unzip();
        let (socket, allow_other) = (self.socket.clone(), self.allow_other);
        let facts = Facts {
            pid: std::process::id(),
            socket,
            allow_other,
            sites: facts,
            is_kept: false,
            is_drained: false,
            variables: environment::adopted(),
        };
        let (listener, project, dot_mochi) =
            (self.listener.as_fd(), self.inventory.project.as_fd(), self.folder.as_fd());
        work(&mut Estate { facts, listener, project, dot_mochi, sites })
    }

    pub(super) fn entrust(&self) {
        self.tether.iter().for_each(|tether| self.with_estate(|estate| tether.entrust(estate)));
    }

    pub(super) fn hand_over(&self, mut stream: UnixStream) -> io::Result<()> {
        let turn = self.turn.lock();
        let can_resend = self.with_estate(|estate| estate.facts.sites.iter().all(resume::can_resend));
        let sites = Vec::from_iter(self.sites.lock().iter().map(|served| served.site.clone()));
        let paused = if can_resend { None } else { drain(&sites) };
        self.with_estate(|estate| {
            estate.facts.is_drained = paused.is_some();
            estate.send(&stream, None)
        })?;
        stream.read_exact(&mut [0])?;
        // No sync may begin in the time that is left, and no request may be taken.
        std::mem::forget((turn, paused));
        self.stop.send(Ending::HandedOver(stream)).map_err(io::Error::other)
    }

    /// Goes on serving a predecessor's mounts. Where that cannot be done, they are made anew.
    pub(super) fn resume(&self, Inherited { sites, is_drained }: Inherited, alive: &Arc<Alive>) -> Result<()> {
        // Each layer says where its packages come from, so it can do without.
        let has_orders = self.follow_orders().inspect_err(|error| tracing::warn!("{}", error.summary())).is_ok();
        let table = mount_table::all();
        let mount =
            |facts: &SiteFacts| table.iter().find(|it| it.socket == self.socket && it.connection == facts.connection);
        let sites: Vec<_> =
            sites.into_iter().filter_map(|(facts, held)| Some((mount(&facts)?.clone(), facts, held))).collect();
        let mounted: Vec<_> = sites.iter().map(|(mount, ..)| mount.clone()).collect();
        let resumed = if self.socket.with_file_name(SYNCING).exists() {
            Err(Error::other("the last daemon died in the middle of an install"))
        } else {
            sites.into_iter().map(|(mount, facts, held)| self.resume_one(mount, &facts, held, is_drained)).collect()
        };
        match resumed {
            Ok::<Vec<_>, _>(resumed) => {
                self.sites.lock().extend(resumed.iter().map(|(served, _)| served.clone()));
                self.entrust();
                resumed.into_iter().try_for_each(|(served, session)| self.run(&served, session, alive))?;
                tracing::info!("took over {}", crate::basics::text::count(mounted.len(), "mount"));
                self.tidy(has_orders);
                Ok(())
            }
            Err(error) => {
                tracing::warn!("mounting again, so what was open there is lost: {}", error.summary());
                // The keeper lets go of the old connections, and of the layers' locks.
                self.entrust();
                let _turn = FileLock::acquire(&self.folder.path().join(REMOUNTING), "a mochi command");
                mounted.iter().rev().try_for_each(Mount::cut_off)?;
                self.sync(None, alive).map(drop)
            }
        }
    }

    fn resume_one(
        &self,
        mount: Mount,
        facts: &SiteFacts,
        [device, real, own]: [OwnedFd; 3],
        is_drained: bool,
    ) -> Result<super::mounts::Pending> {
        if !is_drained {
            resume::resend(device.as_fd())
                .map_err(|error| Error::from(error).context("this kernel cannot resend requests"))?;
        }
        let layer = Layer::resume(&facts.point, real.into(), own.into(), &self.fetcher)?;
        let pending = self.attach(layer, |adapter, config| Ok(resume::session(adapter, &device, facts, config)?))?;
        let _ = pending.0.site.kernel.set((pending.1.notifier(), mount));
        Ok(pending)
    }
}

impl Served {
    /// `None` once its layer has been closed.
    fn estate(&self) -> Option<(SiteFacts, [BorrowedFd<'_>; 3])> {
        let ((_, mount), &(offered, minor_version)) = self.site.kernel.get().zip(self.site.offered.get())?;
        let [real, own] = self.site.layer.folders()?;
        let facts =
            SiteFacts { point: self.site.layer.point.clone(), connection: mount.connection, offered, minor_version };
        Some((facts, [self.device.as_fd(), real, own]))
    }
}
