//! Real repositories, from a fresh clone and empty caches, under their own package manager and under mochi.
//!
//! `MOCHI_BENCH_CLONES` names a folder of git clones, and `repositories.toml` says what to run in each.
//! For any other, set `MOCHI_BENCH_CHECKOUT` to the clone and `MOCHI_BENCH_COMMAND` to a line for `sh`.
//! Packages are served from a mirror under `target/`, which a first run fills from npm's registry.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::tools::{self, Tool};
use crate::support::{Link, Model, Project, Sandbox, setting, write};
use crate::{SLOW, median, medians, settle, time};

const INSTALL: &str = "install --ignore-scripts";

struct Repository {
    clone: PathBuf,
    /// `None` for npm.
    tool: Option<Tool>,
    /// By name.
    commands: BTreeMap<String, String>,
}

impl Repository {
    fn new(clone: PathBuf, commands: BTreeMap<String, String>) -> Self {
        let manifest: Value = serde_json::from_slice(&fs_err::read(clone.join("package.json")).unwrap()).unwrap();
        let pin = manifest["packageManager"].as_str().unwrap_or("npm@").to_owned().leak();
        let (name, version) = pin.split('+').next().unwrap().split_once('@').unwrap();
        let tool = match name {
            "pnpm" => Some(tools::PNPM_10),
            "bun" => Some(tools::BUN),
            "yarn" if version.starts_with("1.") => Some(tools::YARN_1),
            "yarn" => Some(tools::YARN_4),
            _ => None,
        };
        Self { clone, tool: tool.map(|tool| tool.in_release(version)), commands }
    }

    fn name(&self) -> &str {
        self.clone.file_name().unwrap().to_str().unwrap()
    }

    fn frozen_install(&self) -> &str {
        self.tool.map_or("npm ci --ignore-scripts --no-audit", |tool| tool.frozen)
    }

    /// A fresh clone, with the home folder and the store of the sandbox.
    fn checkout<'a>(&self, sandbox: &'a Sandbox, folder: &str, link: &Link) -> Project<'a> {
        let mut path = vec![tools::current_node()];
        path.extend(self.tool.map(|tool| tool.bins()));
        path.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
        let project = sandbox
            .folder(folder)
            .with("PATH", std::env::join_paths(path).unwrap().display())
            .with("BENCH", concat!(env!("CARGO_MANIFEST_DIR"), "/bench"))
            .with("MOCHI_REGISTRY", "")
            .with("npm_config_registry", &link.url)
            .with("npm_config_update_notifier", false)
            .with("pnpm_config_update_notifier", false)
            // Mochi does not check the ages of releases, so neither does pnpm here.
            .with("pnpm_config_trust_lockfile", true)
            .with("YARN_UNSAFE_HTTP_WHITELIST", "127.0.0.1");
        project.clone().with("CLONE", self.clone.display()).sh("git clone -q --shared \"$CLONE\" .");
        let Some(tool) = self.tool else { return project };
        let project = tool.at(project, &link.url);
        if tool.command != "yarn" || tool.is_berry() {
            return project;
        }
        // Yarn 1 goes by the URLs in its lock, and as root would share one cache among all.
        project.sh(&format!("sed -i -E 's#resolved \"https://registry[^/]*/#resolved \"{}#' yarn.lock", link.url));
        project.clone().with("YARN_CACHE_FOLDER", project.in_home("yarn").display())
    }

    /// Copies into the mirror all that the tool and mochi ask for, unless that has been done for this commit.
    fn fill_mirror(&self) {
        let sandbox = Sandbox::new();
        let head = sandbox.folder("").with("CLONE", self.clone.display()).sh("git -C \"$CLONE\" rev-parse HEAD").stdout;
        let done = mirror().join(".done").join(head.trim());
        if done.exists() {
            return;
        }
        let link = Link::new(mirror());
        link.mirror(sandbox.folder("").with_npms_registry().sh("npm config get registry").stdout.trim());
        self.checkout(&sandbox, "theirs", &link).sh(self.frozen_install());
        self.checkout(&sandbox, "ours", &link).with("MOCHI_FETCH_TIMEOUT", 600).ok("materialize");
        write(done, "");
    }

    /// The milliseconds of the tool's install, and of each command after it.
    fn under_its_tool(&self, link: &Link) -> (f64, Vec<f64>) {
        let sandbox = Sandbox::new();
        let project = self.checkout(&sandbox, "app", link);
        settle();
        let install = time(|| project.sh(self.frozen_install()));
        let run = |command: &String| {
            settle();
            time(|| project.sh(command))
        };
        (install, self.commands.values().map(run).collect())
    }

    /// The milliseconds of the install and of both it and the command, the bytes that were sent, and those of
    /// them that were prefetched and never read.
    fn under_mochi(&self, command: &str, prefetch: &str, link: &Link) -> [f64; 4] {
        let sandbox = Sandbox::new();
        let project = self.checkout(&sandbox, "app", link).with("MOCHI_PREFETCH", prefetch);
        settle();
        link.reset();
        let install = time(|| project.ok(INSTALL));
        let total = install + time(|| project.sh(command));
        // Guesses that are still on their way count too.
        let mut sent = u64::MAX;
        while std::mem::replace(&mut sent, link.bytes()) != sent {
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        let unread = project.json("status")["prefetched_unread_bytes"].as_f64().unwrap_or(f64::NAN);
        [install, total, sent as f64, unread]
    }
}

