//! `mochi doctor`: puts the checks, or the differences from the project's own tool, into words.

use std::process::ExitCode;

use super::output;
use crate::basics::text::count;
use crate::doctor;
use crate::ecosystem::{Check, Difference, Health};
use crate::error::Result;
use crate::install::{self, Context, Options};

/// Check this machine and this project, and say how to mend what is wrong; exit 1 on a problem
#[derive(clap::Args)]
pub(super) struct Args {
    /// Have the project's own tool install a scratch copy, and list every difference; this downloads everything
    #[arg(long)]
    compare: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<ExitCode> {
    let is_well = if args.compare { compare(args, context)? } else { examine(args, context)? };
    Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns whether there is no problem.
fn examine(args: &Args, context: &Context) -> Result<bool> {
    let last = match install::locate(&context.cwd) {
        Ok(project) => super::args::repeated(context, &project)?,
        Err(_) => Options::default(),
    };
    let checks = doctor::examine(context, &Options { frozen: true, offline: false, ..last });
    let mut lines = Vec::new();
    for Check { name, status, finding, cure } in &checks {
        let word = match status {
            Health::Ok => "ok",
            Health::Warning => "warning",
            Health::Problem => "problem",
        };
        lines.push(format!("{word:<8} {name:<12} {finding}"));
        if let Some(cure) = cure {
            lines.push(format!("{:<21} cure: {cure}", ""));
        }
    }
    if args.json { output::json(&checks) } else { output::lines(lines) }?;
    Ok(checks.iter().all(|check| check.status != Health::Problem))
}

/// Returns whether there is no difference.
fn compare(args: &Args, context: &Context) -> Result<bool> {
    let project = install::locate(&context.cwd)?;
    let (tool, differences) = output::with_progress(|progress| doctor::compare(context, &project, progress))?;
    let lines = differences.iter().map(|Difference { path, difference }| format!("{path}: {difference}"));
    if args.json { output::json(&differences) } else { output::lines(lines) }?;
    if differences.is_empty() {
        tracing::info!("no difference from {tool}'s install");
    } else {
        let all = count(differences.len(), "difference");
        tracing::info!("{all} from {tool}'s install; your edits, and what scripts have built here, count too");
    }
    Ok(differences.is_empty())
}
