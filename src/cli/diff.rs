//! `mochi diff`: prints the edits to packages as a patch.

use std::io::IsTerminal;

use super::output;
use crate::error::Result;
use crate::install::edits::Edits;
use crate::install::{self, Context};

/// Print your edits to packages as a patch, which patch-package can apply
#[derive(clap::Args)]
pub(super) struct Args {
    /// Only these: names, or paths from the project's root
    #[arg(value_name = "PACKAGE")]
    packages: Vec<String>,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate_installed(&context.cwd)?;
    let patch = Edits::find(context, &project)?.diff(context, &project, &args.packages)?;
    if std::io::stdout().is_terminal() {
        // A package's text must not steer the terminal.
        output::lines(patch.lines().map(|line| line.replace('\t', "    ")))
    } else {
        output::verbatim(patch.as_bytes())
    }
}
