//! `mochi unmount`: stops the daemon, and keeps the edits.

use crate::error::Result;
use crate::install::{self, Context};

pub(super) fn run(context: &Context) -> Result<()> {
    if install::unmount(&install::locate_installed(&context.cwd)?)? {
        tracing::info!("unmounted");
    } else {
        tracing::info!("nothing is mounted");
    }
    Ok(())
}
