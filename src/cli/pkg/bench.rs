//! `mochi pkg bench` times this binary on generated projects, and can compare the times with an earlier report.

use std::path::{Path, PathBuf};

use clap::ValueEnum;

use crate::basics::disk::{self, Audience};
use crate::basics::text;
use crate::bench::{Report, Scenario};
use crate::cli::output;
use crate::error::{Code, Error, Result};
use crate::install::Context;

/// Measure this binary on generated projects
#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Time solving and fetching: 2 warm-ups and 10 runs of each scenario
    Resolve {
        /// Only these
        #[arg(value_name = "SCENARIO")]
        scenarios: Vec<Scenario>,
        /// Compare with this earlier report
        #[arg(long, value_name = "FILE")]
        baseline: Option<PathBuf>,
        /// Fail if a median is slower than the baseline's by more than this fraction
        #[arg(long, default_value = "0.15", value_parser = fraction)]
        threshold: f64,
        /// Write the results here, as JSON
        #[arg(long, value_name = "FILE")]
        report: Option<PathBuf>,
        /// Make each scenario's project and registry in a folder of its name here, and keep them
        #[arg(long, value_name = "DIR")]
        fixture_dir: Option<PathBuf>,
    },
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0).ok_or("write it like 0.15")
}

/// Reads an earlier report. Its medians must be above zero, since the new times are divided by them.
fn load_baseline(path: &Path) -> Result<Report> {
    let unusable = |why: &dyn std::fmt::Display| {
        Error::other(format!("the baseline {} cannot be used: {why}", path.display())).hint("write one with `--report`")
    };
    let source = text::read(path, text::MAX_MANIFEST)?.ok_or_else(|| unusable(&"there is no such file"))?;
    let report: Report = serde_json::from_str(&source).map_err(|error| unusable(&error))?;
    let is_sound = !report.scenarios.is_empty() && report.scenarios.values().all(|times| times.p50_ms > 0.0);
    if is_sound { Ok(report) } else { Err(unusable(&"it needs times above 0")) }
}

pub(super) fn run(
    Command::Resolve { scenarios, baseline, threshold, report, fixture_dir }: Command,
    context: &Context,
) -> Result<()> {
    let baseline = baseline.map(|path| load_baseline(&context.cwd.join(path))).transpose()?;
    let os = std::env::consts::OS;
    let cpu = std::env::consts::ARCH;
    let cores = crate::basics::parallel::cores();
    let mut results =
        Report { machine: format!("{os} {cpu}, {}", text::count(cores, "core")), scenarios: Default::default() };
    let mut slower = Vec::new();
    output::lines([format!("{:<22}{:>12}{:>12}{:>12}{:>10}", "scenario", "p50", "p95", "p99", "change")])?;
    let is_selected = |scenario: &&Scenario| scenarios.is_empty() || scenarios.contains(scenario);
    for scenario in Scenario::value_variants().iter().filter(is_selected) {
        let name = scenario.name();
        let times = scenario.measure(context, fixture_dir.as_deref())?;
        let change = baseline.as_ref().and_then(|old| Some(times.p50_ms / old.scenarios.get(&name)?.p50_ms - 1.0));
        let shown = change.map_or("-".into(), |change| format!("{:+.1}%", change * 100.0));
        let columns = [times.p50_ms, times.p95_ms, times.p99_ms].map(|time| format!("{time:>9.1} ms")).concat();
        output::lines([format!("{name:<22}{columns}{shown:>10}")])?;
        if change.is_some_and(|change| change > threshold) {
            slower.push(format!("{name}: {shown}"));
        }
        results.scenarios.insert(name, times);
    }
    if let Some(path) = report {
        let json = serde_json::to_string_pretty(&results).map_err(std::io::Error::from)? + "\n";
        disk::replace(&context.cwd.join(path), json.as_bytes(), Audience::Shared)?;
    }
    if slower.is_empty() {
        return Ok(());
    }
    let error =
        Error::new(Code::BenchmarkRegressed, format!("slower than the baseline by over {:.0}%", threshold * 100.0));
    Err(slower
        .iter()
        .fold(error, Error::detail)
        .hint("compare only runs of one machine; `--trace` shows where time goes"))
}
