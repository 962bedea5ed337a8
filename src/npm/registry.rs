//! Which URL a lock entry is fetched from.

use std::collections::HashMap;

use url::Url;

use super::lockfile::Entry;
use super::origin::Origin;
use super::{Npmrc, graph, tool};
use crate::basics::disk::{self, Audience};
use crate::basics::home::Home;
use crate::basics::name::AnyName;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::plan::Source;
use crate::registry::address;

/// Where npm's answer is remembered, under `config/`.
pub(crate) const REMEMBERED: &str = "npm-registry";

pub(crate) struct Registries<'a> {
    config: &'a Npmrc,
    home: &'a Home,
    pub(super) flag: Option<Url>,
    offline: bool,
    /// By setting. `None` where it is not set.
    configured: HashMap<String, Option<Url>>,
    built_in: Option<Result<Option<Url>>>,
}

/// Whether the URL ends as a registry's does for that package.
pub(super) fn is_tarball_of(url: &Url, name: &str, version: &str) -> bool {
    let (path, base) = (url.path().replace("%2f", "/").replace("%2F", "/"), name.rsplit('/').next().unwrap_or(name));
    [base, name].iter().any(|file| path.ends_with(&format!("/{name}/-/{file}-{version}.tgz")))
}

impl<'a> Registries<'a> {
    pub(crate) fn new(config: &'a Npmrc, home: &'a Home, flag: Option<Url>, offline: bool) -> Self {
        Self { config, home, flag, offline, configured: HashMap::new(), built_in: None }
    }

    pub(super) fn source(&mut self, folder: &str, entry: &Entry) -> Result<Source> {
        let name = entry.name.as_deref().or(graph::split(folder).map(|(_, alias)| alias)).unwrap_or_default();
        let (name, version): (AnyName, _) =
            (name.parse().map_err(Error::other)?, entry.version.as_deref().unwrap_or_default());
        match entry.origin() {
            Origin::Git(_) => Ok(Source::Git),
            Origin::File(path) => {
                Ok(Url::from_file_path(self.config.root.join(path)).map_or(Source::Unknown, Source::Url))
            }
            Origin::Url(url) if self.flag.is_none() || !is_tarball_of(&url, name.as_str(), version) => {
                self.moved(url).map(Source::Url)
            }
            Origin::Url(_) | Origin::Registry => {
                let scoped = name.parts().0.map(|scope| self.setting(&format!("@{scope}:registry"))).transpose()?;
                let registry = match scoped.flatten().map_or_else(|| self.chosen(), |url| Ok(Some(url)))? {
                    None => self.built_in()?,
                    registry => registry,
                };
                let tarball = format!("{name}/-/{}-{version}.tgz", name.parts().1);
                Ok(registry.map_or(Source::Unknown, |registry| Source::Url(address::join(&registry, &tarball))))
            }
            Origin::Unsupported => {
                let message = format!("{folder} is a folder that npm copies, or has a source that mochi does not know");
                Err(Error::new(Code::NpmUnsupported, message).hint("lock it without `install-links`, or use `npm ci`"))
            }
        }
    }

    fn chosen(&mut self) -> Result<Option<Url>> {
        self.flag.clone().map_or_else(|| self.setting("registry"), |url| Ok(Some(url)))
    }

    fn setting(&mut self, key: &str) -> Result<Option<Url>> {
        if !self.configured.contains_key(key) {
            let url = self.config.get(key).map(|text| address::parse(text, &self.config.root)).transpose();
            let url = url.map_err(|error| error.context(format!("npm's `{key}` setting cannot be used")))?;
            self.configured.insert(key.into(), url);
        }
        Ok(self.configured[key].clone())
    }

    /// Applies `replace-registry-host`, which by default moves only what npm's own registry served.
    fn moved(&mut self, url: Url) -> Result<Url> {
        let Some(registry) = self.chosen()?.filter(|registry| !url.as_str().starts_with(registry.as_str())) else {
            return Ok(url);
        };
        let is_on = |other: &Url| other.host() == url.host();
        let prefix = match self.config.get("replace-registry-host").unwrap_or("npmjs") {
            "always" => Some(String::new()),
            "npmjs" => self.built_in().ok().flatten().filter(is_on).map(|_| String::new()),
            rule if rule.contains("://") => Url::parse(rule).ok().filter(is_on).map(|rule| rule.path().into()),
            host => (url.host_str() == Some(host)).then(String::new),
        };
        let below = |prefix: &str| url.path().strip_prefix(prefix.trim_end_matches('/'))?.strip_prefix('/');
        let rest = match prefix.as_deref() {
            Some("" | "/") => below(registry.path()).or(below("")),
            prefix => prefix.and_then(below),
        };
        let Some(rest) = rest else { return Ok(url) };
        let mut moved = registry.clone();
        moved.set_path(&format!("{}{rest}", registry.path()));
        moved.set_query(url.query());
        Ok(moved)
    }

    /// The registry that npm uses when nothing names one. `None` only when offline.
    fn built_in(&mut self) -> Result<Option<Url>> {
        let answer = self.built_in.take().unwrap_or_else(|| self.ask_npm());
        self.built_in.insert(answer).clone()
    }

    /// Starting npm takes longer than a whole install, so its answer is kept.
    fn ask_npm(&self) -> Result<Option<Url>> {
        let (path, root) = (self.home.config(REMEMBERED), &self.config.root);
        if let Some(text) = text::read(&path, 4096)?.filter(|text| !text.trim().is_empty()) {
            return address::parse(&text, root)
                .map(Some)
                .map_err(|error| error.hint(format!("or delete {}", path.display())));
        }
        if self.offline {
            return Ok(None);
        }
        let (mut npm, nowhere) = (tool::npm(), tempfile::tempdir()?);
        npm.args(["config", "get", "registry", "--global"]);
        for file in ["userconfig", "globalconfig"] {
            npm.arg(format!("--{file}")).arg(nowhere.path().join(file));
        }
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.eq_ignore_ascii_case("npm_config_registry")) {
            npm.env_remove(name);
        }
        let url = tool::output(&mut npm).and_then(|answer| address::parse(&answer, root)).map_err(|error| {
            Error::other("the lock names no registry, and npm could not be asked for its default")
                .detail(error.summary())
                .hint("pass `--registry URL`, or put `registry=URL` in .npmrc")
        })?;
        disk::replace(&path, format!("{url}\n").as_bytes(), Audience::Private)?;
        Ok(Some(url))
    }
}
