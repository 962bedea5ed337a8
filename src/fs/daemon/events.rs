//! The rare events that a daemon waits for all its life: a signal, and its supervisor's death. Tasks wait for them, and
//! not threads, since a machine may run a daemon for each of many checkouts.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Daemon, Ending};
use crate::fs::supervisor::SupervisorLink;

/// The result becomes readable when a signal asks the daemon to end.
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

    /// A supervisor says nothing, so its link becomes readable only when it has died or been dismissed.
    pub(super) async fn keep_a_supervisor(self: Arc<Self>) {
        while let Some(link) = self.supervisor.as_ref().and_then(SupervisorLink::link) {
            let _ = until_readable(link).await;
            let daemon = self.clone();
            let replace = move || {
                if daemon.supervisor.as_ref().is_some_and(SupervisorLink::replace_when_dead) {
                    tracing::warn!("the keeper had died; started another");
                    daemon.send_state();
                }
            };
            let _ = tokio::task::spawn_blocking(replace).await;
        }
    }
}
