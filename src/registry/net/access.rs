//! What a request needs in order to be let in.

use std::sync::Arc;

use reqwest::header::HeaderValue;
use url::{Origin, Url};

use crate::basics::environment;
use crate::error::{Error, Result};

/// Called before the first request, and again after a 401, since a token may have changed.
pub(crate) type LoadAccess = Arc<dyn Fn() -> Result<Access> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Access {
    pub(crate) credentials: Vec<Credential>,
    /// PEM text, trusted beside the system's certificates.
    pub(crate) certificates: Vec<u8>,
    /// Client certificates, each with its key as PEM text, and the host that it is for, or `None` for any.
    pub(crate) identities: Vec<(Option<Origin>, Vec<u8>)>,
    /// Set in a Node project, which also trusts what Node does. Elsewhere the system's rules apply.
    pub(crate) proxies: Option<Proxies>,
    /// If set, no certificate is checked but for these hosts'.
    pub(crate) checks_only: Option<Vec<Origin>>,
}

#[derive(Debug, Default)]
pub(crate) struct Proxies {
    pub(crate) for_http: Option<String>,
    pub(crate) for_https: Option<String>,
    /// Hosts that are reached directly, with all below them.
    pub(crate) except: Vec<String>,
}

impl Proxies {
    pub(super) fn choose(&self, url: &Url) -> Result<Option<Url>> {
        let host = url.host_str().unwrap_or_default();
        let covers = |domain: &String| {
            let (mut theirs, mut ours) =
                (domain.rsplit('.').filter(|label| !label.is_empty()).peekable(), host.rsplit('.'));
            theirs.peek().is_some() && theirs.all(|label| ours.next() == Some(label))
        };
        let proxy = if url.scheme() == "https" { &self.for_https } else { &self.for_http };
        let Some(text) = proxy.as_ref().filter(|_| !self.except.iter().any(covers)) else { return Ok(None) };
        // To Node a bare `socks` is version 5, with names resolved by the proxy.
        let text = text.strip_prefix("socks://").map_or(text.clone(), |rest| format!("socks5h://{rest}"));
        let is_known =
            |url: &Url| matches!(url.scheme(), "http" | "https" | "socks4" | "socks4a" | "socks5" | "socks5h");
        // It is not quoted, since it may hold a password.
        let cause = "the proxy that .npmrc or the environment names is not an http://, https:// or socks:// URL";
        Url::parse(&text).ok().filter(is_known).map(Some).ok_or_else(|| Error::other(cause))
    }
}

/// The proxy that the usual variables name. The HTTP libraries look at the process's own, so they
/// have to be told of those that a daemon has adopted.
pub(super) struct SystemProxy {
    pub(super) url: String,
    /// In the form of `NO_PROXY`.
    pub(super) except: String,
}

impl SystemProxy {
    pub(super) fn adopted(scheme: &str) -> Option<Self> {
        environment::adopted()?;
        let named = |prefix: &str| {
            let name = format!("{prefix}_proxy");
            environment::text(name.to_uppercase()).or_else(|| environment::text(name)).filter(|it| !it.is_empty())
        };
        Some(match named(scheme).or_else(|| named("all")) {
            Some(url) => Self { url, except: named("no").unwrap_or_default() },
            // The S3 library can be told of another proxy, but not of none.
            None => Self { url: "http://unused.invalid".into(), except: "*,0.0.0.0/0,::/0".into() },
        })
    }
}

/// An `Authorization` header for the URLs below one folder.
pub(crate) struct Credential {
    folder: Url,
    header: HeaderValue,
    pub(crate) audience: Audience,
    pub(crate) covers_any_port: bool,
}

/// The packages that a credential is sent for, from the widest to the narrowest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) enum Audience {
    All,
    /// Yarn takes a package that has no scope to be public.
    AnyScope,
    /// With its `@`.
    Scope(String),
}

impl Audience {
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
    /// `None`, with a warning, if the value could not stay one header.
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
    /// For credentials that are not npm's, which its `strict-ssl` has no say over.
    pub(crate) fn add_guarded(&mut self, credentials: impl IntoIterator<Item = Credential>) {
        for credential in credentials {
            self.checks_only.iter_mut().for_each(|hosts| hosts.push(credential.folder.origin()));
            self.credentials.push(credential);
        }
    }

    pub(super) fn trusts_anyone_at(&self, url: &Url) -> bool {
        self.checks_only.as_ref().is_some_and(|hosts| !hosts.contains(&url.origin()))
    }

    pub(super) fn identity(&self, url: &Url) -> Option<&[u8]> {
        let suits = |host: &Option<Origin>| host.as_ref().is_none_or(|host| *host == url.origin());
        self.identities.iter().find(|(host, _)| suits(host)).map(|(_, pem)| &pem[..])
    }

    /// The credential of the nearest folder above `url`.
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
