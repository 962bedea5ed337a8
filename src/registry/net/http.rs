//! Makes one HTTP request: picks the connection by host and the credentials by URL, follows redirects, and turns the
//! status into a reply or a fault.
//!
//! Each host has its own `reqwest` clients, since certificates and proxies differ by host. A host that speaks HTTP/2
//! may have a second client, and so a second connection, which keeps bulk downloads out of a waiting reader's way.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use reqwest::header::{self, HeaderName};
use reqwest::{Response, StatusCode, Version};
use url::{Origin, Url};

use super::access::SystemProxy;
use super::connect::{Gate, Gated};
use super::tls::Roots;
use super::{Access, Body, Fault, FaultKind, LoadAccess, Reply, Request, encoding};
use crate::error::{Error, Result, causes};
use crate::registry::address;

const MAX_REDIRECTS: usize = 10;

/// The HTTP half of the client. Its settings, roots and connections are all set up at their first use.
pub(super) struct Http {
    load_access: LoadAccess,
    access: Mutex<Option<Arc<Access>>>,
    roots: OnceLock<Arc<Roots>>,
    hosts: Mutex<HashMap<Origin, Host>>,
}

/// What is known of one origin, and its connection pools.
#[derive(Default)]
struct Host {
    protocol: Protocol,
    pools: HashMap<Pool, reqwest::Client>,
}

/// The version of HTTP that a host has turned out to speak.
#[derive(Clone, Copy, Default, PartialEq)]
enum Protocol {
    /// The host has not answered yet, or has answered only in HTTP/1.1.
    #[default]
    Unknown,
    Http2,
    /// HTTP/2 without TLS, which a server offers in `Alt-Svc`.
    Cleartext2,
    /// The host offered cleartext HTTP/2 and a request over it failed, perhaps at a proxy.
    Http1Only,
}

/// Identifies one of a host's connection pools.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Pool {
    cleartext2: bool,
    /// Whether this is the pool of the second HTTP/2 connection.
    aside: bool,
}

impl Http {
    pub(super) fn new(load_access: LoadAccess) -> Self {
        Self { load_access, access: Mutex::default(), roots: OnceLock::new(), hosts: Mutex::default() }
    }

