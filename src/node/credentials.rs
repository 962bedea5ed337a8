//! Works out from the settings which credentials are sent to which registry, and for which packages.

use url::Url;

use super::Npmrc;
use super::login::{DEFAULT_REGISTRY, Login, Secret, place_of};
use crate::error::Result;
use crate::registry::net::{Audience, Credential};

/// An `Authorization` header, with the URLs and the packages that it is sent for.
struct Authorization {
    /// The header is sent for the URLs below this one.
    folder: Url,
    audience: Audience,
    header: String,
}

impl Npmrc {
    /// The logins of the keys that start with `//host/path/:`, and then those of another tool, which win by
    /// coming later.
    pub(super) fn all_logins(&self) -> Vec<Login> {
        let places = self.keys().filter_map(|key| Some(key.rsplit_once(':')?.0)).filter(|key| key.starts_with("//"));
        let login = |place: &str| {
            let secret = Secret::in_npms_fields(|field| self.get(&format!("{place}:{field}")))?;
            Some(Login { place: place_of(place), audience: Audience::All, secret })
        };
        places.filter_map(login).chain(self.logins.iter().cloned()).collect()
    }

    /// Puts the default registry's address into the logins that are meant for it. `find` gives that address, and is
    /// called only if there are such logins.
    pub(crate) fn with_default_registry(mut self, find: impl FnOnce(&Self) -> Result<Option<Url>>) -> Result<Self> {
        if self.logins.iter().any(|login| login.place == DEFAULT_REGISTRY)
            && let Some(url) = find(&self)?
        {
            for login in self.logins.iter_mut().filter(|login| login.place == DEFAULT_REGISTRY) {
                login.place = place_of(&url[url::Position::BeforeHost..]);
            }
        }
        Ok(self)
    }

    /// Turns the logins into credentials for requests. Of two for one folder and audience, the later counts.
    pub(super) fn credentials(&self) -> Result<Vec<Credential>> {
        let mut exact = Vec::new();
        for Login { place, audience, secret } in self.all_logins() {
            let header = secret.header()?;
            let folders =
                ["http", "https"].into_iter().filter_map(|scheme| Url::parse(&format!("{scheme}:{place}")).ok());
            for folder in folders {
                exact.push(Authorization { folder, audience: audience.clone(), header: header.clone() });
            }
        }
        let for_hosts = self.widened_to_hosts(&exact);
        // Where registries share a host, a URL alone does not tell whose token it may have.
        let is_unambiguous = |own: &&Authorization| {
            let mut rivals =
                for_hosts.iter().filter(|other| other.folder == own.folder && other.audience == own.audience);
            rivals.all(|other| other.header == own.header)
        };
        let credential = |Authorization { folder, audience, header }: &Authorization| {
            let mut credential = Credential::new(folder, header)?;
            credential.audience = audience.clone();
            credential.covers_any_port = self.logins_cover_any_port && folder.port().is_none();
            Some(credential)
        };
        Ok(for_hosts.iter().filter(is_unambiguous).chain(&exact).filter_map(credential).collect())
    }

    /// Extends the authorizations nearest to each configured registry to that registry's whole host. Some
    /// registries keep tarballs outside their own path, and the tools then send the registry's credentials.
    fn widened_to_hosts(&self, exact: &[Authorization]) -> Vec<Authorization> {
        let mut for_hosts = Vec::new();
        for key in self.keys().filter(|key| *key == "registry" || key.ends_with(":registry")) {
            let registry = self.get(key).and_then(|url| Url::parse(&format!("{}/", url.trim_end_matches('/'))).ok());
            let Some(registry) = registry else { continue };
            let Ok(host) = registry.join("/") else { continue };
            let covering =
                Vec::from_iter(exact.iter().filter(|auth| registry.as_str().starts_with(auth.folder.as_str())));
            let longest = covering.iter().map(|auth| auth.folder.path().len()).max();
            for Authorization { folder, audience, header } in covering {
                if Some(folder.path().len()) == longest {
                    for_hosts.push(Authorization {
                        folder: host.clone(),
                        audience: audience.clone(),
                        header: header.clone(),
                    });
                }
            }
        }
        for_hosts
    }
}
