//! Serves a folder on loopback behind a modelled link, counts what is asked, and injects faults.
//!
//! Each request waits one round trip, a new connection one more (two with TLS), and all bodies
//! share one bandwidth budget in chunks of 64 KiB.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, Response, Version};
use bytes::Bytes;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

const CHUNK: usize = 64 << 10;

#[derive(Clone, Copy, Default)]
pub struct Model {
    pub rtt_ms: u64,
    /// 0 is unlimited.
    pub mbit: u64,
    pub tls: bool,
    /// With TLS, offer HTTP/2.
    pub http2: bool,
    pub no_ranges: bool,
}

#[derive(Clone)]
pub enum Fault {
    Status(u16),
    Header(u16, &'static str, String),
    /// 403, with this code as S3 gives it.
    Denial(&'static str),
    /// Never answers.
    Silence,
    /// Sends half of the body, then closes.
    Cut,
    /// Sends half of the body, then nothing.
    Stall,
    /// Changes one byte.
    Corrupt,
    /// Sends all of the body with no length, and closes before saying that it has ended.
    CutAtTheEnd,
    /// Sends this many bytes with no length, and ends as if that were all.
    EndsAfter(usize),
    /// Applies `Content-Encoding: gzip`.
    Gzip,
    /// `Gzip`, and then `Cut`.
    CutGzip,
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub path: String,
    pub is_http2: bool,
    pub authorization: Option<String>,
    pub range: Option<String>,
    pub status: u16,
}

type Faults = Box<dyn FnMut(&Seen) -> Option<Fault> + Send>;

struct Shared {
    folder: PathBuf,
    model: Model,
    log: Mutex<Vec<Seen>>,
    faults: Mutex<Faults>,
    upstream: OnceLock<(reqwest::Client, String)>,

    free_at: Mutex<Instant>,
    bytes: AtomicU64,
    connections: AtomicUsize,
    waiting: AtomicUsize,
    most_waiting: AtomicUsize,
}

/// Stops when dropped.
pub struct Link {
    pub url: String,
    /// The server's self-signed certificate.
    pub certificate: String,
    shared: Arc<Shared>,
    _runtime: tokio::runtime::Runtime,
}

impl Link {
    pub fn new(folder: impl AsRef<Path>) -> Self {
        Self::with(folder, Model::default())
    }

    pub fn with(folder: impl AsRef<Path>, model: Model) -> Self {
        let (certificate, acceptor) = model.tls.then(|| acceptor(model.http2)).unzip();
        Self { certificate: certificate.unwrap_or_default(), ..Self::behind(folder, model, acceptor) }
    }

    pub fn behind(folder: impl AsRef<Path>, model: Model, acceptor: Option<tokio_rustls::TlsAcceptor>) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(async {
            let socket = tokio::net::TcpSocket::new_v4().unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
            socket.listen(1024).unwrap()
        });
        let url = format!("{}://{}/", if model.tls { "https" } else { "http" }, listener.local_addr().unwrap());
        let shared = Arc::new(Shared {
            folder: folder.as_ref().into(),
            model,
            log: Mutex::default(),
            faults: Mutex::new(Box::new(|_| None)),
            upstream: OnceLock::new(),

            free_at: Mutex::new(Instant::now()),
            bytes: AtomicU64::new(0),
            connections: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),
            most_waiting: AtomicUsize::new(0),
        });
        let server = shared.clone();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(server.clone().connection(stream, acceptor.clone()));
            }
        });
        Self { url, certificate: String::new(), shared, _runtime: runtime }
    }

    /// From now on, what the folder lacks is first copied into it from the npm registry, or the host of wheels, at `url`.
    pub fn mirror(&self, url: &str) {
        #[expect(deprecated, reason = "ring is the provider that mochi builds with")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        assert!(self.shared.upstream.set((reqwest::Client::new(), url.into())).is_ok());
    }

    pub fn inject(&self, faults: impl FnMut(&Seen) -> Option<Fault> + Send + 'static) {
        *self.shared.faults.lock() = Box::new(faults);
    }

    /// The first `times` requests whose path holds `part` get the fault.
    pub fn fail(&self, part: &str, mut times: usize, fault: Fault) {
        let part = part.to_owned();
        self.inject(move |seen| {
            (seen.path.contains(&part) && times.checked_sub(1).map(|left| times = left).is_some())
                .then(|| fault.clone())
        });
    }

    pub fn heal(&self) {
        self.inject(|_| None);
    }

    pub fn log(&self) -> Vec<Seen> {
        self.shared.log.lock().clone()
    }

    pub fn count(&self, part: &str) -> usize {
        self.shared.log.lock().iter().filter(|seen| seen.path.contains(part)).count()
    }

    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(SeqCst)
    }

    /// The time since the link last had a byte on it.
    #[allow(dead_code, reason = "only the benchmarks ask")]
    pub fn since_last_byte(&self) -> Duration {
        self.shared.free_at.lock().elapsed()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    /// The most requests that were in their round trip at once.
    pub fn most_at_once(&self) -> usize {
        self.shared.most_waiting.load(SeqCst)
    }

    pub fn reset(&self) {
        self.shared.log.lock().clear();
        self.shared.bytes.store(0, SeqCst);
        self.shared.connections.store(0, SeqCst);
        self.shared.most_waiting.store(0, SeqCst);
    }
}