    /// Makes a request, and repeats it after a 401 if the credentials have changed. It follows redirects itself, so
    /// that credentials are chosen afresh for each URL.
    pub(super) async fn open(&self, request: Request<'_>) -> Result<Reply, Fault> {
        let mut url = request.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let unusable = |error: Error| Fault::new(FaultKind::Final, &url, error.summary());
            let mut sent = self.access().map_err(unusable)?.authorization(&url);
            let mut response = self.send(Request { url: &url, ..request }, sent.clone()).await?;
            let was_withheld = self.access().map_err(unusable)?.withheld.is_some();
            if response.status() == StatusCode::UNAUTHORIZED || (was_withheld && response.status().is_client_error()) {
                let fresh = self.reload_access().map_err(unusable)?.authorization(&url);
                if fresh != sent {
                    response = self.send(Request { url: &url, ..request }, fresh.clone()).await?;
                    sent = fresh;
                }
            }
            if sent.is_none() {
                blame_missing_credentials(&*self.access().map_err(unusable)?, &url, response.status())?;
            }
            let location = match header_text(&response, header::LOCATION) {
                Some(location) if response.status().is_redirection() => location,
                _ => return to_reply(Request { url: &url, ..request }, response),
            };
            // A redirect may not go from HTTPS to plain HTTP, nor take plain HTTP from loopback onto a network.
            let is_safe = |next: &Url| match next.scheme() {
                "https" => true,
                "http" => url.scheme() == "http" && (address::is_loopback(next) || !address::is_loopback(&url)),
                _ => false,
            };
            let next = url.join(location).ok().filter(is_safe);
            url =
                next.ok_or_else(|| Fault::new(FaultKind::Final, &url, "redirects to an address that is not https"))?;
        }
        Err(Fault::new(FaultKind::Final, request.url, "too many redirects"))
    }

    /// Closes the idle HTTP/1.1 connections, each of which keeps a buffer of up to 400 KB.
    pub(super) fn close_idle_connections(&self) {
        let is_multiplexed = |host: &Host| matches!(host.protocol, Protocol::Http2 | Protocol::Cleartext2);
        for host in self.hosts.lock().values_mut() {
            if !is_multiplexed(host) {
                host.pools.clear();
            }
        }
    }

    /// The credentials, certificates and proxies, which are loaded at the first call.
    fn access(&self) -> Result<Arc<Access>> {
        let mut access = self.access.lock();
        match &*access {
            Some(access) => Ok(access.clone()),
            None => Ok(access.insert(Arc::new((self.load_access)()?)).clone()),
        }
    }

    /// Loads the credentials again, in case a token has changed.
    fn reload_access(&self) -> Result<Arc<Access>> {
        let mut access = self.access.lock();
        Ok(access.insert(Arc::new((self.load_access)()?)).clone())
    }

    /// Sends one GET, and learns from the outcome which protocol the host speaks.
    async fn send(&self, request: Request<'_>, authorization: Option<header::HeaderValue>) -> Result<Response, Fault> {
        let url = request.url;
        let (client, pool) =
            self.client(request).map_err(|error| Fault::new(FaultKind::Final, url, error.summary()))?;
        let mut builder = client.get(url.clone()).header(header::ACCEPT_ENCODING, "identity");
        if let Some(value) = authorization {
            // This replaces the header that a login in the URL has made.
            builder = builder.headers([(header::AUTHORIZATION, value)].into_iter().collect());
        }
        if let Some(etag) = request.etag {
            builder = builder.header(header::IF_NONE_MATCH, etag);
        }
        if request.offset > 0 || request.end.is_some() {
            let last = request.end.map_or(String::new(), |end| (end - 1).to_string());
            builder = builder.header(header::RANGE, format!("bytes={}-{last}", request.offset));
        }
        let result = builder.send().await;
        if let Some(host) = self.hosts.lock().get_mut(&url.origin()) {
            let offer = format!("h2c=\":{}\"", url.port_or_known_default().unwrap_or_default());
            host.protocol = match (&result, host.protocol) {
                (Err(_), _) if pool.cleartext2 => Protocol::Http1Only,
                (Ok(response), Protocol::Unknown) if response.version() == Version::HTTP_2 => Protocol::Http2,
                (Ok(response), Protocol::Unknown)
                    if url.scheme() == "http" && header_text(response, header::ALT_SVC) == Some(&offer) =>
                {
                    Protocol::Cleartext2
                }
                (_, unchanged) => unchanged,
            };
        }
        result.map_err(|error| {
            let is_connect = error.is_connect();
            let cause = causes(&error.without_url());
            let kind = if !is_connect {
                FaultKind::Transient
            } else if cause.contains("invalid peer certificate") {
                FaultKind::Final
            } else {
                FaultKind::Unreachable
            };
            Fault::new(kind, url, cause)
        })
    }

    /// Returns the client for a request and the pool that it stands for. The client is built at its first use.
    fn client(&self, request: Request<'_>) -> Result<(reqwest::Client, Pool)> {
        let mut hosts = self.hosts.lock();
        let host = hosts.entry(request.url.origin()).or_default();
        let cleartext2 = host.protocol == Protocol::Cleartext2;
        // HTTP/1.1 gives each request a connection of its own anyway.
        let pool = Pool { cleartext2, aside: request.aside && (cleartext2 || host.protocol == Protocol::Http2) };
        if let Some(client) = host.pools.get(&pool) {
            return Ok((client.clone(), pool));
        }
        let access = self.access()?;
        let is_tls = request.url.scheme() == "https";
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("mochi/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(self.roots.get_or_init(|| Roots::new(&access)).config(&access, request.url)?)
            .http2_initial_stream_window_size(4 << 20)
            // Streams that are paused for a reader must not use up the connection's window.
            .http2_initial_connection_window_size(1 << 30);
        let unusable = |_| Error::other("the proxy's URL cannot be used");
        if let Some(proxies) = &access.proxies {
            builder = match proxies.choose(request.url)? {
                Some(url) => builder.proxy(reqwest::Proxy::all(url).map_err(unusable)?),
                None => builder.no_proxy(),
            };
        } else if let Some(SystemProxy { url, except }) = SystemProxy::adopted(request.url.scheme()) {
            let proxy = reqwest::Proxy::all(url).map_err(unusable)?;
            builder = builder.proxy(proxy.no_proxy(reqwest::NoProxy::from_string(&except)));
        }
        if cleartext2 {
            builder = builder.http2_prior_knowledge();
        }
        if is_tls {
            let gate = Arc::new(Gate::default());
            builder = builder.connector_layer(tower::layer::layer_fn(move |inner| Gated { gate: gate.clone(), inner }));
        }
        let client = builder.build().map_err(|error| Error::other(causes(&error)))?;
        host.pools.insert(pool, client.clone());
        Ok((client, pool))
    }
}

