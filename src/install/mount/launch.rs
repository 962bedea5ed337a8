//! Starts a daemon: early, while the lock is still being read; when it is needed; or as the successor of another.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use super::client::{DaemonClient, is_mounted, mounts_of, variables_for_daemon};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, EarlyDaemon, Hello, Request};
use crate::fs::protocol::show_warnings;
use crate::install::Context;

/// Runs this program as a daemon. With a `predecessor`, which is a connection to a daemon, it takes over that one's mounts.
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

/// Lets a daemon get ready while the lock is read, if one is going to be needed. It leaves again
/// unless it is told to mount.
pub(in crate::install) fn start_early(context: &Context, project: &ProjectDir, allow_other: bool) {
    let may_mount = std::fs::File::options().read(true).write(true).open("/dev/fuse").is_ok();
    if may_mount && context.daemon_flags.is_empty() && !is_mounted(project) {
        *context.early_daemon.lock() = spawn(context, project, allow_other, None).ok();
    }
}

/// Starts a daemon, or uses the early one. It mounts the `blank` points, which need no plan, while `save` writes the plan.
pub(super) fn start(
    context: &Context,
    project: &ProjectDir,
    allow_other: bool,
    blank: &[&str],
    save: impl FnOnce() -> Result<Blake3>,
) -> Result<(DaemonClient, Blake3)> {
    let early = context.early_daemon.lock().take();
    let EarlyDaemon { process: mut daemon, mut stdin } =
        early.map_or_else(|| spawn(context, project, allow_other, None), Ok)?;
    // If these writes fail, the daemon has failed already, and its answer says why.
    let _ = control::send(&mut stdin, &blank);
    let spec = save();
    if spec.is_ok() {
        let _ = stdin.write_all(&[0]);
    }
    drop(stdin);
    if spec.is_err() {
        let _ = daemon.wait();
    }
    let spec = spec?;
    Ok((until_serving(project, daemon)?, spec))
}

/// Has a new daemon take over the mounts of `old`, with all that is open in them.
pub(super) fn succeed(
    context: &Context,
    project: &ProjectDir,
    old: &DaemonClient,
    allow_other: bool,
) -> Result<DaemonClient> {
    let stream = UnixStream::connect(&old.mount.socket)?;
    control::send(&stream, &Request::HandOver)?;
    until_serving(project, spawn(context, project, allow_other, Some(stream))?.process)
}

/// Waits for a new daemon to say that its mounts are there, or why they are not.
fn until_serving(project: &ProjectDir, mut daemon: Child) -> Result<DaemonClient> {
    let refused = |why: String| Error::new(Code::MountRefused, why);
    let exited = || refused(format!("the daemon exited; see {}", project.private(control::LOG).display()));
    let said = daemon.stdout.take().and_then(|pipe| control::receive::<Result<Box<Hello>>>(pipe).ok());
    let hello = match said.unwrap_or_else(|| Err(exited())) {
        Ok(hello) => hello,
        Err(error) => {
            let _ = daemon.wait();
            return Err(error);
        }
    };
    show_warnings(&hello.warnings);
    mounts_of(project, []).pop().map(|mount| DaemonClient { mount, hello }).ok_or_else(exited)
}
