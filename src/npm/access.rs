//! The credentials, certificates and proxy that npm's settings name.

use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use url::Url;

use super::Npmrc;
use crate::error::{Error, Result};
use crate::registry::net::{Access, Credential, Proxy};

impl Npmrc {
    pub(crate) fn access(&self) -> Result<Access> {
        let credentials = self.credentials().into_iter().filter_map(|(url, value)| Credential::new(&url, &value));
        let mut certificates = self.all("ca").join("\n").into_bytes();
        // Node and npm go on without a file that is missing.
        for path in self.certificate_files() {
            certificates.extend([b"\n".to_vec(), std::fs::read(path).unwrap_or_default()].concat());
        }
        Ok(Access { credentials: credentials.collect(), certificates, proxy: self.proxy()? })
    }

    /// Changes whenever `access` would, without reading any certificate.
    pub(crate) fn access_summary(&self) -> String {
        let settings = ["ca", "https-proxy", "proxy", "noproxy"].map(|key| self.all(key));
        format!("{:?}", (self.credentials(), self.certificate_files(), settings))
    }

    fn certificate_files(&self) -> Vec<PathBuf> {
        self.path("cafile").into_iter().chain(std::env::var_os("NODE_EXTRA_CA_CERTS").map(PathBuf::from)).collect()
    }

    fn proxy(&self) -> Result<Option<Proxy>> {
        let Some(text) = self.get("https-proxy").or(self.get("proxy")) else { return Ok(None) };
        // It is not quoted, since it may hold a password.
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
            Error::other("npm's `proxy` or `https-proxy` setting is not an http or https URL").hint("correct .npmrc")
        })?;
        Ok(Some(Proxy { url, except: Vec::from_iter(self.words("noproxy")).join(",") }))
    }

    /// The `Authorization` header for the keys that start with `//host/path/:`.
    fn authorization(&self, place: &str) -> Option<String> {
        let get = |field| self.get(&format!("{place}:{field}"));
        let login = || {
            let password = STANDARD_PAD_INDIFFERENT.decode(get("_password")?).ok()?;
            Some(STANDARD.encode([get("username")?.as_bytes(), b":", &password].concat()))
        };
        let basic = || Some(format!("Basic {}", get("_auth").map(str::to_owned).or_else(login)?));
        get("_authToken").map(|token| format!("Bearer {token}")).or_else(basic)
    }

    /// Folders with their headers. Of two for one folder, the later counts.
    fn credentials(&self) -> Vec<(Url, String)> {
        let places = self.keys().filter_map(|key| Some(key.rsplit_once(':')?.0)).filter(|key| key.starts_with("//"));
        let mut exact = Vec::new();
        for (place, header) in places.filter_map(|place| Some((place, self.authorization(place)?))) {
            let folder = |scheme| Url::parse(&format!("{scheme}:{}/", place.trim_end_matches('/'))).ok();
            exact.extend(["http", "https"].into_iter().filter_map(folder).map(|url| (url, header.clone())));
        }
        // Some registries keep tarballs outside their own path; npm then sends the registry's.
        let for_host = |key: &str| {
            let registry = Url::parse(&format!("{}/", self.get(key)?.trim_end_matches('/'))).ok()?;
            let above = exact.iter().filter(|(folder, _)| registry.as_str().starts_with(folder.as_str()));
            Some((registry.join("/").ok()?, above.max_by_key(|(folder, _)| folder.path().len())?.1.clone()))
        };
        let registries = self.keys().filter(|key| *key == "registry" || key.ends_with(":registry"));
        let for_hosts: Vec<_> = registries.filter_map(for_host).collect();
        // Where registries share a host, a URL alone does not tell whose token it may have.
        let is_sole =
            |(host, header): &&(Url, String)| for_hosts.iter().all(|other| other.0 != *host || other.1 == *header);
        for_hosts.iter().filter(is_sole).chain(&exact).cloned().collect()
    }
}
