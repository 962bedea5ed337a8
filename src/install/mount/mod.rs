//! A command's side of the daemon.
//!
//! [`ensure`] is the way in: it finds or starts a daemon, and has it mount a plan. `client` finds, asks and stops a
//! daemon, and `reach` tells a dead one from one that is out of reach. `launch` starts one. `takeover` moves what a real
//! folder holds into the overlay before that is mounted, and `release` writes an overlay out again.

mod client;
mod launch;
mod reach;
mod release;
mod takeover;

use std::sync::Arc;

use super::{Context, state};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fetch::Settings;
use crate::fs::control::{self, PROMPTLY, Request};
use crate::fs::mount_table::{self, MountEntry};
pub(super) use crate::fs::overlay::stubs::remove_stubs;
use crate::fs::protocol::{SyncReport, show_warnings};
use crate::plan::Plan;
pub(crate) use client::DaemonClient;
pub(super) use client::{
    DaemonStatus, find, greet_all_daemons, is_mounted, is_mounted_at, roots, stop, works_out_of_reach,
};
pub(super) use launch::start_early;
pub(super) use release::{discard_overlays, export_overlays, release};
use takeover::Takeover;
pub(super) use takeover::foreign_names;

pub(super) struct Mounted {
    pub(super) live: DaemonClient,
    /// The hash of the saved plan that the daemon follows.
    pub(super) spec: Blake3,
    /// Something was not mounted before, or another daemon served it.
    pub(super) is_new: bool,
    /// The mounts hold nothing but what the plan has.
    pub(super) is_blank: bool,
}

/// Has a daemon mount all of the plan. What real folders held at the mount points is taken over. An overlay that is
/// there already stays as it is, until the caller asks for a sync.
pub(super) fn ensure(
    context: &Context,
    project: &ProjectDir,
    (plan, settings): (&Arc<Plan>, &Settings),
    allow_other: bool,
) -> Result<Mounted> {
    disk::remove(&project.private(control::GAVE_UP))?;
    let Suitable { daemon, is_replaced } = suitable_daemon(context, project, allow_other)?;
    let outlines = plan.mounts()?;
    let mounted = stop_other_daemons(project, &Vec::from_iter(outlines.keys().copied()), daemon.as_ref())?;
    let is_absent = |point: &&str| mounted.iter().all(|mount| mount.point != mount_table::point(project.root(), point));
    let absent = Vec::from_iter(outlines.keys().copied().filter(is_absent));

    let takeover = Takeover::begin(context, project, (plan, settings), &absent, allow_other)?;
    let is_blank = daemon.is_none() && takeover.is_blank;
    let save = || state::save_spec(project, plan, settings);
    let served = match daemon {
        Some(live) => save().and_then(|spec| {
            if !absent.is_empty() || live.hello.spec != spec {
                // Invalidation can wait on a lookup, and that on the network.
                let report: SyncReport = live.ask(&Request::Sync { options: None }, PROMPTLY + settings.timeout)?;
                show_warnings(&report.warnings);
            }
            Ok((live, spec))
        }),
        None => launch::start(context, project, allow_other, if is_blank { &absent } else { &[] }, save),
    };
    if served.is_err() {
        takeover.abandon();
    }
    let (live, spec) = served?;
    let has_trash = takeover.finish()?;
    if has_trash {
        // A sync has the daemon empty it.
        live.ask::<SyncReport>(&Request::Sync { options: None }, PROMPTLY)?;
    }
    if !outlines.contains_key(ProjectDir::DEPS) {
        takeover::link_to_roots(project, plan)?;
    }
    Ok(Mounted { live, spec, is_new: is_replaced || !absent.is_empty(), is_blank })
}

#[derive(Default)]
struct Suitable {
    /// `None` if a daemon has to be started from nothing.
    daemon: Option<DaemonClient>,
    is_replaced: bool,
}

/// The running daemon, if it suits this command or can hand its mounts to a new one that does.
fn suitable_daemon(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Suitable> {
    let mut live = match find(project)? {
        DaemonStatus::Live(live) => live,
        DaemonStatus::Stale => {
            tracing::info!("the daemon had stopped; mounting again");
            return Ok(Suitable::default());
        }
        DaemonStatus::Nothing => return Ok(Suitable::default()),
    };
    if !allow_other {
        live.check_admits_us()?;
    }
    live.offer_settings(context, project, allow_other);
    if live.suits(context, project, allow_other) {
        return Ok(Suitable { daemon: Some(live), is_replaced: false });
    }
    if live.hello.lineage != Some(control::lineage(project.root(), allow_other)) {
        return Ok(Suitable::default());
    }
    let successor = launch::succeed(context, project, &live, allow_other);
    if let Err(error) = &successor {
        tracing::debug!("{}", error.summary());
    }
    Ok(Suitable { daemon: successor.ok(), is_replaced: true })
}

/// Stops each daemon but `ours` that has a mount in the project or at one of the `points`. Returns the mounts that stay.
fn stop_other_daemons(project: &ProjectDir, points: &[&str], ours: Option<&DaemonClient>) -> Result<Vec<MountEntry>> {
    loop {
        let mounted = client::mounts_of(project, points.iter().copied());
        match mounted.iter().rfind(|mount| ours.is_none_or(|ours| ours.mount.socket != mount.socket)) {
            Some(mount) => client::stop_daemon(project, mount, true)?,
            None => return Ok(mounted),
        }
    }
}
