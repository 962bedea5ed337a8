//! Whether a package's `os`, `cpu`, `libc` and `engines` admit this machine.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::LazyLock;

use nodejs_semver::{Range, Version};
use serde_json::Value;

use super::entry::{Demands, Engines, Entry};
use super::{Manifest, Npmrc, tool};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::error::{Code, Error, Result};

/// In Node's words.
pub(super) fn os() -> &'static str {
    match std::env::consts::OS {
        "macos" => "darwin",
        "windows" => "win32",
        "solaris" | "illumos" => "sunos",
        other => other,
    }
}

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

/// The system's C library, told from `ldd` as npm tells it: ours may be linked statically.
static LIBC: LazyLock<Option<&str>> = LazyLock::new(|| {
    let ldd = String::from_utf8_lossy(&std::fs::read("/usr/bin/ldd").unwrap_or_default()).into_owned();
    let is_musl = ldd.contains("musl") || (!ldd.contains("GNU C Library") && cfg!(target_env = "musl"));
    (os() == "linux").then_some(if is_musl { "musl" } else { "glibc" })
});

pub(crate) struct Machine<'a> {
    config: &'a Npmrc,
    node: OnceCell<Option<Version>>,
    npm: OnceCell<Option<Version>>,
}

impl<'a> Machine<'a> {
    pub(crate) fn new(config: &'a Npmrc) -> Self {
        Self { config, node: OnceCell::new(), npm: OnceCell::new() }
    }

    /// All that it goes by, but for node's version.
    pub(crate) fn summary(&self) -> Blake3 {
        hash_of(&(os(), cpu(), *LIBC, tool::node_identity(), tool::find("npm").map(PathBuf::into_os_string)))
    }

    /// Node's version, if anything has depended on it. A version manager may change it by the folder.
    pub(crate) fn consulted(&self) -> Option<String> {
        self.node.get().map(|version| version.as_ref().map(Version::to_string).unwrap_or_default())
    }

    pub(crate) fn still_has(&self, consulted: &str) -> bool {
        self.version("node");
        self.consulted().as_deref() == Some(consulted)
    }

    fn version(&self, engine: &str) -> Option<&Version> {
        match engine {
            "node" => {
                // pnpm can be told to choose packages for another Node than this one.
                let told = self.config.get("node-version").filter(|_| self.config.agent.is_some());
                self.node.get_or_init(|| told.map(str::to_owned).or_else(tool::node_version)?.parse().ok()).as_ref()
            }
            "npm" => self.npm.get_or_init(|| tool::npm_version()?.parse().ok()).as_ref(),
            _ => None,
        }
    }

    /// Why the engine does not do. One that is not installed may yet be the right one.
    fn lacks(&self, engine: &str, range: &str) -> Option<String> {
        let version = self.version(engine)?;
        let fits = range.trim().parse().is_ok_and(|range: Range| range.satisfies_with_prerelease(version, true));
        (!fits).then(|| format!("{engine} {range}, and this is {version}"))
    }

    fn lacks_engine(&self, Engines { node, npm }: &Engines) -> Option<String> {
        [("node", node), ("npm", npm)].into_iter().find_map(|(engine, range)| self.lacks(engine, range.as_ref()?))
    }

    /// For an optional package, which the settings may choose for another platform.
    pub(super) fn suits(&self, demands: &Demands) -> bool {
        let [systems, cpus, libcs] = ["os", "cpu", "libc"].map(|key| {
            let named = Vec::from_iter(self.config.words(key).map(|word| Some(word).filter(|word| *word != "current")));
            if named.is_empty() { vec![None] } else { named }
        });
        let runs = |system: &Option<&str>, processor: &Option<&str>| {
            libcs.iter().any(|libc| runs_on(demands, system.unwrap_or(os()), processor.unwrap_or(cpu()), *libc))
        };
        systems.iter().any(|system| cpus.iter().any(|cpu| runs(system, cpu)))
            && self.lacks_engine(&demands.engines).is_none()
    }

    /// For any other package, which has to run on this very machine.
    pub(super) fn require(&self, Entry { folder, demands, .. }: &Entry) -> Result<()> {
        let what = if folder.is_empty() { "the project" } else { folder };
        if !runs_on(demands, os(), cpu(), None) && !self.config.is_on("force") {
            let Demands { os: systems, cpu: cpus, libc, .. } = demands;
            return Err(Error::new(Code::NpmPlatform, format!("{what} does not run on {} {}", os(), cpu()))
                .detail(format_args!("it has os {systems:?}, cpu {cpus:?}, libc {libc:?}"))
                .hint("move it to `optionalDependencies`, or install on a platform that it supports"));
        }
        let is_strict = self.config.is_on("engine-strict") && !self.config.is_on("force");
        is_strict.then(|| self.lacks_engine(&demands.engines)).flatten().map_or(Ok(()), |lack| {
            Err(Error::new(Code::NpmPlatform, format!("{what} needs {lack}"))
                .hint("use a version that it supports, or turn `engine-strict` off"))
        })
    }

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
            let lack = |choice: &Value| match choice["name"].as_str().unwrap_or_default() {
                name if name != own => Some(format!("{name}, and this is {own}")),
                _ => self.lacks(own, choice["version"].as_str()?),
            };
            let choices = wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice);
            let lacks: Option<Vec<_>> = choices.iter().map(lack).collect();
            let Some((lack, last)) = lacks.and_then(|mut lacks| lacks.pop()).zip(choices.last()) else { continue };
            let message = format!("the project's `devEngines.{kind}` needs {lack}");
            match last["onFail"].as_str() {
                Some("ignore") => {}
                on_fail if on_fail == Some("warn") || self.config.is_on("force") => tracing::warn!("{message}"),
                _ => return Err(Error::new(Code::NpmPlatform, message).hint("use what it names, or pass `--force`")),
            }
        }
        Ok(())
    }
}

fn runs_on(demands: &Demands, os: &str, cpu: &str, libc: Option<&str>) -> bool {
    let libc = || libc.or_else(|| LIBC.filter(|_| os == "linux"));
    admits(&demands.os, os)
        && admits(&demands.cpu, cpu)
        && (demands.libc.is_empty() || libc().is_some_and(|libc| admits(&demands.libc, libc)))
}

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
