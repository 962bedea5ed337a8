use crate::error::Result;
use crate::install::{self, Context};

pub(super) fn run(context: &Context) -> Result<()> {
    match install::clean(context, &install::locate_installed(&context.cwd)?)? {
        true => tracing::info!("removed the install; the store is untouched"),
        false => tracing::info!("nothing is installed"),
    }
    Ok(())
}
