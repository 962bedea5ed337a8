//! The daemon's mounts: one for each root of the plan, and `.mochi/deps` where that is needed.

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

pub(super) fn refused(error: std::io::Error) -> Error {
    Error::new(Code::MountRefused, error.to_string().trim().replace('\n', "; "))
}

/// Mounts nothing at an unused path for a moment, to learn whether mounting is allowed.
pub(crate) fn try_mounting(path: &Path, allow_other: bool) -> Result<()> {
    struct Nothing;
    impl fuser::Filesystem for Nothing {}
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::RO, MountOption::FSName(mount_table::SOURCE_PREFIX.into())];
    config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
    // An attempt that was killed leaves its mount.
    mount_table::at(path).iter().try_for_each(mount_table::MountEntry::abort)?;
    crate::platform::create_private_dir(path)?;
    let outcome = fuser::Session::new(Nothing, path, &config).and_then(fuser::Session::spawn).map_err(refused);
    let outcome =
        outcome.and_then(|_session| mount_table::at(path).iter().try_for_each(mount_table::MountEntry::detach));
    let _ = std::fs::remove_dir(path);
    outcome
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    Ok(std::thread::Builder::new().name(name.into()).spawn(work).map(drop)?)
}

/// A mount that this daemon serves.
pub(super) struct ServedMount {
    pub(super) mount: Arc<Mount>,
    pub(super) device: OwnedFd,
}

/// One whose requests are not being taken yet.
pub(super) type Pending = (Arc<ServedMount>, fuser::Session<Adapter>);

impl Daemon {
    pub(super) fn root(&self) -> Result<PathBuf> {
        Ok(fs_err::read_link(self.inventory.project.path())?)
    }

    /// The table is read once, since a workspace may have hundreds.
    pub(super) fn mount_all<'a>(&self, points: impl Iterator<Item = &'a str>) -> Result<Vec<Pending>> {
        let root = self.root()?;
        let paths = Vec::from_iter(points.map(|point| (point, mount_table::point(&root, point))));
        // A daemon has made sure of the room for one mount when it started.
        let total = self.mounts.lock().len() + paths.len();
        if !paths.is_empty() && total > 1 {
            check_room_for(paths.len(), total)?;
        }
        let pending =
            paths.iter().map(|(point, path)| self.mount_one(&root, point, path)).collect::<Result<Vec<_>>>()?;
        let table = if pending.is_empty() { Vec::new() } else { mount_table::all() };
        for ((_, path), (served, session)) in paths.iter().zip(&pending) {
            let entry = table.iter().rfind(|entry| entry.point == *path);
            let entry = entry.ok_or_else(|| Error::new(Code::MountRefused, "it is not in the table of mounts"))?;
            let _ = served.mount.kernel.set(KernelLink { notifier: session.notifier(), table_entry: entry.clone() });
            tracing::info!("mounted {}", path.display());
        }
        self.mounts.lock().extend(pending.iter().map(|(served, _)| served.clone()));
        Ok(pending)
    }

    fn mount_one(&self, root: &Path, point: &str, path: &Path) -> Result<Pending> {
        let overlay = match point == ProjectDir::DEPS {
            true => {
                let folder = self.socket.with_file_name(format!("deps-{}", fastrand::u32(..)));
                crate::platform::create_private_dir(&folder)?;
                Overlay::open_in(&folder, point, (self.rules_of)(point).layout(), &self.fetcher)?
            }
            false => Overlay::open(root, point, (self.rules_of)(point).layout(), &self.fetcher)?,
        };
        self.attach(overlay, |adapter, config| fuser::Session::new(adapter, path, &config).map_err(refused))
    }

    /// The caller tells the mount of its mount.
    pub(super) fn attach(
        &self,
        overlay: Overlay,
        connect: impl FnOnce(Adapter, fuser::Config) -> Result<fuser::Session<Adapter>>,
    ) -> Result<Pending> {
        let rules = (self.rules_of)(&overlay.point);
        let mount = Arc::new(Mount::new(overlay, rules, &self.inventory, &self.prefetcher));
        let prefiller = Prefiller::new(mount.clone());
        let salt = Blake3::of(self.socket.as_os_str().as_encoded_bytes())
            .0
            .first_chunk()
            .map_or(0, |it| u64::from_le_bytes(*it));
        let session = connect(Adapter::new(mount.clone(), prefiller, salt), self.config(&mount))?;
        Ok((Arc::new(ServedMount { mount, device: session.as_fd().try_clone_to_owned()? }), session))
    }

    pub(super) fn run(&self, served: &ServedMount, session: fuser::Session<Adapter>, alive: &Arc<Alive>) -> Result<()> {
        let (mount, alive) = (served.mount.clone(), alive.clone());
        if !mount.overlay.is_writable() {
            let (folder, mount) = (self.folder.path(), Arc::downgrade(&mount));
            spawn("watch", move || {
                watch::until_deleted(&folder, control::MOUNT_SPEC);
                mount.upgrade().map(|mount| mount.detach());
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

    fn config(&self, mount: &Mount) -> fuser::Config {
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

    /// The overlays that are mounted now.
    pub(super) fn overlays(&self) -> Vec<Arc<Overlay>> {
        let (mounts, table) = (self.mounts.lock().clone(), mount_table::all());
        mounts
            .iter()
            .map(|served| &served.mount)
            .filter(|mount| mount.table_entry(&table).is_some())
            .map(|mount| mount.overlay.clone())
            .collect()
    }

    pub(super) fn take_warnings(&self) -> Vec<String> {
        self.mounts.lock().iter().flat_map(|served| served.mount.overlay.take_warnings()).collect()
    }

    /// Takes every mount out of the project, and lets go of its edits.
    pub(super) fn detach(&self) -> Result<()> {
        let mounts = self.mounts.lock().clone();
        let outcomes: Vec<_> = mounts
            .iter()
            .map(|served| &served.mount)
            .map(|mount| mount.detach().map(|()| mount.overlay.close()))
            .collect();
        outcomes.into_iter().collect()
    }
}
