//! The daemon's mounts: one for each root of the plan, and `.mochi/deps` where that is needed.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{MountOption, SessionACL};
use parking_lot::MutexGuard;

use super::{Alive, Daemon, Ending, StartupPipe, check_room_for, watch};
use crate::basics::checkouts::KnownCheckout;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, MountSpec};
use crate::fs::fuse::Adapter;
use crate::fs::mount::Mount;
use crate::fs::mount::prefill::Prefiller;
use crate::fs::mount_table;
use crate::fs::overlay::Overlay;
use crate::fs::protocol::{SyncOptions, SyncReport};
use crate::prefetch::Event;
use crate::store::Temp;

/// A file in the socket's folder. It exists while the kernel may remember names that a sync has changed.
pub(super) const SYNCING: &str = "syncing";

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

/// The spec, and each mounted overlay with the count of its changes.
pub(super) type Standing = (Option<Blake3>, Vec<(String, u64)>);

/// With this much room, filling a new overlay does not fail, and need not be waited for.
const AMPLE_SPACE: u64 = 256 << 20;

fn has_room((served, _): &Pending) -> bool {
    served.mount.overlay.space().is_some_and(|it| it.f_bavail * it.f_frsize > AMPLE_SPACE)
}

impl Daemon {
    /// Returns whether they are new.
    pub(super) fn follow_spec(&self) -> Result<bool> {
        let bytes = fs_err::read(self.folder.path().join(control::MOUNT_SPEC))?;
        let hash = Some(Blake3::of(&bytes));
        if *self.spec.lock() == hash {
            return Ok(false);
        }
        let spec = MountSpec::parse(&bytes)
            .ok_or_else(|| Error::other("the saved plan cannot be read").hint("run `mochi install`"))?;
        self.fetcher.adopt(spec.plan, spec.settings);
        *self.spec.lock() = hash;
        Ok(true)
    }

    fn root(&self) -> Result<PathBuf> {
        Ok(fs_err::read_link(self.inventory.project.path())?)
    }

    /// The first sync. It calls `ready` once all is mounted, where what is left to do cannot fail;
    /// requests wait in the kernel meanwhile. False if there is nothing to serve.
    pub(super) fn begin(
        &self,
        _turn: MutexGuard<'_, ()>,
        mut startup: Option<StartupPipe>,
        alive: &Arc<Alive>,
        ready: impl FnOnce(),
    ) -> Result<bool> {
        let Some(blank) = startup.as_mut().map_or(Some(Vec::new()), StartupPipe::blank_points) else {
            return Ok(false);
        };
        let mut ready = Some(ready);
        let mut if_safe = |pending: &[Pending]| ready.take_if(|_| pending.iter().all(has_room)).map(|ready| ready());
        let pending = self.mount_all(blank.iter().map(String::as_str))?;
        (!pending.is_empty()).then(|| if_safe(&pending));
        startup.map(StartupPipe::until_saved).transpose()?;
        self.fill(None, pending, alive, |pending| _ = if_safe(pending))?;
        ready.into_iter().for_each(|ready| ready());
        self.tidy(true);
        Ok(true)
    }

    /// Follows the saved spec. Without options it only mounts, and each overlay stays as it was left.
    ///
    /// It runs on a control thread: invalidation waits for the folder's requests to be answered.
    pub(super) fn sync(&self, options: Option<&SyncOptions>, alive: &Arc<Alive>) -> Result<SyncReport> {
        let _turn = self.turn.lock();
        let (mut report, is_new) = self.fill(options, Vec::new(), alive, |_| ())?;
        report.warnings.extend(self.take_warnings());
        self.tidy(is_new);
        Ok(report)
    }

