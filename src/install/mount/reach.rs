//! Tells a daemon that is dead from one that this process may not reach.
//!
//! A sandbox may show the host's mount and hide its socket. Taking that mount down, as is right for
//! a dead daemon's, would cut off everything on the host that uses it.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::basics::home::ProjectDir;
use crate::basics::parallel;
use crate::basics::process::Process;
use crate::error::{Code, Error, Result};
use crate::fs::mount_table::{self, MountEntry};

const LONGEST_PROBE: Duration = Duration::from_secs(2);

/// For a mount whose daemon has not answered. Fails if that daemon may be serving others all the same.
pub(super) fn check_is_abandoned(project: &ProjectDir, mount: &MountEntry) -> Result<()> {
    let obstacle = match UnixStream::connect(&mount.socket) {
        Err(error) if error.kind() != ErrorKind::ConnectionRefused => error,
        // Nobody listens, or the daemon hangs.
        _ => return Ok(()),
    };
    if is_disconnected(mount) || has_lost_its_socket(project, mount) || !mount_table::all().contains(mount) {
        return Ok(());
    }
    Err(Error::new(Code::DaemonUnreachable, format!("the daemon of {} is out of reach", mount.point.display()))
        .detail(format_args!("{}: {obstacle}", mount.socket.display()))
        .detail("the mount works, and has been left alone")
        .hint("run this outside the sandbox or container, or let it reach that socket")
        .hint("to take the mount down all the same, use `fusermount3 -uz` on it"))
}

/// The kernel fails every request once no process has the connection open.
fn is_disconnected(mount: &MountEntry) -> bool {
    let point = mount.point.clone();
    let probed = parallel::within(LONGEST_PROBE, move || rustix::fs::statfs(point).err());
    probed.flatten() == Some(rustix::io::Errno::NOTCONN)
}

/// Whether the socket is gone for the daemon too, as when `/tmp` has been cleaned.
fn has_lost_its_socket(project: &ProjectDir, mount: &MountEntry) -> bool {
    let is_the_daemon = |process: &Process| {
        process.name().as_deref() == Some("mochi")
            && matches!(&process.arguments()[..], [_, command, root, ..] if command == "daemon" && root == project.root())
    };
    let daemons = Vec::from_iter(Process::all().filter(is_the_daemon));
    let lacks_it = |daemon: &Process| matches!(daemon.resolve(&mount.socket).try_exists(), Ok(false));
    !daemons.is_empty() && daemons.iter().all(lacks_it)
}

/// The kernel admits only the user and the group that made a mount, and `newgrp` changes the group.
pub(super) fn check_admits_us(mount: &MountEntry) -> Result<()> {
    let group = rustix::process::getegid().as_raw();
    let is_denied = || std::fs::metadata(&mount.point).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied);
    if mount.group == group || !is_denied() {
        return Ok(());
    }
    Err(Error::new(Code::DaemonUnreachable, format!("{} cannot be read from this shell", mount.point.display()))
        .detail(format_args!("it was mounted with group {}, and after `newgrp` or `sg` yours is {group}", mount.group))
        .hint("leave this shell, or mount again in it with `mochi unmount` and `mochi install`")
        .hint("for shells of both groups, use `mochi install --allow-other` or `--mode eager`"))
}
