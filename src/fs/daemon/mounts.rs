//! Makes the daemon's mounts, starts the threads that take their requests, and detaches them.
//!
//! There is a mount for each root of the plan that is no link folder, and one at `.mochi/deps` where that is needed.
//! A new mount is [`Pending`] at first: its requests wait in the kernel until its overlay is filled and its session
//! runs.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{MountOption, SessionACL};

use super::{Alive, Daemon, Ending, check_room_for, watch};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control;
use crate::fs::fuse::Adapter;
use crate::fs::mount::prefill::Prefiller;
use crate::fs::mount::{KernelLink, Mount};
use crate::fs::mount_table;
use crate::fs::overlay::Overlay;

/// A FUSE connection that this daemon serves.
pub(super) struct Connection {
    pub(super) mount: Arc<Mount>,
    /// A copy of the connection's `/dev/fuse`, for handovers.
    pub(super) device: OwnedFd,
}

/// A connection whose requests are not being taken yet, with the session that is to take them.
pub(super) struct Pending {
    pub(super) connection: Arc<Connection>,
    pub(super) session: fuser::Session<Adapter>,
}

impl Connection {
    pub(super) fn overlay(&self) -> &Arc<Overlay> {
        &self.mount.overlay
    }

    /// Takes the mount out of the project, and then lets another process have its edits.
    pub(super) fn detach_and_close(&self) -> Result<()> {
        self.mount.detach()?;
        self.overlay().close();
        Ok(())
    }
}

/// Words an error as a refusal to mount.
pub(super) fn refused(error: std::io::Error) -> Error {
    Error::new(Code::MountRefused, error.to_string().trim().replace('\n', "; "))
}

/// Mounts an empty filesystem at an unused path for a moment, to learn whether mounting is allowed.
pub(crate) fn try_mounting(path: &Path, allow_other: bool) -> Result<()> {
    struct Nothing;
    impl fuser::Filesystem for Nothing {}
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::RO, MountOption::FSName(mount_table::SOURCE_PREFIX.into())];
    config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
    // An earlier attempt that was killed has left its mount.
    if let Some(leftover) = mount_table::at(path) {
        leftover.abort()?;
    }
    crate::platform::create_private_dir(path)?;
    let mount_and_detach = || {
        let _session = fuser::Session::new(Nothing, path, &config).and_then(fuser::Session::spawn).map_err(refused)?;
        match mount_table::at(path) {
            Some(probe) => probe.detach(),
            None => Ok(()),
        }
    };
    let outcome = mount_and_detach();
    let _ = std::fs::remove_dir(path);
    outcome
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work)?;
    Ok(())
}

impl Daemon {
    /// The present path of the project's root, which may have been moved.
    pub(super) fn root(&self) -> Result<PathBuf> {
        Ok(fs_err::read_link(self.inventory.project.path())?)
    }

