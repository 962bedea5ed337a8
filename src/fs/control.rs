//! What commands and the daemon say to each other: a line of JSON each way, on a Unix socket.
//!
//! `Hello` and `Stop` must keep their form, since they are how one release replaces another's
//! daemon.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::protocol::{Note, SyncOptions};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::environment::{self, Variables};
use crate::basics::home::{Home, ProjectDir};
#[cfg(target_os = "linux")]
use crate::error::{Code, Error, Result};
use crate::fetch::{Failed, Settings};
use crate::plan::Plan;

/// In `.mochi`. The mount at `.mochi/deps` leaves when this file does.
pub(crate) const MOUNT_SPEC: &str = "plan.json";
pub(crate) const LOG: &str = "daemon.log";
/// In `.mochi`: locked while a daemon has taken its mounts down to make them anew.
#[cfg(target_os = "linux")]
pub(crate) const REMOUNTING: &str = "remounting";
/// In `.mochi`: why the supervisor has stopped restarting the daemon.
pub(crate) const GAVE_UP: &str = "gave-up";
const MAX_MESSAGE: u64 = 64 << 20;
/// The daemon never waits for the network to answer these.
pub(crate) const PROMPTLY: Duration = Duration::from_secs(10);

/// What a daemon is to serve.
#[derive(Serialize, Deserialize)]
pub(crate) struct MountSpec {
    pub(crate) settings: Settings,
    pub(crate) plan: Arc<Plan>,
}

impl MountSpec {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(bytes).ok().filter(|spec| spec.plan.is_consistent())
    }
}

/// A daemon that has been started, and waits on its standard input to be told what to mount.
pub(crate) struct EarlyDaemon {
    pub(crate) process: std::process::Child,
    pub(crate) stdin: Box<dyn Write + Send>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case")]
pub(crate) enum Request {
    Hello,
    /// Unmount. With `linger`, go on serving what is still open.
    Stop {
        linger: bool,
    },
    /// Follow the saved spec, and answer once the kernel has forgotten what that changed.
    Sync {
        #[serde(rename = "wishes")]
        options: Option<SyncOptions>,
    },
    /// Say what a sync would do.
    #[serde(rename = "survey")]
    DryRun {
        #[serde(rename = "wishes")]
        options: SyncOptions,
    },
    /// Whether a dry run would find nothing.
    IsAsPlanned {
        is_strict: bool,
    },
    /// Send the mounts on this connection, and exit once their new daemon has answered.
    HandOver,
    /// Go by these from now on, read the settings' files again, and answer as to `Hello`.
    Adopt {
        variables: Variables,
    },
    Written,
    Note {
        notes: Vec<Note>,
    },
    Report,
    Used,
    Packs,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) pid: u32,
    pub(crate) identity: Blake3,
    /// The hash of the spec that it is following.
    #[serde(rename = "orders")]
    pub(crate) spec: Blake3,
    /// The first release's daemon has none, and knows no request about them.
    #[serde(default, rename = "has_layers")]
    pub(crate) has_overlays: bool,
    /// A daemon with the same can take over its mounts.
    #[serde(default)]
    pub(crate) lineage: Option<Blake3>,
    /// What it met while it mounted, for the command that has started it.
    #[serde(default)]
    pub(crate) warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) fetched: usize,
    pub(crate) downloaded: u64,
    pub(crate) failures: Vec<Failed>,
    pub(crate) crawler: Option<String>,
    #[serde(default)]
    pub(crate) prefetched_unread: u64,
    pub(crate) would_gain_from_packs: bool,
}

/// All that a daemon is born with and cannot change: its binary, its `.mochi`, its store, who may
/// read, and where the system's certificates are.
pub(crate) fn fixed_traits(home: &Home, project: &ProjectDir, allow_other: bool) -> Blake3 {
    let binary = disk::size_and_mtime("/proc/self/exe".as_ref());
    let folder =
        std::fs::metadata(project.dot_mochi()).ok().map(|it| (crate::platform::identity(&it), it.created().ok()));
    let certificates = ["SSL_CERT_FILE", "SSL_CERT_DIR"]
        .map(|name| Some(std::path::absolute(std::env::var_os(name)?).ok()?.into_os_string()));
    hash_of(&(env!("CARGO_PKG_VERSION"), binary, folder, home.0.as_os_str(), allow_other, certificates))
}

pub(crate) type Identifier = Box<dyn Fn() -> Blake3 + Send + Sync>;

/// Those traits, and the settings that say how to reach the network. A command that differs sends
/// the daemon its variables, and replaces it if that is not enough.
pub(crate) fn identity(fixed_traits: Blake3, network_settings: Option<Blake3>) -> Blake3 {
    let shapes_requests = |name: &str| {
        let name = name.to_ascii_lowercase();
        name.ends_with("_proxy") || name.starts_with("aws_") || name.starts_with("mochi_s3_")
    };
    let mut variables = environment::all();
    variables.retain(|(name, _)| name.to_str().is_some_and(shapes_requests));
    variables.sort();
    hash_of(&(fixed_traits, variables, network_settings))
}

/// What a mount cannot change, and how its daemon passes it on. Two releases compare this hash, so
/// its spelling must not change.
#[cfg(target_os = "linux")]
pub(crate) fn lineage(project: &std::path::Path, allow_other: bool) -> Blake3 {
    let folder = std::fs::metadata(project).ok().map(|metadata| crate::platform::identity(&metadata));
    Blake3::of(
        format!("({}, {}, {allow_other})", super::handover::VERSION, crate::basics::encoding::optional(folder))
            .as_bytes(),
    )
}

pub(crate) fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub(crate) fn receive<T: DeserializeOwned>(stream: impl Read) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_MESSAGE)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

#[cfg(target_os = "linux")]
pub(crate) fn call<T: DeserializeOwned>(socket: &std::path::Path, request: &Request, timeout: Duration) -> Result<T> {
    let exchange = || {
        let stream = std::os::unix::net::UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(timeout))?;
        send(&stream, request)?;
        let answer = receive(&stream)?;
        if let Request::Stop { linger: false } = request {
            // Its end of the socket closes when it exits.
            let _ = (&stream).read(&mut [0]);
        }
        io::Result::Ok(answer)
    };
    // A daemon that dies in the middle has a successor, and any request can be made twice.
    let is_cut = |error: &io::Error| {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
    };
    let outcome = (0..4).map(|_| exchange()).find(|outcome| !outcome.as_ref().is_err_and(is_cut));
    outcome.unwrap_or_else(exchange).map_err(|error| {
        Error::new(Code::DaemonUnreachable, "the daemon does not answer")
            .detail(error)
            .hint("run `mochi mount` to start it again")
    })?
}
