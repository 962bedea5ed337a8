//! A command's side of the daemon: finding it, starting it, replacing it and stopping it.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use super::Context;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, Hello, PROMPTLY, Request};
use crate::fs::mounts::{self, Mount};

pub(crate) struct Live {
    mount: Mount,
    pub(crate) hello: Hello,
}

pub(super) enum Found {
    Nothing,
    Live(Live),
    /// Its daemon is dead, or does not answer.
    Stale(Mount),
}

impl Live {
    pub(super) fn suits(&self, context: &Context, project: &ProjectDir, allow_other: bool) -> bool {
        context.daemon_flags.is_empty() && self.hello.identity == context.identity(project, allow_other)
    }

    pub(crate) fn ask<T: serde::de::DeserializeOwned>(
        &self,
        request: &Request,
        patience: std::time::Duration,
    ) -> Result<T> {
        control::call(&self.mount.socket, request, patience)
    }
}

pub(super) fn find(project: &ProjectDir) -> Result<Found> {
    let Some(mount) = mounts::at(&project.deps()) else { return Ok(Found::Nothing) };
    if !mount.is_ours() {
        return Err(Error::new(
            Code::DaemonUnreachable,
            format!("{} is mounted by another user (uid {})", mount.point.display(), mount.owner),
        )
        .hint("run mochi as that user, or have them run `mochi unmount`"));
    }
    Ok(match control::call(&mount.socket, &Request::Hello, PROMPTLY / 2) {
        Ok(hello) => Found::Live(Live { mount, hello }),
        Err(_) => Found::Stale(mount),
    })
}

/// Returns whether anything was mounted. With `linger`, open files stay readable until closed.
pub(super) fn stop(project: &ProjectDir, linger: bool) -> Result<bool> {
    let mut was_mounted = false;
    while let Some(mount) = mounts::at(&project.deps()) {
        let is_asked =
            mount.is_ours() && control::call::<()>(&mount.socket, &Request::Stop { linger }, PROMPTLY / 2).is_ok();
        if mounts::at(&project.deps()).as_ref() == Some(&mount) {
            if is_asked { mount.detach() } else { mount.abort() }?;
        }
        was_mounted = true;
    }
    Ok(was_mounted)
}

/// Has a daemon serve the saved orders, whose hash is `orders`. Returns whether it is a new one.
pub(super) fn ensure(context: &Context, project: &ProjectDir, orders: Blake3, allow_other: bool) -> Result<bool> {
    match find(project)? {
        Found::Live(live) if live.suits(context, project, allow_other) => {
            // Invalidation can wait on a lookup, and that on the network.
            if live.hello.orders == orders
                || live.ask::<()>(&Request::Reload, PROMPTLY + context.settings.timeout).is_ok()
            {
                return Ok(false);
            }
            stop(project, true)?;
        }
        Found::Live(_) => drop(stop(project, true)?),
        Found::Stale(mount) => {
            tracing::info!("the daemon had stopped; mounting again");
            mount.abort()?;
            stop(project, false)?;
        }
        Found::Nothing => {}
    }
    start(context, project, allow_other).map(|()| true)
}

fn start(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<()> {
    let refused = |why: String| Error::new(Code::MountRefused, why);
    // `fusermount3` opens the device as the user too, so nothing can succeed without this.
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    device.map_err(|error| refused(format!("/dev/fuse cannot be opened: {error}")))?;
    fs_err::create_dir_all(project.deps())?;
    let beneath = crate::fs::daemon::Folder::open(&project.deps())?;
    let mut command = Command::new(
        std::env::current_exe().map_err(|error| refused(format!("the daemon's program cannot be found: {error}")))?,
    );
    command.arg("daemon").arg(project.root()).args(allow_other.then_some("--allow-other")).args(&context.daemon_flags);
    command.env("MOCHI_HOME", &context.home.0).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut daemon = command.spawn().map_err(|error| refused(format!("the daemon could not be started: {error}")))?;
    let said = daemon.stdout.take().and_then(|pipe| control::receive::<Result<()>>(pipe).ok());
    if let Err(error) = said
        .unwrap_or_else(|| Err(refused(format!("the daemon exited; see {}", project.private(control::LOG).display()))))
    {
        let _ = daemon.wait();
        return Err(error);
    }
    // An eager install's files lie hidden under the mount now. Until it stood, they had to stay.
    let hidden: Vec<PathBuf> = fs_err::read_dir(beneath.path())?.flatten().map(|entry| entry.path()).collect();
    Ok(hidden.iter().try_for_each(|path| disk::remove(path))?)
}
