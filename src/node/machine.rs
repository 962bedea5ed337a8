//! Checks a package's `os`, `cpu`, `libc` and `engines`, and the project's `devEngines`, against this machine.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::LazyLock;

use nodejs_semver::{Range, Version};
use serde_json::Value;

use super::entry::{Engines, Entry, Requirements};
use super::{Manifest, Npmrc, tool};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::error::{Code, Error, Result};

/// This operating system, as Node's `process.platform` names it.
pub(super) fn os() -> &'static str {
    match std::env::consts::OS {
        "macos" => "darwin",
        "windows" => "win32",
        "solaris" | "illumos" => "sunos",
        other => other,
    }
}

/// This processor, as Node's `process.arch` names it.
pub(super) fn cpu() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "x64",
        "x86" => "ia32",
        "aarch64" => "arm64",
        "powerpc64" => "ppc64",
        "loongarch64" => "loong64",
        other => other,
    }
}

/// The system's C library, or `None` off Linux. It is told from `ldd`, as npm tells it, since mochi itself may be
/// linked statically.
static LIBC: LazyLock<Option<&str>> = LazyLock::new(|| {
    let ldd = String::from_utf8_lossy(&std::fs::read("/usr/bin/ldd").unwrap_or_default()).into_owned();
    let is_musl = ldd.contains("musl") || (!ldd.contains("GNU C Library") && cfg!(target_env = "musl"));
    (os() == "linux").then_some(if is_musl { "musl" } else { "glibc" })
});

/// The machine that packages are chosen for. The versions of Node and npm are looked up when first needed.
pub(crate) struct Machine<'a> {
    config: &'a Npmrc,
    node: OnceCell<Option<Version>>,
    npm: OnceCell<Option<Version>>,
}

impl<'a> Machine<'a> {
    pub(crate) fn new(config: &'a Npmrc) -> Self {
        Self { config, node: OnceCell::new(), npm: OnceCell::new() }
    }

    /// A hash of all that the checks go by, except for Node's version.
    pub(crate) fn summary(&self) -> Blake3 {
        hash_of(&(os(), cpu(), *LIBC, tool::node_identity(), tool::find("npm").map(PathBuf::into_os_string)))
    }

    /// Node's version, if any check has depended on it. It is apart from `summary` because a version manager may give
    /// each folder another.
    pub(crate) fn consulted_node_version(&self) -> Option<String> {
        self.node.get().map(|version| version.as_ref().map(Version::to_string).unwrap_or_default())
    }

    /// Whether Node's version is the one that `consulted_node_version` returned in an earlier install.
    pub(crate) fn has_node_version(&self, consulted_node_version: &str) -> bool {
        // Looking the version up makes `consulted_node_version` report it.
        self.version("node");
        self.consulted_node_version().as_deref() == Some(consulted_node_version)
    }

    /// The version of `node` or `npm`, if it can be found.
    fn version(&self, engine: &str) -> Option<&Version> {
        match engine {
            "node" => {
                // pnpm can be told to choose packages for another Node than this one.
                let told = if self.config.agent.is_some() { self.config.get("node-version") } else { None };
                self.node.get_or_init(|| told.map(str::to_owned).or_else(tool::node_version)?.parse().ok()).as_ref()
            }
            "npm" => self.npm.get_or_init(|| tool::npm_version()?.parse().ok()).as_ref(),
            _ => None,
        }
    }

    /// Says how an engine's version misses `range`, or returns `None` if it fits. An engine that is not installed
    /// passes, since the right version may yet be.
    fn unmet_range(&self, engine: &str, range: &str) -> Option<String> {
        let version = self.version(engine)?;
        let fits = range.trim().parse().is_ok_and(|range: Range| range.satisfies_with_prerelease(version, true));
        (!fits).then(|| format!("{engine} {range}, and this is {version}"))
    }

    /// Says how the first of a package's `engines` that is not met is missed.
    fn unmet_engines(&self, Engines { node, npm }: &Engines) -> Option<String> {
        [("node", node), ("npm", npm)].into_iter().find_map(|(engine, range)| self.unmet_range(engine, range.as_ref()?))
    }