    /// Also returns whether the spec are new.
    fn fill(
        &self,
        options: Option<&SyncOptions>,
        mut pending: Vec<Pending>,
        alive: &Arc<Alive>,
        once_mounted: impl FnOnce(&[Pending]),
    ) -> Result<(SyncReport, bool)> {
        let (is_new, job, root, table) = (self.follow_spec()?, self.fetcher.job(), self.root()?, mount_table::all());
        let outlines = job.plan.mounts()?;
        let is_in_place = |mount: &Mount| {
            outlines.contains_key(mount.overlay.point.as_str())
                && mount
                    .table_entry(&table)
                    .is_some_and(|entry| entry.point == mount_table::point(&root, &mount.overlay.point))
        };
        let misplaced: Vec<_> = self.mounts.lock().extract_if(.., |served| !is_in_place(&served.mount)).collect();
        misplaced.iter().try_for_each(|served| served.mount.detach().map(|()| served.mount.overlay.close()))?;
        let mut running = self.mounts.lock().clone();
        let mounted =
            std::collections::HashSet::<_>::from_iter(running.iter().map(|it| it.mount.overlay.point.clone()));
        running.retain(|served| pending.iter().all(|(new, _)| !Arc::ptr_eq(new, served)));
        pending.extend(self.mount_all(outlines.keys().copied().filter(|point| !mounted.contains(*point)))?);
        once_mounted(&pending);

        let is_fresh = running.is_empty() && pending.iter().all(|(served, _)| served.mount.overlay.is_blank());
        let mut report = SyncReport::default();
        // A failed sync changes nothing in its overlay, so the marker goes then too.
        let marker = Temp(self.socket.with_file_name(SYNCING));
        if options.is_some() {
            std::fs::write(&marker.0, "")?;
        }
        for ServedMount { mount, .. } in running.iter().chain(pending.iter().map(|(served, _)| served)).map(|it| &**it)
        {
            let Some(outline) =
                outlines.get(mount.overlay.point.as_str()).filter(|_| options.is_some() || mount.overlay.is_unfilled())
            else {
                continue;
            };
            let (outcome, names) = mount.overlay.sync(outline, options.unwrap_or(&SyncOptions::default()))?;
            if running.iter().any(|served| Arc::ptr_eq(&served.mount, mount)) {
                mount.invalidate_names(&names);
            }
            report.absorb(outcome);
        }
        drop(marker);
        *self.as_planned.lock() = is_fresh.then(|| self.standing());
        self.send_state();
        pending.into_iter().try_for_each(|(served, session)| self.run(&served, session, alive))?;
        if let Some(SyncOptions { unplugged, .. }) = options.filter(|options| !options.unplugged.is_empty()) {
            self.overlays().iter().try_for_each(|overlay| overlay.unplug(unplugged))?;
        }
        Ok((report, is_new))
    }

    /// All that no reader waits for.
    pub(super) fn tidy(&self, has_new_spec: bool) {
        if has_new_spec {
            self.prefetcher.note(Event::NewJob);
        }
        self.fetcher.shrink_after_a_plan();
        for overlay in self.overlays().iter().filter(|overlay| overlay.is_writable()) {
            overlay.empty_trash();
            overlay.refresh_stubs();
        }
        self.root()
            .map(|root| KnownCheckout { root, home: self.home.clone() })
            .iter()
            .for_each(KnownCheckout::remember);
    }

    /// The table is read once, since a workspace may have hundreds.
    fn mount_all<'a>(&self, points: impl Iterator<Item = &'a str>) -> Result<Vec<Pending>> {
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
            let _ = served.mount.kernel.set((session.notifier(), entry.clone()));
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
        config.n_threads = Some(mount.threads());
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

    fn standing(&self) -> Standing {
        (*self.spec.lock(), Vec::from_iter(self.overlays().iter().map(|it| (it.point.clone(), it.changes()))))
    }

    /// It takes a dry run only if something has been written since the last that found nothing.
    pub(super) fn is_as_planned(&self, is_strict: bool) -> Result<bool> {
        let standing = Some(self.standing());
        if *self.as_planned.lock() == standing {
            return Ok(true);
        }
        let is_so = self.dry_run(&SyncOptions { is_strict, ..SyncOptions::default() })?.changes.is_empty();
        *self.as_planned.lock() = standing.filter(|_| is_so && is_strict);
        Ok(is_so)
    }

    /// What a sync would do.
    pub(super) fn dry_run(&self, options: &SyncOptions) -> Result<SyncReport> {
        let (job, overlays, mut report) = (self.fetcher.job(), self.overlays(), SyncReport::default());
        for (point, outline) in job.plan.mounts()? {
            match overlays.iter().find(|overlay| overlay.point == point) {
                Some(overlay) => report.absorb(overlay.dry_run(&outline, options)?),
                None => report.changes.push((point.into(), crate::plan::Change::Missing)),
            }
        }
        Ok(report)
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
