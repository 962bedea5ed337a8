//! npm's settings: the global, user and project `.npmrc`, then `npm_config_*`, then flags, the last winning.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::login::Login;
use super::tool;
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::environment;
use crate::basics::text;
use crate::error::{Code, Error, Result};

/// It has the credentials, and so no `Debug` form.
#[derive(Default)]
pub(crate) struct Npmrc {
    pub(crate) root: PathBuf,
    pub(super) values: Values,
    /// Those that another tool has, beside any in `values`.
    pub(super) logins: Vec<Login>,
    /// pnpm sends a credential that names no port to every port of its host.
    pub(super) logins_cover_any_port: bool,
    /// The keys whose values are the environment's.
    pub(super) inherited: BTreeSet<String>,
    pub(super) user_file: Option<PathBuf>,
    pub(super) global_file: Option<PathBuf>,
    /// For scripts, where the tool is not npm: its name and version, and its program.
    pub(super) agent: Option<(String, Option<PathBuf>)>,
    /// Where global packages go.
    pub(super) prefix: Option<PathBuf>,
}

/// A key has several values where it is written as `key[]`.
pub(crate) type Values = crate::ecosystem::ToolSettings;

/// npm goes by `HOME` on Windows too.
pub(super) fn home() -> Option<PathBuf> {
    environment::get("HOME").filter(|home| !home.is_empty()).map(PathBuf::from).or_else(std::env::home_dir)
}

impl Npmrc {
    pub(crate) fn load(root: &Path) -> Result<Self> {
        let values = from_environment("npm_config_");
        let mut config =
            Self { root: root.into(), inherited: values.keys().cloned().collect(), values, ..Self::default() };
        config.add_beneath(&root.join(".npmrc"))?;
        config.user_file = config.path("userconfig").or_else(|| Some(home()?.join(".npmrc")));
        config.user_file.clone().map(|path| config.add_beneath(&path)).transpose()?;
        // npm's installer may have put its own settings beside it, which say where the global ones are.
        let mut built_in = Self { root: root.into(), ..Self::default() };
        tool::npm_folder().map(|npm| built_in.add_beneath(&npm.join("npmrc"))).transpose()?;
        let path = |key| config.path(key).or_else(|| built_in.path(key));
        let prefix = path("prefix").or(environment::get("PREFIX").map(PathBuf::from)).or_else(tool::node_prefix);
        config.global_file = path("globalconfig").or_else(|| Some(prefix.as_ref()?.join("etc/npmrc")));
        config.global_file.clone().map(|path| config.add_beneath(&path)).transpose()?;
        config.values = built_in.values.into_iter().chain(config.values).collect();
        config.prefix = config.path("prefix").or(prefix);
        Ok(config)
    }

    /// The settings, without credentials, which shape no plan.
    pub(crate) fn summary(&self) -> Blake3 {
        let values = self.values.iter().filter(|(key, _)| !key.starts_with(['/', '_']));
        let agent = self.agent.as_ref().map(|(name, program)| (name, program.as_deref().map(Path::as_os_str)));
        hash_of(&(Vec::from_iter(values), agent))
    }

    /// Changes when anything in it does.
    pub(crate) fn fingerprint(&self) -> Blake3 {
        let files = [&self.user_file, &self.global_file, &self.prefix].map(|path| path.as_deref().map(Path::as_os_str));
        hash_of(&(self.summary(), self.root.as_os_str(), &self.values, &self.logins, &self.inherited, files))
    }

    pub(crate) fn with(mut self, flags: &Values) -> Self {
        self.inherited.retain(|key| !flags.contains_key(key));
        self.values.extend(flags.clone());
        self
    }

    /// Names each setting that would have npm leave another tree than ours, or that looks mistyped.
    pub(crate) fn warn_of_unsupported(&self) {
        let unsupported = [
            ("install-strategy=linked", self.agent.is_none() && self.get("install-strategy") == Some("linked")),
            (
                "umask",
                self.get("umask").is_some_and(|mask| !matches!(mask.trim_start_matches(['0', 'o']), "" | "22" | "18")),
            ),
            ("dry-run", self.is_on("dry-run")),
            ("package-lock-only", self.is_on("package-lock-only")),
            ("global", self.is_on("global") || self.get("location") == Some("global")),
        ];
        for (setting, _) in unsupported.into_iter().filter(|(_, is_set)| *is_set) {
            tracing::warn!("ignoring npm's `{setting}` setting: mochi installs the tree that the lock describes");
        }
        let is_odd =
            |key: &&str| !key.starts_with(['/', '@', '_']) && key.chars().any(|c| c.is_uppercase() || !c.is_ascii());
        for key in self.keys().filter(is_odd) {
            tracing::warn!("`{key}` in .npmrc is no setting of npm's, whose names are in lower-case ASCII");
        }
        for key in ["omit", "include"] {
            for word in self.words(key).filter(|word| !matches!(*word, "dev" | "optional" | "peer" | "prod")) {
                tracing::warn!("ignoring `{word}` in npm's `{key}` setting, which takes dev, optional and peer");
            }
        }
    }

