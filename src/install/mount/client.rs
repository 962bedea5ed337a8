//! Finds a project's daemon by the kernel's table of mounts, talks to it, and stops it.

use std::collections::BTreeSet;

use super::reach;
use crate::basics::environment::{self, Variables};
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, Hello, PROMPTLY, Request};
use crate::fs::mount_table::{self, MountEntry};
use crate::install::identity::identifier;
use crate::install::{Context, State, ecosystems};
use crate::platform::FileLock;

/// A daemon that has answered.
pub(crate) struct DaemonClient {
    pub(super) mount: MountEntry,
    pub(crate) hello: Box<Hello>,
}

pub(in crate::install) enum DaemonStatus {
    Nothing,
    Live(DaemonClient),
    /// There is a mount, but its daemon is dead or does not answer.
    Stale,
}

impl DaemonClient {
    /// Whether the daemon has this command's binary, store and network settings.
    pub(in crate::install) fn suits(&self, context: &Context, project: &ProjectDir, allow_other: bool) -> bool {
        context.daemon_flags.is_empty() && self.hello.identity == identifier(context, project, allow_other)()
    }

    /// Sends the daemon this command's variables. If it differed only in how it reaches the network, it suits afterwards.
    pub(super) fn offer_settings(&mut self, context: &Context, project: &ProjectDir, allow_other: bool) {
        if !self.suits(context, project, allow_other)
            && let Ok(hello) = self.ask(&Request::Adopt { variables: variables_for_daemon(context) }, PROMPTLY)
        {
            self.hello = hello;
        }
    }

    /// Sends the daemon this command's variables, if it lacks one for its credentials that this command has.
    pub(in crate::install) fn supply_variables(&mut self, context: &Context) {
        if self.hello.missing_variables.iter().flatten().any(|name| environment::get(name).is_some())
            && let Ok(hello) = self.ask(&Request::Adopt { variables: variables_for_daemon(context) }, PROMPTLY)
        {
            self.hello = hello;
        }
    }

    pub(in crate::install) fn check_admits_us(&self) -> Result<()> {
        reach::check_admits_us(&self.mount)
    }

    pub(crate) fn ask<T: serde::de::DeserializeOwned>(
        &self,
        request: &Request,
        timeout: std::time::Duration,
    ) -> Result<T> {
        control::call(&self.mount.socket, request, timeout)
    }
}

/// The mounts at the project's usual places, at those of its last install and at `more`.
pub(super) fn mounts_of<'a>(project: &ProjectDir, more: impl IntoIterator<Item = &'a str>) -> Vec<MountEntry> {
    let mut table = mount_table::all();
    if table.is_empty() {
        return table;
    }
    let point = |path: &str| mount_table::point(project.root(), path);
    let mut points = BTreeSet::from_iter(more.into_iter().map(point));
    points.extend(ecosystems::ALL.iter().map(|ecosystem| point(ecosystem.layout().root)));
    let (found, others): (Vec<_>, Vec<_>) = table.iter().partition(|mount| points.contains(&mount.point));
    let may_be_a_members = |other: &&MountEntry| {
        other.point.starts_with(project.root()) || found.iter().any(|mount| mount.socket == other.socket)
    };
    // Following the links in the paths of hundreds of members is a good part of an install.
    if found.is_empty() || others.iter().any(may_be_a_members) {
        points.extend(State::load(project).iter().flat_map(|state| &state.roots).map(|root| point(root.as_str())));
    }
    table.retain(|mount| points.contains(&mount.point));
    table
}

/// Whether a folder has a mount of ours in it, which may be all that is left of a project.
pub(in crate::install) fn is_mounted(project: &ProjectDir) -> bool {
    !mounts_of(project, []).is_empty()
}

pub(in crate::install) fn is_mounted_at(folder: &std::path::Path) -> bool {
    mount_table::at(folder).is_some()
}

