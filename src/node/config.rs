//! Reads npm's settings, as npm does.
//!
//! From the weakest to the strongest, the sources are npm's built-in `npmrc`, the global, user and project
//! `.npmrc`, the `npm_config_*` variables, and flags.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::login::Login;
use super::tool;
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::environment;
use crate::basics::text;
use crate::error::{Code, Error, Result};

/// npm's settings for one project. They include credentials, so this type has no `Debug` form.
#[derive(Default)]
pub(crate) struct Npmrc {
    pub(crate) root: PathBuf,
    pub(super) values: Values,
    /// The logins from another tool's settings, beside any in `values`.
    pub(super) logins: Vec<Login>,
    /// Another tool's settings for the registries that its lock calls by name, as text. They are only compared.
    pub(super) named_registries: Vec<String>,
    /// pnpm sends a credential that names no port to every port of its host.
    pub(super) logins_cover_any_port: bool,
    /// The keys whose values come from the environment.
    pub(super) inherited: BTreeSet<String>,
    pub(super) user_file: Option<PathBuf>,
    pub(super) global_file: Option<PathBuf>,
    /// Set where the tool is not npm: its name and version, and its program, which scripts are told.
    pub(super) agent: Option<(String, Option<PathBuf>)>,
    /// Where global packages go.
    pub(super) prefix: Option<PathBuf>,
}

/// The values of each setting. A key has several where it is written as `key[]`.
pub(crate) type Values = crate::ecosystem::ToolSettings;

/// The user's home folder. npm goes by `HOME` on Windows too.
pub(super) fn home() -> Option<PathBuf> {
    environment::get("HOME").filter(|home| !home.is_empty()).map(PathBuf::from).or_else(std::env::home_dir)
}

impl Npmrc {
    /// Reads every source but the flags, for the project at `root`.
    pub(crate) fn load(root: &Path) -> Result<Self> {
        let values = from_environment("npm_config_");
        let mut config =
            Self { root: root.into(), inherited: values.keys().cloned().collect(), values, ..Self::default() };
        config.add_beneath(&root.join(".npmrc"))?;
        config.user_file = config.path("userconfig").or_else(|| Some(home()?.join(".npmrc")));
        if let Some(path) = config.user_file.clone() {
            config.add_beneath(&path)?;
        }
        // npm's installer may have put built-in settings in npm's folder, which say where the global ones are.
        let mut built_in = Self { root: root.into(), ..Self::default() };
        if let Some(npm) = tool::npm_folder() {
            built_in.add_beneath(&npm.join("npmrc"))?;
        }
        let path = |key| config.path(key).or_else(|| built_in.path(key));
        let prefix = path("prefix").or(environment::get("PREFIX").map(PathBuf::from)).or_else(tool::node_prefix);
        config.global_file = path("globalconfig").or_else(|| Some(prefix.as_ref()?.join("etc/npmrc")));
        if let Some(path) = config.global_file.clone() {
            config.add_beneath(&path)?;
        }
        config.values = built_in.values.into_iter().chain(config.values).collect();
        config.prefix = config.path("prefix").or(prefix);
        Ok(config)
    }

    /// A hash of the settings that may shape a plan, which leaves out the credentials.
    pub(crate) fn summary(&self) -> Blake3 {
        let values = self.values.iter().filter(|(key, _)| !key.starts_with(['/', '_']));
        let agent = self.agent.as_ref().map(|(name, program)| (name, program.as_deref().map(Path::as_os_str)));
        hash_of(&(Vec::from_iter(values), agent))
    }

    /// A hash of the settings with their credentials and the paths of their files.
    pub(crate) fn fingerprint(&self) -> Blake3 {
        let files = [&self.user_file, &self.global_file, &self.prefix].map(|path| path.as_deref().map(Path::as_os_str));
        hash_of(&(self.summary(), self.root.as_os_str(), &self.values, &self.logins, &self.inherited, files))
    }

    /// Lays `flags` over all other settings.
    pub(crate) fn with(mut self, flags: &Values) -> Self {
        self.inherited.retain(|key| !flags.contains_key(key));
        self.values.extend(flags.clone());
        self
    }

