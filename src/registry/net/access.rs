//! What a request needs in order to be let in.

use std::sync::Arc;

use reqwest::header::HeaderValue;
use url::Url;

use crate::error::Result;

/// Called before the first request, and again after a 401, since a token may have changed.
pub(crate) type LoadAccess = Arc<dyn Fn() -> Result<Access> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Access {
    pub(crate) credentials: Vec<Credential>,
    /// PEM text, trusted beside the system's certificates.
    pub(crate) certificates: Vec<u8>,
    /// Replaces the one that the environment names.
    pub(crate) proxy: Option<Proxy>,
}

pub(crate) struct Proxy {
    pub(crate) url: Url,
    /// Hosts that are reached directly, separated by commas.
    pub(crate) except: String,
}

/// An `Authorization` header for the URLs below one folder.
pub(crate) struct Credential {
    folder: Url,
    header: HeaderValue,
}

impl Credential {
    /// `None`, with a warning, if the value could not stay one header.
    pub(crate) fn new(folder: &Url, value: &str) -> Option<Self> {
        let Ok(mut header) = HeaderValue::from_str(value) else {
            tracing::warn!("the token for {} has a control character in it, and is not used", super::Shown(folder));
            return None;
        };
        header.set_sensitive(true);
        Some(Self { folder: folder.clone(), header })
    }
}

impl Access {
    /// The credential of the nearest folder above `url`.
    pub(super) fn authorization(&self, url: &Url) -> Option<HeaderValue> {
        self.credentials
            .iter()
            .filter(|credential| {
                credential.folder.origin() == url.origin() && url.path().starts_with(credential.folder.path())
            })
            .max_by_key(|credential| credential.folder.path().len())
            .map(|credential| credential.header.clone())
    }
}