fn acceptor(http2: bool) -> (String, tokio_rustls::TlsAcceptor) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    #[expect(deprecated, reason = "ring is the provider that mochi builds with")]
    let mut config = rustls::ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into())
        .unwrap();
    config.alpn_protocols = vec![if http2 { b"h2".to_vec() } else { b"http/1.1".to_vec() }];
    (made.cert.pem(), Arc::new(config).into())
}

/// A large file is mapped, or each range of it would cost a read of all of it.
fn read(path: &Path) -> Option<Bytes> {
    let file = std::fs::File::open(path).ok()?;
    if file.metadata().ok()?.len() <= 4 << 20 {
        return std::fs::read(path).ok().map(Bytes::from);
    }
    // SAFETY: no test changes a large file while it is being sent.
    unsafe { memmap2::Mmap::map(&file) }.ok().map(Bytes::from_owner)
}

impl Shared {
    async fn copy_from_upstream(&self, path: &str) -> Option<()> {
        let (client, url) = self.upstream.get()?;
        let name = path.rsplit('/').next()?;
        let is_of_one_version =
            name.ends_with(".tgz") || name.ends_with(".whl") || name.parse::<semver::Version>().is_ok();
        let file = if is_of_one_version { self.folder.join(path) } else { self.folder.join(path).join("index.json") };
        if !file.exists() && !path.contains("..") {
            let response = client.get(format!("{url}{path}")).send().await.ok()?.error_for_status().ok()?;
            super::write(file, response.bytes().await.ok()?);
        }
        Some(())
    }

    async fn round_trips(&self, count: u64) {
        if self.model.rtt_ms > 0 {
            sleep(Duration::from_millis(self.model.rtt_ms * count)).await;
        }
    }

    async fn connection(self: Arc<Self>, stream: tokio::net::TcpStream, acceptor: Option<tokio_rustls::TlsAcceptor>) {
        self.connections.fetch_add(1, SeqCst);
        let _ = stream.set_nodelay(true);
        self.round_trips(1 + u64::from(self.model.tls)).await;
        let service = hyper::service::service_fn(|request| self.clone().respond(request));
        let mut builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
        builder.http2().max_concurrent_streams(256);
        let _ = match acceptor {
            None => builder.serve_connection(TokioIo::new(stream), service).await,
            Some(acceptor) => match acceptor.accept(stream).await {
                Ok(stream) => builder.serve_connection(TokioIo::new(stream), service).await,
                Err(_) => return,
            },
        };
    }

