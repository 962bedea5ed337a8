//! Credentials: what is sent to which registry, for which packages.

use std::process::{Command, Stdio};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use url::Url;

use super::Npmrc;
use crate::error::{Error, Result};
use crate::registry::net::{Audience, Credential};

/// Stands for the default registry as a login's place, until its address is known.
pub(super) const DEFAULT_REGISTRY: &str = "//default.invalid/";

/// It has a secret, and so no `Debug` form.
#[derive(Clone, PartialEq, serde::Serialize)]
pub(super) struct Login {
    /// A registry's URL without its scheme, as npm's keys have it.
    pub(super) place: String,
    pub(super) audience: Audience,
    pub(super) secret: Secret,
}

#[derive(Clone, PartialEq, serde::Serialize)]
pub(super) enum Secret {
    Header(String),
    /// A command that prints a token.
    Helper(String),
}

pub(super) fn place_of(registry: &str) -> String {
    format!("//{}/", registry.find("//").map_or(registry, |at| &registry[at..]).trim_matches('/'))
}

impl Secret {
    /// `pair` is a name and a password with a colon between them, or that in base64.
    pub(super) fn of(token: Option<&str>, pair: Option<&str>) -> Option<Self> {
        let pair =
            pair.filter(|it| !it.is_empty()).map(|it| if it.contains(':') { STANDARD.encode(it) } else { it.into() });
        let bearer = token.filter(|token| !token.is_empty()).map(|token| format!("Bearer {token}"));
        bearer.or(pair.map(|pair| format!("Basic {pair}"))).map(Self::Header)
    }

    /// From npm's fields: `_authToken`, `_auth`, or `username` and `_password`.
    pub(super) fn in_npms_fields<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Option<Self> {
        let pair = || {
            let password = STANDARD_PAD_INDIFFERENT.decode(field("_password")?).ok()?;
            Some(STANDARD.encode([field("username")?.as_bytes(), b":", &password].concat()))
        };
        let basic = || Some(Self::Header(format!("Basic {}", field("_auth").map(str::to_owned).or_else(pair)?)));
        Self::of(field("_authToken"), None).or_else(basic)
    }

    fn header(&self) -> Result<String> {
        let line = match self {
            Self::Header(header) => return Ok(header.clone()),
            Self::Helper(line) => line,
        };
        let mut words = line.split_whitespace();
        let program = words.next().unwrap_or_default();
        // What it has printed stays out of the error.
        let failed = |why: &dyn std::fmt::Display| Error::other(format!("the `tokenHelper` {program} failed: {why}"));
        let output = Command::new(program).args(words).stdin(Stdio::null()).output().map_err(|error| failed(&error))?;
        let token = String::from_utf8_lossy(&output.stdout).trim_end().to_owned();
        if !output.status.success() || token.is_empty() {
            return Err(failed(&format_args!("no token, and {}", output.status)));
        }
        let has_scheme = token.split_once(' ').is_some_and(|(word, _)| word.chars().all(|c| c.is_ascii_alphabetic()));
        Ok(if has_scheme { token } else { format!("Bearer {token}") })
    }
}

impl Npmrc {
    /// Those of the keys that start with `//host/path/:`, and then a tool's own, which so win.
    pub(super) fn all_logins(&self) -> Vec<Login> {
        let places = self.keys().filter_map(|key| Some(key.rsplit_once(':')?.0)).filter(|key| key.starts_with("//"));
        let login = |place: &str| {
            let secret = Secret::in_npms_fields(|field| self.get(&format!("{place}:{field}")))?;
            Some(Login { place: place_of(place), audience: Audience::All, secret })
        };
        places.filter_map(login).chain(self.logins.iter().cloned()).collect()
    }

    /// Gives its logins to the default registry, which `find` is asked for only if there are any.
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

    /// Of two for one folder and audience, the later counts.
    pub(super) fn credentials(&self) -> Result<Vec<Credential>> {
        let mut exact = Vec::new();
        for Login { place, audience, secret } in self.all_logins() {
            let header = secret.header()?;
            let folders =
                ["http", "https"].into_iter().filter_map(|scheme| Url::parse(&format!("{scheme}:{place}")).ok());
            exact.extend(folders.map(|folder| (folder, audience.clone(), header.clone())));
        }
        // Some registries keep tarballs outside their own path; the tools then send the registry's.
        let mut for_hosts = Vec::new();
        for key in self.keys().filter(|key| *key == "registry" || key.ends_with(":registry")) {
            let registry = self.get(key).and_then(|url| Url::parse(&format!("{}/", url.trim_end_matches('/'))).ok());
            let Some((host, registry)) = registry.and_then(|url| Some((url.join("/").ok()?, url))) else { continue };
            let above =
                Vec::from_iter(exact.iter().filter(|(folder, ..)| registry.as_str().starts_with(folder.as_str())));
            let nearest = above.iter().map(|(folder, ..)| folder.path().len()).max();
            for (_, audience, header) in above.into_iter().filter(|(folder, ..)| Some(folder.path().len()) == nearest) {
                for_hosts.push((host.clone(), audience.clone(), header.clone()));
            }
        }
        // Where registries share a host, a URL alone does not tell whose token it may have.
        let is_sole = |(host, audience, header): &&(Url, Audience, String)| {
            for_hosts.iter().all(|other| (&other.0, &other.1) != (host, audience) || other.2 == *header)
        };
        let credential = |(folder, audience, header): &(Url, Audience, String)| {
            let mut credential = Credential::new(folder, header)?;
            credential.audience = audience.clone();
            credential.covers_any_port = self.logins_cover_any_port && folder.port().is_none();
            Some(credential)
        };
        Ok(for_hosts.iter().filter(is_sole).chain(&exact).filter_map(credential).collect())
    }
}
