//! Reads `config/registries.toml`, which lists a user's registries with their mirrors and tokens.

use std::path::Path;

use serde::Deserialize;
use url::Url;

use super::net::Credential;
use super::{address, layout};
use crate::basics::home::Home;
use crate::basics::text;
use crate::error::{Error, Result};

/// The addresses of a Mochi registry. It holds no token, so it is safe to write down.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Registry {
    pub(crate) url: Url,
    /// The folder of the registry's blobs, if that is not `blobs/` below `url`.
    blobs: Option<Url>,
    mirrors: Vec<Url>,
}

impl Registry {
    /// The folders to ask for an index file, in order: the registry, then its mirrors.
    pub(crate) fn index_folders(&self) -> Vec<Url> {
        std::iter::once(&self.url).chain(&self.mirrors).cloned().collect()
    }

    /// The folders to ask for a blob, in order: the registry's, then its mirrors'.
    pub(crate) fn blob_folders(&self) -> Vec<Url> {
        let folder = |url| address::join(url, &format!("{}/", layout::BLOBS));
        let own = self.blobs.clone().unwrap_or_else(|| folder(&self.url));
        std::iter::once(own).chain(self.mirrors.iter().map(folder)).collect()
    }
}

/// The configuration file as it is written.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    default: Option<Table>,
    #[serde(default)]
    alternate: Vec<Table>,
}

/// A `[default]` or `[[alternate]]` table as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    name: Option<String>,
    url: String,
    blobs: Option<String>,
    token: Option<String>,
    #[serde(default)]
    mirrors: Vec<String>,
}

/// A configured registry, with its addresses parsed.
struct Entry {
    /// The registry's name, or `None` for the default registry.
    name: Option<String>,
    registry: Registry,
    token: Option<String>,
}

/// The registries that the user has configured.
pub(crate) struct Config(Vec<Entry>);

impl Config {
    pub(crate) const FILE: &str = "registries.toml";

    /// Reads the user's configuration, which is empty if the file does not exist.
    pub(crate) fn load(home: &Home) -> Result<Self> {
        let path = home.config(Self::FILE);
        let Some(source) = text::read_toml(&path)? else { return Ok(Self(Vec::new())) };
        let file: File = toml::from_str(&source).map_err(|error| syntax_error(&path, &source, &error))?;
        let base = path.parent().unwrap_or(Path::new("."));
        let entry = |table: Table| {
            let url = |text: &String| address::parse(text, base).and_then(address::require_trusted);
            let registry = Registry {
                url: url(&table.url)?,
                blobs: table.blobs.as_ref().map(url).transpose()?,
                mirrors: table.mirrors.iter().map(url).collect::<Result<_>>()?,
            };
            Ok(Entry { name: table.name, registry, token: table.token })
        };
        if file.alternate.iter().any(|table| table.name.is_none()) {
            return Err(Error::other(format!("{}: an [[alternate]] has no `name`", path.display()))
                .hint("add the name that dependencies give as their `registry`"));
        }
        let default = file.default.map(|table| Table { name: None, ..table });
        let entries: Result<_> = default.into_iter().chain(file.alternate).map(entry).collect();
        entries.map(Self).map_err(|error| error.context(format!("{} has a bad address", path.display())))
    }

    /// Finds the registry called `name`, or the default registry if `name` is `None`.
    pub(crate) fn named(&self, name: Option<&str>) -> Option<Registry> {
        self.0.iter().find(|entry| entry.name.as_deref() == name).map(|entry| entry.registry.clone())
    }

    /// The registry at `url`, with the mirrors that the user has set for it.
    pub(crate) fn at(&self, url: Url) -> Result<Registry> {
        match self.0.iter().find(|entry| entry.registry.url == url) {
            Some(entry) => Ok(entry.registry.clone()),
            None => Ok(Registry { url: address::require_trusted(url)?, blobs: None, mirrors: Vec::new() }),
        }
    }

    /// Makes a credential of each token. A token goes to its registry and to that registry's blob host, never to a
    /// mirror.
    pub(crate) fn credentials(&self) -> Vec<Credential> {
        let mut credentials = Vec::new();
        for Entry { registry, token, .. } in &self.0 {
            let Some(token) = token else { continue };
            for url in std::iter::once(&registry.url).chain(&registry.blobs) {
                if let Some(credential) = Credential::new(url, &format!("Bearer {}", token.trim())) {
                    credentials.push(credential);
                }
            }
        }
        credentials
    }
}

/// Words the error for a configuration file that cannot be parsed.
fn syntax_error(path: &Path, source: &str, error: &toml::de::Error) -> Error {
    let offset = error.span().map_or(0, |span| span.start);
    if let Some((line, why)) = text::unseen_cause(source, offset) {
        return Error::other(format!("{}:{line}: {why}", path.display())).hint("correct that line");
    }
    let (line, column) = text::position(source, offset);
    // serde quotes a value of the wrong type, and that value may be a token.
    let why = if error.message().starts_with("invalid type") { "a value has the wrong type" } else { error.message() };
    Error::other(format!("{}:{line}:{column}: {why}", path.display()))
        .hint("it takes [default] and [[alternate]] tables, with `url`, `blobs`, `token` and `mirrors`")
}
