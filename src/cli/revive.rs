//! The hidden command behind each stub: it brings a lost mount back, and then runs the real command.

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
    if install::yield_to_package_manager(project, modules)? {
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
    let nothing = || Error::usage("this is run by the stubs that stand in for a project's commands");
    let (bin, arguments) = args.words.split_first().ok_or_else(nothing)?;
    let bin = std::path::absolute(bin)?;
    let (modules, name) = bin.parent().and_then(Path::parent).zip(bin.file_name()).ok_or_else(nothing)?;
    let modules = crate::platform::canonicalize(modules)?;
    let project = install::locate_installed(&modules)?;
    // The shell that runs the bin may know nothing of the store that the install used.
    let home = KnownCheckout::find(project.root()).map_or_else(|| context.home.clone(), |known| known.home);
    let context =
        crate::install::context(project.root().into(), home, context.settings.clone(), context.uses_status_cache);
    let layout = install::ecosystems::layout_of_root(&modules);
    // A member's folder of commands may be a link into the top's mount.
    let mount = if modules.join(layout.bins).is_symlink() { project.root().join(layout.root) } else { modules.clone() };
    crate::platform::keeping_file_limit(|| bring_back(&context, &project, &mount))?;
    let program = match modules.join(layout.bins).join(name) {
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
