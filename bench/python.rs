//! Python projects from a fresh checkout and empty caches, under uv and under mochi, behind the link.

use crate::support::python::RealProject;
use crate::support::{Link, Project, Sandbox, setting};
use crate::{SLOW, medians, megabytes, settle, time};

/// What is timed in one project.
struct Workload {
    fixture: &'static str,
    /// Each is a line for `uv run`.
    commands: &'static [&'static str],
    rounds: u64,
}

pub fn pyapp() {
    let commands =
        &["pytest -q", "python cmds/serve.py", "ruff check", "mypy --cache-dir=/dev/null src", "python cmds/fit.py"];
    compare(&Workload { fixture: "pyapp", commands, rounds: 3 });
}

pub fn torch() {
    compare(&Workload { fixture: "torchapp", commands: &["pytest -q", "python -c 'import torch'"], rounds: 1 });
}

fn run(project: &Project<'_>, command: &str) -> f64 {
    time(|| project.sh(&format!("uv run {command}")))
}

fn compare(workload: &Workload) {
    let real = RealProject::new(workload.fixture);
    let link = Link::with(&real.mirror, SLOW);
    installs(&real, &link);

    println!(
        "\n| | uv, s | mochi, s | ratio | uv, MB | mochi, MB | the daemon's peak, MB | again: uv, s | mochi, s | ratio |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    let rounds = setting("MOCHI_BENCH_ROUNDS", workload.rounds) as usize;
    for command in workload.commands {
        let [uv_install, uv_run, uv_bytes, install, first_run, bytes, peak, uv_again, again] = medians(rounds, |_| {
            let sandbox = Sandbox::new();
            let theirs = real.checkout(&sandbox, "theirs", &link);
            settle();
            link.reset();
            let uv_install = time(|| theirs.sh("uv sync --locked"));
            let uv_run = run(&theirs, command);
            let uv_bytes = link.bytes() as f64;

            let ours = real.checkout(&sandbox, "ours", &link);
            settle();
            link.reset();
            let install = time(|| ours.ok("install"));
            let first_run = run(&ours, command);
            settle();
            let bytes = link.bytes() as f64;
            let peak = megabytes(ours.pid(), "VmHWM");
            let [uv_again, again] = medians(5, |_| [run(&theirs, command), run(&ours, command)]);
            [uv_install, uv_run, uv_bytes, install, first_run, bytes, peak, uv_again, again]
        });
        let both = |first: f64, second: f64| format!("{:.1} + {:.1}", first / 1e3, second / 1e3);
        println!(
            "| `{command}` | {} | {} | {:.2} | {:.0} | {:.1} | {peak:.0} | {:.3} | {:.3} | {:.2} |",
            both(uv_install, uv_run),
            both(install, first_run),
            (uv_install + uv_run) / (install + first_run),
            uv_bytes / 1e6,
            bytes / 1e6,
            uv_again / 1e3,
            again / 1e3,
            again / uv_again
        );
    }
}

/// Times installs that leave the project itself unbuilt.
fn installs(real: &RealProject, link: &Link) {
    let [first, bytes, another, again] = medians(5, |_| {
        let sandbox = Sandbox::new();
        let install = |project: &Project<'_>| {
            settle();
            time(|| project.ok("install --no-install-project"))
        };
        let project = real.checkout(&sandbox, "app", link);
        link.reset();
        let first = install(&project);
        [first, link.bytes() as f64, install(&project.checkout("another")), install(&project)]
    });
    println!("| `install`: empty store, ms | MB | another checkout, ms | nothing to do, ms |\n|---|---|---|---|");
    println!("| {first:.0} | {:.1} | {another:.0} | {again:.0} |", bytes / 1e6);
}
