//! The daemon's mounts: one for each root of the plan, and `.mochi/deps` where that is needed.

use std::path::Path;
use std::sync::Arc;

use fuser::{MountOption, SessionACL};

use super::{Alive, Daemon, watch};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, Orders};
use crate::fs::fuse::Adapter;
use crate::fs::layer::Layer;
use crate::fs::mounts;
use crate::fs::site::Site;
use crate::fs::site::push::Pusher;
use crate::fs::terms::{Synced, Wishes};
use crate::plan::outline::Outline;

pub(super) fn refused(error: std::io::Error) -> Error {
    Error::new(Code::MountRefused, error.to_string().trim().replace('\n', "; "))
}

/// Mounts nothing at an unused path for a moment, to learn whether mounting is allowed.
pub(crate) fn try_mounting(path: &Path, allow_other: bool) -> Result<()> {
    struct Nothing;
    impl fuser::Filesystem for Nothing {}
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::RO, MountOption::FSName(mounts::SOURCE_PREFIX.into())];
    config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
    // An attempt that was killed leaves its mount.
    mounts::at(path).iter().try_for_each(mounts::Mount::abort)?;
    crate::platform::create_private_dir(path)?;
    let outcome = fuser::Session::new(Nothing, path, &config).and_then(fuser::Session::spawn).map_err(refused);
    let outcome = outcome.and_then(|_session| mounts::at(path).iter().try_for_each(mounts::Mount::detach));
    let _ = std::fs::remove_dir(path);
    outcome
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    Ok(std::thread::Builder::new().name(name.into()).spawn(work).map(drop)?)
}

impl Daemon {
    /// Follows the saved orders. Without wishes it only mounts, and each layer stays as it was left.
    ///
    /// It runs on a control thread: invalidation waits for the folder's requests to be answered.
    pub(super) fn sync(&self, wishes: Option<&Wishes>, alive: &Arc<Alive>) -> Result<Synced> {
        let _turn = self.turn.lock();
        let bytes = fs_err::read(self.folder.path().join(control::ORDERS))?;
        let (hash, is_new) = (Some(Blake3::of(&bytes)), *self.orders.lock() != Some(Blake3::of(&bytes)));
        if is_new {
            let orders = Orders::parse(&bytes)
                .ok_or_else(|| Error::other("the saved plan cannot be read").hint("run `mochi install`"))?;
            self.fetcher.adopt(orders.plan, orders.settings);
        }
        let (job, root, table) = (self.fetcher.job(), fs_err::read_link(self.inventory.project.path())?, mounts::all());
        let outlines = job.plan.mounts()?;
        let is_in_place = |site: &Site| {
            outlines.contains_key(site.layer.point.as_str())
                && site.mount(&table).is_some_and(|mount| mount.point == mounts::point(&root, &site.layer.point))
        };
        let misplaced: Vec<_> = self.sites.lock().extract_if(.., |site| !is_in_place(site)).collect();
        misplaced.iter().try_for_each(|site| site.detach().map(|()| site.layer.close()))?;
        let mut synced = Synced::default();
        for (point, outline) in &outlines {
            let found = self.sites.lock().iter().find(|site| site.layer.point == *point).cloned();
            let Some(site) = found else {
                synced.absorb(self.mount(&root, point, (outline, wishes), alive)?);
                continue;
            };
            if let Some((outcome, names)) = wishes.map(|wishes| site.layer.sync(outline, wishes)).transpose()? {
                site.invalidate_names(&names);
                synced.absorb(outcome);
            }
        }
        if let Some(Wishes { unplugged, .. }) = wishes.filter(|wishes| !wishes.unplugged.is_empty()) {
            self.layers().iter().try_for_each(|layer| layer.unplug(unplugged))?;
        }
        self.sites.lock().iter().for_each(|site| site.layer.empty_trash());
        if is_new {
            *self.orders.lock() = hash;
            self.fetcher.start_prefetching();
        }
        Ok(synced)
    }

    fn mount(
        &self,
        root: &Path,
        point: &str,
        (outline, wishes): (&Outline<'_>, Option<&Wishes>),
        alive: &Arc<Alive>,
    ) -> Result<Synced> {
        let path = mounts::point(root, point);
        let layer = match point == ProjectDir::DEPS {
            true => Layer::read_only(point, &self.fetcher),
            false => Layer::open(root, point, &self.fetcher)?,
        };
        let synced = match wishes.is_some() || layer.is_blank() {
            true => layer.sync(outline, wishes.unwrap_or(&Wishes::default()))?.0,
            false => Synced::default(),
        };
        let site = Arc::new(Site::new(layer, &self.inventory));
        let (pusher, errands) = Pusher::new(site.clone());
        let adapter = Adapter::new(site.clone(), pusher.clone());
        let session = fuser::Session::new(adapter, &path, &self.config(&site.layer)).map_err(refused)?;
        let mount =
            mounts::at(&path).ok_or_else(|| Error::new(Code::MountRefused, "it is not in the table of mounts"))?;
        let _ = site.kernel.set((session.notifier(), mount));
        self.sites.lock().push(site.clone());

        let (kernel, pushing) = (session.notifier(), Arc::downgrade(&pusher));
        spawn("push", move || Pusher::run(&pushing, errands, &kernel))?;
        if !site.layer.is_writable() {
            let (folder, site) = (self.folder.path(), Arc::downgrade(&site));
            spawn("watch", move || {
                watch::until_deleted(&folder, control::ORDERS);
                site.upgrade().map(|site| site.detach());
            })?;
        }
        let alive = alive.clone();
        spawn("session", move || {
            let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| session.run()));
            if !matches!(ended, Ok(Ok(()))) {
                tracing::error!("the FUSE session failed: {:?}", ended.ok());
                let _ = alive.0.send(None);
            }
            site.layer.close();
        })?;
        tracing::info!("mounted {}", path.display());
        Ok(synced)
    }

    fn config(&self, layer: &Layer) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            if layer.is_writable() { MountOption::RW } else { MountOption::RO },
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::DefaultPermissions,
            MountOption::Subtype("mochi".into()),
            MountOption::FSName(format!("{}{}", mounts::SOURCE_PREFIX, self.socket.display())),
        ];
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        // A project may have hundreds of members, each with a few packages.
        let is_members = layer.is_writable() && layer.point.contains('/');
        config.n_threads = Some(if is_members { 1 } else { crate::basics::parallel::cores().clamp(2, 4) });
        config
    }

    /// The layers that are mounted now.
    pub(super) fn layers(&self) -> Vec<Arc<Layer>> {
        let (sites, table) = (self.sites.lock().clone(), mounts::all());
        sites.iter().filter(|site| site.mount(&table).is_some()).map(|site| site.layer.clone()).collect()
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
        let outcomes: Vec<_> = sites.iter().map(|site| site.detach().map(|()| site.layer.close())).collect();
        outcomes.into_iter().collect()
    }
}
