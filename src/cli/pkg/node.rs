//! `add`, `remove` and `update` in a Node project: its own tool writes the lock, and we install it.

use super::change::ChangeArgs;
use crate::error::Result;
use crate::install::{self, Context};
use crate::mochi::Workspace;
use crate::node::locks::{self, Change, Lock};
use crate::node::tool;

/// The hint for a command that only a Mochi workspace has.
pub(super) const USE_ITS_TOOL: &str = "in an npm project, use npm for this";
/// The hint for `add --path` and `add --git`, which only a Mochi workspace has.
pub(super) const GIVE_AS_THE_PACKAGE: &str = "give the folder or URL as the package, as you would to npm";

/// The lock that the commands mean here, unless it is Mochi's, as it is where both are.
pub(super) fn meant(context: &Context) -> Result<Option<Lock>> {
    let project = install::locate(&context.cwd)?;
    let Some(lock) = locks::find(project.root()) else { return Ok(None) };
    Ok(Workspace::load(project.root(), None)?.is_none().then_some(lock))
}

pub(super) fn change(
    lock: &Lock,
    change: Change,
    packages: &[String],
    args: &ChangeArgs,
    context: &Context,
) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let turn = install::lock(&project)?;
    let options = args.source.options(context, &project)?;
    let scratch = context.store.temp()?;
    let mut command = lock.format.change(change, options.offline, &scratch.0);
    command.current_dir(&context.cwd).arg("--").args(packages);
    command.args(lock.format.update_all_args().iter().filter(|_| packages.is_empty()));
    command.envs(options.registry_variable(&lock.clone().setup(&Default::default())?));
    tool::output(&mut command)
        .map_err(|error| error.context(format!("{} could not change the lock", lock.format.tool())))?;
    drop(turn);
    crate::cli::install::and_report(context, &project, &options)
        .map(drop)
        .map_err(|error| error.hint("package.json and the lock have changed; `mochi install` finishes the job"))
}
