//! The daemon mounts a project's plan, and serves it until nothing is mounted or it is told to stop.
//!
//! This file holds the daemon's state, and its life from [`serve`] to its end. The other files divide the rest:
//!
//! | file | its job |
//! |---|---|
//! | `startup.rs` | hears from the starting command what can be mounted before the plan is saved |
//! | `limits.rs` | checks that the machine has room for the mounts |
//! | `mounts.rs` | makes a mount, and starts the threads that take its requests |
//! | `sync.rs` | brings the set of mounts, and each overlay, to the saved spec |
//! | `requests.rs` | answers commands on the control socket |
//! | `succession.rs` | hands the mounts to the supervisor or to another daemon, and takes them over |
//! | `drain.rs` | brings the mounts to rest for a handover, on older kernels |
//! | `events.rs`, `watch.rs` | wait for a signal, the supervisor's death and the project's deletion |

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
use mounts::Connection;
pub(crate) use mounts::try_mounting;
pub(crate) use startup::StartupPipe;
use succession::Inherited;
pub(crate) use succession::inherit;
use sync::{FirstSync, Snapshot};

/// How long a stop waits for the fetcher to write the trees that it has not written yet.
const GRACE: Duration = Duration::from_secs(1);

/// All that a daemon starts with.
pub(crate) struct DaemonConfig {
    pub(crate) project: ProjectDir,
    /// `.mochi`, by descriptor, so that the project can be moved.
    pub(crate) folder: Folder,
    pub(crate) home: Home,
    pub(crate) identifier: Identifier,
    pub(crate) fetcher: Arc<Fetcher>,
    /// Finds the rules of the mount at a path of the project.
    pub(crate) rules_of: fn(&str) -> &'static dyn MountRules,
    /// The prefetch hints of every ecosystem.
    pub(crate) hints: Vec<&'static dyn Hints>,
    pub(crate) allow_other: bool,
    /// `None` for a daemon in the foreground, where whoever has started it sees it die.
    pub(crate) supervisor: Option<SupervisorLink>,
    /// The mounts to take over, if this daemon is a successor.
    pub(crate) state: Option<HandoverState>,
    /// `None` if the plan has been saved already.
    pub(crate) startup: Option<StartupPipe>,
}

struct Daemon {
    fetcher: Arc<Fetcher>,
    prefetcher: Arc<Prefetcher>,
    rules_of: fn(&str) -> &'static dyn MountRules,
    dot_mochi: Folder,
    home: Home,
    inventory: Arc<Inventory>,
    /// One for each mount.
    connections: Mutex<Vec<Arc<Connection>>>,
    /// Held while the mounts are being changed.
    turn: Mutex<()>,
    /// The path of the control socket. Its folder also holds the daemon's temporary files.
    socket: PathBuf,
    listener: UnixListener,
    supervisor: Option<SupervisorLink>,
    identifier: Identifier,
    identity: Mutex<Blake3>,
    allow_other: bool,
    /// The hash of the spec that the daemon follows. `None` until it has read one.
    spec_hash: Mutex<Option<Blake3>>,
    /// How things stood when the mounts were last known to be just what the plan says.
    last_as_planned: Mutex<Option<Snapshot>>,
    alive: Weak<Alive>,
    /// Wakes the main thread, which then ends the daemon.
    stop: Sender<Ending>,
}

/// Why the daemon ends.
enum Ending {
    /// It is to unmount and exit. The stream, if there is one, leads to a command that waits to hear the outcome.
    Asked(Option<UnixStream>),
    /// The daemon at the other end of the stream takes over the mounts.
    HandedOver(UnixStream),
}

/// Keeps the daemon running. Each mount's session holds a reference for as long as anything is open in that mount,
/// and the daemon stops when the last is dropped.
struct Alive(Sender<Ending>);

impl Drop for Alive {
    fn drop(&mut self) {
        let _ = self.0.send(Ending::Asked(None));
    }
}

/// The daemon's panic hook. A task's panic becomes an error for those who wait for the task. Any other panic ends the
/// process before its request is answered, so that a successor can try that request again.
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