    /// Mounts at each of these paths of the project, and adds the mounts to the daemon's connections.
    pub(super) fn mount_all<'a>(&self, points: impl Iterator<Item = &'a str>) -> Result<Vec<Pending>> {
        let root = self.root()?;
        let paths = Vec::from_iter(points.map(|point| (point, mount_table::point(&root, point))));
        // The daemon made sure of the room for one mount when it started.
        let total = self.connections.lock().len() + paths.len();
        if !paths.is_empty() && total > 1 {
            check_room_for(paths.len(), total)?;
        }
        let mut pending = Vec::new();
        for (point, path) in &paths {
            pending.push(self.mount_one(&root, point, path)?);
        }
        // The table is read once for all, since a workspace may have hundreds of mounts.
        let table = if pending.is_empty() { Vec::new() } else { mount_table::all() };
        for ((_, path), Pending { connection, session }) in paths.iter().zip(&pending) {
            let Some(table_entry) = table.iter().rfind(|table_entry| table_entry.point == *path).cloned() else {
                return Err(Error::new(Code::MountRefused, "it is not in the table of mounts"));
            };
            let _ = connection.mount.kernel.set(KernelLink { notifier: session.notifier(), table_entry });
            tracing::info!("mounted {}", path.display());
        }
        self.connections.lock().extend(pending.iter().map(|pending| pending.connection.clone()));
        Ok(pending)
    }

    /// Opens the overlay of `point` and mounts it at `path`, which is the mount table's spelling of that point.
    fn mount_one(&self, root: &Path, point: &str, path: &Path) -> Result<Pending> {
        let layout = (self.rules_of)(point).layout();
        let overlay = if point == ProjectDir::DEPS {
            let folder = self.socket.with_file_name(format!("deps-{}", fastrand::u32(..)));
            crate::platform::create_private_dir(&folder)?;
            Overlay::open_in(&folder, point, layout, &self.fetcher)?
        } else {
            Overlay::open(root, point, layout, &self.fetcher)?
        };
        self.attach(overlay, |adapter, config| fuser::Session::new(adapter, path, &config).map_err(refused))
    }

    /// Builds a [`Mount`] and its FUSE adapter around an overlay, and has `connect` join them to the kernel. It is left
    /// to the caller to give the mount its [`KernelLink`].
    pub(super) fn attach(
        &self,
        overlay: Overlay,
        connect: impl FnOnce(Adapter, fuser::Config) -> Result<fuser::Session<Adapter>>,
    ) -> Result<Pending> {
        let rules = (self.rules_of)(&overlay.point);
        let mount = Arc::new(Mount::new(overlay, rules, &self.inventory, &self.prefetcher));
        let prefiller = Prefiller::new(mount.clone());
        // A successor has the same socket, and so the same salt.
        let socket_hash = Blake3::of(self.socket.as_os_str().as_encoded_bytes());
        let salt = socket_hash.0.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
        let session = connect(Adapter::new(mount.clone(), prefiller, salt), self.fuse_config(&mount))?;
        let connection = Arc::new(Connection { mount, device: session.as_fd().try_clone_to_owned()? });
        Ok(Pending { connection, session })
    }

    /// Starts the thread that runs a mount's session, and for a read-only mount the thread that detaches it when the
    /// project is deleted.
    pub(super) fn start_serving(&self, pending: Pending, alive: &Arc<Alive>) -> Result<()> {
        let Pending { connection, session } = pending;
        let mount = connection.mount.clone();
        let alive = alive.clone();
        if !mount.overlay.is_writable() {
            let dot_mochi = self.dot_mochi.path();
            let mount = Arc::downgrade(&mount);
            spawn("watch", move || {
                watch::until_deleted(&dot_mochi, control::MOUNT_SPEC);
                if let Some(mount) = mount.upgrade() {
                    let _ = mount.detach();
                }
            })?;
        }
        spawn("session", move || {
            if let Err(error) = session.run() {
                tracing::error!("the FUSE session failed: {error}");
                let _ = alive.0.send(Ending::Asked(None));
            }
            mount.overlay.close();
        })
    }

    fn fuse_config(&self, mount: &Mount) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            if mount.overlay.is_writable() { MountOption::RW } else { MountOption::RO },
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::DefaultPermissions,
            MountOption::Subtype("mochi".into()),
            MountOption::FSName(format!("{}{}", mount_table::SOURCE_PREFIX, self.socket.display())),
        ];
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(mount.thread_count());
        config
    }

    /// The overlays whose mounts are still in the mount table.
    pub(super) fn overlays(&self) -> Vec<Arc<Overlay>> {
        let guard = self.connections.lock();
        let connections = guard.clone();
        let table = mount_table::all();
        drop(guard);
        connections
            .iter()
            .filter(|connection| connection.mount.table_entry(&table).is_some())
            .map(|connection| connection.overlay().clone())
            .collect()
    }

    /// Takes the warnings that the overlays have kept for a command to show.
    pub(super) fn take_warnings(&self) -> Vec<String> {
        self.connections.lock().iter().flat_map(|connection| connection.overlay().take_warnings()).collect()
    }

    /// Takes every mount out of the project, and lets go of its edits. It goes on after a failure, and returns the
    /// first.
    pub(super) fn detach_all(&self) -> Result<()> {
        let connections = self.connections.lock().clone();
        let mut outcome = Ok(());
        for connection in &connections {
            let detached = connection.detach_and_close();
            outcome = outcome.and(detached);
        }
        outcome
    }
}
