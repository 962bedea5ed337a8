//! The daemon: mounts a project's plan, and serves it until it is unmounted, told to stop, or its
//! project is deleted.

mod log;
mod watch;

use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use fuser::{INodeNo, MountOption, Notifier, SessionACL};
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::control::{self, Hello, Orders, Report, Request};
use super::fuse::Adapter;
use super::mounts;
use super::push::Pusher;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fetch::Fetcher;
use crate::plan::outline::Site;
use crate::plan::tree::Tree;
pub(crate) use log::Log;

/// How long unwritten trees may delay a stop.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Daemon {
    tree: Arc<Tree>,
    kernel: Notifier,
    /// `.mochi`, by descriptor, so that the project can be moved.
    folder: Folder,
    socket: PathBuf,
    identity: Blake3,
    orders: Mutex<Blake3>,
    stop: Sender<Option<UnixStream>>,
}

/// A thread's work. The daemon stops when any of them ends.
type Duty = Box<dyn FnOnce(&Arc<Daemon>) + Send>;

pub(crate) struct Folder(std::fs::File);

impl Folder {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Ok(Self(fs_err::File::open(path)?.into()))
    }

    /// Reaches the folder that was opened, wherever it is now and whatever is mounted over it.
    pub(crate) fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }
}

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
    let folder = Folder::open(&project.dot_mochi())?;
    let tree = Arc::new(Tree::new(fetcher.clone(), Site::Mount));
    let (orders, _) = load(&tree, &folder)?;
    let (private, socket, listener) = listen()?;
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let (pusher, errands) = Pusher::new(tree.clone());
    let session =
        fuser::Session::new(Adapter::new(tree.clone(), pusher.clone()), project.deps(), &config(&socket, allow_other))
            .map_err(refused)?;
    let (stop, stopped) = channel();
    let daemon = Arc::new(Daemon {
        tree,
        kernel: session.notifier(),
        folder,
        socket,
        identity,
        orders: Mutex::new(orders),
        stop,
    });

    let spawn = |name: &str, work: Duty| {
        let daemon = daemon.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&daemon)));
            let _ = daemon.stop.send(None);
        })
    };
    spawn(
        "session",
        Box::new(|_| session.run().unwrap_or_else(|error| tracing::error!("the FUSE session failed: {error}"))),
    )?;
    ready();
    spawn("push", Box::new(move |daemon| pusher.run(errands, &daemon.kernel)))?;
    spawn("control", Box::new(move |daemon| daemon.accept(&listener)))?;
    spawn("signals", Box::new(move |_| _ = signals.forever().next()))?;
    spawn("watch", Box::new(|daemon| watch::until_deleted(&daemon.folder.path(), control::ORDERS)))?;
    tracing::info!("mounted {}", project.deps().display());
    fetcher.start_prefetching();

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

fn config(socket: &Path, allow_other: bool) -> fuser::Config {
    let mut config = fuser::Config::default();
    // Read-only matters for speed too: on a writable mount each read spoils the cached attributes.
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::DefaultPermissions,
        MountOption::Subtype("mochi".into()),
        MountOption::FSName(format!("{}{}", mounts::SOURCE_PREFIX, socket.display())),
    ];
    config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(crate::basics::parallel::cores().clamp(2, 4));
    config
}

fn refused(error: std::io::Error) -> Error {
    Error::new(Code::MountRefused, error.to_string().trim().replace('\n', "; "))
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

fn load(tree: &Tree, folder: &Folder) -> Result<(Blake3, Vec<crate::plan::tree::Change>)> {
    let bytes = fs_err::read(folder.path().join(control::ORDERS))?;
    let orders = Orders::parse(&bytes)
        .ok_or_else(|| Error::other("the saved plan cannot be read").hint("run `mochi install`"))?;
    let changes = tree.show(&tree.fetcher.adopt(orders.plan, orders.settings))?;
    Ok((Blake3::of(&bytes), changes))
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
        let fetcher = &self.tree.fetcher;
        match control::receive(&stream)? {
            Request::Hello => {
                answer(&stream, Hello { pid: std::process::id(), identity: self.identity, orders: *self.orders.lock() })
            }
            Request::Stop { linger: true } => control::send(&stream, &self.detach()),
            Request::Stop { linger: false } => self.stop.send(Some(stream)).map_err(std::io::Error::other),
            Request::Reload => control::send(&stream, &self.reload()),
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

    /// Runs on a control thread: invalidation waits for the folder's requests to be answered.
    fn reload(&self) -> Result<()> {
        let (orders, changes) = load(&self.tree, &self.folder)?;
        let mut folders = std::collections::HashSet::new();
        // These fail for what the kernel does not have, which is as good.
        for change in &changes {
            let _ = self.kernel.inval_entry(INodeNo(change.folder().0), (*change.name).as_ref());
            folders.extend(std::iter::successors(Some(change.folder()), |&ino| {
                self.tree.parent(ino).ok().filter(|&above| above != ino)
            }));
        }
        for folder in folders {
            let _ = self.kernel.inval_inode(INodeNo(folder.0), 0, 0);
        }
        *self.orders.lock() = orders;
        tracing::info!("applied a new plan, with {}", crate::basics::text::count(changes.len(), "changed name"));
        self.tree.fetcher.start_prefetching();
        Ok(())
    }

    /// Goes by the socket, since the project may have moved and another daemon taken its path.
    fn detach(&self) -> Result<()> {
        mounts::all().iter().filter(|mount| mount.socket == self.socket).take(1).try_for_each(mounts::Mount::detach)
    }
}
