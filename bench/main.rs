//! End-to-end benchmarks of the `mochi` binary: `cargo bench`, or `cargo bench -- NAME...`.
//! They print the tables of `docs/performance.md`.

#![allow(clippy::print_stdout, clippy::unwrap_used, unreachable_pub)]

mod bare;
mod chart;
#[path = "../src/bench/graph.rs"]
mod graph;
mod latency;
mod locks;
mod peers;
mod pnpm;
mod python;
mod real;
mod resolve;
mod store;
#[allow(dead_code, unused_imports)]
#[path = "../tests/it/support/mod.rs"]
mod support;
mod webapp;
mod workdays;

use std::time::Instant;

use support::Model;

/// The link that the targets are stated for.
const SLOW: Model = Model { rtt_ms: 50, mbit: 200, tls: false, http2: false, no_ranges: false };

const SCENARIOS: &[(&str, fn())] = &[
    ("install", webapp::install),
    ("commands", webapp::commands),
    ("read-all", webapp::read_all),
    ("write-cache", webapp::write_cache),
    ("delete", webapp::delete),
    ("handover", webapp::handover),
    ("idle", webapp::idle),
    ("first-result", webapp::first_result),
    ("server", webapp::server),
    ("first-byte", webapp::first_byte),
    ("status", webapp::status),
    ("sweep", webapp::sweep),
    ("walk", latency::walk),
    ("priority", latency::priority),
    ("memory", store::memory),
    ("pieces", store::pieces),
    ("hit", store::hit),
    ("gc", store::gc),
    ("resolve", resolve::resolve),
    ("depth", resolve::depth),
    ("scale", store::scale),
    ("locks", locks::ready),
    ("pnpm", pnpm::ready),
    ("monorepo", pnpm::monorepo),
    ("worktrees", workdays::worktrees),
    ("branches", workdays::branches),
    ("follow", workdays::follow),
    ("ci", workdays::ci),
    ("peers", peers::compare),
    ("python", python::pyapp),
    ("torch", python::torch),
    ("real", real::commands),
    ("real-installs", real::installs),
];

fn main() {
    let names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let known: Vec<_> = SCENARIOS.iter().map(|(name, _)| *name).collect();
    assert!(names.iter().all(|name| known.contains(&name.as_str())), "the scenarios are {known:?}");
    for (name, run) in SCENARIOS.iter().filter(|(name, _)| names.is_empty() || names.iter().any(|other| other == name))
    {
        println!("\n## {name}");
        run();
    }
}

/// In milliseconds.
fn time<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}

/// Writes out what set-up has left dirty, and gives the machine some seconds to fall idle. What the last
/// contender has set off would otherwise be charged to the next.
fn settle() {
    rustix::fs::sync();
    let busy_ticks = || {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let ticks = stat.split_whitespace().skip(1).take(8).map(|it| it.parse::<u64>().unwrap());
        // The fourth is the idle time.
        ticks.enumerate().filter(|(column, _)| *column != 3).map(|(_, ticks)| ticks).sum::<u64>()
    };
    for _ in 0..100 {
        let before = busy_ticks();
        std::thread::sleep(std::time::Duration::from_millis(100));
        if busy_ticks() <= before + 1 {
            return;
        }
    }
}

fn percentile(samples: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    percentile(samples, 50)
}

/// Runs `round` several times, and gives the median of each of its results.
fn medians<const N: usize>(rounds: usize, round: impl FnMut(usize) -> [f64; N]) -> [f64; N] {
    let results: Vec<_> = (0..rounds).map(round).collect();
    std::array::from_fn(|column| median(results.iter().map(|row| row[column])))
}

/// The milliseconds that `mochi -v` says one of its steps took.
fn reported(stderr: &str, step: &str) -> f64 {
    let line = stderr.lines().find_map(|line| line.strip_prefix(step)).unwrap();
    line.trim_end_matches(" µs").parse::<f64>().unwrap() / 1000.0
}

/// A field of `/proc/PID/status`, in MB.
fn megabytes(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    value.trim_matches([':', ' ', '\t', 'k', 'B']).parse::<f64>().unwrap() / 1000.0
}