/// Runs a daemon. It calls `ready` once the mounts exist, and returns when the daemon has ended.
pub(crate) fn serve(daemon_config: DaemonConfig, ready: impl FnOnce(Hello)) -> Result<()> {
    let DaemonConfig {
        project,
        folder: dot_mochi,
        home,
        identifier,
        fetcher,
        rules_of,
        hints,
        allow_other,
        supervisor,
        state: handover,
        startup,
    } = daemon_config;
    let (socket, listener, project, inherited) = match handover {
        Some(HandoverState { header, listener, project, mounts, .. }) => {
            let mounts = header.mounts.into_iter().zip(mounts).collect();
            let inherited = Inherited { mounts, is_drained: header.is_drained };
            (header.socket, listener.into(), project.into(), Some(inherited))
        }
        None => {
            let project = Folder::open(project.root())?;
            let (socket, listener) = requests::listen()?;
            (socket, listener, project, None)
        }
    };
    limits::lift_file_size_limit()?;
    let signals = events::catch_signals()?;
    let (stop, stopped) = channel();
    let alive = Arc::new(Alive(stop.clone()));
    let daemon = Arc::new(Daemon {
        prefetcher: Arc::new(Prefetcher::new(&fetcher, project.path(), hints, super::caller::tell_at_a_terminal)),
        rules_of,
        fetcher,
        dot_mochi,
        home,
        inventory: Arc::new(Inventory::new(project)),
        connections: Mutex::default(),
        turn: Mutex::default(),
        socket,
        listener,
        supervisor,
        identity: Mutex::new(identifier()),
        identifier,
        allow_other,
        spec_hash: Mutex::default(),
        last_as_planned: Mutex::default(),
        alive: Arc::downgrade(&alive),
        stop,
    });
    let started = daemon.start(inherited, startup, signals, &alive, ready);
    drop(alive);
    let ending = if started.is_ok() { stopped.recv().ok() } else { None };
    daemon.end(ending.unwrap_or(Ending::Asked(None))).and(started)
}

impl Daemon {
    /// Takes over the `inherited` mounts or makes new ones, and starts to listen for commands and events.
    fn start(
        self: &Arc<Self>,
        inherited: Option<Inherited>,
        startup: Option<StartupPipe>,
        signals: UnixStream,
        alive: &Arc<Alive>,
        ready: impl FnOnce(Hello),
    ) -> Result<()> {
        let ready = || ready(Hello { warnings: self.take_warnings(), ..self.hello() });
        match inherited {
            Some(inherited) => {
                self.resume(inherited, alive)?;
                self.spawn_control_thread()?;
                ready();
            }
            None => {
                // The turn is taken first, so that no command's sync comes before the daemon's own.
                let turn = self.turn.lock();
                self.spawn_control_thread()?;
                if let FirstSync::NothingToServe = self.first_sync(turn, startup, alive, ready)? {
                    return Ok(());
                }
            }
        }
        self.fetcher.runtime.spawn(self.clone().stop_at_a_signal(signals));
        self.fetcher.runtime.spawn(self.clone().keep_a_supervisor());
        Ok(())
    }

    fn dismiss_supervisor(&self) {
        if let Some(supervisor) = &self.supervisor {
            supervisor.dismiss();
        }
    }

    /// Does all that is left to do before the process exits.
    fn end(&self, ending: Ending) -> Result<()> {
        let requester = match ending {
            Ending::HandedOver(mut successor) => {
                self.fetcher.stop(GRACE / 4);
                tracing::info!("handing over to another daemon");
                self.dismiss_supervisor();
                // The successor waits for this byte.
                return Ok(std::io::Write::write_all(&mut successor, &[0])?);
            }
            Ending::Asked(requester) => requester,
        };
        let detached = self.detach_all();
        self.dismiss_supervisor();
        self.fetcher.stop(GRACE);
        if let Some(folder) = self.socket.parent() {
            let _ = std::fs::remove_dir_all(folder);
        }
        tracing::info!("stopped");
        if let Some(stream) = requester {
            let _ = control::send(&stream, &detached);
            // The requester takes the socket's closing to mean that the daemon has exited.
            std::mem::forget(stream);
        }
        detached
    }
}
