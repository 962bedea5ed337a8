//! `add`, `remove` and `update` in an npm project: npm writes the lock, and we install it.

use super::change::ChangeArgs;
use crate::error::Result;
use crate::install::{self, Context};
use crate::mochi::Workspace;
use crate::node::{self, tool};

/// Whether the commands mean npm here. A folder with both kinds of manifest is Mochi's.
pub(super) fn is_meant(context: &Context) -> Result<bool> {
    let project = install::locate(&context.cwd)?;
    Ok(node::lock_path(project.root()).is_some() && Workspace::load(project.root(), None)?.is_none())
}

/// `words` are npm's command and its flags.
pub(super) fn change(words: &[&str], packages: &[String], args: &ChangeArgs, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let turn = install::lock(&project)?;
    let options = args.source.options(context, &project)?;
    let mut command = tool::npm();
    command.current_dir(&context.cwd).args(words).args(["--package-lock-only", "--ignore-scripts", "--no-audit"]);
    command.args(options.offline.then_some("--offline")).arg("--").args(packages);
    // Not a flag, which other users could see with its password.
    command.envs(options.registry.as_ref().map(|url| ("npm_config_registry", url.as_str())));
    tool::output(&mut command).map_err(|error| error.context("npm could not change the lock"))?;
    drop(turn);
    crate::cli::install::and_report(context, &project, &options)
        .map(drop)
        .map_err(|error| error.hint("package.json and the lock have changed; `mochi install` finishes the job"))
}
