//! `mochi reset`: drops edits, by an install that is told to undo them.

use super::args::repeated;
use crate::error::Result;
use crate::install::edits::Edits;
use crate::install::{self, Context, Options};

/// Drop your edits to packages, for good
#[derive(clap::Args)]
pub(super) struct Args {
    /// Only these: names, or paths from the project's root
    #[arg(value_name = "PACKAGE")]
    packages: Vec<String>,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let undo = Edits::find(context, &project)?.undo(&args.packages)?;
    if undo.paths.is_empty() {
        tracing::info!("there are no edits to drop");
        return Ok(());
    }
    // An install also runs the scripts and patches that a fresh package needs.
    let options = Options { undo, ..repeated(context, &project)? };
    super::output::with_progress(|progress| install::install(context, &project, &options, progress))?;
    for path in &options.undo.paths {
        tracing::info!("dropped the edits to {path}");
    }
    Ok(())
}
