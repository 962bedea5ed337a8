//! A command's side of the daemon: finding it, starting it, replacing it and stopping it.

mod reach;
mod release;
mod takeover;

use std::collections::BTreeSet;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use super::{Context, State, ecosystems, state};
use crate::basics::digest::Blake3;
use crate::basics::environment::{self, Variables};
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fetch::Settings;
use crate::fs::control::{self, EarlyDaemon, Hello, PROMPTLY, Request};
use crate::fs::mount_table::{self, MountEntry};
pub(super) use crate::fs::overlay::stubs::remove_stubs;
use crate::fs::protocol::{SyncReport, show_warnings};
use crate::plan::Plan;
use crate::platform::FileLock;
pub(super) use release::{discard_overlays, export_overlays, release};
use takeover::Takeover;
pub(super) use takeover::foreign_names;

pub(crate) struct DaemonClient {
    mount: MountEntry,
    pub(crate) hello: Hello,
}

pub(super) enum DaemonStatus {
    Nothing,
    Live(DaemonClient),
    /// Its daemon is dead, or does not answer.
    Stale,
}

pub(super) struct Mounted {
    pub(super) live: DaemonClient,
    pub(super) spec: Blake3,
    /// Something was not mounted before.
    pub(super) is_new: bool,
    /// Nothing is there but what the plan has.
    pub(super) is_blank: bool,
}

impl DaemonClient {
    pub(super) fn suits(&self, context: &Context, project: &ProjectDir, allow_other: bool) -> bool {
        context.daemon_flags.is_empty()
            && self.hello.identity == super::identity::identifier(context, project, allow_other)()
    }

    /// A daemon that differs only in how it reaches the network suits afterwards.
    fn offer_settings(&mut self, context: &Context, project: &ProjectDir, allow_other: bool) {
        if !self.suits(context, project, allow_other)
            && let Ok(hello) = self.ask(&Request::Adopt { variables: variables_for_daemon(context) }, PROMPTLY)
        {
            self.hello = hello;
        }
    }

