//! A daemon's side of its supervisor.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use parking_lot::Mutex;

use crate::fs::handover::{self, HandoverState};
use crate::fs::process;

pub(crate) struct SupervisorLink {
    root: PathBuf,
    /// `None` once the supervisor has been dismissed.
    link: Mutex<Option<(UnixStream, Option<Child>)>>,
    /// `None` where threads may not have descriptors of their own.
    lifeline: Option<UnixStream>,
}

fn spawn(root: &Path) -> io::Result<(UnixStream, Option<Child>)> {
    let (ours, theirs) = UnixStream::pair()?;
    let child = super::own_program("keeper", root).stdin(Stdio::from(OwnedFd::from(theirs))).spawn()?;
    Ok((ours, Some(child)))
}

impl SupervisorLink {
    /// To the supervisor that has started this daemon, or else to a new one.
    pub(crate) fn new(root: &Path, child: Option<UnixStream>) -> io::Result<Self> {
        let link = child.map_or_else(|| spawn(root), |stream| Ok((stream, None)))?;
        Ok(Self { root: root.into(), link: Mutex::new(Some(link)), lifeline: process::lifeline().ok() })
    }

    /// The supervisor lets go of what it had before.
    pub(crate) fn send_state(&self, state: &HandoverState<impl AsFd>) {
        if let Some((stream, _)) = &*self.link.lock() {
            // If the supervisor is dead, its replacement is told.
            let _ = state.send(stream, self.lifeline.as_ref().map(AsFd::as_fd));
        }
    }

    pub(crate) fn dismiss(&self) {
        self.link.lock().take().map(|(stream, _)| handover::dismiss(&stream));
    }

    /// `None` once the supervisor has been dismissed.
    pub(crate) fn link(&self) -> Option<UnixStream> {
        self.link.lock().as_ref()?.0.try_clone().ok()
    }

    /// Waits for the supervisor to die, and starts another. False if it was dismissed.
    pub(crate) fn replace_when_dead(&self) -> bool {
        let Some(mut stream) = self.link() else { return false };
        let _ = stream.read_to_end(&mut Vec::new());
        // When the machine goes down, we are told to stop at about the same time.
        std::thread::sleep(std::time::Duration::from_millis(200));
        let mut link = self.link.lock();
        let Some((_, child)) = link.take() else { return false };
        child.map(|mut child| child.wait());
        *link = spawn(&self.root).inspect_err(|error| tracing::error!("no keeper could be started: {error}")).ok();
        link.is_some()
    }
}
