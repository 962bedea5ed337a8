//! The daemon's mounts: one for each root of the plan, and `.mochi/deps` where that is needed.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{MountOption, SessionACL};
use parking_lot::MutexGuard;

use super::succession::SYNCING;
use super::{Alive, Cue, Daemon, Ending, check_room_for, watch};
use crate::basics::checkouts::KnownCheckout;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, Orders};
use crate::fs::fuse::Adapter;
use crate::fs::mount::Site;
use crate::fs::mount::prefill::Pusher;
use crate::fs::mount_table;
use crate::fs::overlay::Layer;
use crate::fs::protocol::{Synced, Wishes};
use crate::prefetch::Event;
use crate::store::Temp;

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
    mount_table::at(path).iter().try_for_each(mount_table::Mount::abort)?;
    crate::platform::create_private_dir(path)?;
    let outcome = fuser::Session::new(Nothing, path, &config).and_then(fuser::Session::spawn).map_err(refused);
    let outcome = outcome.and_then(|_session| mount_table::at(path).iter().try_for_each(mount_table::Mount::detach));
    let _ = std::fs::remove_dir(path);
    outcome
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    Ok(std::thread::Builder::new().name(name.into()).spawn(work).map(drop)?)
}

/// A mount that this daemon serves.
pub(super) struct Served {
    pub(super) site: Arc<Site>,
    pub(super) device: OwnedFd,
}

/// One whose requests are not being taken yet.
pub(super) type Pending = (Arc<Served>, fuser::Session<Adapter>);

/// The orders, and each mounted layer with the count of its changes.
pub(super) type Standing = (Option<Blake3>, Vec<(String, u64)>);

/// With this much room, filling a new layer does not fail, and need not be waited for.
const AMPLE_SPACE: u64 = 256 << 20;

fn has_room((served, _): &Pending) -> bool {
    served.site.layer.space().is_some_and(|it| it.f_bavail * it.f_frsize > AMPLE_SPACE)
}

impl Daemon {
    /// Returns whether they are new.
    pub(super) fn follow_orders(&self) -> Result<bool> {
        let bytes = fs_err::read(self.folder.path().join(control::ORDERS))?;
        let hash = Some(Blake3::of(&bytes));
        if *self.orders.lock() == hash {
            return Ok(false);
        }
        let orders = Orders::parse(&bytes)
            .ok_or_else(|| Error::other("the saved plan cannot be read").hint("run `mochi install`"))?;
        self.fetcher.adopt(orders.plan, orders.settings);
        *self.orders.lock() = hash;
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
        mut cue: Option<Cue>,
        alive: &Arc<Alive>,
        ready: impl FnOnce(),
    ) -> Result<bool> {
        let Some(blank) = cue.as_mut().map_or(Some(Vec::new()), Cue::blank_points) else { return Ok(false) };
        let mut ready = Some(ready);
        let mut if_safe = |pending: &[Pending]| ready.take_if(|_| pending.iter().all(has_room)).map(|ready| ready());
        let pending = self.mount_all(blank.iter().map(String::as_str))?;
        (!pending.is_empty()).then(|| if_safe(&pending));
        cue.map(Cue::until_saved).transpose()?;
        self.fill(None, pending, alive, |pending| _ = if_safe(pending))?;
        ready.into_iter().for_each(|ready| ready());
        self.tidy(true);
        Ok(true)
    }

    /// Follows the saved orders. Without wishes it only mounts, and each layer stays as it was left.
    ///
    /// It runs on a control thread: invalidation waits for the folder's requests to be answered.
    pub(super) fn sync(&self, wishes: Option<&Wishes>, alive: &Arc<Alive>) -> Result<Synced> {
        let _turn = self.turn.lock();
        let (mut synced, is_new) = self.fill(wishes, Vec::new(), alive, |_| ())?;
        synced.warnings.extend(self.take_warnings());
        self.tidy(is_new);
        Ok(synced)
    }

