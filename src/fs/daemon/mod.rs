//! The daemon: mounts a project's plan, and serves it until nothing is mounted or it is told to stop.

mod log;
mod sites;
mod watch;

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::control::{self, Hello, Report, Request};
use super::folder::Folder;
use super::site::Site;
use super::site::inventory::Inventory;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fetch::Fetcher;
pub(crate) use log::Log;
use sites::refused;
pub(crate) use sites::try_mounting;

/// How long unwritten trees may delay a stop.
const GRACE: Duration = Duration::from_secs(1);

struct Daemon {
    fetcher: Arc<Fetcher>,
    /// `.mochi`, by descriptor, so that the project can be moved.
    folder: Folder,
    inventory: Arc<Inventory>,
    sites: Mutex<Vec<Arc<Site>>>,
    /// Held while the mounts are being changed.
    turn: Mutex<()>,
    socket: PathBuf,
    identity: Blake3,
    allow_other: bool,
    orders: Mutex<Option<Blake3>>,
    alive: Weak<Alive>,
    stop: Sender<Option<UnixStream>>,
}

/// Each mount holds it for as long as anything is open there. The daemon stops with the last.
struct Alive(Sender<Option<UnixStream>>);

impl Drop for Alive {
    fn drop(&mut self) {
        let _ = self.0.send(None);
    }
}

/// A thread's work. The daemon stops when any of them ends.
type Duty = Box<dyn FnOnce(&Arc<Daemon>) + Send>;

/// Leaves the terminal, the working folder and every inherited descriptor behind, so that whoever
/// waits for the starting command's pipes does not wait for us. Call it before opening anything.
pub(crate) fn detach_from_parent() {
    let _ = rustix::process::setsid();
    let _ = std::env::set_current_dir("/");
    let open: Vec<i32> = std::fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open
        .into_iter()
        .filter(|&descriptor| descriptor > 2 && Path::new(&format!("/proc/self/fd/{descriptor}")).is_symlink())
    {
        // SAFETY: it is open, and nothing in this process owns it: no file has been opened yet
        // except the listing above, which is closed again, and there is no other thread.
        unsafe { rustix::io::close(descriptor) };
    }
}

/// Tells the starting command how the mount went, and lets go of the pipe to it.
pub(crate) fn report_to_parent(outcome: Result<(), &Error>) {
    let _ = control::send(std::io::stdout(), &outcome);
    if let Ok(null) = std::fs::File::options().write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdout(null);
    }
}

/// Calls `ready` once the mount answers, and returns when the daemon is done.
pub(crate) fn serve(
    project: &ProjectDir,
    identity: Blake3,
    fetcher: Arc<Fetcher>,
    allow_other: bool,
    ready: impl FnOnce(),
) -> Result<()> {
    let (private, socket, listener) = listen()?;
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let (stop, stopped) = channel();
    let alive = Arc::new(Alive(stop.clone()));
    let daemon = Arc::new(Daemon {
        fetcher: fetcher.clone(),
        folder: Folder::open(&project.dot_mochi())?,
        inventory: Arc::new(Inventory::new(Folder::open(project.root())?)),
        sites: Mutex::default(),
        turn: Mutex::default(),
        socket,
        identity,
        allow_other,
        orders: Mutex::default(),
        alive: Arc::downgrade(&alive),
        stop,
    });
    daemon.sync(None, &alive).inspect_err(|_| drop(daemon.detach()))?;
    drop(alive);

    let spawn = |name: &str, work: Duty| {
        let daemon = daemon.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&daemon)));
            let _ = daemon.stop.send(None);
        })
    };
    spawn("control", Box::new(move |daemon| daemon.accept(&listener)))?;
    ready();
    spawn("signals", Box::new(move |_| _ = signals.forever().next()))?;

    let requester = stopped.recv().ok().flatten();
    let detached = daemon.detach();
    fetcher.stop(GRACE);
    drop(private);
    tracing::info!("stopped");
    if let Some(stream) = requester {
        let _ = control::send(&stream, &detached);
        // The requester takes the socket's closing to mean that we have exited.
        std::mem::forget(stream);
    }
    detached
}

/// The socket is in a fresh folder that only we can enter, whose path is short whatever the
/// project's is.
fn listen() -> Result<(tempfile::TempDir, PathBuf, UnixListener)> {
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
    Ok((private, socket, listener))
}

impl Daemon {
    fn accept(self: &Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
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
        match control::receive(&stream)? {
            Request::Hello => answer(
                &stream,
                Hello {
                    pid: std::process::id(),
                    identity: self.identity,
                    orders: self.orders.lock().unwrap_or(Blake3([0; 32])),
                    has_layers: true,
                },
            ),
            Request::Stop { linger: true } => control::send(&stream, &self.detach()),
            Request::Stop { linger: false } => self.stop.send(Some(stream)).map_err(std::io::Error::other),
            Request::Sync { wishes } => {
                let alive =
                    self.alive.upgrade().ok_or_else(|| Error::new(Code::DaemonUnreachable, "the daemon is leaving"));
                control::send(&stream, &alive.and_then(|alive| self.sync(wishes.as_ref(), &alive)))
            }
            Request::Survey { wishes } => control::send(&stream, &self.survey(&wishes)),
            Request::Written => {
                answer(&stream, BTreeMap::from_iter(self.layers().iter().flat_map(|layer| layer.written())))
            }
            Request::Note { notes } => {
                let noted = self.layers().iter().try_for_each(|layer| layer.note(&notes));
                control::send(&stream, &noted.map_err(Error::from))
            }
            Request::Used => answer(&stream, fetcher.used()),
            Request::Packs => answer(&stream, fetcher.runtime.block_on(fetcher.pack_status())),
            Request::Report => {
                let report = Report {
                    fetched: fetcher.job().plan.packages.iter().filter(|package| fetcher.store.has(package)).count(),
                    downloaded: fetcher.downloaded(),
                    failures: fetcher.failures(),
                    crawler: fetcher.crawler(),
                    would_gain_from_packs: fetcher.would_gain_from_packs(),
                };
                answer(&stream, report)
            }
        }
    }
}
