//! Looks up the registry that a name means. The `--registry` flag comes first, then the workspace's manifests, then the
//! user's configuration.

use url::Url;

use super::Workspace;
use crate::basics::home::Home;
use crate::error::{Error, Result};
use crate::registry::address;
use crate::registry::config::{Config, Registry};

/// The places where a registry's address may be set.
pub(crate) struct Registries<'a> {
    workspace: Option<&'a Workspace>,
    config: Config,
    home: &'a Home,
    /// `--registry`, which replaces the default registry only.
    pub(crate) flag: Option<Url>,
}

/// Whether a lock's name for a registry is a host. Other tools' locks name the default registry in that way.
pub(super) fn is_host(name: &str) -> bool {
    name.contains(['.', ':']) || name == "localhost"
}

impl<'a> Registries<'a> {
    pub(crate) fn load(workspace: Option<&'a Workspace>, home: &'a Home) -> Result<Self> {
        Ok(Self { workspace, config: Config::load(home)?, home, flag: None })
    }

    /// Finds the alternate registry called `name`, or the default registry if `name` is `None`. Returns `None` if that
    /// registry is not configured.
    pub(crate) fn get(&self, name: Option<&str>) -> Result<Option<Registry>> {
        if let (None, Some(url)) = (name, &self.flag) {
            return self.config.at(url.clone()).map(Some);
        }
        let key = name.map(str::to_owned);
        // Only the root and the members count: a dependency does not get to say where packages come from.
        let mut manifests = self.workspace.iter().flat_map(|workspace| {
            std::iter::once(&workspace.manifest).chain(workspace.members().map(|local| &local.manifest))
        });
        match manifests.find_map(|manifest| Some((manifest.registries.get(&key)?, manifest.folder()))) {
            Some((text, folder)) => self.config.at(address::parse(text, folder)?).map(Some),
            None => Ok(self.config.named(name)),
        }
    }

    /// Finds a registry by its name, and fails if it is not configured.
    pub(crate) fn require(&self, name: Option<&str>) -> Result<Registry> {
        self.get(name)?.ok_or_else(|| self.missing(name))
    }

    /// The error for a registry that is not configured.
    pub(crate) fn missing(&self, name: Option<&str>) -> Error {
        let config = self.home.config(Config::FILE);
        match name {
            Some(name) => Error::other(format!("there is no registry named `{name}`"))
                .hint(format!("add [[registry.alternate]] with its `name` and `url` to mochi.toml, or [[alternate]] to {}", config.display())),
            None => Error::other("no registry is configured, and there is no public one")
                .hint("pass `--registry URL`, set MOCHI_REGISTRY, or put `default = \"URL\"` under [registry] in mochi.toml")
                .hint("`mochi pkg registry init FOLDER` makes a registry of your own"),
        }
    }
}
