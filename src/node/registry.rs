//! Works out which URL a lock entry is fetched from, and makes the plan's package for it.

use std::collections::HashMap;

use semver::Version;
use url::Url;

use super::entry::{Entry, Packing};
use super::graph::Graph;
use super::origin::Origin;
use super::{Npmrc, folder, tool};
use crate::basics::digest::Digest;
use crate::basics::disk::{self, Audience};
use crate::basics::home::Home;
use crate::basics::name::AnyName;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::plan::{ArchiveFormat, Package, Source};
use crate::registry::address;

/// The file under `config/` that remembers npm's built-in registry.
pub(crate) const REMEMBERED: &str = "npm-registry";

/// The registries that the flag, the settings and npm itself name. Each is looked up when first needed.
pub(crate) struct Registries<'a> {
    config: &'a Npmrc,
    home: &'a Home,
    /// The value of `--registry`.
    pub(crate) flag: Option<Url>,
    pub(super) offline: bool,
    /// The URL of each setting that has been looked up, or `None` where it is not set.
    configured: HashMap<String, Option<Url>>,
    /// The result of `ask_npm`, once that has been called.
    built_in: Option<Result<Option<Url>>>,
}

/// The name and version of the package that a URL is for, if the URL ends as a registry's tarball does.
pub(super) fn tarball_of(url: &Url) -> Option<(String, String)> {
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8().ok()?;
    let (package, file) = path.rsplit_once("/-/")?;
    let (above, base) = package.rsplit_once('/')?;
    let scope = above.rsplit('/').next().filter(|scope| scope.starts_with('@'));
    let name = scope.map_or(base.into(), |scope| format!("{scope}/{base}"));
    let version = file.strip_prefix(&name).or(file.strip_prefix(base))?.strip_prefix('-')?.strip_suffix(".tgz")?;
    Some((name, version.into()))
}

impl<'a> Registries<'a> {
    pub(crate) fn new(config: &'a Npmrc, home: &'a Home, flag: Option<Url>, offline: bool) -> Self {
        Self { config, home, flag, offline, configured: HashMap::new(), built_in: None }
    }

    /// Where an entry's archive is fetched from.
    pub(super) fn source(&mut self, entry: &Entry) -> Result<Source> {
        let name = entry.name.as_deref().unwrap_or(folder::alias(&entry.folder));
        let name: AnyName = name.parse().map_err(Error::other)?;
        let version = entry.version.as_deref().unwrap_or_default();
        if entry.packing == Packing::Prepared {
            return Ok(Source::Git);
        }
        if let Some(path) = &entry.mirrored {
            return Ok(Url::from_file_path(path).map_or(Source::Unknown, Source::Url));
        }
        match entry.origin() {
            Origin::Git(_) | Origin::Folder(_) => Ok(Source::Git),
            Origin::File(path) => {
                Ok(Url::from_file_path(self.config.root.join(path)).map_or(Source::Unknown, Source::Url))
            }
            // `--registry` overrides a locked URL only if that is a registry's tarball of this very package.
            Origin::Url(url) if self.flag.is_none() || tarball_of(&url) != Some((name.to_string(), version.into())) => {
                self.replace_host(url).map(Source::Url)
            }
            Origin::Url(_) | Origin::Registry => {
                let registry = self.registry_for(&name)?;
                let tarball = format!("{name}/-/{}-{version}.tgz", name.parts().1);
                Ok(registry.map_or(Source::Unknown, |registry| Source::Url(address::join(&registry, &tarball))))
            }
            Origin::Unsupported => {
                let message = format!("{} has a source that mochi does not know", entry.folder);
                Err(Error::new(Code::NodeUnsupported, message)
                    .delegable()
                    .hint("depend on a registry, an http URL, git, an archive or a folder"))
            }
        }
    }

    /// The registry of a package: that of its scope, or else the configured one, or else npm's built-in one.
    fn registry_for(&mut self, name: &AnyName) -> Result<Option<Url>> {
        if let (Some(scope), _) = name.parts()
            && let Some(url) = self.setting(&format!("@{scope}:registry"))?
        {
            return Ok(Some(url));
        }
        match self.configured_default()? {
            Some(url) => Ok(Some(url)),
            None => self.built_in(),
        }
    }