    /// Names each setting that would have npm leave another tree than ours, or that looks mistyped.
    pub(crate) fn warn_of_unsupported(&self) {
        // The usual mask is 022 in octal, which is 18 in decimal.
        let is_usual_umask = |mask: &str| matches!(mask.trim_start_matches(['0', 'o']), "" | "22" | "18");
        let unsupported = [
            ("install-strategy=linked", self.agent.is_none() && self.get("install-strategy") == Some("linked")),
            ("umask", self.get("umask").is_some_and(|mask| !is_usual_umask(mask))),
            ("dry-run", self.is_on("dry-run")),
            ("package-lock-only", self.is_on("package-lock-only")),
            ("global", self.is_on("global") || self.get("location") == Some("global")),
        ];
        for (setting, _) in unsupported.into_iter().filter(|(_, is_set)| *is_set) {
            tracing::warn!("ignoring npm's `{setting}` setting: mochi installs the tree that the lock describes");
        }
        let looks_mistyped =
            |key: &&str| !key.starts_with(['/', '@', '_']) && key.chars().any(|c| c.is_uppercase() || !c.is_ascii());
        for key in self.keys().filter(looks_mistyped) {
            tracing::warn!("`{key}` in .npmrc is no setting of npm's, whose names are in lower-case ASCII");
        }
        for key in ["omit", "include"] {
            for word in self.words(key).filter(|word| !matches!(*word, "dev" | "optional" | "peer" | "prod")) {
                tracing::warn!("ignoring `{word}` in npm's `{key}` setting, which takes dev, optional and peer");
            }
        }
    }

    /// Adds a file's settings at the lowest priority: a key that is already set keeps its value.
    pub(super) fn add_beneath(&mut self, path: &Path) -> Result<()> {
        for (key, values) in read(path, &|text| expand(text, &|name| environment::text(name)))? {
            self.values.entry(key).or_insert(values);
        }
        Ok(())
    }

    /// The last value of a setting. Returns `None` if it is unset, empty or switched off.
    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key)?.last().map(String::as_str).filter(|value| !matches!(*value, "" | "null" | "false"))
    }

    /// Whether a setting is set and not switched off. A bare `key=` counts as on.
    pub(crate) fn is_on(&self, key: &str) -> bool {
        !self.all(key).is_empty() && !self.is_off(key)
    }

    /// Whether a setting has been switched off. This is the test for one that is on by default.
    pub(super) fn is_off(&self, key: &str) -> bool {
        self.all(key).last().is_some_and(|value| matches!(value.as_str(), "false" | "null" | "undefined" | "0"))
    }

    /// Every value of a setting, as it is written.
    pub(super) fn all(&self, key: &str) -> &[String] {
        self.values.get(key).map_or(&[], Vec::as_slice)
    }

    /// The words of a list, which may be separated by commas.
    pub(super) fn words(&self, key: &str) -> impl Iterator<Item = &str> {
        self.all(key).iter().flat_map(|value| value.split([',', '\n'])).map(str::trim).filter(|word| !word.is_empty())
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }

    /// The value of a setting as a path, resolved from the project's root.
    pub(super) fn path(&self, key: &str) -> Option<PathBuf> {
        self.get(key).map(|path| self.resolve("", path))
    }

    /// Resolves a path that is relative to one of the project's folders, or that starts with `~/`.
    pub(super) fn resolve(&self, folder: &str, path: &str) -> PathBuf {
        let in_home = match path.strip_prefix("~/") {
            None if cfg!(windows) => path.strip_prefix("~\\"),
            rest => rest,
        };
        let whole =
            in_home.and_then(|rest| Some(home()?.join(rest))).unwrap_or_else(|| self.root.join(folder).join(path));
        normalized(&whole)
    }
}

/// Removes each `..` from a path by its text alone, whatever links there are.
pub(super) fn normalized(path: &Path) -> PathBuf {
    let mut clean = PathBuf::new();
    for part in path.components() {
        if part == std::path::Component::ParentDir {
            clean.pop();
        } else {
            clean.push(part);
        }
    }
    clean
}

/// Reads one file's settings. `expand` is applied to each key and each value.
pub(super) fn read(path: &Path, expand: &dyn Fn(&str) -> String) -> Result<Values> {
    let source = super::json::read_settings(path)?;
    if let Some(line) = text::conflict_marker(&source) {
        let message = format!("{}:{line}: the file has merge-conflict markers", path.display());
        return Err(Error::new(Code::NodeLockUnreadable, message).hint("resolve the conflict"));
    }
    Ok(parse(&source, expand))
}