    pub(super) fn add_beneath(&mut self, path: &Path) -> Result<()> {
        for (key, values) in read(path, &|text| expand(text, &|name| environment::text(name)))? {
            self.values.entry(key).or_insert(values);
        }
        Ok(())
    }

    /// `None` also where it is empty or switched off.
    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key)?.last().map(String::as_str).filter(|value| !matches!(*value, "" | "null" | "false"))
    }

    /// A bare `key=` counts.
    pub(crate) fn is_on(&self, key: &str) -> bool {
        !self.all(key).is_empty() && !self.is_off(key)
    }

    /// For a setting that is on unless it is switched off.
    pub(super) fn is_off(&self, key: &str) -> bool {
        self.all(key).last().is_some_and(|value| matches!(value.as_str(), "false" | "null" | "undefined" | "0"))
    }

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

    pub(super) fn path(&self, key: &str) -> Option<PathBuf> {
        self.get(key).map(|path| self.resolve("", path))
    }

    /// A path that is meant from one of the project's folders, or from `~`.
    pub(super) fn resolve(&self, folder: &str, path: &str) -> PathBuf {
        let in_home = path.strip_prefix("~/").or(path.strip_prefix("~\\").filter(|_| cfg!(windows)));
        let whole =
            in_home.and_then(|rest| Some(home()?.join(rest))).unwrap_or_else(|| self.root.join(folder).join(path));
        normalized(&whole)
    }
}

/// Without `..`, whatever links there are.
pub(super) fn normalized(path: &Path) -> PathBuf {
    let mut clean = PathBuf::new();
    for part in path.components() {
        if part == std::path::Component::ParentDir { _ = clean.pop() } else { clean.push(part) }
    }
    clean
}

/// One file's settings. `expand` gets each key and each value.
pub(super) fn read(path: &Path, expand: &dyn Fn(&str) -> String) -> Result<Values> {
    let source = super::json::read_settings(path)?;
    if let Some(line) = text::conflict_marker(&source) {
        let message = format!("{}:{line}: the file has merge-conflict markers", path.display());
        return Err(Error::new(Code::NpmLockUnreadable, message).hint("resolve the conflict"));
    }
    Ok(parse(&source, expand))
}

/// The variables whose names start so in any case, as keys with dashes.
pub(super) fn from_environment(start: &str) -> Values {
    let setting = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        let (prefix, key) = name.to_str()?.split_at_checked(start.len())?;
        let value = value.into_string().ok().filter(|value| prefix.eq_ignore_ascii_case(start) && !value.is_empty())?;
        let key = match key.split_at_checked(1)? {
            ("/", _) => key.to_owned(),
            (first, rest) => format!("{first}{}", rest.replace('_', "-")).to_lowercase(),
        };
        Some((key, vec![value]))
    };
    environment::all().into_iter().filter_map(setting).collect()
}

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
            None => drop(values.insert(key, vec![value])),
        }
    }
    values
}

fn unquote(text: &str) -> String {
    if let Some(inner) = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
        return inner.into();
    }
    if text.len() > 1 && text.starts_with('"') && text.ends_with('"') {
        return serde_json::from_str(text).unwrap_or_else(|_| text.into());
    }
    let (mut plain, mut rest) = (String::new(), text.chars().peekable());
    while let Some(c) = rest.next().filter(|c| !matches!(c, ';' | '#')) {
        plain.push(rest.next_if(|next| c == '\\' && matches!(next, '\\' | ';' | '#')).unwrap_or(c));
    }
    plain.trim_end().into()
}

/// `${NAME}` stays as it is if the variable is unset, and `${NAME?}` becomes empty.
pub(super) fn expand(mut rest: &str, variable: &dyn Fn(&str) -> Option<String>) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("${")
        && let Some((name, after)) = after.split_once('}')
    {
        let slashes = before.len() - before.trim_end_matches('\\').len();
        expanded += &before[..before.len() - slashes.div_ceil(2)];
        let value = match name.strip_suffix('?') {
            _ if slashes % 2 == 1 => None,
            Some(name) => Some(variable(name).unwrap_or_default()),
            None => variable(name),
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
