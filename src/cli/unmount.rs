use crate::error::Result;
use crate::install::{self, Context};

pub(super) fn run(context: &Context) -> Result<()> {
    match install::unmount(&install::locate_installed(&context.cwd)?)? {
        true => tracing::info!("unmounted"),
        false => tracing::info!("nothing is mounted"),
    }
    Ok(())
}
