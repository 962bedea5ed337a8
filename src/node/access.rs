//! The credentials, certificates and proxy that npm's settings name.

use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use url::{Origin, Url};

use super::Npmrc;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::environment;
use crate::error::{Error, Result};
use crate::registry::net::{Access, Credential, Proxies};

pub(crate) const EXTRA_CERTIFICATES: &str = "NODE_EXTRA_CA_CERTS";
/// Stands for the default registry in a credential's key, until its address is known.
pub(super) const DEFAULT_REGISTRY: &str = "//default.invalid/";

impl Npmrc {
    /// Gives its credentials to the default registry, which `find` is asked for only if there are any.
    pub(crate) fn with_default_registry(self, find: impl FnOnce(&Self) -> Result<Option<Url>>) -> Result<Self> {
        let keys = Vec::from_iter(self.keys().filter(|key| key.starts_with(DEFAULT_REGISTRY)));
        let Some(url) = keys.first().map(|_| find(&self)).transpose()?.flatten() else { return Ok(self) };
        let place = format!("/{}/", url[url::Position::BeforeHost..].trim_end_matches('/'));
        let moved = |key: &str| (format!("/{}", key.replacen(DEFAULT_REGISTRY, &place, 1)), self.all(key).to_vec());
        let values = keys.into_iter().map(moved).collect();
        Ok(self.with(&values))
    }

    pub(crate) fn access(&self) -> Result<Access> {
        let credentials = self.credentials().into_iter().filter_map(|(url, value)| Credential::new(&url, &value));
        let mut certificates = pem(&self.all("ca").join("\n"));
        // Node and npm go on without a file that is missing.
        for path in self.certificate_files() {
            certificates.extend([b"\n".to_vec(), disk::read(&path).unwrap_or_default()].concat());
        }
        let mut identities = Vec::new();
        for (host, files) in self.identity_files() {
            let read = |path: &PathBuf| {
                disk::read(path)
                    .map_err(|error| Error::from(error).context("npm's `certfile` or `keyfile` cannot be used"))
            };
            identities.push((Some(host), [read(&files[0])?, read(&files[1])?].join(&b'\n')));
        }
        identities
            .extend(self.get("cert").zip(self.get("key")).map(|(own, key)| (None, pem(&format!("{own}\n{key}")))));
        let (proxies, checks_only) = (Some(self.proxies()), self.is_off("strict-ssl").then(Vec::new));
        Ok(Access { credentials: credentials.collect(), certificates, identities, proxies, checks_only })
    }

    /// Changes whenever `access` would, without reading any certificate.
    pub(crate) fn access_summary(&self) -> Blake3 {
        let settings = ["ca", "cert", "key", "strict-ssl"].map(|key| self.all(key));
        let authorities = Vec::from_iter(self.certificate_files().into_iter().map(PathBuf::into_os_string));
        let identities = self.identity_files().into_iter();
        let identities =
            identities.map(|(host, files)| (host.ascii_serialization(), files.map(PathBuf::into_os_string)));
        let Proxies { for_http, for_https, except } = self.proxies();
        hash_of(&(self.credentials(), authorities, Vec::from_iter(identities), (for_http, for_https, except), settings))
    }

    pub(crate) fn warn_of_unchecked_certificates(&self) {
        if self.is_off("strict-ssl") {
            tracing::warn!(
                "npm's `strict-ssl` is off, so anyone on the way can read your tokens; set `cafile` instead"
            );
        }
    }

    fn certificate_files(&self) -> Vec<PathBuf> {
        let extra = environment::get(EXTRA_CERTIFICATES).and_then(|path| std::path::absolute(path).ok());
        self.path("cafile").into_iter().chain(extra).collect()
    }

    fn identity_files(&self) -> Vec<(Origin, [PathBuf; 2])> {
        let files = |place: &str| {
            let [own, key] = ["certfile", "keyfile"].map(|field| self.path(&format!("{place}:{field}")));
            Some((Url::parse(&format!("https:{place}")).ok()?.origin(), [own?, key?]))
        };
        self.keys().filter_map(|key| files(key.strip_suffix(":certfile")?)).collect()
    }

    /// npm reads these variables in any case, and no `ALL_PROXY`.
    fn proxies(&self) -> Proxies {
        let variable = |wanted: &str| {
            let named = environment::all().into_iter().rfind(|(name, _)| name.eq_ignore_ascii_case(wanted));
            named.and_then(|(_, value)| value.into_string().ok()).filter(|value| !value.is_empty())
        };
        let for_https =
            self.get("https-proxy").or(self.get("proxy")).map(str::to_owned).or_else(|| variable("https_proxy"));
        let for_http = for_https.clone().or_else(|| variable("http_proxy")).or_else(|| variable("proxy"));
        let except = [self.all("noproxy").join(","), variable("no_proxy").unwrap_or_default()].join(",");
        let except = except.split([',', '\n']).map(|host| host.trim().to_owned()).collect();
        Proxies { for_http, for_https, except }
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

/// In a setting, a line's end may be written as `\n`.
fn pem(text: &str) -> Vec<u8> {
    text.replace("\\n", "\n").into_bytes()
}
