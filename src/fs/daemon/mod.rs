//! The daemon: mounts a project's plan, and serves it until nothing is mounted or it is told to stop.

mod drain;
mod events;
mod limits;
mod mounts;
mod startup;
mod succession;
mod watch;

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::control::{self, Hello, Identifier, Report, Request};
use super::folder::Folder;
use super::handover::HandoverState;
use super::mount::inventory::Inventory;
use super::rules::MountRules;
use super::supervisor::SupervisorLink;
use crate::basics::digest::Blake3;
use crate::basics::environment::{self, Variables};
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Code, Error, Result};
use crate::fetch::Fetcher;
use crate::prefetch::{Event, Hints, Prefetcher};
pub(crate) use limits::check_room_for;
pub(crate) use mounts::try_mounting;
use mounts::{ServedMount, refused};
pub(crate) use startup::StartupPipe;
use succession::Inherited;
pub(crate) use succession::inherit;

/// How long unwritten trees may delay a stop.
const GRACE: Duration = Duration::from_secs(1);

/// All that a daemon starts with.
pub(crate) struct DaemonConfig {
    pub(crate) project: ProjectDir,
    /// `.mochi`, by descriptor, so that the project can be moved.
    pub(crate) folder: Folder,
    pub(crate) home: Home,
    pub(crate) identifier: Identifier,
    pub(crate) fetcher: Arc<Fetcher>,
    /// The rules of the mount at a path of the project.
    pub(crate) rules_of: fn(&str) -> &'static dyn MountRules,
    /// Those of every ecosystem.
    pub(crate) hints: Vec<&'static dyn Hints>,
    pub(crate) allow_other: bool,
    /// `None` in the foreground, where whoever has started it sees it die.
    pub(crate) supervisor: Option<SupervisorLink>,
    pub(crate) state: Option<HandoverState>,
    pub(crate) startup: Option<StartupPipe>,
}

struct Daemon {
    fetcher: Arc<Fetcher>,
    prefetcher: Arc<Prefetcher>,
    rules_of: fn(&str) -> &'static dyn MountRules,
    folder: Folder,
    home: Home,
    inventory: Arc<Inventory>,
    mounts: Mutex<Vec<Arc<ServedMount>>>,
    /// Held while the mounts are being changed.
    turn: Mutex<()>,
    socket: PathBuf,
    listener: UnixListener,
    supervisor: Option<SupervisorLink>,
    identifier: Identifier,
    identity: Mutex<Blake3>,
    allow_other: bool,
    spec: Mutex<Option<Blake3>>,
    /// How things stood when the mounts were last known to be just what the plan says.
    as_planned: Mutex<Option<mounts::Standing>>,
    alive: Weak<Alive>,
    stop: Sender<Ending>,
}

enum Ending {
    /// With whoever waits to hear that it is done.
    Asked(Option<UnixStream>),
    /// With the successor.
    HandedOver(UnixStream),
}

/// Each mount holds it for as long as anything is open there. The daemon stops with the last.
struct Alive(Sender<Ending>);

impl Drop for Alive {
    fn drop(&mut self) {
        let _ = self.0.send(Ending::Asked(None));
    }
}

/// A task's panic is an error for those who wait for it. Any other ends the process before its
/// request is answered, so that a successor can try again.
pub(crate) fn on_panic(panic: &std::panic::PanicHookInfo<'_>) {
    tracing::error!("{panic}");
    if tokio::runtime::Handle::try_current().is_err() {
        std::process::exit(101);
    }
}

/// Tells the starting command how the mount went, and lets go of the pipe to it.
pub(crate) fn report_to_parent(outcome: Result<Hello, &Error>) {
    let _ = control::send(std::io::stdout(), &outcome);
    if let Ok(null) = std::fs::File::options().write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdout(null);
    }
}

/// Calls `ready` once the mount answers, and returns when the daemon is done.
pub(crate) fn serve(daemon_config: DaemonConfig, ready: impl FnOnce(Hello)) -> Result<()> {
    let DaemonConfig {
        project,
        folder,
        home,
        identifier,
        fetcher,
        rules_of,
        hints,
        allow_other,
        supervisor,
        state,
        startup,
    } = daemon_config;
    let (socket, listener, project, inherited) = match state {
        Some(HandoverState { header, listener, project, mounts, .. }) => (
            header.socket,
            listener.into(),
            project.into(),
            Some(Inherited { mounts: header.mounts.into_iter().zip(mounts).collect(), is_drained: header.is_drained }),
        ),
        None => {
            let project = Folder::open(project.root())?;
            listen().map(|(socket, listener)| (socket, listener, project, None))?
        }
    };
    limits::lift_file_size_limit()?;
    let signals = events::catch_signals()?;
    let (stop, stopped) = channel();
    let alive = Arc::new(Alive(stop.clone()));
    let daemon = Arc::new(Daemon {
        prefetcher: Arc::new(Prefetcher::new(&fetcher, project.path(), hints)),
        rules_of,
        fetcher,
        folder,
        home,
        inventory: Arc::new(Inventory::new(project)),
        mounts: Mutex::default(),
        turn: Mutex::default(),
        socket,
        listener,
        supervisor,
        identity: Mutex::new(identifier()),
        identifier,
        allow_other,
        spec: Mutex::default(),
        as_planned: Mutex::default(),
        alive: Arc::downgrade(&alive),
        stop,
    });
    let begin = || {
        let listening = || {
            let daemon = daemon.clone();
            std::thread::Builder::new().name("control".into()).spawn(move || daemon.accept()).map(drop)
        };
        let ready = || ready(Hello { warnings: daemon.take_warnings(), ..daemon.hello() });
        match inherited {
            Some(mounts) => daemon.resume(mounts, &alive).and_then(|()| Ok(listening()?)).map(|()| ready())?,
            None => {
                let turn = daemon.turn.lock();
                listening()?;
                if !daemon.begin(turn, startup, &alive, ready)? {
                    return Ok(());
                }
            }
        }
        daemon.fetcher.runtime.spawn(daemon.clone().stop_at_a_signal(signals));
        daemon.fetcher.runtime.spawn(daemon.clone().keep_a_supervisor());
        Ok(())
    };
    let begun: Result<()> = begin();
    drop(alive);
    let ending = begun.as_ref().ok().and_then(|()| stopped.recv().ok());
    daemon.end(ending.unwrap_or(Ending::Asked(None))).and(begun)
}

