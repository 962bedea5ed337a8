//! Which registry a package without a `resolved` URL comes from.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use url::Url;

use crate::disk::{self, Audience};
use crate::error::{Error, Result};
use crate::home::Home;
use crate::name::AnyName;
use crate::registry::address;
use crate::text;

/// Where npm's answer is remembered, under `config/`.
const REMEMBERED: &str = "npm-registry";

pub(crate) struct Registries<'a> {
    root: &'a Path,
    home: &'a Home,
    pub(super) flag: Option<Url>,
    offline: bool,
    /// `registry` and `@scope:registry`, from the environment and `.npmrc` files.
    settings: HashMap<String, String>,
    known: HashMap<String, Option<Url>>,
}

impl<'a> Registries<'a> {
    pub(crate) fn load(root: &'a Path, home: &'a Home, flag: Option<Url>, offline: bool) -> Result<Self> {
        let variable = |name: &str| {
            std::env::var(name).or_else(|_| std::env::var(name.to_uppercase())).ok().filter(|value| !value.is_empty())
        };
        let user =
            variable("npm_config_userconfig").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".npmrc")));
        let mut settings = HashMap::new();
        for path in user.into_iter().chain([root.join(".npmrc")]) {
            // Another user's home may be closed to us, as under `sudo -u`; npm ignores that too.
            if std::fs::File::open(&path).is_ok() {
                settings.extend(
                    text::read(&path, text::MAX_MANIFEST)?.unwrap_or_default().lines().filter_map(registry_setting),
                );
            }
        }
        settings.extend(variable("npm_config_registry").map(|value| ("registry".to_owned(), value)));
        Ok(Self { root, home, flag, offline, settings, known: HashMap::new() })
    }

    /// `None` only when offline, where it is not needed.
    pub(super) fn get(&mut self, name: &AnyName) -> Result<Option<&Url>> {
        let scoped =
            name.parts().0.map(|scope| format!("@{scope}:registry")).filter(|key| self.settings.contains_key(key));
        let key = scoped.unwrap_or_else(|| "registry".into());
        if !self.known.contains_key(&key) {
            let url = match (&self.flag, self.settings.get(&key)) {
                (Some(url), _) if key == "registry" => Some(url.clone()),
                (_, Some(text)) => Some(
                    address::parse(text, self.root)
                        .map_err(|error| error.context(format!("npm's `{key}` setting cannot be used")))?,
                ),
                (_, None) => self.ask_npm()?,
            };
            self.known.insert(key.clone(), url);
        }
        Ok(self.known[&key].as_ref())
    }

    pub(super) fn local_tarball(&self, path: &str) -> Option<Url> {
        Url::from_file_path(self.root.join(path)).ok()
    }

    /// Starting npm takes longer than a whole install, so its answer is kept.
    fn ask_npm(&self) -> Result<Option<Url>> {
        let path = self.home.config(REMEMBERED);
        if let Some(text) = text::read(&path, 4096)?.filter(|text| !text.trim().is_empty()) {
            return address::parse(&text, self.root)
                .map(Some)
                .map_err(|error| error.hint(format!("or delete {}", path.display())));
        }
        if self.offline {
            return Ok(None);
        }
        let npm = if cfg!(windows) { "npm.cmd" } else { "npm" };
        let output =
            Command::new(npm).args(["config", "get", "registry", "--global"]).stdin(Stdio::null()).output().ok();
        let answer = output
            .filter(|output| output.status.success())
            .and_then(|output| Url::parse(String::from_utf8_lossy(&output.stdout).trim()).ok());
        let url = answer.ok_or_else(|| {
            Error::other("the lock names no registry, and npm could not be asked for its default")
                .hint("pass `--registry URL`, or put `registry=URL` in .npmrc")
        })?;
        disk::replace(&path, format!("{url}\n").as_bytes(), Audience::Private)?;
        address::parse(url.as_str(), self.root).map(Some)
    }
}

fn registry_setting(line: &str) -> Option<(String, String)> {
    let (key, value) = line.split_once('=')?;
    let key =
        Some(key.trim()).filter(|key| *key == "registry" || (key.starts_with('@') && key.ends_with(":registry")))?;
    let mut rest = value.split([';', '#']).next()?.trim().trim_matches(['"', '\'']);
    let mut expanded = String::new();
    while let Some((before, (name, after))) =
        rest.split_once("${").and_then(|(before, after)| Some((before, after.split_once('}')?)))
    {
        expanded += before;
        expanded += &std::env::var(name.trim_end_matches('?')).unwrap_or_default();
        rest = after;
    }
    Some((key.to_owned(), expanded + rest))
}
