//! Turns npm's settings into what a request needs to reach a registry: credentials, certificates and a proxy.

use std::path::PathBuf;

use url::{Origin, Url};

use super::Npmrc;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::environment;
use crate::error::{Error, Result};
use crate::registry::net::{Access, Proxies};

/// The variable that names a file of further certificates for Node to trust.
pub(crate) const EXTRA_CERTIFICATES: &str = "NODE_EXTRA_CA_CERTS";

impl Npmrc {
    /// Gathers the credentials, certificates and proxies. This reads the certificate files and runs any token helper.
    pub(crate) fn access(&self) -> Result<Access> {
        let mut certificates = pem(&self.all("ca").join("\n"));
        // Node and npm go on without a file that is missing.
        for path in self.certificate_files() {
            certificates.extend([b"\n".to_vec(), disk::read(&path).unwrap_or_default()].concat());
        }
        let mut identities = Vec::new();
        for (host, [certificate, key]) in self.identity_files() {
            let read = |path: &PathBuf| {
                disk::read(path)
                    .map_err(|error| Error::from(error).context("npm's `certfile` or `keyfile` cannot be used"))
            };
            identities.push((Some(host), [read(&certificate)?, read(&key)?].join(&b'\n')));
        }
        if let (Some(certificate), Some(key)) = (self.get("cert"), self.get("key")) {
            identities.push((None, pem(&format!("{certificate}\n{key}"))));
        }
        let proxies = Some(self.proxies());
        let verified_hosts = self.is_off("strict-ssl").then(Vec::new);
        Ok(Access {
            credentials: self.credentials()?,
            certificates,
            identities,
            proxies,
            verified_hosts,
            withheld: None,
        })
    }

    /// A hash of the settings that `access` goes by. It reads no certificate, and changes whenever those settings do.
    pub(crate) fn access_summary(&self) -> Blake3 {
        let settings = ["ca", "cert", "key", "strict-ssl"].map(|key| self.all(key));
        let authorities = Vec::from_iter(self.certificate_files().into_iter().map(PathBuf::into_os_string));
        let identities = self.identity_files().into_iter();
        let identities =
            identities.map(|(host, files)| (host.ascii_serialization(), files.map(PathBuf::into_os_string)));
        let Proxies { for_http, for_https, except } = self.proxies();
        let registries = Vec::from_iter(self.keys().filter(|key| key.ends_with("registry")).map(|key| self.get(key)));
        hash_of(&(
            self.all_logins(),
            (registries, &self.named_registries),
            authorities,
            Vec::from_iter(identities),
            (for_http, for_https, except),
            settings,
        ))
    }

    pub(crate) fn warn_of_unchecked_certificates(&self) {
        if self.is_off("strict-ssl") {
            tracing::warn!(
                "npm's `strict-ssl` is off, so anyone on the way can read your tokens; set `cafile` instead"
            );
        }
    }

    /// The files of certificate authorities that are trusted beside the system's.
    fn certificate_files(&self) -> Vec<PathBuf> {
        let extra = environment::get(EXTRA_CERTIFICATES).and_then(|path| std::path::absolute(path).ok());
        self.path("cafile").into_iter().chain(extra).collect()
    }

    /// Each host that has a client certificate, with the files of the certificate and of its key.
    fn identity_files(&self) -> Vec<(Origin, [PathBuf; 2])> {
        let files = |place: &str| {
            let [certificate, key] = ["certfile", "keyfile"].map(|field| self.path(&format!("{place}:{field}")));
            Some((Url::parse(&format!("https:{place}")).ok()?.origin(), [certificate?, key?]))
        };
        self.keys().filter_map(|key| files(key.strip_suffix(":certfile")?)).collect()
    }

    /// The proxies that the settings name, or else the environment. Like npm, this reads the variables' names in
    /// upper or lower case, and ignores `ALL_PROXY`.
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
}

/// The PEM text of a setting, in which a line's end may be written as `\n`.
fn pem(text: &str) -> Vec<u8> {
    text.replace("\\n", "\n").into_bytes()
}
