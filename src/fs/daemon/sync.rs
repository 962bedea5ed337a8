//! Brings the daemon's mounts to the saved spec.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::mounts::{Pending, ServedMount};
use super::{Alive, Daemon, StartupPipe};
use crate::basics::checkouts::KnownCheckout;
use crate::basics::digest::Blake3;
use crate::error::{Error, Result};
use crate::fs::control::{self, MountSpec};
use crate::fs::mount::Mount;
use crate::fs::mount_table;
use crate::fs::protocol::{SyncOptions, SyncReport};
use crate::prefetch::Event;
use crate::store::Temp;

/// A file in the socket's folder. It exists while the kernel may remember names that a sync has changed.
pub(super) const SYNCING: &str = "syncing";

/// The spec, and each mounted overlay with the count of its changes.
pub(super) type Standing = (Option<Blake3>, Vec<(String, u64)>);

/// With this much room, filling a new overlay does not fail, and need not be waited for.
const AMPLE_SPACE: u64 = 256 << 20;

fn has_room((served, _): &Pending) -> bool {
    served.mount.overlay.statfs().is_some_and(|it| it.f_bavail * it.f_frsize > AMPLE_SPACE)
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

        let is_fresh = running.is_empty() && pending.iter().all(|(served, _)| served.mount.overlay.is_empty());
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

    fn standing(&self) -> Standing {
        (*self.spec.lock(), Vec::from_iter(self.overlays().iter().map(|it| (it.point.clone(), it.change_count()))))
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
}