    /// Whether an optional package should be installed. The settings may choose those for other platforms.
    pub(super) fn suits(&self, demands: &Requirements) -> bool {
        // In each list, `None` stands for this machine's own.
        let [systems, cpus, libcs] = ["os", "cpu", "libc"].map(|key| {
            let named = Vec::from_iter(self.config.words(key).map(|word| (word != "current").then_some(word)));
            if named.is_empty() { vec![None] } else { named }
        });
        let runs = |system: &Option<&str>, processor: &Option<&str>| {
            libcs.iter().any(|libc| runs_on(demands, system.unwrap_or(os()), processor.unwrap_or(cpu()), *libc))
        };
        systems.iter().any(|system| cpus.iter().any(|cpu| runs(system, cpu)))
            && self.unmet_engines(&demands.engines).is_none()
    }

    /// Checks a package that is not optional, which has to run on this very machine. Its `engines` count only under
    /// `engine-strict`.
    pub(super) fn require(&self, Entry { folder, demands, .. }: &Entry) -> Result<()> {
        let what = if folder.is_empty() { "the project" } else { folder };
        if !runs_on(demands, os(), cpu(), None) && !self.config.is_on("force") {
            let Requirements { os: systems, cpu: cpus, libc, .. } = demands;
            return Err(Error::new(Code::NodePlatform, format!("{what} does not run on {} {}", os(), cpu()))
                .detail(format_args!("it has os {systems:?}, cpu {cpus:?}, libc {libc:?}"))
                .hint("move it to `optionalDependencies`, or install on a platform that it supports"));
        }
        let is_strict = self.config.is_on("engine-strict") && !self.config.is_on("force");
        if is_strict && let Some(unmet) = self.unmet_engines(&demands.engines) {
            return Err(Error::new(Code::NodePlatform, format!("{what} needs {unmet}"))
                .hint("use a version that it supports, or turn `engine-strict` off"));
        }
        Ok(())
    }

    /// Checks the project's `devEngines`. One that is not met is an error, a warning or nothing, as its `onFail` says.
    pub(crate) fn check_dev_engines(&self, manifest: &Manifest) -> Result<()> {
        for (kind, wanted) in manifest.0["devEngines"].as_object().into_iter().flatten() {
            let own = match kind.as_str() {
                "runtime" => "node",
                "packageManager" => "npm",
                "os" => os(),
                "cpu" => cpu(),
                "libc" => LIBC.unwrap_or_default(),
                _ => continue,
            };
            let why_unmet = |choice: &Value| match choice["name"].as_str().unwrap_or_default() {
                name if name != own => Some(format!("{name}, and this is {own}")),
                _ => self.unmet_range(own, choice["version"].as_str()?),
            };
            let choices = wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice);
            // One choice that is met is enough. If none is, the last one is reported.
            let Some(reasons) = choices.iter().map(why_unmet).collect::<Option<Vec<_>>>() else { continue };
            let (Some(unmet), Some(last)) = (reasons.last(), choices.last()) else { continue };
            let message = format!("the project's `devEngines.{kind}` needs {unmet}");
            match last["onFail"].as_str() {
                Some("ignore") => {}
                on_fail if on_fail == Some("warn") || self.config.is_on("force") => tracing::warn!("{message}"),
                _ => return Err(Error::new(Code::NodePlatform, message).hint("use what it names, or pass `--force`")),
            }
        }
        Ok(())
    }
}

/// Whether a package runs on a platform. A `libc` of `None` stands for this machine's, if `os` is Linux.
fn runs_on(demands: &Requirements, os: &str, cpu: &str, libc: Option<&str>) -> bool {
    let libc = || libc.or_else(|| if os == "linux" { *LIBC } else { None });
    admits(&demands.os, os)
        && admits(&demands.cpu, cpu)
        && (demands.libc.is_empty() || libc().is_some_and(|libc| admits(&demands.libc, libc)))
}

/// Whether a list such as a manifest's `os` admits `ours`. A word that starts with `!` refuses what it names.
fn admits(words: &[String], ours: &str) -> bool {
    let is_refused = words.iter().any(|word| word.strip_prefix('!') == Some(ours));
    let is_named = words.iter().any(|word| word == ours) || words.iter().all(|word| word.starts_with('!'));
    words == ["any"] || (is_named && !is_refused)
}

#[cfg(test)]
mod tests {
    #[test]
    fn lists_mean_what_they_do_to_npm() {
        let admits = |list: &str| super::admits(&Vec::from_iter(list.split_whitespace().map(str::to_owned)), "linux");
        assert_eq!(["", "linux", "any", "!win32", "aix linux"].map(admits), [true; 5]);
        assert_eq!(["aix", "!linux", "linux !linux", "!aix win32"].map(admits), [false; 4]);
    }
}
