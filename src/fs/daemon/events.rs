//! Waits for the two rare events in a daemon's life: a signal, and the death of its supervisor.
//!
//! Tasks do the waiting, and not threads, since a machine may run a daemon for each of many checkouts.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Daemon, Ending};
use crate::fs::supervisor::{Replacement, SupervisorLink};

/// Catches the signals that ask the daemon to end. Returns a socket that becomes readable when one arrives.
pub(super) fn catch_signals() -> io::Result<UnixStream> {
    let (reader, writer) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

async fn until_readable(stream: UnixStream) -> io::Result<()> {
    // SAFETY: the stream owns its descriptor, which stays the same and open until it is dropped.
    let watched = unsafe { AsyncFd::register_with_interest(stream, Interest::READABLE) }?;
    watched.readable().await.map(drop)
}

impl Daemon {
    pub(super) async fn stop_at_a_signal(self: Arc<Self>, signals: UnixStream) {
        if until_readable(signals).await.is_ok() {
            let _ = self.stop.send(Ending::Asked(None));
        }
    }

    /// Replaces the supervisor each time that it dies.
    pub(super) async fn keep_a_supervisor(self: Arc<Self>) {
        while let Some(stream) = self.supervisor.as_ref().and_then(SupervisorLink::stream) {
            // A supervisor says nothing, so its socket becomes readable only when it has died or been dismissed.
            let _ = until_readable(stream).await;
            let daemon = self.clone();
            let replace = move || {
                if let Some(supervisor) = &daemon.supervisor
                    && supervisor.replace_when_dead() == Replacement::Started
                {
                    tracing::warn!("the keeper had died; started another");
                    daemon.update_supervisor();
                }
            };
            let _ = tokio::task::spawn_blocking(replace).await;
        }
    }
}
