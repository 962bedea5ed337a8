//! `mochi mount`: mounts the last install again, in the background or from this process.

use super::args::repeated;
use crate::basics::text::count;
use crate::error::Result;
use crate::install::{self, Context, Mode, Options};

/// Mount the last install again, as after a restart; a changed lock is left for `install`
#[derive(clap::Args)]
pub(super) struct Args {
    /// Serve from this process, logging to stderr, until it is interrupted
    #[arg(long)]
    foreground: bool,
    /// Let other users read the mount (needs user_allow_other in /etc/fuse.conf)
    #[arg(long)]
    allow_other: bool,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let last = repeated(context, &project)?;
    let options = Options { mode: Mode::Mount, allow_other: args.allow_other || last.allow_other, ..last };
    match install::remount(context, &project, args.allow_other)? {
        Some(_) if args.foreground => {}
        Some(plan) => tracing::info!("mounted {}", count(plan.archives().count(), "package")),
        None => {
            super::install::and_report(context, &project, &options)?;
        }
    }
    #[cfg(target_os = "linux")]
    if args.foreground {
        let turn = install::take_over(&project)?;
        crate::platform::raise_open_file_limit();
        let daemon_config = super::daemon::daemon_config(
            context,
            &project,
            options.allow_other,
            crate::fs::folder::Folder::open(&project.dot_mochi())?,
        )?;
        return crate::fs::daemon::serve(daemon_config, |_| drop(turn)).map_err(install::with_mount_cure);
    }
    Ok(())
}
