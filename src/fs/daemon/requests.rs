//! Answers the requests that commands send to the control socket. Each connection gets a thread of its own, which may
//! wait.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::mounts::refused;
use super::{Daemon, Ending};
use crate::basics::digest::Blake3;
use crate::basics::environment::{self, Variables};
use crate::error::{Code, Error, Result};
use crate::fs::control::{self, Hello, Report, Request};
use crate::fs::protocol::Note;
use crate::prefetch::Event;

/// Makes the control socket, and returns it with its path. It is in a fresh folder that only this user can enter, and
/// whose path is short however long the project's is.
pub(super) fn listen() -> Result<(PathBuf, UnixListener)> {
    let is_plain = |path: &PathBuf| path.is_absolute() && path.to_str().is_some_and(|text| text.len() < 70);
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let create = |parent| {
        tempfile::Builder::new().prefix("mochi-").permissions(PermissionsExt::from_mode(0o700)).tempdir_in(parent).ok()
    };
    let parents = runtime.into_iter().chain(["/tmp".into(), std::env::temp_dir()]);
    let private = parents.filter(is_plain).find_map(create).ok_or_else(|| {
        Error::new(Code::MountRefused, "neither XDG_RUNTIME_DIR nor /tmp can hold the daemon's socket")
    })?;
    let socket = private.path().join("control");
    let listener = UnixListener::bind(&socket).map_err(refused)?;
    fs_err::set_permissions(&socket, PermissionsExt::from_mode(0o600))?;
    drop(private.keep());
    Ok((socket, listener))
}

impl Daemon {
    pub(super) fn hello(&self) -> Hello {
        Hello {
            pid: std::process::id(),
            identity: *self.identity.lock(),
            spec: self.spec_hash.lock().unwrap_or(Blake3([0; 32])),
            has_overlays: true,
            lineage: Some(control::lineage(&self.inventory.project.path(), self.allow_other)),
            warnings: Vec::new(),
            missing_variables: Some(environment::missing()),
        }
    }

    /// Goes by another command's environment variables from here on. Downloads that are under way finish as they began.
    fn adopt(&self, variables: Variables) -> Hello {
        let _turn = self.turn.lock();
        environment::adopt(variables);
        *self.identity.lock() = (self.identifier)();
        self.fetcher.reconnect();
        self.prefetcher.note(Event::NewJob);
        self.update_supervisor();
        self.hello()
    }

    pub(super) fn spawn_control_thread(self: &Arc<Self>) -> std::io::Result<()> {
        let daemon = self.clone();
        std::thread::Builder::new().name("control".into()).spawn(move || daemon.accept_connections())?;
        Ok(())
    }

    fn accept_connections(self: Arc<Self>) {
        for stream in self.listener.incoming() {
            let Ok(stream) = stream else {
                // Most likely the daemon is out of descriptors for the moment.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            let daemon = self.clone();
            let _ = std::thread::Builder::new().spawn(move || daemon.answer_request(stream));
        }
    }

    /// Reads one request and answers it. Each answer is a `Result`.
    fn answer_request(&self, stream: UnixStream) -> std::io::Result<()> {
        fn answer(stream: &UnixStream, value: impl serde::Serialize) -> std::io::Result<()> {
            control::send(stream, &Result::Ok(value) as &Result<_>)
        }
        stream.set_read_timeout(Some(control::PROMPTLY))?;
        let fetcher = &self.fetcher;
        let request = control::receive(&stream)?;
        // The first sync may still be reading the plan, which every answer depends on, or filling the overlays.
        let is_starting = self.spec_hash.lock().is_none();
        let needs_overlays = !matches!(request, Request::Hello | Request::Report | Request::Used | Request::Packs);
        if is_starting || needs_overlays {
            drop(self.turn.try_lock_for(control::PROMPTLY / 4));
        }
        match request {
            Request::Hello => {
                // The project may have moved.
                self.register_checkout();
                answer(&stream, self.hello())
            }
            Request::Downloads => answer(&stream, self.prefetcher.downloads(fetcher)),
            Request::Stop { linger: true } => control::send(&stream, &self.detach_all()),
            Request::Stop { linger: false } => {
                self.stop.send(Ending::Asked(Some(stream))).map_err(std::io::Error::other)
            }
            Request::HandOver => self.hand_over(stream),
            Request::Adopt { variables } => answer(&stream, self.adopt(variables)),
            Request::Sync { options } => {
                let alive =
                    self.alive.upgrade().ok_or_else(|| Error::new(Code::DaemonUnreachable, "the daemon is leaving"));
                control::send(&stream, &alive.and_then(|alive| self.sync(options.as_ref(), &alive)))
            }
            Request::DryRun { options } => control::send(&stream, &self.dry_run(&options)),
            Request::IsAsPlanned { is_strict } => control::send(&stream, &self.is_as_planned(is_strict)),
            Request::Written => {
                answer(&stream, BTreeMap::from_iter(self.overlays().iter().flat_map(|overlay| overlay.written())))
            }
            Request::Note { notes } => control::send(&stream, &self.apply_notes(&notes)),
            Request::Used => answer(&stream, fetcher.used()),
            Request::Packs => answer(&stream, fetcher.runtime.block_on(fetcher.pack_status())),
            Request::Report => answer(&stream, self.report()),
        }
    }

    fn apply_notes(&self, notes: &[Note]) -> Result<()> {
        for overlay in &self.overlays() {
            overlay.apply_notes(notes)?;
        }
        Ok(())
    }

    fn report(&self) -> Report {
        let fetcher = &self.fetcher;
        let plan = fetcher.job().plan.clone();
        Report {
            packages: Some(plan.archives().count()),
            fetched: plan.archives().filter(|package| fetcher.store.has(package)).count(),
            downloaded: fetcher.downloaded(),
            failures: fetcher.failures(),
            crawler: self.prefetcher.crawler(),
            prefetched_unread: self.prefetcher.unread_bytes(),
            would_gain_from_packs: fetcher.would_gain_from_packs(),
        }
    }
}
