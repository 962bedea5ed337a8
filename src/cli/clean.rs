//! `mochi clean`: unmounts the project, and removes what an install has made.

use crate::error::Result;
use crate::install::{self, Context};

pub(super) fn run(context: &Context) -> Result<()> {
    if install::clean(context, &install::locate_installed(&context.cwd)?)? {
        tracing::info!("removed the install; the store is untouched");
    } else {
        tracing::info!("nothing is installed");
    }
    Ok(())
}