/// The socket is in a fresh folder that only we can enter, whose path is short whatever the
/// project's is.
fn listen() -> Result<(PathBuf, UnixListener)> {
    let is_plain = |path: &PathBuf| path.is_absolute() && path.to_str().is_some_and(|text| text.len() < 70);
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let create = |parent| {
        tempfile::Builder::new().prefix("mochi-").permissions(PermissionsExt::from_mode(0o700)).tempdir_in(parent).ok()
    };
    let private = runtime.into_iter().chain(["/tmp".into(), std::env::temp_dir()]).filter(is_plain).find_map(create);
    let private = private.ok_or_else(|| {
        Error::new(Code::MountRefused, "neither XDG_RUNTIME_DIR nor /tmp can hold the daemon's socket")
    })?;
    let socket = private.path().join("control");
    let listener = UnixListener::bind(&socket).map_err(refused)?;
    fs_err::set_permissions(&socket, PermissionsExt::from_mode(0o600))?;
    drop(private.keep());
    Ok((socket, listener))
}

impl Daemon {
    fn end(&self, ending: Ending) -> Result<()> {
        let requester = match ending {
            Ending::HandedOver(mut successor) => {
                self.fetcher.stop(GRACE / 4);
                tracing::info!("handing over to another daemon");
                self.supervisor.iter().for_each(SupervisorLink::dismiss);
                return Ok(std::io::Write::write_all(&mut successor, &[0])?);
            }
            Ending::Asked(requester) => requester,
        };
        let detached = self.detach();
        self.supervisor.iter().for_each(SupervisorLink::dismiss);
        self.fetcher.stop(GRACE);
        self.socket.parent().map(std::fs::remove_dir_all);
        tracing::info!("stopped");
        if let Some(stream) = requester {
            let _ = control::send(&stream, &detached);
            // The requester takes the socket's closing to mean that we have exited.
            std::mem::forget(stream);
        }
        detached
    }

    fn hello(&self) -> Hello {
        Hello {
            pid: std::process::id(),
            identity: *self.identity.lock(),
            spec: self.spec.lock().unwrap_or(Blake3([0; 32])),
            has_overlays: true,
            lineage: Some(control::lineage(&self.inventory.project.path(), self.allow_other)),
            warnings: Vec::new(),
        }
    }

    /// Downloads that are under way finish as they began.
    fn adopt(&self, variables: Variables) -> Hello {
        let _turn = self.turn.lock();
        environment::adopt(variables);
        *self.identity.lock() = (self.identifier)();
        self.fetcher.reconnect();
        self.prefetcher.note(Event::NewJob);
        self.send_state();
        self.hello()
    }

    fn accept(self: Arc<Self>) {
        for stream in self.listener.incoming() {
            let Ok(stream) = stream else {
                // Most likely out of descriptors, for now.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            let daemon = self.clone();
            let _ = std::thread::Builder::new().spawn(move || daemon.converse(stream));
        }
    }

    fn converse(&self, stream: UnixStream) -> std::io::Result<()> {
        fn answer(stream: &UnixStream, value: impl serde::Serialize) -> std::io::Result<()> {
            control::send(stream, &Result::Ok(value) as &Result<_>)
        }
        stream.set_read_timeout(Some(control::PROMPTLY))?;
        let fetcher = &self.fetcher;
        let request = control::receive(&stream)?;
        // The first sync may still be reading the plan, or filling the overlays.
        let is_starting = self.spec.lock().is_none();
        if is_starting || !matches!(request, Request::Hello | Request::Report | Request::Used | Request::Packs) {
            drop(self.turn.try_lock_for(control::PROMPTLY / 4));
        }
        match request {
            Request::Hello => answer(&stream, self.hello()),
            Request::Stop { linger: true } => control::send(&stream, &self.detach()),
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
            Request::Note { notes } => {
                let noted = self.overlays().iter().try_for_each(|overlay| overlay.note(&notes));
                control::send(&stream, &noted.map_err(Error::from))
            }
            Request::Used => answer(&stream, fetcher.used()),
            Request::Packs => answer(&stream, fetcher.runtime.block_on(fetcher.pack_status())),
            Request::Report => {
                let report = Report {
                    fetched: fetcher.job().plan.archives().filter(|package| fetcher.store.has(package)).count(),
                    downloaded: fetcher.downloaded(),
                    failures: fetcher.failures(),
                    crawler: self.prefetcher.crawler(),
                    prefetched_unread: self.prefetcher.unread_bytes(),
                    would_gain_from_packs: fetcher.would_gain_from_packs(),
                };
                answer(&stream, report)
            }
        }
    }
}
