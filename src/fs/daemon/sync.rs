//! Brings the daemon's mounts to the saved spec, and says how far they are from it.
//!
//! A sync detaches the mounts that the plan no longer has, makes those that are missing, syncs each overlay to its part
//! of the plan, and has the kernel forget the names that this has changed. Only then do the new mounts take requests.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::mounts::{Connection, Pending};
use super::{Alive, Daemon, StartupPipe};
use crate::basics::checkouts::KnownCheckout;
use crate::basics::digest::Blake3;
use crate::error::{Error, Result};
use crate::fs::control::{self, MountSpec};
use crate::fs::mount_table::{self, MountEntry};
use crate::fs::protocol::{SyncOptions, SyncReport};
use crate::plan::outline::Outline;
use crate::prefetch::Event;
use crate::store::Temp;

/// A file in the socket's folder. It exists while the kernel may remember names that a sync has changed, so a successor
/// that finds it must mount anew.
pub(super) const SYNCING: &str = "syncing";

/// With this many free bytes, filling a new overlay does not fail, and the command need not wait for it.
const AMPLE_SPACE: u64 = 256 << 20;

/// What each mount is to show, by the mount's path from the project's root.
type Outlines<'a> = BTreeMap<&'a str, Outline<'a>>;

/// Two snapshots are equal only if neither the spec nor any mounted overlay has changed between them.
#[derive(PartialEq)]
pub(super) struct Snapshot {
    spec_hash: Option<Blake3>,
    /// The path of each mounted overlay, with the count of its changes.
    change_counts: Vec<(String, u64)>,
}

/// Whether the daemon has taken on another spec.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SpecChange {
    New,
    Unchanged,
}

/// How the daemon's first sync has ended.
pub(super) enum FirstSync {
    Done,
    /// The command that has started the daemon has no need of it after all.
    NothingToServe,
}

fn has_ample_space(pending: &Pending) -> bool {
    pending.connection.overlay().statfs().is_some_and(|space| space.f_bavail * space.f_frsize > AMPLE_SPACE)
}

impl Daemon {
    /// Reads the saved spec, and gives it to the fetcher if it is new. The mounts are left as they are.
    pub(super) fn load_spec(&self) -> Result<SpecChange> {
        let bytes = fs_err::read(self.dot_mochi.path().join(control::MOUNT_SPEC))?;
        let hash = Some(Blake3::of(&bytes));
        if *self.spec_hash.lock() == hash {
            return Ok(SpecChange::Unchanged);
        }
        let spec = MountSpec::parse(&bytes)
            .ok_or_else(|| Error::other("the saved plan cannot be read").hint("run `mochi install`"))?;
        self.fetcher.adopt(spec.plan, spec.settings);
        *self.spec_hash.lock() = hash;
        Ok(SpecChange::New)
    }

    /// Makes the mounts of a daemon that has no predecessor.
    ///
    /// It calls `ready` as early as it can: once all is mounted and what is left to do cannot fail. Requests wait in
    /// the kernel while that rest is done.
    pub(super) fn first_sync(
        &self,
        _turn: MutexGuard<'_, ()>,
        mut startup: Option<StartupPipe>,
        alive: &Arc<Alive>,
        ready: impl FnOnce(),
    ) -> Result<FirstSync> {
        let blank_points = match &mut startup {
            Some(pipe) => pipe.read_blank_points(),
            None => Some(Vec::new()),
        };
        let Some(blank_points) = blank_points else { return Ok(FirstSync::NothingToServe) };
        let mut ready = Some(ready);
        let mut call_ready_if_safe = |pending: &[Pending]| {
            if let Some(ready) = ready.take_if(|_| pending.iter().all(has_ample_space)) {
                ready();
            }
        };
        let pending = self.mount_all(blank_points.iter().map(String::as_str))?;
        if !pending.is_empty() {
            call_ready_if_safe(&pending);
        }
        if let Some(pipe) = startup {
            pipe.wait_until_plan_is_saved()?;
        }
        self.follow_spec(None, pending, alive, call_ready_if_safe)?;
        if let Some(ready) = ready {
            ready();
        }
        self.after_sync(SpecChange::New);
        Ok(FirstSync::Done)
    }

    /// Brings the mounts to the saved spec. Without options it only mounts, and each overlay stays as it was left.
    ///
    /// No FUSE thread may call it, since invalidating a name waits for the requests in its folder to be answered.
    pub(super) fn sync(&self, options: Option<&SyncOptions>, alive: &Arc<Alive>) -> Result<SyncReport> {
        let _turn = self.turn.lock();
        let (mut report, spec_change) = self.follow_spec(options, Vec::new(), alive, |_| ())?;
        report.warnings.extend(self.take_warnings());
        self.after_sync(spec_change);
        Ok(report)
    }