    /// Also returns whether the orders are new.
    fn fill(
        &self,
        wishes: Option<&Wishes>,
        mut pending: Vec<Pending>,
        alive: &Arc<Alive>,
        once_mounted: impl FnOnce(&[Pending]),
    ) -> Result<(Synced, bool)> {
        let (is_new, job, root, table) = (self.follow_orders()?, self.fetcher.job(), self.root()?, mount_table::all());
        let outlines = job.plan.mounts()?;
        let is_in_place = |site: &Site| {
            outlines.contains_key(site.layer.point.as_str())
                && site.mount(&table).is_some_and(|mount| mount.point == mount_table::point(&root, &site.layer.point))
        };
        let misplaced: Vec<_> = self.sites.lock().extract_if(.., |served| !is_in_place(&served.site)).collect();
        misplaced.iter().try_for_each(|served| served.site.detach().map(|()| served.site.layer.close()))?;
        let mut running = self.sites.lock().clone();
        let mounted = std::collections::HashSet::<_>::from_iter(running.iter().map(|it| it.site.layer.point.clone()));
        running.retain(|served| pending.iter().all(|(new, _)| !Arc::ptr_eq(new, served)));
        pending.extend(self.mount_all(outlines.keys().copied().filter(|point| !mounted.contains(*point)))?);
        once_mounted(&pending);

        let is_fresh = running.is_empty() && pending.iter().all(|(served, _)| served.site.layer.is_blank());
        let mut synced = Synced::default();
        // A failed sync changes nothing in its layer, so the marker goes then too.
        let marker = Temp(self.socket.with_file_name(SYNCING));
        if wishes.is_some() {
            std::fs::write(&marker.0, "")?;
        }
        for Served { site, .. } in running.iter().chain(pending.iter().map(|(served, _)| served)).map(|it| &**it) {
            let Some(outline) =
                outlines.get(site.layer.point.as_str()).filter(|_| wishes.is_some() || site.layer.is_unfilled())
            else {
                continue;
            };
            let (outcome, names) = site.layer.sync(outline, wishes.unwrap_or(&Wishes::default()))?;
            if running.iter().any(|served| Arc::ptr_eq(&served.site, site)) {
                site.invalidate_names(&names);
            }
            synced.absorb(outcome);
        }
        drop(marker);
        *self.as_planned.lock() = is_fresh.then(|| self.standing());
        self.entrust();
        pending.into_iter().try_for_each(|(served, session)| self.run(&served, session, alive))?;
        if let Some(Wishes { unplugged, .. }) = wishes.filter(|wishes| !wishes.unplugged.is_empty()) {
            self.layers().iter().try_for_each(|layer| layer.unplug(unplugged))?;
        }
        Ok((synced, is_new))
    }