    /// The registry that the `--registry` flag names, or else the `registry` setting.
    fn configured_default(&mut self) -> Result<Option<Url>> {
        match &self.flag {
            Some(url) => Ok(Some(url.clone())),
            None => self.setting("registry"),
        }
    }

    /// The registry that a setting names, if it is set.
    fn setting(&mut self, key: &str) -> Result<Option<Url>> {
        if self.config.get(key) == Some(super::login::DEFAULT_REGISTRY) {
            return self.built_in();
        }
        if !self.configured.contains_key(key) {
            let url = self.config.get(key).map(|text| address::parse(text, &self.config.root)).transpose();
            let url = url.map_err(|error| error.context(format!("npm's `{key}` setting cannot be used")))?;
            self.configured.insert(key.into(), url);
        }
        Ok(self.configured[key].clone())
    }

    /// Moves a locked URL to the configured registry, as far as `replace-registry-host` asks. By default that moves
    /// only what npm's own registry served.
    fn replace_host(&mut self, url: Url) -> Result<Url> {
        let Some(registry) = self.configured_default()? else { return Ok(url) };
        if url.as_str().starts_with(registry.as_str()) {
            return Ok(url);
        }
        let is_on = |other: &Url| other.host() == url.host();
        let is_under = |domain: [&str; 2]| url.host_str().is_some_and(|host| host.rsplit('.').take(2).eq(domain));
        // The start of the URL's path that the registry's replaces, or `None` if the rule does not cover this URL.
        let prefix = match self.config.get("replace-registry-host").unwrap_or("npmjs") {
            "always" => Some(String::new()),
            // The keyword is the name of npm's own domain. Yarn's is a front for the same registry.
            "npmjs" if is_under(["org", "npmjs"]) || is_under(["com", "yarnpkg"]) => Some(String::new()),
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

    /// The registry that npm uses when nothing names one. It is `None` only offline, with no answer remembered.
    pub(crate) fn built_in(&mut self) -> Result<Option<Url>> {
        let answer = self.built_in.take().unwrap_or_else(|| self.ask_npm());
        self.built_in.insert(answer).clone()
    }

    /// Asks npm for its built-in registry. Starting npm takes longer than a whole install, so its answer is kept.
    fn ask_npm(&self) -> Result<Option<Url>> {
        let path = self.home.config(REMEMBERED);
        let root = &self.config.root;
        if let Some(text) = text::read(&path, 4096)?.filter(|text| !text.trim().is_empty()) {
            return address::parse(&text, root)
                .map(Some)
                .map_err(|error| error.hint(format!("or delete {}", path.display())));
        }
        if self.offline {
            return Ok(None);
        }
        // npm is kept from all settings but its built-in ones.
        let mut npm = tool::command("npm");
        let nowhere = tempfile::tempdir()?;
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

/// Makes the plan's package for an entry that has an archive.
pub(super) fn package(lock: &Graph, entry: &Entry, registries: &mut Registries<'_>) -> Result<Package> {
    let name = entry.name.as_deref().unwrap_or(folder::alias(&entry.folder));
    let name = name.parse().map_err(|why: String| lock.invalid(entry, why))?;
    let version = match entry.version.as_deref().and_then(|text| text.parse().ok()) {
        Some(version) => version,
        None if entry.origin() != Origin::Registry => Version::new(0, 0, 0),
        None => return Err(lock.invalid(entry, "it has neither a `resolved` URL nor a valid `version`")),
    };
    let source = registries.source(entry)?;
    let digest = match entry.checksum {
        Some(checksum) => Digest::Repacked(checksum),
        None => {
            let integrity = entry.integrity.as_deref().unwrap_or_default();
            Digest::Integrity(integrity.parse().map_err(|why: &str| lock.invalid(entry, why))?)
        }
    };
    // Yarn, whose checksums these are, renames no file.
    let format = if entry.checksum.is_some() { ArchiveFormat::VerbatimPackageTar } else { ArchiveFormat::PackageTar };
    Ok(Package { name, version: (&version).into(), digest, format, listing: None, size: None, source })
}
