//! Reads `file:`, `http(s):` and `s3:` URLs through one [`Client`].
//!
//! There are three levels. This file makes a single request. `download` reads one URL to its end, with retries. `route`
//! chooses among a registry and its mirrors.
//!
//! `http` and `bucket` speak the two network protocols. `http` is helped by `access` for credentials and proxies, `tls`
//! for certificates, `connect` for opening connections and `encoding` for bodies that arrive compressed. `zipped` reads
//! a local zip as a tar.

mod access;
pub(crate) mod bucket;
mod connect;
mod download;
mod encoding;
mod http;
mod route;
mod tls;
mod zipped;

use std::collections::HashMap;
use std::io::{self, Read, Seek};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use url::Url;

use super::address::{self, Redacted};
use crate::basics::disk::IfFound;
use crate::error::{Code, Error, Result};
pub(crate) use access::{Access, Audience, Credential, LoadAccess, Proxies};
pub(crate) use download::{Document, Download, RetryPolicy};

/// A source that can answer within this time counts as nearby.
const NEARBY: Duration = Duration::from_millis(15);

/// The state that all requests share: open connections, and which sources have been failing.
pub(crate) struct Client {
    /// How long a request may go without progress.
    pub(crate) timeout: Duration,
    http: http::Http,
    /// The S3 buckets that have been opened, by name.
    buckets: Mutex<HashMap<String, Arc<bucket::Bucket>>>,
    /// The sources that have failed. A healthy source has no entry.
    health: Mutex<HashMap<Url, route::Health>>,
    /// The shortest time in which any request has been answered.
    quickest_answer: Mutex<Option<Duration>>,
}

/// One attempt to read a file, or a range of it.
#[derive(Clone, Copy)]
struct Request<'a> {
    url: &'a Url,
    offset: u64,
    /// The offset to stop at, if that is before the end of the file.
    end: Option<u64>,
    /// The ETag of the caller's copy, which lets the source answer that the file is not modified.
    etag: Option<&'a str>,
    /// Whether to use the host's second HTTP/2 connection.
    aside: bool,
}

enum Reply {
    Body(Body),
    NotModified,
    NotFound,
}

/// The bytes of a file as they arrive, and what the source said about them.
struct Body {
    /// The offset in the file of the stream's next byte. It may lie before the one requested, since a server may ignore
    /// a range.
    position: u64,
    /// Whether the stream is the whole file, whatever range was asked for.
    ignores_range: bool,
    /// The size of the whole file, if the source said.
    size: Option<u64>,
    etag: Option<String>,
    /// Whether the stream undoes a content encoding. A range would count encoded bytes, so such a body cannot be
    /// resumed.
    is_decoded: bool,
    stream: BoxStream<'static, Result<Bytes, String>>,
}

impl Body {
    /// A body that starts at `position` of a file of `size` bytes.
    fn part(position: u64, size: u64, stream: BoxStream<'static, Result<Bytes, String>>) -> Self {
        Self { position, ignores_range: false, size: Some(size), etag: None, is_decoded: false, stream }
    }
}

/// Why a URL could not be read.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    kind: FaultKind,
    cause: String,
    /// How long the server asked the client to wait.
    retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum FaultKind {
    /// No connection could be made.
    Unreachable,
    /// The request failed in a way that may pass, such as a server error.
    Transient,
    /// The body ended before the file did.
    CutShort,
    /// Nothing arrived before the deadline.
    Stalled,
    RateLimited,
    /// The credentials were refused.
    Denied,
    /// Credentials were needed, and a variable that they come from is unset.
    LacksVariable,
    /// Credentials were needed, and the settings that have them are not trusted.
    Withheld,
    /// Asking again would not help.
    Final,
}

impl Fault {
    fn new(kind: FaultKind, url: &Url, cause: impl std::fmt::Display) -> Self {
        Self { kind, cause: format!("{}: {cause}", Redacted(url)), retry_after: None }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let (code, hint) = match fault.kind {
            FaultKind::Unreachable | FaultKind::Transient => {
                (Code::RetriesUsedUp, "check the network and the registry's address, then try again")
            }
            FaultKind::Stalled => {
                (Code::RetriesUsedUp, "try again, or raise MOCHI_FETCH_TIMEOUT if the registry is slow")
            }
            FaultKind::CutShort => (Code::BlobTransfer, "this is a network fault; try again"),
            FaultKind::RateLimited => (Code::RateLimited, "wait a while, or lower `--parallelism`"),
            FaultKind::Denied => (Code::IndexUnreadable, "check the token that is configured for this registry"),
            FaultKind::LacksVariable => {
                (Code::IndexUnreadable, "set it, and run the command again; a daemon takes it from that command")
            }
            FaultKind::Withheld => (Code::IndexUnreadable, "if you trust this branch, run `mochi install`"),
            FaultKind::Final => (Code::IndexUnreadable, "check the registry's address and settings"),
        };
        Error::new(code, fault.cause).hint(hint)
    }
}

