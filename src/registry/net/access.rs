//! Holds what a request needs in order to be let in: credentials, certificates and proxies.
//!
//! The layers above read these from their own configuration, and hand them over as an [`Access`]. This file picks the
//! ones that apply to a URL.

use std::sync::Arc;

use reqwest::header::HeaderValue;
use url::{Origin, Url};

use crate::basics::environment;
use crate::error::{Error, Result};

/// Reads the settings for requests. It is called before the first request, and again after a 401, since a token may
/// have changed.
pub(crate) type LoadAccess = Arc<dyn Fn() -> Result<Access> + Send + Sync>;

/// The credentials, certificates and proxies for all hosts.
#[derive(Default)]
pub(crate) struct Access {
    pub(crate) credentials: Vec<Credential>,
    /// Root certificates as PEM text, which are trusted beside the system's.
    pub(crate) certificates: Vec<u8>,
    /// Client certificates. Each has the host that it is for, or `None` for any host, and the certificate and its key
    /// as PEM text.
    pub(crate) identities: Vec<(Option<Origin>, Vec<u8>)>,
    /// The proxies of the project's package manager. If set, certificates are also trusted as package managers trust
    /// them. If `None`, the system's rules apply to both.
    pub(crate) proxies: Option<Proxies>,
    /// If set, only these hosts' certificates are verified.
    pub(crate) verified_hosts: Option<Vec<Origin>>,
    /// Why the project's own settings have been left out, if they have.
    pub(crate) withheld: Option<Error>,
}

/// The proxy settings of a package manager.
#[derive(Debug, Default)]
pub(crate) struct Proxies {
    pub(crate) for_http: Option<String>,
    pub(crate) for_https: Option<String>,
    /// The domains that are reached without a proxy, along with their subdomains.
    pub(crate) except: Vec<String>,
}

impl Proxies {
    /// Returns the proxy to use for `url`, or `None` for a direct connection.
    pub(super) fn choose(&self, url: &Url) -> Result<Option<Url>> {
        let host = url.host_str().unwrap_or_default();
        let proxy = if url.scheme() == "https" { &self.for_https } else { &self.for_http };
        let Some(text) = proxy else { return Ok(None) };
        if self.except.iter().any(|domain| is_within_domain(host, domain)) {
            return Ok(None);
        }
        // To package managers a bare `socks` is version 5, with names resolved by the proxy.
        let text = text.strip_prefix("socks://").map_or(text.clone(), |rest| format!("socks5h://{rest}"));
        let is_known =
            |url: &Url| matches!(url.scheme(), "http" | "https" | "socks4" | "socks4a" | "socks5" | "socks5h");
        // The message does not quote the proxy's URL, which may hold a password.
        let cause = "the proxy that the settings or the environment name is not an http://, https:// or socks:// URL";
        Url::parse(&text).ok().filter(is_known).map(Some).ok_or_else(|| Error::other(cause))
    }
}

/// Whether `host` is `domain` or one of its subdomains. An empty domain holds no host.
fn is_within_domain(host: &str, domain: &str) -> bool {
    let mut domain_labels = domain.rsplit('.').filter(|label| !label.is_empty()).peekable();
    let mut host_labels = host.rsplit('.');
    domain_labels.peek().is_some() && domain_labels.all(|label| host_labels.next() == Some(label))
}

/// The proxy that `HTTPS_PROXY` and its like name.
///
/// The HTTP libraries read the process's own environment, so they have to be told of the variables that a daemon has
/// adopted from a later command.
pub(super) struct SystemProxy {
    pub(super) url: String,
    /// The hosts that are reached without the proxy, in the form of `NO_PROXY`.
    pub(super) except: String,
}