fn header_text(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// Turns a final response into a reply or a fault, according to its status.
fn to_reply(request: Request<'_>, response: Response) -> Result<Reply, Fault> {
    let status = response.status();
    let kind = match status.as_u16() {
        200 | 206 => return body(request, response).map(Reply::Body),
        // A resumed download may have the whole file already, if only the end of the body was lost.
        416 if request.offset > 0 => {
            let size = header_text(&response, header::CONTENT_RANGE)
                .and_then(|value| value.strip_prefix("bytes */")?.parse().ok());
            if size.is_none_or(|size: u64| size == request.offset) {
                let stream = futures_util::stream::empty().boxed();
                return Ok(Reply::Body(Body::part(request.offset, request.offset, stream)));
            }
            FaultKind::Final
        }
        304 if request.etag.is_some() => return Ok(Reply::NotModified),
        404 | 410 => return Ok(Reply::NotFound),
        401 | 403 => FaultKind::Denied,
        429 => FaultKind::RateLimited,
        408 | 500..=599 => FaultKind::Transient,
        _ => FaultKind::Final,
    };
    let retry_after = header_text(&response, header::RETRY_AFTER).and_then(|value| match value.trim().parse::<u32>() {
        Ok(seconds) => Some(Duration::from_secs(seconds.into())),
        Err(_) => httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok(),
    });
    Err(Fault { retry_after, ..Fault::new(kind, request.url, format_args!("HTTP {status}")) })
}

/// Fails if a request without credentials has been turned away, and mochi knows why it had none.
fn blame_missing_credentials(access: &Access, url: &Url, status: StatusCode) -> Result<(), Fault> {
    // Some registries deny that a private package exists, and only a package with a scope can be private there.
    let is_refused = matches!(status.as_u16(), 401 | 403) || (status.as_u16() == 404 && url.path().contains("/@"));
    let missing = crate::basics::environment::missing();
    let (kind, why) = match &access.withheld {
        _ if !is_refused => return Ok(()),
        Some(doubt) => (FaultKind::Withheld, doubt.summary()),
        None if missing.is_empty() => return Ok(()),
        None => (FaultKind::LacksVariable, format!("the settings refer to the unset {}", missing.join(", "))),
    };
    Err(Fault::new(kind, url, format_args!("HTTP {status}; no token was sent, and {why}")))
}

/// Parses `bytes START-END/SIZE` into the start, and the whole file's size if the server knows it.
fn parse_content_range(value: &str) -> Option<(u64, Option<u64>)> {
    let (start, rest) = value.strip_prefix("bytes ")?.split_once('-')?;
    let (_, size) = rest.split_once('/')?;
    Some((start.parse().ok()?, size.parse().ok()))
}

/// Makes the body of a 200 or 206 response, after checking its range and its encoding.
fn body(request: Request<'_>, response: Response) -> Result<Body, Fault> {
    let ignores_range = response.status() != StatusCode::PARTIAL_CONTENT;
    let (position, size) = if ignores_range {
        (0, response.content_length())
    } else {
        header_text(&response, header::CONTENT_RANGE)
            .and_then(parse_content_range)
            .filter(|&(start, _)| start <= request.offset)
            .ok_or_else(|| Fault::new(FaultKind::Final, request.url, "answered with a range that was not asked for"))?
    };
    let etag = header_text(&response, header::ETAG).map(str::to_owned);
    let coding = header_text(&response, header::CONTENT_ENCODING).unwrap_or_default().trim().to_ascii_lowercase();
    let stream = response.bytes_stream().map_err(|error| causes(&error.without_url())).boxed();
    match coding.as_str() {
        "gzip" | "x-gzip" if position == 0 => {
            let stream = encoding::gunzip(stream, request.url.path().ends_with(".tar"));
            Ok(Body { position, ignores_range, size: None, etag, is_decoded: true, stream })
        }
        "gzip" | "x-gzip" | "br" | "deflate" | "zstd" => {
            let cause = format_args!("answered in the encoding `{coding}`, which was not asked for");
            Err(Fault::new(FaultKind::Final, request.url, cause))
        }
        // Any other value is ignored, since servers put all sorts of words in `Content-Encoding`.
        _ => Ok(Body { position, ignores_range, size, etag, is_decoded: false, stream }),
    }
}