    /// Does the work of a sync, for a caller that holds the turn. `pending` has the mounts that were made before the
    /// spec could be read. `once_mounted` is called with all the new mounts, before any overlay is synced.
    fn follow_spec(
        &self,
        options: Option<&SyncOptions>,
        mut pending: Vec<Pending>,
        alive: &Arc<Alive>,
        once_mounted: impl FnOnce(&[Pending]),
    ) -> Result<(SyncReport, SpecChange)> {
        let spec_change = self.load_spec()?;
        let job = self.fetcher.job();
        let root = self.root()?;
        let table = mount_table::all();
        let outlines = job.plan.mounts()?;

        let misplaced = self.take_misplaced(&outlines, &root, &table);
        for connection in &misplaced {
            connection.detach_and_close()?;
        }

        let mut running = self.connections.lock().clone();
        let mounted: HashSet<_> = running.iter().map(|connection| connection.overlay().point.clone()).collect();
        running.retain(|connection| pending.iter().all(|new| !Arc::ptr_eq(&new.connection, connection)));
        pending.extend(self.mount_all(outlines.keys().copied().filter(|point| !mounted.contains(*point)))?);
        once_mounted(&pending);

        // Overlays that start empty end up just as the plan says.
        let is_fresh = running.is_empty() && pending.iter().all(|new| new.connection.overlay().is_empty());
        let report = self.sync_overlays(&running, &pending, &outlines, options)?;
        *self.last_as_planned.lock() = is_fresh.then(|| self.snapshot());
        self.update_supervisor();
        for new in pending {
            self.start_serving(new, alive)?;
        }
        if let Some(SyncOptions { unplugged, .. }) = options
            && !unplugged.is_empty()
        {
            for overlay in &self.overlays() {
                overlay.unplug(unplugged)?;
            }
        }
        Ok((report, spec_change))
    }

    /// Takes out of the daemon's list each connection that the plan does not have, or that is not mounted at its path.
    fn take_misplaced(&self, outlines: &Outlines<'_>, root: &Path, table: &[MountEntry]) -> Vec<Arc<Connection>> {
        let is_in_place = |connection: &Connection| {
            let point = connection.overlay().point.as_str();
            let is_at_its_path = |table_entry: MountEntry| table_entry.point == mount_table::point(root, point);
            outlines.contains_key(point) && connection.mount.table_entry(table).is_some_and(is_at_its_path)
        };
        self.connections.lock().extract_if(.., |connection| !is_in_place(connection)).collect()
    }

    /// Syncs each overlay to its outline. Without options, it syncs only the overlays that have never been filled.
    fn sync_overlays(
        &self,
        running: &[Arc<Connection>],
        pending: &[Pending],
        outlines: &Outlines<'_>,
        options: Option<&SyncOptions>,
    ) -> Result<SyncReport> {
        let mut report = SyncReport::default();
        // A failed sync changes nothing in its overlay, so the marker is removed after a failure too.
        let marker = Temp(self.socket.with_file_name(SYNCING));
        if options.is_some() {
            std::fs::write(&marker.0, "")?;
        }
        for connection in running.iter().chain(pending.iter().map(|new| &new.connection)) {
            let overlay = connection.overlay();
            let Some(outline) = outlines.get(overlay.point.as_str()) else { continue };
            if options.is_none() && !overlay.is_unfilled() {
                continue;
            }
            let (its_report, changed_names) = overlay.sync(outline, options.unwrap_or(&SyncOptions::default()))?;
            // The kernel has been told no names of a pending mount.
            if running.iter().any(|other| Arc::ptr_eq(&other.mount, &connection.mount)) {
                connection.mount.invalidate_names(&changed_names);
            }
            report.absorb(its_report);
        }
        drop(marker);
        Ok(report)
    }

    /// Does the part of a sync that no reader waits for.
    pub(super) fn after_sync(&self, spec_change: SpecChange) {
        if spec_change == SpecChange::New {
            self.prefetcher.note(Event::NewJob);
        }
        self.fetcher.shrink_after_a_plan();
        for overlay in self.overlays().iter().filter(|overlay| overlay.is_writable()) {
            overlay.empty_trash();
            overlay.refresh_stubs();
        }
        self.register_checkout();
    }

    /// Adds the project, at the path that it has now, to the user's list of checkouts.
    pub(super) fn register_checkout(&self) {
        if let Ok(root) = self.root() {
            KnownCheckout { root, home: self.home.clone() }.remember();
        }
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot {
            spec_hash: *self.spec_hash.lock(),
            change_counts: self
                .overlays()
                .iter()
                .map(|overlay| (overlay.point.clone(), overlay.change_count()))
                .collect(),
        }
    }

    /// Whether a sync would change nothing. That takes a dry run only if something has changed since the mounts were
    /// last known to be as planned.
    pub(super) fn is_as_planned(&self, is_strict: bool) -> Result<bool> {
        let snapshot = self.snapshot();
        if self.last_as_planned.lock().as_ref() == Some(&snapshot) {
            return Ok(true);
        }
        let is_as_planned = self.dry_run(&SyncOptions { is_strict, ..SyncOptions::default() })?.changes.is_empty();
        // Only the result of a strict dry run holds for both kinds of question.
        *self.last_as_planned.lock() = (is_as_planned && is_strict).then_some(snapshot);
        Ok(is_as_planned)
    }

    /// Reports what a sync would do, and changes nothing.
    pub(super) fn dry_run(&self, options: &SyncOptions) -> Result<SyncReport> {
        let job = self.fetcher.job();
        let overlays = self.overlays();
        let mut report = SyncReport::default();
        for (point, outline) in job.plan.mounts()? {
            match overlays.iter().find(|overlay| overlay.point == point) {
                Some(overlay) => report.absorb(overlay.dry_run(&outline, options)?),
                None => report.changes.push((point.into(), crate::plan::Change::Missing)),
            }
        }
        Ok(report)
    }
}
