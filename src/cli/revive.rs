//! The hidden command behind each bin of a `node_modules` that has lost its mount.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::args::repeated;
use crate::basics::checkouts::KnownCheckout;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::overlay::stubs::is_stub;
use crate::install::{self, Context, Mode, Options};

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub(super) struct Args {
    /// The bin, and its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<OsString>,
}

fn bring_back(context: &Context, project: &ProjectDir, modules: &Path) -> Result<()> {
    if install::yield_to_npm(project, modules)? {
        return Ok(());
    }
    match install::remount(context, project, false) {
        Ok(Some(_)) => return Ok(()),
        Err(error) if !error.is(Code::MountRefused) => return Err(error),
        Ok(None) | Err(_) => {}
    }
    super::install::and_report(context, project, &Options { mode: Mode::Auto, ..repeated(context, project)? }).map(drop)
}

/// Returns the real bin.
pub(super) fn run(args: &Args, context: &Context) -> Result<Command> {
    let nothing = || Error::usage("this is run by the bins in a `node_modules`");
    let (bin, arguments) = args.words.split_first().ok_or_else(nothing)?;
    let bin = std::path::absolute(bin)?;
    let (modules, name) = bin.parent().and_then(Path::parent).zip(bin.file_name()).ok_or_else(nothing)?;
    let modules = crate::platform::canonicalize(modules)?;
    let project = install::locate_installed(&modules)?;
    // The shell that runs the bin may know nothing of the store that the install used.
    let home = KnownCheckout::find(project.root()).map_or_else(|| context.home.clone(), |known| known.home);
    let context = Context::new(project.root().into(), home, context.settings.clone(), context.uses_status_cache);
    // A member's `.bin` may be a link into the top's mount.
    let mount = if modules.join(".bin").is_symlink() { project.root().join("node_modules") } else { modules.clone() };
    crate::platform::keeping_file_limit(|| bring_back(&context, &project, &mount))?;
    let program = match modules.join(".bin").join(name) {
        real if is_stub(&real) => {
            return Err(Error::other(format!("{} is not installed", real.display())).hint("run `mochi install`"));
        }
        real if real.exists() => real,
        _ => PathBuf::from(name),
    };
    let mut command = Command::new(program);
    command.args(arguments);
    Ok(command)
}
