//! `mochi pkg bench resolve`, which times this binary, as a process, on generated fixtures.
//!
//! `graph` makes up the dependencies, and `fixture` writes the registries and projects. `hot_paths` serves another set
//! of benchmarks, which time single functions.

mod fixture;
mod graph;
#[cfg(feature = "bench-internals")]
pub(crate) mod hot_paths;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::basics::disk;
use crate::error::{Error, Result};
use crate::install::Context;
use crate::platform;

const WARM_UPS: usize = 2;
const RUNS: usize = 10;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Scenario {
    /// Solve 500 packages of 20 versions, with no lock and no cached index
    #[value(name = "500-pkg-cold-resolve")]
    ColdResolve,
    /// Fetch and unpack 50 MB and 25,000 files over HTTP/2 on loopback
    #[value(name = "500-pkg-cold-fetch")]
    ColdFetch,
    /// Find that the lock of the same 500 packages matches
    #[value(name = "500-pkg-warm-resolve")]
    WarmResolve,
    /// Solve ten members over the same graph, cold
    #[value(name = "workspace-10")]
    Workspace,
}

/// A report, which a later run can take as its baseline.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    #[serde(default)]
    pub(crate) machine: String,
    pub(crate) scenarios: BTreeMap<String, Times>,
}

/// Percentiles of the times that a scenario's runs took.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Times {
    pub(crate) p50_ms: f64,
    pub(crate) p95_ms: f64,
    pub(crate) p99_ms: f64,
}

impl Scenario {
    /// The scenario's name on the command line.
    pub(crate) fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// Runs the scenario several times, and returns the times of the runs after the warm-ups. With `kept_in`, the
    /// fixtures are written below that folder, and stay there.
    pub(crate) fn measure(self, context: &Context, kept_in: Option<&Path>) -> Result<Times> {
        let folder = tempfile::Builder::new().prefix("mochi-bench-").tempdir()?;
        let top = match kept_in {
            Some(kept_in) => context.cwd.join(kept_in).join(self.name()),
            None => folder.path().into(),
        };
        let project = top.join("project");
        let address = self.set_up(context, top.join("registry"), &project)?;

        let mut times = Vec::new();
        for run in 0..WARM_UPS + RUNS {
            if matches!(self, Self::ColdResolve | Self::Workspace) {
                disk::remove(&project.join(crate::mochi::lock::LOCKFILE))?;
            }
            // Old stores stay to the end: ext4 is slow to reuse inodes that were freed a moment ago.
            let mut command = mochi_command(&project, &folder.path().join(format!("home{run}")), context)?;
            command.args(if self == Self::ColdFetch { &["materialize"][..] } else { &["pkg", "lock"] });
            platform::flush_disks();
            let start = Instant::now();
            let output = command.env("MOCHI_REGISTRY", &address).output()?;
            times.push(start.elapsed().as_micros() as f64 / 1000.0);
            if !output.status.success() {
                return Err(Error::other(format!("{} failed", self.name()))
                    .last_lines(&String::from_utf8_lossy(&output.stderr)));
            }
        }
        let mut times = times.split_off(WARM_UPS);
        times.sort_by(f64::total_cmp);
        let [p50_ms, p95_ms, p99_ms] = [50, 95, 99].map(|percent| times[(RUNS * percent).div_ceil(100) - 1]);
        Ok(Times { p50_ms, p95_ms, p99_ms })
    }

    /// Writes the scenario's registry and project. Returns the registry's address, which is its folder, or the URL of
    /// a server that is started for it.
    fn set_up(self, context: &Context, registry: PathBuf, project: &Path) -> Result<OsString> {
        match self {
            Self::ColdFetch => {
                fixture::project(project, "app", &fixture::archives(&registry)?)?;
                let runtime = context.runtime()?;
                let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
                let address = format!("http://{}/", listener.local_addr()?);
                runtime.spawn(async move { crate::registry::serve::serve(listener, &registry).await });
                return Ok(address.into());
            }
            Self::Workspace => fixture::index(&registry).and(fixture::workspace(project))?,
            Self::ColdResolve | Self::WarmResolve => {
                fixture::index(&registry).and(fixture::project(project, "app", &graph::roots(0)))?
            }
        }
        Ok(registry.into())
    }
}

/// A command that runs this binary in `project`, with `home` for its store. It has none of the user's `MOCHI_`
/// variables and proxies, but keeps the parallelism.
fn mochi_command(project: &Path, home: &Path, context: &Context) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("MOCHI_") || name.to_lowercase().ends_with("_proxy")) {
            command.env_remove(name);
        }
    }
    command.current_dir(project).env("MOCHI_HOME", home).stdin(Stdio::null());
    if let Some(most) = context.settings.parallelism {
        command.env("MOCHI_PARALLELISM", most.to_string());
    }
    Ok(command)
}