    pub(super) fn check_admits_us(&self) -> Result<()> {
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
fn mounts_of<'a>(project: &ProjectDir, more: impl IntoIterator<Item = &'a str>) -> Vec<MountEntry> {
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
pub(super) fn is_mounted(project: &ProjectDir) -> bool {
    !mounts_of(project, []).is_empty()
}

pub(super) fn is_mounted_at(folder: &std::path::Path) -> bool {
    mount_table::at(folder).is_some()
}

/// Each writable root that the project's daemons serve, whatever its state says.
pub(super) fn roots(project: &ProjectDir) -> Vec<crate::plan::RelPath> {
    let own = mounts_of(project, []);
    let served = mount_table::all().into_iter().filter(|mount| own.iter().any(|other| other.socket == mount.socket));
    let served = served.filter(|mount| ecosystems::is_writable_root(&mount.point));
    served.filter_map(|mount| mount.point.strip_prefix(project.root()).ok()?.to_str()?.parse().ok()).collect()
}

pub(super) fn find(project: &ProjectDir) -> Result<DaemonStatus> {
    let once_remounted = || {
        let path = Some(project.private(control::REMOUNTING)).filter(|path| path.exists())?;
        FileLock::acquire(&path, "the daemon").ok().and_then(|_turn| mounts_of(project, []).pop())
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

/// Whether the project's mount works here although its daemon cannot be asked, as in a sandbox.
pub(super) fn works_out_of_reach(project: &ProjectDir) -> bool {
    mounts_of(project, []).pop().is_some_and(|mount| {
        reach::check_is_abandoned(project, &mount).is_err() && std::fs::read_dir(&mount.point).is_ok()
    })
}

/// Returns whether anything was mounted. With `linger`, open files stay readable until closed.
pub(super) fn stop(project: &ProjectDir, linger: bool) -> Result<bool> {
    let mut was_mounted = false;
    while let Some(mount) = mounts_of(project, []).pop() {
        stop_daemon(project, &mount, linger)?;
        was_mounted = true;
    }
    Ok(was_mounted)
}

fn stop_daemon(project: &ProjectDir, mount: &MountEntry, linger: bool) -> Result<()> {
    let is_asked =
        mount.is_ours() && control::call::<()>(&mount.socket, &Request::Stop { linger }, PROMPTLY / 2).is_ok();
    if mount.is_ours() && !is_asked {
        reach::check_is_abandoned(project, mount)?;
    }
    let left = mount_table::all().into_iter().rev().filter(|other| other.socket == mount.socket);
    left.into_iter().try_for_each(|mount| if is_asked { mount.detach() } else { mount.abort() })
}

/// Has a daemon mount all of the plan. What real folders held there is taken over; an overlay that is
/// there already is not brought to the plan.
pub(super) fn ensure(
    context: &Context,
    project: &ProjectDir,
    (plan, settings): (&Arc<Plan>, &Settings),
    allow_other: bool,
) -> Result<Mounted> {
    crate::basics::disk::remove(&project.private(control::GAVE_UP))?;
    let mut is_replaced = false;
    let mut found = find(project)?;
    if let DaemonStatus::Live(live) = &mut found {
        if !allow_other {
            live.check_admits_us()?;
        }
        live.offer_settings(context, project, allow_other);
    }
    let live = match found {
        DaemonStatus::Live(live) if live.suits(context, project, allow_other) => Some(live),
        DaemonStatus::Live(live) if live.hello.lineage == Some(control::lineage(project.root(), allow_other)) => {
            is_replaced = true;
            succeed(context, project, &live, allow_other)
                .inspect_err(|error| tracing::debug!("{}", error.summary()))
                .ok()
        }
        DaemonStatus::Live(_) => None,
        DaemonStatus::Stale => {
            tracing::info!("the daemon had stopped; mounting again");
            None
        }
        DaemonStatus::Nothing => None,
    };
    let outlines = plan.mounts()?;
    let is_another = |mount: &MountEntry| live.as_ref().is_none_or(|live| live.mount.socket != mount.socket);
    let mounted = loop {
        let mounted = mounts_of(project, outlines.keys().copied());
        match mounted.iter().rfind(|mount| is_another(mount)) {
            Some(mount) => stop_daemon(project, mount, true)?,
            None => break mounted,
        }
    };
    let is_absent = |point: &&str| mounted.iter().all(|mount| mount.point != mount_table::point(project.root(), point));
    let absent: Vec<_> = outlines.keys().copied().filter(is_absent).collect();
    let takeover = Takeover::begin(context, project, (plan, settings), &absent, allow_other)?;
    let is_blank = live.is_none() && takeover.is_blank;
    let save = || state::save_spec(project, plan, settings);
    let served = match live {
        Some(live) => save().and_then(|spec| {
            if !absent.is_empty() || live.hello.spec != spec {
                // Invalidation can wait on a lookup, and that on the network.
                show_warnings(
                    &live.ask::<SyncReport>(&Request::Sync { options: None }, PROMPTLY + settings.timeout)?.warnings,
                );
            }
            Ok((live, spec))
        }),
        None => start(context, project, allow_other, if is_blank { &absent } else { &[] }, save),
    };
    let (live, spec) = served.inspect_err(|_| takeover.abandon())?;
    if takeover.finish()? {
        live.ask::<SyncReport>(&Request::Sync { options: None }, PROMPTLY)?;
    }
    if !outlines.contains_key(ProjectDir::DEPS) {
        takeover::link_to_roots(project, plan)?;
    }
    Ok(Mounted { live, spec, is_new: is_replaced || !absent.is_empty(), is_blank })
}

fn spawn(
    context: &Context,
    project: &ProjectDir,
    allow_other: bool,
    predecessor: Option<UnixStream>,
) -> Result<EarlyDaemon> {
    let refused = |what, error| Error::new(Code::MountRefused, format!("the daemon{what}: {error}"));
    let mut command =
        Command::new(std::env::current_exe().map_err(|error| refused("'s program cannot be found", error))?);
    command.arg("daemon").arg(project.root()).args(allow_other.then_some("--allow-other")).args(&context.daemon_flags);
    command.args(predecessor.is_some().then_some("--inherit"));
    let (ours, theirs) = UnixStream::pair()?;
    command.envs(variables_for_daemon(context).0).stdin(OwnedFd::from(predecessor.unwrap_or(theirs)));
    let daemon = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    let process = daemon.map_err(|error| refused(" could not be started", error))?;
    Ok(EarlyDaemon { process, stdin: Box::new(ours) })
}

/// Of two with one name, the later counts.
fn variables_for_daemon(context: &Context) -> Variables {
    let mut variables = environment::all();
    variables.push(("MOCHI_HOME".into(), context.home.0.clone().into()));
    // A daemon leaves the folder that these may be meant from.
    for &name in ecosystems::ALL.iter().flat_map(|ecosystem| ecosystem.path_variables()).chain(&["SSL_CERT_FILE"]) {
        if let Some(Ok(path)) = environment::get(name).map(std::path::absolute) {
            variables.push((name.into(), path.into()));
        }
    }
    Variables(variables)
}

/// Lets a daemon get ready while the lock is read, if one is going to be needed. It leaves again
/// unless it is told to mount.
pub(super) fn start_early(context: &Context, project: &ProjectDir, allow_other: bool) {
    let may_mount = std::fs::File::options().read(true).write(true).open("/dev/fuse").is_ok();
    if may_mount && context.daemon_flags.is_empty() && !is_mounted(project) {
        *context.early_daemon.lock() = spawn(context, project, allow_other, None).ok();
    }
}

/// The daemon mounts the `blank` points while we `save` its spec.
fn start(
    context: &Context,
    project: &ProjectDir,
    allow_other: bool,
    blank: &[&str],
    save: impl FnOnce() -> Result<Blake3>,
) -> Result<(DaemonClient, Blake3)> {
    let early = context.early_daemon.lock().take();
    let EarlyDaemon { process: mut daemon, mut stdin } =
        early.map_or_else(|| spawn(context, project, allow_other, None), Ok)?;
    // If it has failed already, it says why.
    let _ = control::send(&mut stdin, &blank);
    let spec = save().inspect(|_| drop(stdin.write_all(&[0])));
    drop(stdin);
    let spec = spec.inspect_err(|_| drop(daemon.wait()))?;
    Ok((until_serving(project, daemon)?, spec))
}

/// Has a new daemon take over the mounts of `old`, with all that is open in them.
fn succeed(context: &Context, project: &ProjectDir, old: &DaemonClient, allow_other: bool) -> Result<DaemonClient> {
    let stream = UnixStream::connect(&old.mount.socket)?;
    control::send(&stream, &Request::HandOver)?;
    until_serving(project, spawn(context, project, allow_other, Some(stream))?.process)
}

fn until_serving(project: &ProjectDir, mut daemon: Child) -> Result<DaemonClient> {
    let refused = |why: String| Error::new(Code::MountRefused, why);
    let exited = || refused(format!("the daemon exited; see {}", project.private(control::LOG).display()));
    let said = daemon.stdout.take().and_then(|pipe| control::receive::<Result<Hello>>(pipe).ok());
    let hello = said.unwrap_or_else(|| Err(exited())).inspect_err(|_| drop(daemon.wait()))?;
    show_warnings(&hello.warnings);
    mounts_of(project, []).pop().map(|mount| DaemonClient { mount, hello }).ok_or_else(exited)
}