/// Reads settings from the variables whose names begin with `start`, in upper or lower case. The rest of a name
/// becomes the key, with dashes for underscores.
pub(super) fn from_environment(start: &str) -> Values {
    let setting = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        let (prefix, key) = name.to_str()?.split_at_checked(start.len())?;
        let value = value.into_string().ok()?;
        if !prefix.eq_ignore_ascii_case(start) || value.is_empty() {
            return None;
        }
        // A key that starts with a registry's address keeps its spelling, and any other keeps a leading `_`.
        let key = match key.split_at_checked(1)? {
            ("/", _) => key.to_owned(),
            (first, rest) => format!("{first}{}", rest.replace('_', "-")).to_lowercase(),
        };
        Some((key, vec![value]))
    };
    environment::all().into_iter().filter_map(setting).collect()
}

/// Parses the INI syntax of an `.npmrc`.
fn parse(source: &str, expand: &dyn Fn(&str) -> String) -> Values {
    let mut values = Values::new();
    // Files that were joined have a byte-order mark each.
    let lines =
        source.split(['\r', '\n']).map(|line| line.trim_matches('\u{feff}').trim()).filter(|line| !line.is_empty());
    // What follows a `[section]` belongs to it, and npm reads none.
    for line in lines.filter(|line| !line.starts_with([';', '#'])).take_while(|line| !line.starts_with('[')) {
        let (key, value) = line.split_once('=').unwrap_or((line, "true"));
        let [key, value] = [key, value].map(|text| expand(&unquote(text.trim())));
        match key.strip_suffix("[]") {
            Some(key) => values.entry(key.into()).or_default().push(value),
            None => {
                values.insert(key, vec![value]);
            }
        }
    }
    values
}

/// Takes the quotes off a key or a value. Text without quotes ends at the first `;` or `#` that is not escaped.
fn unquote(text: &str) -> String {
    if let Some(inner) = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
        return inner.into();
    }
    if text.len() > 1 && text.starts_with('"') && text.ends_with('"') {
        return serde_json::from_str(text).unwrap_or_else(|_| text.into());
    }
    let mut plain = String::new();
    let mut rest = text.chars().peekable();
    while let Some(c) = rest.next() {
        match c {
            ';' | '#' => break,
            '\\' => {
                let escaped = rest.next_if(|next| matches!(next, '\\' | ';' | '#'));
                plain.push(escaped.unwrap_or('\\'));
            }
            _ => plain.push(c),
        }
    }
    plain.trim_end().into()
}

/// Replaces each `${NAME}` with the value that `variable` gives. If that is unset, `${NAME}` stays as it is, and
/// `${NAME?}` becomes empty.
pub(super) fn expand(mut rest: &str, variable: &dyn Fn(&str) -> Option<String>) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("${")
        && let Some((name, after)) = after.split_once('}')
    {
        // Each pair of backslashes stands for one, and an odd one escapes the `$`.
        let slashes = before.len() - before.trim_end_matches('\\').len();
        expanded += &before[..before.len() - slashes.div_ceil(2)];
        let value = match name.strip_suffix('?') {
            _ if slashes % 2 == 1 => None,
            Some(name) => Some(variable(name).unwrap_or_default()),
            None => variable(name).or_else(|| {
                environment::note_missing(name);
                None
            }),
        };
        expanded += &value.unwrap_or_else(|| format!("${{{name}}}"));
        rest = after;
    }
    expanded + rest
}

#[cfg(test)]
mod tests {
    #[test]
    fn lines_are_read_as_npm_reads_them() {
        let source = "# c\r\na = x ; c\nb='y;z'\nc=\"l\\nm\"\nd=p\\#q\nflag\ne[]=1\ne[]=2\n\
                      //${V}/:k=${V}${U}${U?}\\${V}==\n[section]\na=other";
        let values = super::parse(source, &|text| super::expand(text, &|name| (name == "V").then(|| "v".into())));
        let shown: Vec<_> = values.iter().map(|(key, values)| format!("{key}={}", values.join(","))).collect();
        assert_eq!(shown, ["//v/:k=v${U}${V}==", "a=x", "b=y;z", "c=l\nm", "d=p#q", "e=1,2", "flag=true"]);
    }
}
