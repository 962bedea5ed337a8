//! The messages that commands and the daemon exchange on the daemon's Unix socket. A connection carries one line of
//! JSON each way: a [`Request`], and then its answer.
//!
//! `Hello` and `Stop` must keep their form, since they are how one release replaces another's daemon.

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

/// The file in `.mochi` that holds the [`MountSpec`]. When it is deleted, the mount at `.mochi/deps` detaches.
pub(crate) const MOUNT_SPEC: &str = "plan.json";
/// The daemon's log, in `.mochi`.
pub(crate) const LOG: &str = "daemon.log";
/// The file in `.mochi` that a daemon locks while it has taken its mounts down to make them anew.
#[cfg(target_os = "linux")]
pub(crate) const REMOUNTING: &str = "remounting";
/// The file in `.mochi` that says why the supervisor has stopped restarting the daemon.
pub(crate) const GAVE_UP: &str = "gave-up";
const MAX_MESSAGE: u64 = 64 << 20;
/// The timeout for a request that the daemon answers without waiting for the network.
pub(crate) const PROMPTLY: Duration = Duration::from_secs(10);

/// What a daemon is to serve.
#[derive(Serialize, Deserialize)]
pub(crate) struct MountSpec {
    pub(crate) settings: Settings,
    pub(crate) plan: Arc<Plan>,
}

impl MountSpec {
    /// Returns `None` if the bytes are no spec, or if its plan refers to a package that it lacks.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(bytes).ok().filter(|spec| spec.plan.is_consistent())
    }
}

/// A daemon that has been started, and waits on its standard input to be told what to mount.
pub(crate) struct EarlyDaemon {
    pub(crate) process: std::process::Child,
    pub(crate) stdin: Box<dyn Write + Send>,
}

/// What a command asks of the daemon.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case")]
pub(crate) enum Request {
    /// Say who you are, with a [`Hello`].
    Hello,
    /// Unmount. With `linger`, go on serving what is still open.
    Stop { linger: bool },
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
    /// Say whether a dry run would find nothing.
    IsAsPlanned { is_strict: bool },
    /// Send the mounts on this connection, and exit once their new daemon has answered.
    HandOver,
    /// Go by these environment variables from here on, read the settings' files again, and answer as to `Hello`.
    Adopt { variables: Variables },
    /// List the packages that have been written to.
    Written,
    /// Record what an install has learnt of these packages.
    Note { notes: Vec<Note> },
    /// Say how fetching has gone, with a [`Report`].
    Report,
    /// Say what each command has had downloaded.
    Downloads,
    /// Say what readers have used of the plan, as a profile.
    Used,
    /// Look for the project's packs afresh, and give their status.
    Packs,
}

/// What a daemon says of itself, from which a command decides whether to use it or replace it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) pid: u32,
    /// See [`identity`].
    pub(crate) identity: Blake3,
    /// The hash of the spec that the daemon is following.
    #[serde(rename = "orders")]
    pub(crate) spec: Blake3,
    /// False for the first release's daemon, which has no overlays and knows no request about them.
    #[serde(default, rename = "has_layers")]
    pub(crate) has_overlays: bool,
    /// A daemon with the same lineage can take over this daemon's mounts.
    #[serde(default)]
    pub(crate) lineage: Option<Blake3>,
    /// The warnings that arose while the daemon mounted, for the command that has started it.
    #[serde(default)]
    pub(crate) warnings: Vec<String>,
    /// The variables that the project's settings refer to, and that the daemon lacks. `None` from a daemon of an
    /// earlier release, which also knows no [`Request::Downloads`].
    #[serde(default)]
    pub(crate) missing_variables: Option<Vec<String>>,
}

/// How a daemon's fetching has gone.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    /// How many archives the daemon's plan has.
    #[serde(default)]
    pub(crate) packages: Option<usize>,
    /// How many of those the store has.
    pub(crate) fetched: usize,
    /// The bytes that this daemon has downloaded.
    pub(crate) downloaded: u64,
    pub(crate) failures: Vec<Failed>,
    /// The process that was seen to crawl the packages, if there was one.
    pub(crate) crawler: Option<String>,
    /// The bytes that were downloaded on a guess, and that no reader has needed.
    #[serde(default)]
    pub(crate) prefetched_unread: u64,
    pub(crate) would_gain_from_packs: bool,
}

/// Hashes all that a daemon starts with and cannot change: its binary, its `.mochi`, its store, who may
/// read, and where the system's certificates are.
pub(crate) fn fixed_traits(home: &Home, project: &ProjectDir, allow_other: bool) -> Blake3 {
    let binary = disk::size_and_mtime("/proc/self/exe".as_ref());
    let metadata = std::fs::metadata(project.dot_mochi()).ok();
    let folder = metadata.map(|metadata| (crate::platform::identity(&metadata), metadata.created().ok()));
    let certificates = ["SSL_CERT_FILE", "SSL_CERT_DIR"]
        .map(|name| Some(std::path::absolute(std::env::var_os(name)?).ok()?.into_os_string()));
    hash_of(&(env!("CARGO_PKG_VERSION"), binary, folder, home.0.as_os_str(), allow_other, certificates))
}

/// Works out a daemon's [`identity`] from its present variables and settings.
pub(crate) type Identifier = Box<dyn Fn() -> Blake3 + Send + Sync>;

/// Hashes the [`fixed_traits`] with the settings that say how to reach the network. A command whose identity differs
/// from the daemon's sends the daemon its variables, and replaces the daemon if that is not enough.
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

/// Hashes what a mount cannot change, with the version of the handover. Two releases compare this hash, so the
/// spelling of the hashed text must not change.
#[cfg(target_os = "linux")]
pub(crate) fn lineage(project: &std::path::Path, allow_other: bool) -> Blake3 {
    let folder = std::fs::metadata(project).ok().map(|metadata| crate::platform::identity(&metadata));
    Blake3::of(
        format!("({}, {}, {allow_other})", super::handover::VERSION, crate::basics::encoding::optional(folder))
            .as_bytes(),
    )
}

/// Writes a message as one line of JSON.
pub(crate) fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Reads a message of one line of JSON.
pub(crate) fn receive<T: DeserializeOwned>(stream: impl Read) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_MESSAGE)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

/// Sends a request to the daemon at `socket`, and returns its answer. If the connection is cut, it tries again.
#[cfg(target_os = "linux")]
pub(crate) fn call<T: DeserializeOwned>(socket: &std::path::Path, request: &Request, timeout: Duration) -> Result<T> {
    let exchange = || {
        let stream = std::os::unix::net::UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(timeout))?;
        send(&stream, request)?;
        let answer = receive(&stream)?;
        if let Request::Stop { linger: false } = request {
            // Wait for the daemon to exit, which closes its end of the socket.
            let _ = (&stream).read(&mut [0]);
        }
        io::Result::Ok(answer)
    };
    // A daemon that dies in the middle has a successor, and any request can be made twice.
    let is_cut = |error: &io::Error| {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
    };
    const MOST_RETRIES: usize = 4;
    let mut outcome = exchange();
    for _ in 0..MOST_RETRIES {
        if !outcome.as_ref().is_err_and(is_cut) {
            break;
        }
        outcome = exchange();
    }
    outcome.map_err(|error| {
        Error::new(Code::DaemonUnreachable, "the daemon does not answer")
            .detail(error)
            .hint("run `mochi mount` to start it again")
    })?
}