    /// All that no reader waits for.
    pub(super) fn tidy(&self, has_new_orders: bool) {
        if has_new_orders {
            self.prefetcher.note(Event::NewJob);
        }
        self.fetcher.shrink_after_a_plan();
        for layer in self.layers().iter().filter(|layer| layer.is_writable()) {
            layer.empty_trash();
            layer.refresh_stubs();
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
        let total = self.sites.lock().len() + paths.len();
        if !paths.is_empty() && total > 1 {
            check_room_for(paths.len(), total)?;
        }
        let pending = paths.iter().map(|(point, path)| self.mount(&root, point, path)).collect::<Result<Vec<_>>>()?;
        let table = if pending.is_empty() { Vec::new() } else { mount_table::all() };
        for ((_, path), (served, session)) in paths.iter().zip(&pending) {
            let mount = table.iter().rfind(|mount| mount.point == *path);
            let mount = mount.ok_or_else(|| Error::new(Code::MountRefused, "it is not in the table of mounts"))?;
            let _ = served.site.kernel.set((session.notifier(), mount.clone()));
            tracing::info!("mounted {}", path.display());
        }
        self.sites.lock().extend(pending.iter().map(|(served, _)| served.clone()));
        Ok(pending)
    }

    fn mount(&self, root: &Path, point: &str, path: &Path) -> Result<Pending> {
        let layer = match point == ProjectDir::DEPS {
            true => {
                let folder = self.socket.with_file_name(format!("deps-{}", fastrand::u32(..)));
                crate::platform::create_private_dir(&folder)?;
                Layer::open_in(&folder, point, &self.fetcher)?
            }
            false => Layer::open(root, point, &self.fetcher)?,
        };
        self.attach(layer, |adapter, config| fuser::Session::new(adapter, path, &config).map_err(refused))
    }

    /// The caller tells the site of its mount.
    pub(super) fn attach(
        &self,
        layer: Layer,
        connect: impl FnOnce(Adapter, fuser::Config) -> Result<fuser::Session<Adapter>>,
    ) -> Result<Pending> {
        let site = Arc::new(Site::new(layer, &self.inventory, &self.prefetcher));
        let pusher = Pusher::new(site.clone());
        let salt = Blake3::of(self.socket.as_os_str().as_encoded_bytes())
            .0
            .first_chunk()
            .map_or(0, |it| u64::from_le_bytes(*it));
        let session = connect(Adapter::new(site.clone(), pusher, salt), self.config(&site))?;
        Ok((Arc::new(Served { site, device: session.as_fd().try_clone_to_owned()? }), session))
    }

    pub(super) fn run(&self, served: &Served, session: fuser::Session<Adapter>, alive: &Arc<Alive>) -> Result<()> {
        let (site, alive) = (served.site.clone(), alive.clone());
        if !site.layer.is_writable() {
            let (folder, site) = (self.folder.path(), Arc::downgrade(&site));
            spawn("watch", move || {
                watch::until_deleted(&folder, control::ORDERS);
                site.upgrade().map(|site| site.detach());
            })?;
        }
        spawn("session", move || {
            if let Err(error) = session.run() {
                tracing::error!("the FUSE session failed: {error}");
                let _ = alive.0.send(Ending::Asked(None));
            }
            site.layer.close();
        })
    }

    fn config(&self, site: &Site) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            if site.layer.is_writable() { MountOption::RW } else { MountOption::RO },
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::DefaultPermissions,
            MountOption::Subtype("mochi".into()),
            MountOption::FSName(format!("{}{}", mount_table::SOURCE_PREFIX, self.socket.display())),
        ];
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(site.threads());
        config
    }

    /// The layers that are mounted now.
    pub(super) fn layers(&self) -> Vec<Arc<Layer>> {
        let (sites, table) = (self.sites.lock().clone(), mount_table::all());
        sites
            .iter()
            .map(|served| &served.site)
            .filter(|site| site.mount(&table).is_some())
            .map(|site| site.layer.clone())
            .collect()
    }

    pub(super) fn take_warnings(&self) -> Vec<String> {
        self.sites.lock().iter().flat_map(|served| served.site.layer.take_warnings()).collect()
    }

    fn standing(&self) -> Standing {
        (*self.orders.lock(), Vec::from_iter(self.layers().iter().map(|it| (it.point.clone(), it.changes()))))
    }

    /// It takes a survey only if something has been written since the last that found nothing.
    pub(super) fn is_as_planned(&self, is_strict: bool) -> Result<bool> {
        let standing = Some(self.standing());
        if *self.as_planned.lock() == standing {
            return Ok(true);
        }
        let is_so = self.survey(&Wishes { is_strict, ..Wishes::default() })?.changes.is_empty();
        *self.as_planned.lock() = standing.filter(|_| is_so && is_strict);
        Ok(is_so)
    }

    /// What a sync would do.
    pub(super) fn survey(&self, wishes: &Wishes) -> Result<Synced> {
        let (job, layers, mut synced) = (self.fetcher.job(), self.layers(), Synced::default());
        for (point, outline) in job.plan.mounts()? {
            match layers.iter().find(|layer| layer.point == point) {
                Some(layer) => synced.absorb(layer.survey(&outline, wishes)?),
                None => synced.changes.push((point.into(), crate::plan::Change::Missing)),
            }
        }
        Ok(synced)
    }

    /// Takes every mount out of the project, and lets go of its edits.
    pub(super) fn detach(&self) -> Result<()> {
        let sites = self.sites.lock().clone();
        let outcomes: Vec<_> =
            sites.iter().map(|served| &served.site).map(|site| site.detach().map(|()| site.layer.close())).collect();
        outcomes.into_iter().collect()
    }
}