fn mirror() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("real-mirror")
}

/// Those that the variables name, with their packages in the mirror.
fn repositories() -> Vec<Repository> {
    let mut all = Vec::new();
    if let Some(clone) = std::env::var_os("MOCHI_BENCH_CHECKOUT") {
        let command = std::env::var("MOCHI_BENCH_COMMAND").ok().map(|line| ("given".into(), line));
        all.push(Repository::new(fs_err::canonicalize(clone).unwrap(), command.into_iter().collect()));
    } else if let Some(clones) = std::env::var_os("MOCHI_BENCH_CLONES") {
        let clones = fs_err::canonicalize(clones).unwrap();
        let listed: BTreeMap<String, _> = toml::from_str(include_str!("repositories.toml")).unwrap();
        for (name, commands) in listed.into_iter().filter(|(name, _)| clones.join(name).is_dir()) {
            all.push(Repository::new(clones.join(name), commands));
        }
    }
    if all.is_empty() {
        println!("SKIPPED: set MOCHI_BENCH_CLONES, or MOCHI_BENCH_CHECKOUT and MOCHI_BENCH_COMMAND");
    }
    for repository in &all {
        repository.fill_mirror();
    }
    all
}

pub fn commands() {
    let rounds = setting("MOCHI_BENCH_ROUNDS", 1) as usize;
    let repositories = repositories();
    for (title, model) in [("behind the link", SLOW), ("without it", Model::default())] {
        let link = Link::with(mirror(), model);
        println!("\n| {title} | its own tool, s | mochi, s | ratio | MB | never read | `--prefetch none`, s | MB |");
        println!("|---|---|---|---|---|---|---|---|");
        let mut ratios = Vec::new();
        for repository in repositories.iter().filter(|repository| !repository.commands.is_empty()) {
            let (their_install, their_runs) = repository.under_its_tool(&link);
            for ((name, command), their_run) in repository.commands.iter().zip(their_runs) {
                let [install, total, sent, unread, plain_total, plain_sent] = medians(rounds, |_| {
                    let [install, total, sent, unread] = repository.under_mochi(command, "deps", &link);
                    let [_, plain_total, plain_sent, _] = repository.under_mochi(command, "none", &link);
                    [install, total, sent, unread, plain_total, plain_sent]
                });
                let ratio = (their_install + their_run) / total;
                ratios.push(ratio);
                let both = |first: f64, second: f64| format!("{:.1} + {:.1}", first / 1e3, second / 1e3);
                println!(
                    "| {}, {name} | {} | {} | {ratio:.1} | {:.1} | {:.1} | {:.1} | {:.1} |",
                    repository.name(),
                    both(their_install, their_run),
                    both(install, total - install),
                    sent / 1e6,
                    unread / 1e6,
                    plain_total / 1e3,
                    plain_sent / 1e6
                );
            }
        }
        if let Some(worst) = ratios.iter().copied().reduce(f64::min) {
            println!("\nThe ratio is {:.1} at the median, and {worst:.1} at the worst.", median(ratios));
        }
    }
}

/// A field of a file in `/proc/PID`, summed over the sandbox's daemons and supervisors.
fn sum_over_processes(sandbox: &Sandbox, file: &str, field: &str) -> f64 {
    let value = |pid: u32| {
        let text = std::fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
        let line = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().next().unwrap().parse::<f64>().unwrap()
    };
    [sandbox.daemons(), sandbox.supervisors()].concat().into_iter().map(value).sum()
}

/// What an install costs behind the link, and what ten worktrees hold on to.
pub fn installs() {
    const WORKTREES: usize = 10;
    let link = Link::with(mirror(), SLOW);
    let repositories = repositories();
    println!("| | packages | first, ms | another worktree | nothing to do | `status` | ten: mounts | threads | MB |");
    println!("|---|---|---|---|---|---|---|---|---|");
    for repository in repositories {
        let sandbox = Sandbox::new();
        let projects = Vec::from_iter((0..WORKTREES).map(|n| repository.checkout(&sandbox, &format!("w{n}"), &link)));
        let timed = |project: &Project<'_>, words: &str| {
            settle();
            time(|| project.ok(words))
        };
        let first = timed(&projects[0], INSTALL);
        let another = median(projects[1..].iter().map(|project| timed(project, INSTALL)));
        let [again, status] = medians(5, |_| [INSTALL, "status"].map(|words| timed(&projects[0], words)));
        let packages = projects[0].json("status")["packages"].clone();
        // Idle workers end after this long.
        std::thread::sleep(std::time::Duration::from_secs(11));
        println!(
            "| {} | {packages} | {first:.0} | {another:.0} | {again:.0} | {status:.0} | {} | {} | {:.0} |",
            repository.name(),
            sandbox.mounts().len(),
            sum_over_processes(&sandbox, "status", "Threads:"),
            sum_over_processes(&sandbox, "smaps_rollup", "Pss:") / 1e3,
        );
    }
}
