//! The supervisor is a small process that holds a daemon's descriptors, so that the mounts outlive the daemon. When the
//! daemon dies, the supervisor starts a successor and hands it those descriptors. It gives up on a daemon that keeps
//! dying young.
//!
//! This file runs in the supervisor's process, and `link.rs` runs in the daemon's.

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
pub(crate) use link::{Replacement, SupervisorLink};

/// When the supervisor gives up on a daemon that keeps dying.
struct Limit {
    /// It gives up at this many deaths in a row.
    deaths: u32,
    /// A daemon that lives this long ends the row.
    life: Duration,
}

const CRASH_LIMIT: Limit = Limit { deaths: 5, life: Duration::from_secs(60) };
/// A plain `kill -9` is no fault of the daemon's, so it counts only if it comes at once.
const KILL_LIMIT: Limit = Limit { deaths: 20, life: Duration::from_millis(200) };

/// How many daemons in a row have died young.
#[derive(Default)]
struct Deaths {
    crashes: u32,
    /// Deaths of any cause that came within the short life of [`KILL_LIMIT`].
    kills: u32,
}

impl Deaths {
    fn count(&mut self, life: Duration, is_crash: bool) {
        if life >= CRASH_LIMIT.life {
            self.crashes = 0;
        }
        self.crashes += u32::from(is_crash);
        self.kills = if life < KILL_LIMIT.life { self.kills + 1 } else { 0 };
    }

    /// The length of the row that has reached its limit, if one has.
    fn row_at_its_limit(&self) -> Option<u32> {
        if self.crashes >= CRASH_LIMIT.deaths {
            Some(self.crashes)
        } else {
            (self.kills >= KILL_LIMIT.deaths).then_some(self.kills)
        }
    }
}

/// Why the supervisor has stopped hearing from a daemon.
enum Parting {
    DaemonDied,
    Dismissed,
}

/// A command that runs this very program, even if its file has been replaced since.
fn own_program(command: &str, root: &Path) -> Command {
    let mut program = Command::new("/proc/self/exe");
    program.arg0("mochi").arg(command).arg(root).stdout(Stdio::null()).stderr(Stdio::null());
    program
}

/// The line of `/proc/vmstat` that counts the processes which were killed when memory ran out.
fn out_of_memory_kills() -> Option<String> {
    std::fs::read_to_string("/proc/vmstat").ok()?.lines().find(|line| line.starts_with("oom_kill ")).map(str::to_owned)
}

/// Keeps in `held` the latest handover that the daemon has sent, until the daemon dies or dismisses the supervisor.
fn receive_handovers(stream: &UnixStream, held: &mut Option<HandoverState>) -> Parting {
    let mut lifeline: Option<OwnedFd> = None;
    loop {
        let mut watched = vec![PollFd::from_borrowed_fd(stream.as_fd(), PollFlags::IN)];
        if let Some(lifeline) = &lifeline {
            watched.push(PollFd::from_borrowed_fd(lifeline.as_fd(), PollFlags::IN));
        }
        let polled = rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, None));
        // With nothing to read on the stream, it is the lifeline that has hung up.
        if polled.is_ok() && watched[0].revents().is_empty() {
            return Parting::DaemonDied;
        }
        match HandoverState::receive(stream) {
            Ok(Some((handover, its_lifeline))) => {
                *held = Some(handover);
                lifeline = its_lifeline;
            }
            Ok(None) => return Parting::Dismissed,
            Err(_) => return Parting::DaemonDied,
        }
    }
}

/// Starts a daemon and sends it the handover. Returns the socket to that daemon, and its process.
fn start_successor(handover: &mut HandoverState) -> io::Result<(UnixStream, Child)> {
    let (ours, theirs) = UnixStream::pair()?;
    let root = std::fs::read_link(Folder::from(handover.project.try_clone()?).path())?;
    let mut command = own_program("daemon", &root);
    command.arg("--inherit");
    if handover.header.allow_other {
        command.arg("--allow-other");
    }
    if let Some(variables) = &handover.header.variables {
        command.env_clear().envs(variables.0.iter().cloned());
    }
    let daemon = command.stdin(Stdio::from(OwnedFd::from(theirs))).spawn()?;
    // The command holds the daemon's end of the socket, which must close when the daemon dies.
    drop(command);
    handover.header.is_kept = true;
    handover.header.pid = daemon.id();
    // If the daemon has died already, the next attempt to receive from it shows that.
    let _ = handover.send(&ours, None);
    Ok((ours, daemon))
}

/// The exit status of a daemon that has died. `None` if it has a thread stuck in the kernel, and so no status yet.
fn exit_status(mut daemon: Child) -> Option<ExitStatus> {
    for _ in 0..20 {
        match daemon.try_wait() {
            Ok(Some(status)) => return Some(status),
            Ok(None) => std::thread::sleep(Duration::from_millis(1)),
            Err(_) => {}
        }
    }
    let _ = std::thread::Builder::new().spawn(move || daemon.wait());
    None
}

/// Says how a daemon has crashed. `None` if nothing shows that it was not simply killed.
///
/// `daemon` is `None` for the first daemon, which is no child of the supervisor.
fn describe_crash(daemon: Option<Child>, oom_kills_before: Option<String>) -> Option<String> {
    match daemon.and_then(exit_status) {
        Some(status) if status.signal() != Some(signal_hook::consts::SIGKILL) => Some(format!("crashed ({status})")),
        _ if out_of_memory_kills() != oom_kills_before => Some("was killed when memory ran out".to_owned()),
        _ => None,
    }
}

/// Supervises the daemon at the other end of `stream`, and each of its successors. Returns when one of them dismisses
/// the supervisor, or when the supervisor gives up and has unmounted.
pub(crate) fn keep(mut stream: UnixStream) -> io::Result<()> {
    let mut held = None;
    let mut daemon = None;
    let mut deaths = Deaths::default();
    loop {
        let started_at = Instant::now();
        let oom_kills_before = out_of_memory_kills();
        if let Parting::Dismissed = receive_handovers(&stream, &mut held) {
            return Ok(());
        }
        let Some(handover) = &mut held else { return Ok(()) };
        let life = started_at.elapsed();
        process::wait_until_harmless(handover.header.pid);
        let crash = describe_crash(daemon.take(), oom_kills_before);
        deaths.count(life, crash.is_some());

        let dot_mochi = Folder::from(handover.dot_mochi.try_clone()?);
        let how = crash.unwrap_or("was killed".into());
        let why = if let Some(times) = deaths.row_at_its_limit() {
            format!("the daemon {how} {times} times in a row, and is no longer restarted")
        } else {
            Log::open(&dot_mochi).write(&format!("the daemon (pid {}) {how}; starting another", handover.header.pid));
            match start_successor(handover) {
                Ok((its_stream, successor)) => {
                    stream = its_stream;
                    daemon = Some(successor);
                    continue;
                }
                Err(error) => format!("the daemon {how}, and no other could be started: {error}"),
            }
        };

        Log::open(&dot_mochi).write(&why);
        let _ = std::fs::write(dot_mochi.path().join(GAVE_UP), why);
        // With their descriptors gone, the mounts fail what still waits on them.
        let Some(HandoverState { header, mounts, .. }) = held.take() else { return Ok(()) };
        drop(mounts);
        for mount in mount_table::all().iter().rev().filter(|mount| mount.socket == header.socket) {
            let _ = mount.abort();
        }
        return Ok(());
    }
}
