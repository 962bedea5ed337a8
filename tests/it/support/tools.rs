//! The package managers that mochi stands in for, each set up for one layout. They come from npm's registry.

use std::path::{Path, PathBuf};

use super::kept::from_conda_forge;
use super::npm::tool;
use super::{Link, Project, Sandbox, write};

#[derive(Clone, Copy, PartialEq)]
pub struct Tool {
    pub name: &'static str,
    pub command: &'static str,
    package: (&'static str, &'static str),
    /// A file of settings, and its text.
    pub settings: (&'static str, &'static str),
    pub lock: &'static str,
    /// Installs just what the lock has, with no scripts.
    pub frozen: &'static str,
}

pub const PNPM: Tool =
    Tool { name: "pnpm", settings: ("pnpm-workspace.yaml", "packages: [w/*]\nminimumReleaseAge: 0\n"), ..PNPM_HOISTED };
pub const PNPM_HOISTED: Tool = Tool {
    name: "pnpm-hoisted",
    command: "pnpm",
    package: ("pnpm", "12.30.1"),
    settings: (
        "pnpm-workspace.yaml",
        "packages: [w/*]\nnodeLinker: hoisted\nlinkWorkspacePackages: true\nminimumReleaseAge: 0\n",
    ),
    lock: "pnpm-lock.yaml",
    frozen: "pnpm install --frozen-lockfile --ignore-scripts --trust-lockfile",
};
pub const PNPM_9: Tool = Tool {
    name: "pnpm-9",
    package: ("pnpm", "9.15.9"),
    settings: ("pnpm-workspace.yaml", "packages: [w/*]\n"),
    frozen: "pnpm install --frozen-lockfile --ignore-scripts",
    ..PNPM
};
pub const PNPM_10: Tool = Tool { name: "pnpm-10", package: ("pnpm", "10.34.10"), ..PNPM_9 };
pub const PNPM_11: Tool = Tool { name: "pnpm-11", package: ("pnpm", "11.29.1"), ..PNPM };
/// Before pnpm changed what it notes of an install.
pub const PNPM_11_13: Tool = Tool { name: "pnpm-11.13", package: ("pnpm", "11.13.1"), ..PNPM };
pub const BUN: Tool = Tool {
    name: "bun",
    command: "bun",
    package: ("bun", "1.5.0"),
    settings: ("bunfig.toml", ""),
    lock: "bun.lock",
    frozen: "bun install --frozen-lockfile --ignore-scripts",
};
pub const BUN_HOISTED: Tool =
    Tool { name: "bun-hoisted", settings: ("bunfig.toml", "[install]\nlinker = 'hoisted'\n"), ..BUN };
pub const YARN_1: Tool = Tool {
    name: "yarn-1",
    command: "yarn",
    package: ("yarn", "1.22.22"),
    settings: (".yarnrc", "disable-self-update-check true\nignore-engines true\n"),
    lock: "yarn.lock",
    frozen: "yarn install --frozen-lockfile --ignore-scripts --non-interactive",
};
pub const YARN_4: Tool = Tool {
    name: "yarn-4",
    package: ("@yarnpkg/cli-dist", "4.18.1"),
    settings: (".yarnrc.yml", "nodeLinker: node-modules\nnpmMinimalAgeGate: 0\n"),
    frozen: "yarn install --immutable --mode=skip-build",
    ..YARN_1
};
pub const YARN_4_LINKED: Tool = Tool {
    name: "yarn-4-linked",
    settings: (".yarnrc.yml", "nodeLinker: pnpm\nnpmMinimalAgeGate: 0\ncompressionLevel: mixed\n"),
    ..YARN_4
};
pub const YARN_3: Tool = Tool {
    name: "yarn-3",
    package: ("@yarnpkg/cli-dist", "3.8.7"),
    settings: (".yarnrc.yml", "nodeLinker: node-modules\n"),
    ..YARN_4
};

/// The folder of a Node that is new enough for pnpm 11, from conda-forge.
pub fn current_node() -> PathBuf {
    from_conda_forge(&["nodejs=24"])
}

impl Tool {
    /// The same tool in another release.
    #[allow(dead_code, reason = "only the benchmarks ask")]
    pub fn in_release(self, version: &'static str) -> Self {
        Self { package: (self.package.0, version), ..self }
    }

    pub fn is_berry(&self) -> bool {
        self.settings.0 == ".yarnrc.yml"
    }