    async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, axum::http::Error> {
        let headers = |name| request.headers().get_all(name).iter().map(|value| value.to_str().unwrap().to_owned());
        let header = |name| headers(name).next();
        let path = percent_encoding::percent_decode_str(request.uri().path()).decode_utf8_lossy().into_owned();
        let mut seen = Seen {
            path,
            is_http2: request.version() == Version::HTTP_2,
            authorization: Some(Vec::from_iter(headers("authorization")).join(" AND ")).filter(|all| !all.is_empty()),
            range: header("range"),
            status: 200,
        };
        let fault = self.faults.lock()(&seen);
        self.copy_from_upstream(&seen.path[1..]).await;
        let file = self.folder.join(&seen.path[1..]);
        // An npm registry describes a package at the path that its archives are under, and a Python index has a page there.
        let is_page = file.join("index.html").exists();
        let file = if file.is_dir() { file.join(if is_page { "index.html" } else { "index.json" }) } else { file };
        let mut bytes = read(&file).filter(|_| !seen.path.contains("/../"));
        if let (Some(Fault::Corrupt), Some(bytes)) = (&fault, &mut bytes) {
            let mut changed = bytes.to_vec();
            changed[bytes.len() / 2] ^= 1;
            *bytes = changed.into();
        }
        let is_encoded = matches!(fault, Some(Fault::Gzip | Fault::CutGzip));
        let bytes = bytes.map(|bytes| if is_encoded { super::npm::gzip(&bytes).into() } else { bytes });
        let etag = bytes.as_ref().map(|bytes| format!("\"{}\"", blake3::hash(&bytes[..bytes.len().min(CHUNK)])));
        let range = seen
            .range
            .as_ref()
            .filter(|_| !self.model.no_ranges)
            .and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
        let start = range.and_then(|(first, _)| first.parse::<usize>().ok());
        let end = range.and_then(|(_, last)| last.parse::<usize>().ok()).map_or(usize::MAX, |last| last + 1);
        seen.status = match (&fault, &bytes) {
            (Some(Fault::Status(status) | Fault::Header(status, ..)), _) => *status,
            (Some(Fault::Denial(_)), _) => 403,
            (_, None) => 404,
            _ if header("if-none-match") == etag => 304,
            (_, Some(bytes)) if start >= Some(bytes.len()) => 416,
            _ if start.is_some() => 206,
            _ => 200,
        };
        let mut response = Response::builder().status(seen.status);
        if is_page {
            response = response.header("content-type", "text/html");
        }
        let has_body = matches!(seen.status, 200 | 206);
        self.log.lock().push(seen);
        self.most_waiting.fetch_max(self.waiting.fetch_add(1, SeqCst) + 1, SeqCst);
        let waiter = self.clone();
        // In a task, so that the count drops even if the client hangs up.
        let _ = tokio::spawn(async move {
            waiter.round_trips(1).await;
            waiter.waiting.fetch_sub(1, SeqCst)
        })
        .await;
        match &fault {
            Some(Fault::Denial(code)) => return response.body(format!("<Error><Code>{code}</Code></Error>").into()),
            Some(Fault::Silence) => std::future::pending().await,
            Some(Fault::Header(_, name, value)) => response = response.header(*name, value),
            _ if is_encoded => response = response.header("content-encoding", "gzip"),
            _ => {}
        }
        let Some((bytes, etag)) = bytes.zip(etag).filter(|_| has_body) else { return response.body(Body::empty()) };
        let end = end.min(bytes.len());
        if let Some(start) = start {
            response = response.header("content-range", format!("bytes {start}-{}/{}", end - 1, bytes.len()));
        }
        let body = bytes.slice(start.unwrap_or(0)..end);
        if !matches!(fault, Some(Fault::CutAtTheEnd | Fault::EndsAfter(_))) {
            response = response.header("content-length", body.len());
        }
        response.header("etag", etag).body(self.body(body, fault))
    }

    fn body(self: Arc<Self>, mut bytes: Bytes, fault: Option<Fault>) -> Body {
        if matches!(fault, Some(Fault::Cut | Fault::CutGzip | Fault::Stall)) {
            bytes.truncate(bytes.len() / 2);
        }
        if let Some(Fault::EndsAfter(length)) = fault {
            bytes.truncate(length);
        }
        Body::from_stream(futures_util::stream::try_unfold(
            (self, bytes, fault),
            |(link, mut rest, fault)| async move {
                match (rest.is_empty(), &fault) {
                    (true, Some(Fault::Stall)) => std::future::pending().await,
                    (true, Some(Fault::Cut | Fault::CutGzip | Fault::CutAtTheEnd)) => {
                        sleep(Duration::from_millis(30)).await;
                        return Err(std::io::Error::other("cut"));
                    }
                    (true, _) => return Ok(None),
                    (false, _) => {}
                }
                let chunk = rest.split_to(rest.len().min(CHUNK));
                if let Some(nanos) = (chunk.len() as u64 * 8000).checked_div(link.model.mbit) {
                    let done_at = {
                        let mut free_at = link.free_at.lock();
                        // A little credit makes up for timers that fire late.
                        *free_at =
                            (*free_at).max(Instant::now() - Duration::from_millis(5)) + Duration::from_nanos(nanos);
                        *free_at
                    };
                    if done_at > Instant::now() + Duration::from_millis(1) {
                        sleep_until(done_at).await;
                    }
                }
                link.bytes.fetch_add(chunk.len() as u64, SeqCst);
                Ok(Some((chunk, (link, rest, fault))))
            },
        ))
    }
}