/// Each writable root that the project's daemons serve, whatever its state says.
pub(in crate::install) fn roots(project: &ProjectDir) -> Vec<crate::plan::RelPath> {
    let own = mounts_of(project, []);
    let served = mount_table::all().into_iter().filter(|mount| own.iter().any(|other| other.socket == mount.socket));
    let served = served.filter(|mount| ecosystems::is_writable_root(&mount.point));
    served.filter_map(|mount| mount.point.strip_prefix(project.root()).ok()?.to_str()?.parse().ok()).collect()
}

pub(in crate::install) fn find(project: &ProjectDir) -> Result<DaemonStatus> {
    // A daemon that makes its mounts anew has none for a moment, and holds this lock meanwhile.
    let once_remounted = || {
        let path = project.private(control::REMOUNTING);
        if !path.exists() {
            return None;
        }
        let _turn = FileLock::acquire(&path, "the daemon").ok()?;
        mounts_of(project, []).pop()
    };
    let Some(mount) = mounts_of(project, []).pop().or_else(once_remounted) else { return Ok(DaemonStatus::Nothing) };
    if !mount.is_ours() {
        return Err(Error::new(
            Code::DaemonUnreachable,
            format!("{} is mounted by another user (uid {})", mount.point.display(), mount.owner),
        )
        .hint("run mochi as that user, or have them run `mochi unmount`"));
    }
    match control::call(&mount.socket, &Request::Hello, PROMPTLY / 2) {
        Ok(hello) => Ok(DaemonStatus::Live(DaemonClient { mount, hello })),
        Err(_) => reach::check_is_abandoned(project, &mount).map(|()| DaemonStatus::Stale),
    }
}

/// Has each of the user's daemons register its project, so that one which has been moved is listed where it now is.
pub(in crate::install) fn greet_all_daemons() {
    let sockets = mount_table::all().into_iter().filter(MountEntry::is_ours).map(|mount| mount.socket);
    for socket in BTreeSet::from_iter(sockets) {
        let _ = control::call::<Hello>(&socket, &Request::Hello, PROMPTLY / 10);
    }
}

/// Whether the project's mount works here although its daemon cannot be asked, as in a sandbox.
pub(in crate::install) fn works_out_of_reach(project: &ProjectDir) -> bool {
    mounts_of(project, []).pop().is_some_and(|mount| {
        reach::check_is_abandoned(project, &mount).is_err() && std::fs::read_dir(&mount.point).is_ok()
    })
}

/// Stops the project's daemons, and returns whether there were any. With `linger`, open files stay readable until closed.
pub(in crate::install) fn stop(project: &ProjectDir, linger: bool) -> Result<bool> {
    let mut was_mounted = false;
    while let Some(mount) = mounts_of(project, []).pop() {
        stop_daemon(project, &mount, linger)?;
        was_mounted = true;
    }
    Ok(was_mounted)
}

pub(super) fn stop_daemon(project: &ProjectDir, mount: &MountEntry, linger: bool) -> Result<()> {
    let is_asked =
        mount.is_ours() && control::call::<()>(&mount.socket, &Request::Stop { linger }, PROMPTLY / 2).is_ok();
    if mount.is_ours() && !is_asked {
        reach::check_is_abandoned(project, mount)?;
    }
    for left in mount_table::all().into_iter().rev().filter(|other| other.socket == mount.socket) {
        if is_asked {
            left.detach()?;
        } else {
            left.abort()?;
        }
    }
    Ok(())
}

/// This process's variables, followed by those that a daemon needs otherwise. Of two with one name, the later counts.
pub(super) fn variables_for_daemon(context: &Context) -> Variables {
    let mut variables = environment::all();
    variables.push(("MOCHI_HOME".into(), context.home.0.clone().into()));
    // A daemon leaves the working folder, so relative paths would lead elsewhere.
    for &name in ecosystems::ALL.iter().flat_map(|ecosystem| ecosystem.path_variables()).chain(&["SSL_CERT_FILE"]) {
        if let Some(Ok(path)) = environment::get(name).map(std::path::absolute) {
            variables.push((name.into(), path.into()));
        }
    }
    Variables(variables)
}