    pub fn bins(&self) -> PathBuf {
        tool(self.package.0, self.package.1)
    }

    /// Gives a project the tool and its settings.
    pub fn equip<'a>(&self, project: Project<'a>) -> Project<'a> {
        project.write(self.settings.0, self.settings.1);
        // As root, Yarn 1 would share one cache among all.
        let cache = if *self == YARN_1 { "YARN_CACHE_FOLDER" } else { "BUN_INSTALL_CACHE_DIR" };
        let project = project.clone().with(cache, project.in_home(self.name).display());
        let mut path = format!("{}:{}", self.bins().display(), std::env::var("PATH").unwrap());
        if self.name.starts_with("pnpm-11") {
            path = format!("{}:{path}", current_node().display());
        }
        let project = project.with("PATH", path).with("pnpm_config_update_notifier", false).with("DO_NOT_TRACK", 1);
        project
            .with("SUPPLIED_ONLY", if *self == PNPM_HOISTED { "1" } else { "" })
            .with("YARN_ENABLE_TELEMETRY", 0)
            .with("YARN_ENABLE_COLORS", 0)
            .with("YARN_UNSAFE_HTTP_WHITELIST", "127.0.0.1")
    }

    /// Has the tool and mochi use that registry.
    pub fn at<'a>(&self, project: Project<'a>, url: &str) -> Project<'a> {
        let own = match self.command {
            "pnpm" => "pnpm_config_registry",
            "bun" => "BUN_CONFIG_REGISTRY",
            _ if self.is_berry() => "YARN_NPM_REGISTRY_SERVER",
            _ => "YARN_REGISTRY",
        };
        project.with("MOCHI_REGISTRY", "").with("npm_config_registry", url).with(own, url)
    }

    /// Has it write its lock, and leaves nothing installed.
    pub fn write_lock(&self, project: &Project<'_>) {
        let command = match self.command {
            "pnpm" => "pnpm install --lockfile-only --force",
            "bun" => "bun install --lockfile-only",
            _ if self.is_berry() => {
                "touch yarn.lock; yarn install --mode=update-lockfile; rm -f .yarn/install-state.gz"
            }
            _ => "yarn install --ignore-scripts --ignore-platform --non-interactive",
        };
        project.sh(&format!("{command}; find . -name node_modules -prune -exec rm -r {{}} +"));
    }
}

/// A project under `fixtures/` as a tool locks it today, with a static registry of all that the
/// tool and mochi ask for. It is kept under `target/`.
pub struct Locked {
    tool: Tool,
    fixture: &'static str,
    lock: String,
    pub mirror: PathBuf,
}

/// Stands for the registry in the lock that is kept.
const REGISTRY: &str = "http://registry.invalid/";

impl Locked {
    pub fn new(tool: Tool, fixture: &'static str) -> Self {
        let folder =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{}-{}", fixture.replace('/', "-"), tool.name));
        let mut locked = Self { tool, fixture, lock: String::new(), mirror: folder.join("mirror") };
        if !folder.join(tool.lock).exists() {
            locked.record();
            write(folder.join(tool.lock), &locked.lock);
        }
        Self { lock: std::fs::read_to_string(folder.join(tool.lock)).unwrap(), ..locked }
    }

    fn record(&mut self) {
        let (sandbox, tool) = (Sandbox::new(), self.tool);
        let project = tool.equip(sandbox.fixture(self.fixture, "locking").with_npms_registry());
        let real = project.sh("rm package-lock.json; npm config get registry").stdout.trim().to_owned();
        tool.write_lock(&tool.at(project.clone(), &real));
        self.lock = project.read(tool.lock).replace(&real, REGISTRY);
        let link = Link::new(&self.mirror);
        link.mirror(&real);
        self.checkout(&sandbox, "ours", &link).with("MOCHI_FETCH_TIMEOUT", 600).ok("materialize --parallelism 2");
        self.checkout(&sandbox, "theirs", &link).sh(tool.frozen);
    }

    /// With a store and a cache of its own.
    pub fn checkout<'a>(&self, sandbox: &'a Sandbox, name: &str, link: &Link) -> Project<'a> {
        let project = self.tool.equip(sandbox.fixture(self.fixture, name).home(&format!("{name}-home")));
        std::fs::remove_file(project.path("package-lock.json")).unwrap();
        project.write(self.tool.lock, self.lock.replace(REGISTRY, &link.url));
        let home = project.in_home("user");
        self.tool.at(project.with("HOME", home.display()), &link.url)
    }
}