impl Client {
    /// Closes the idle connections that take much memory to keep.
    pub(crate) fn close_idle_connections(&self) {
        self.http.close_idle_connections();
    }

    /// Makes a client, which touches neither the disk nor the network until the first request.
    pub(crate) fn new(timeout: Duration, access: LoadAccess) -> Self {
        Self {
            timeout,
            http: http::Http::new(access),
            buckets: Mutex::default(),
            health: Mutex::default(),
            quickest_answer: Mutex::default(),
        }
    }

    /// Whether a source has answered so soon that another request costs next to nothing.
    pub(crate) fn is_nearby(&self) -> bool {
        self.quickest_answer.lock().is_some_and(|time| time < NEARBY)
    }

    fn note_answer_after(&self, time: Duration) {
        let mut quickest = self.quickest_answer.lock();
        *quickest = Some(quickest.map_or(time, |known| known.min(time)));
    }

    /// Returns the bucket that an `s3:` URL names, and sets it up at its first use.
    pub(crate) fn bucket(&self, url: &Url) -> Result<Arc<bucket::Bucket>> {
        let name = url.host_str().unwrap_or_default();
        let mut buckets = self.buckets.lock();
        if let Some(bucket) = buckets.get(name) {
            return Ok(bucket.clone());
        }
        let bucket = Arc::new(bucket::Bucket::from_env(name, self.timeout)?);
        buckets.insert(name.into(), bucket.clone());
        Ok(bucket)
    }

    /// Makes one request, with no retries.
    async fn open(&self, request: Request<'_>) -> Result<Reply, Fault> {
        let unusable = |cause: String| Fault::new(FaultKind::Final, request.url, cause);
        if let Some(path) = address::local_path(request.url) {
            let opened = tokio::task::spawn_blocking(move || open_file(&path, request.offset)).await;
            return opened.map_err(io::Error::other).flatten().map_err(|error| unusable(error.to_string()));
        }
        match request.url.scheme() {
            "s3" => self.bucket(request.url).map_err(|error| unusable(error.summary()))?.open(request).await,
            _ => self.http.open(request).await,
        }
    }
}

/// Opens a local file as a reply that starts at `offset`. The first chunk is read at once, since most files have no
/// second. A zip is given whole, as a tar.
fn open_file(path: &std::path::Path, offset: u64) -> io::Result<Reply> {
    const CHUNK: u64 = 256 << 10;
    fn read_chunk(file: &std::fs::File, left: u64) -> io::Result<Bytes> {
        let mut bytes = Vec::with_capacity(left.min(CHUNK) as usize);
        file.take(left.min(CHUNK)).read_to_end(&mut bytes)?;
        Ok(bytes.into())
    }
    let Some(metadata) = std::fs::metadata(path).if_found()? else { return Ok(Reply::NotFound) };
    if !metadata.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    if path.extension().is_some_and(|extension| extension == "zip") {
        let archive = Bytes::from(zipped::as_tar(path)?);
        return Ok(Reply::Body(Body::part(0, archive.len() as u64, futures_util::stream::iter([Ok(archive)]).boxed())));
    }
    let mut file = std::fs::File::open(path)?;
    file.seek(io::SeekFrom::Start(offset))?;
    let left = metadata.len().saturating_sub(offset);
    let first = read_chunk(&file, left)?;
    let rest = futures_util::stream::try_unfold((file, left - first.len() as u64), |(file, left)| async move {
        if left == 0 {
            return Ok(None);
        }
        let (bytes, file) = tokio::task::spawn_blocking(move || (read_chunk(&file, left), file))
            .await
            .map_err(|error| error.to_string())?;
        let bytes = bytes.map_err(|error| error.to_string())?;
        let left = left - bytes.len() as u64;
        Ok((!bytes.is_empty()).then_some((bytes, (file, left))))
    });
    let stream = futures_util::stream::iter([Ok(first)]).chain(rest).boxed();
    Ok(Reply::Body(Body::part(offset, metadata.len(), stream)))
}