impl SystemProxy {
    /// Returns the proxy for `scheme` under the adopted variables, or `None` if this process has adopted none.
    pub(super) fn adopted(scheme: &str) -> Option<Self> {
        environment::adopted()?;
        let named = |prefix: &str| {
            let name = format!("{prefix}_proxy");
            environment::text(name.to_uppercase()).or_else(|| environment::text(name)).filter(|value| !value.is_empty())
        };
        Some(match named(scheme).or_else(|| named("all")) {
            Some(url) => Self { url, except: named("no").unwrap_or_default() },
            // The S3 library cannot be told to use no proxy, so it gets a dummy from which every host is excepted.
            None => Self { url: "http://unused.invalid".into(), except: "*,0.0.0.0/0,::/0".into() },
        })
    }
}

/// An `Authorization` header for the URLs below one folder.
pub(crate) struct Credential {
    folder: Url,
    header: HeaderValue,
    pub(crate) audience: Audience,
    /// Whether the credential is also sent to other ports of the folder's host.
    pub(crate) covers_any_port: bool,
}

/// The packages that a credential is sent for, from the widest to the narrowest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) enum Audience {
    All,
    /// Every package that has a scope. Some package managers take a package without one to be public.
    AnyScope,
    /// The packages of one scope, which is written with its `@`.
    Scope(String),
}

impl Audience {
    /// Whether `url` is for a package of this audience, judging by the last scope in its path.
    fn includes(&self, url: &Url) -> bool {
        let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
        let scope = path.split('/').rfind(|name| name.starts_with('@'));
        match self {
            Self::All => true,
            Self::AnyScope => scope.is_some(),
            Self::Scope(own) => scope == Some(own),
        }
    }
}

impl Credential {
    /// Makes a credential that sends `value` to the URLs below `folder`. Warns and returns `None` if the value has a
    /// control character, and so could not stay one header.
    pub(crate) fn new(folder: &Url, value: &str) -> Option<Self> {
        let Ok(mut header) = HeaderValue::from_str(value) else {
            tracing::warn!("the token for {} has a control character in it, and is not used", super::Redacted(folder));
            return None;
        };
        header.set_sensitive(true);
        Some(Self { folder: folder.clone(), header, audience: Audience::All, covers_any_port: false })
    }

    fn covers(&self, url: &Url) -> bool {
        let is_its_host = self.folder.scheme() == url.scheme() && self.folder.host() == url.host();
        let is_its_port = self.covers_any_port || self.folder.port() == url.port();
        is_its_host && is_its_port && url.path().starts_with(self.folder.path()) && self.audience.includes(url)
    }
}

impl Access {
    /// Adds credentials whose hosts' certificates are always verified. A package manager's setting that turns
    /// verification off has no say over credentials that are not its own.
    pub(crate) fn add_verified_credentials(&mut self, credentials: impl IntoIterator<Item = Credential>) {
        for credential in credentials {
            if let Some(hosts) = &mut self.verified_hosts {
                hosts.push(credential.folder.origin());
            }
            self.credentials.push(credential);
        }
    }

    pub(super) fn skips_verification_at(&self, url: &Url) -> bool {
        self.verified_hosts.as_ref().is_some_and(|hosts| !hosts.contains(&url.origin()))
    }

    /// The first client certificate that suits `url`, with its key, as PEM text.
    pub(super) fn identity(&self, url: &Url) -> Option<&[u8]> {
        let suits = |host: &Option<Origin>| host.as_ref().is_none_or(|host| *host == url.origin());
        self.identities.iter().find(|(host, _)| suits(host)).map(|(_, pem)| &pem[..])
    }

    /// Picks the `Authorization` header for `url`. Among the credentials that cover it, one for the same port wins,
    /// then the one for the nearest folder, then the one with the narrowest audience.
    pub(super) fn authorization(&self, url: &Url) -> Option<HeaderValue> {
        self.credentials
            .iter()
            .filter(|credential| credential.covers(url))
            .max_by_key(|credential| {
                (credential.folder.port() == url.port(), credential.folder.path().len(), &credential.audience)
            })
            .map(|credential| credential.header.clone())
    }
}
