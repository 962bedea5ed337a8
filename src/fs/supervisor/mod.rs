//! The supervisor: a small process that holds a daemon's descriptors, so that its mounts outlive it,
//! and that starts its successor.

mod link;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use super::control::GAVE_UP;
use super::folder::Folder;
use super::handover::HandoverState;
use super::log::Log;
use super::mount_table;
use super::process;
pub(crate) use link::SupervisorLink;

/// Failures in a row at which the supervisor gives up, and the life after which one starts a new row.
const MOST_CRASHES: (u32, Duration) = (5, Duration::from_secs(60));
/// A plain `kill -9` is no fault of the daemon's, so it counts only if it comes at once.
const MOST_KILLS: (u32, Duration) = (20, Duration::from_millis(200));

/// This very program, even if its file has been replaced since.
fn own_program(command: &str, root: &Path) -> Command {
    let mut program = Command::new("/proc/self/exe");
    program.arg0("mochi").arg(command).arg(root).stdout(Stdio::null()).stderr(Stdio::null());
    program
}

fn out_of_memory_kills() -> Option<String> {
    std::fs::read_to_string("/proc/vmstat").ok()?.lines().find(|line| line.starts_with("oom_kill ")).map(str::to_owned)
}

/// Takes each state that the daemon sends, until it dies. False if it said that it is done.
fn attend(supervisor: &UnixStream, held: &mut Option<HandoverState>) -> bool {
    let mut lifeline: Option<OwnedFd> = None;
    loop {
        let watched = [Some(supervisor.as_fd()), lifeline.as_ref().map(AsFd::as_fd)];
        let mut watched =
            Vec::from_iter(watched.into_iter().flatten().map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        if rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, None)).is_ok()
            && watched[0].revents().is_empty()
        {
            return true;
        }
        match HandoverState::receive(supervisor) {
            Ok(Some((state, line))) => (*held, lifeline) = (Some(state), line),
            Ok(None) => return false,
            Err(_) => return true,
        }
    }
}

fn start(state: &mut HandoverState) -> io::Result<(UnixStream, Child)> {
    let (ours, theirs) = UnixStream::pair()?;
    let root = std::fs::read_link(Folder::from(state.project.try_clone()?).path())?;
    let mut command = own_program("daemon", &root);
    command.arg("--inherit").args(state.header.allow_other.then_some("--allow-other"));
    if let Some(variables) = &state.header.variables {
        command.env_clear().envs(variables.0.iter().cloned());
    }
    let daemon = command.stdin(Stdio::from(OwnedFd::from(theirs))).spawn()?;
    drop(command);
    (state.header.is_kept, state.header.pid) = (true, daemon.id());
    // If it has died already, that is seen next.
    let _ = state.send(&ours, None);
    Ok((ours, daemon))
}

/// The first daemon is no child of ours, and one with a thread stuck in the kernel has no status yet.
fn ending(daemon: Option<Child>) -> Option<ExitStatus> {
    let mut daemon = daemon?;
    let status = (0..20).find_map(|_| {
        daemon.try_wait().ok()?.or_else(|| {
            std::thread::sleep(Duration::from_millis(1));
            None
        })
    });
    if status.is_none() {
        let _ = std::thread::Builder::new().spawn(move || daemon.wait());
    }
    status
}

/// Returns when there is nothing left to keep.
pub(crate) fn keep(mut supervisor: UnixStream) -> io::Result<()> {
    let (mut held, mut daemon, mut crashes, mut kills) = (None, None, 0, 0);
    loop {
        let (born, oom_kills) = (Instant::now(), out_of_memory_kills());
        if !attend(&supervisor, &mut held) {
            return Ok(());
        }
        let Some(state) = &mut held else { return Ok(()) };
        let life = born.elapsed();
        process::wait_until_harmless(state.header.pid);
        let crash = match ending(daemon.take()) {
            Some(status) if status.signal() != Some(signal_hook::consts::SIGKILL) => {
                Some(format!("crashed ({status})"))
            }
            _ => (out_of_memory_kills() != oom_kills).then(|| "was killed when memory ran out".to_owned()),
        };
        crashes = if life < MOST_CRASHES.1 { crashes } else { 0 } + u32::from(crash.is_some());
        kills = if life < MOST_KILLS.1 { kills + 1 } else { 0 };
        let folder = Folder::from(state.dot_mochi.try_clone()?);
        let how = crash.unwrap_or("was killed".into());
        let why = if crashes >= MOST_CRASHES.0 || kills >= MOST_KILLS.0 {
            let times = if crashes >= MOST_CRASHES.0 { crashes } else { kills };
            format!("the daemon {how} {times} times in a row, and is no longer restarted")
        } else {
            Log::open(&folder).write(&format!("the daemon (pid {}) {how}; starting another", state.header.pid));
            match start(state) {
                Ok((stream, child)) => {
                    (supervisor, daemon) = (stream, Some(child));
                    continue;
                }
                Err(error) => format!("the daemon {how}, and no other could be started: {error}"),
            }
        };
        Log::open(&folder).write(&why);
        let _ = std::fs::write(folder.path().join(GAVE_UP), why);
        // With their descriptors gone, the mounts fail what still waits on them.
        let Some(HandoverState { header, mounts, .. }) = held.take() else { return Ok(()) };
        drop(mounts);
        mount_table::all()
            .iter()
            .rev()
            .filter(|mount| mount.socket == header.socket)
            .for_each(|mount| drop(mount.abort()));
        return Ok(());
    }
}
