//! `mochi resolve`: solves a Mochi workspace and installs nothing.

use serde_json::json;

use super::args::SourceArgs;
use super::output;
use crate::error::Result;
use crate::install::Context;
use crate::mochi::lock::{Lock, Source};
use crate::mochi::resolve::Unlock;

/// Solve a Mochi workspace and write its lock, keeping what is locked; install nothing
#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write nothing
    #[arg(long)]
    dry_run: bool,
    /// Let locked packages gain capabilities
    #[arg(long)]
    accept_capabilities: bool,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let (project, workspace) = super::pkg::workspace(context)?;
    let options = args.source.options(context, &project)?;
    let old = Lock::load(project.root())?;
    let registries = context.registries(&workspace, options.registry)?;
    let resolver = context.resolver(&workspace, &registries, options.offline)?;
    let lock = resolver.resolve(old.as_ref(), Unlock::Nothing, args.accept_capabilities)?;
    let is_changed = old.as_ref() != Some(&lock);
    if is_changed && !args.dry_run {
        lock.save(project.root())?;
    }
    lock.report_changes(old.as_ref());
    let packages = lock.packages.iter().filter(|package| package.source != Source::Workspace);
    if !args.json {
        return output::lines(packages.map(|package| format!("{} {}", package.name, package.label())));
    }
    let packages =
        packages.map(|it| json!({ "name": it.name, "version": it.version, "source": it.source.to_string() }));
    output::json(&json!({ "changed": is_changed, "packages": Vec::from_iter(packages) }))
}
