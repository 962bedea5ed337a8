//! The daemon: mounts a project's plan, and serves it until nothing is mounted or it is told to stop.

mod drain;
mod events;
mod limits;
mod mounts;
mod requests;
mod startup;
mod succession;
mod sync;
mod watch;

use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::control::{self, Hello, Identifier};
use super::folder::Folder;
use super::handover::HandoverState;
use super::mount::inventory::Inventory;
use super::rules::MountRules;
use super::supervisor::SupervisorLink;
use crate::basics::digest::Blake3;
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Error, Result};
use crate::fetch::Fetcher;
use crate::prefetch::{Hints, Prefetcher};
pub(crate) use limits::check_room_for;
use mounts::ServedMount;
pub(crate) use mounts::try_mounting;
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
    as_planned: Mutex<Option<sync::Standing>>,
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
            requests::listen().map(|(socket, listener)| (socket, listener, project, None))?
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
}
