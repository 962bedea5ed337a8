//! Checks the store's filesystem by trying what installs need of it: writing, locking, and linking into the project.

use std::path::Path;

use crate::ecosystem::Check;
use crate::error::Result;
use crate::install::{self, Context};
use crate::platform::FileLock;

const NAME: &str = "store";
const MOVE_IT: &str = "point MOCHI_HOME at a folder on the project's own disk";

pub(super) fn examine(context: &Context, folder: &Path) -> Vec<Check> {
    try_it(context, folder).unwrap_or_else(|error| {
        let error =
            if error.hints().is_empty() { error.hint("point MOCHI_HOME at a folder of your own") } else { error };
        vec![Check::of_error(NAME, &error)]
    })
}

fn try_it(context: &Context, folder: &Path) -> Result<Vec<Check>> {
    let root = &context.store.root;
    install::check_store(root)?;
    let file = context.store.temp()?;
    fs_err::write(&file.0, "a trial")?;
    let mut checks = Vec::new();
    if FileLock::try_acquire(&file.0)?.is_some_and(|lock| !lock.is_enforced) {
        let finding = format!("the filesystem of {} has no locks, so the store cannot be trimmed", root.display());
        checks.push(Check::warning(NAME, finding, "point MOCHI_HOME at a local disk"));
    }
    // A folder that cannot be written to says nothing of the store.
    if let Ok(scratch) = tempfile::Builder::new().prefix(".mochi-trial").tempdir_in(folder)
        && let Err(error) = std::fs::hard_link(&file.0, scratch.path().join("link"))
    {
        let finding = format!("eager installs copy, since no link leads from {} to here: {error}", root.display());
        checks.push(Check::warning(NAME, finding, MOVE_IT));
    }
    if checks.is_empty() {
        checks.push(Check::ok(NAME, format!("{} takes writes, locks and hardlinks", root.display())));
    }
    Ok(checks)
}
