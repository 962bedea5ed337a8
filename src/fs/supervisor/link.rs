//! The daemon's end of the socket to its supervisor. The daemon sends its descriptors there, and starts another
//! supervisor if that one dies.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use parking_lot::Mutex;

use crate::fs::handover::{self, HandoverState};
use crate::fs::process;

/// How a daemon reaches its supervisor.
pub(crate) struct SupervisorLink {
    /// The project's root, which a supervisor is given so that `ps` shows whose it is.
    root: PathBuf,
    /// `None` once the supervisor has been dismissed, or if it has died and no other could be started.
    supervisor: Mutex<Option<Supervisor>>,
    /// This daemon's [lifeline](process::lifeline). `None` where a thread may not have a descriptor table of its own.
    lifeline: Option<UnixStream>,
}

struct Supervisor {
    stream: UnixStream,
    /// `None` if the supervisor has started this daemon, and so is no child of it.
    child: Option<Child>,
}

/// How [`SupervisorLink::replace_when_dead`] has ended.
#[derive(PartialEq)]
pub(crate) enum Replacement {
    /// A new supervisor runs, and has yet to be sent the daemon's descriptors.
    Started,
    /// The supervisor was dismissed, or no other could be started.
    NotStarted,
}

fn spawn(root: &Path) -> io::Result<Supervisor> {
    let (ours, theirs) = UnixStream::pair()?;
    let child = super::own_program("keeper", root).stdin(Stdio::from(OwnedFd::from(theirs))).spawn()?;
    Ok(Supervisor { stream: ours, child: Some(child) })
}

impl SupervisorLink {
    /// Links to the supervisor that has started this daemon, if `parent` leads to one. Otherwise it starts a
    /// supervisor.
    pub(crate) fn new(root: &Path, parent: Option<UnixStream>) -> io::Result<Self> {
        let supervisor = match parent {
            Some(stream) => Supervisor { stream, child: None },
            None => spawn(root)?,
        };
        Ok(Self { root: root.into(), supervisor: Mutex::new(Some(supervisor)), lifeline: process::lifeline().ok() })
    }

    /// Gives the supervisor a handover to hold, in place of the one that it held before.
    pub(crate) fn send_handover(&self, handover: &HandoverState<impl AsFd>) {
        if let Some(supervisor) = &*self.supervisor.lock() {
            // This fails if the supervisor is dead. Its replacement is then sent a handover.
            let _ = handover.send(&supervisor.stream, self.lifeline.as_ref().map(AsFd::as_fd));
        }
    }

    /// Tells the supervisor to exit without starting a successor.
    pub(crate) fn dismiss(&self) {
        if let Some(supervisor) = self.supervisor.lock().take() {
            let _ = handover::dismiss(&supervisor.stream);
        }
    }

    /// A copy of the socket to the supervisor. `None` once there is no supervisor.
    pub(crate) fn stream(&self) -> Option<UnixStream> {
        self.supervisor.lock().as_ref()?.stream.try_clone().ok()
    }

    /// Waits for the supervisor to exit, and starts another unless it was dismissed.
    pub(crate) fn replace_when_dead(&self) -> Replacement {
        let Some(mut stream) = self.stream() else { return Replacement::NotStarted };
        let _ = stream.read_to_end(&mut Vec::new());
        // When the machine goes down, this daemon is told to stop at about the same time as its supervisor.
        std::thread::sleep(std::time::Duration::from_millis(200));
        let mut supervisor = self.supervisor.lock();
        let Some(Supervisor { child, .. }) = supervisor.take() else { return Replacement::NotStarted };
        if let Some(mut child) = child {
            let _ = child.wait();
        }
        match spawn(&self.root) {
            Ok(started) => {
                *supervisor = Some(started);
                Replacement::Started
            }
            Err(error) => {
                tracing::error!("no keeper could be started: {error}");
                Replacement::NotStarted
            }
        }
    }
}
