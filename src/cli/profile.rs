//! `mochi profile`: saves the packages that have been used since mounting.

use crate::basics::text::count;
use crate::error::{Error, Result};
use crate::fetch::profile::{Profile, ProfileName};
use crate::fs::control::{PROMPTLY, Request};
use crate::install::{self, Context};

/// Record which packages your commands use, to fetch them ahead next time
#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write the packages used since mounting to mochi-profiles/NAME.txt
    Save {
        #[arg(default_value = "default")]
        name: ProfileName,
    },
}

pub(super) fn run(Command::Save { name }: Command, context: &Context) -> Result<()> {
    const CURE: &str = "run `mochi install --mode mount`, then the commands to profile, then this";
    let project = install::locate(&context.cwd)?;
    let daemon = install::daemon(context, &project)?
        .ok_or_else(|| Error::other("only a mount sees what is used, and nothing is mounted").hint(CURE))?;
    let profile: Profile = daemon.ask(&Request::Used, PROMPTLY)?;
    let path = name.path(&project);
    if profile.len() == 0 && path.exists() {
        return Err(Error::other(format!(
            "no package has been used since mounting, so {} is left as it is",
            path.display()
        ))
        .hint(CURE));
    }
    profile.save(&path)?;
    tracing::info!(
        "saved {} to {}; commit it",
        count(profile.len(), "package"),
        crate::plan::path::relative(&context.cwd, &path)
    );
    Ok(())
}
