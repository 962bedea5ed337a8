//! The programs that mochi runs for a project: its own package manager, and its scripts.

use std::ffi::OsString;
use std::process::Command;

use super::options::ToolSettings;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::Result;

/// This variable holds the project's root while an install runs a program, so that a `mochi` in that program does not
/// wait for the install.
pub(crate) const INSIDE: &str = "MOCHI_INSTALLING";

pub(crate) fn is_inside_install(project: &ProjectDir) -> bool {
    std::env::var_os(INSIDE).is_some_and(|root| root == project.root())
}

/// The project's own package manager, which installs what mochi cannot serve.
pub(crate) trait NativeTool {
    /// The name of its program.
    fn name(&self) -> &'static str;

    fn is_on_path(&self) -> bool;

    /// The tool's frozen install. Returns `None` if it has no way to do what the options ask.
    fn prepare_install(&self) -> Option<PreparedInstall<'_>>;

    /// Runs the scripts that are allowed, and that the install has left out.
    fn run_scripts(&self) -> Result<()>;

    /// Lists how mochi's install of the same project, at `root`, differs from the one that the tool has made here.
    fn compare_with(&self, root: &std::path::Path) -> Result<Vec<super::diagnosis::Difference>>;

    /// Changes with all that the tool goes by, and when what it has written is replaced or removed.
    fn fingerprint(&self) -> Blake3;
}

pub(crate) struct PreparedInstall<'a> {
    pub(crate) run: Box<dyn FnOnce() -> Result<()> + 'a>,
    /// The tool cannot be held to mochi's rule on dependencies' scripts, so it runs none.
    pub(crate) leaves_scripts: bool,
}

/// The arguments of `mochi run`.
pub(crate) struct RunRequest {
    /// A script's name and its arguments. With neither this nor a command, the scripts are listed.
    pub(crate) script: Vec<OsString>,
    /// What follows `--`: a command, or more arguments for the script.
    pub(crate) command: Vec<OsString>,
    /// A missing script is no error.
    pub(crate) if_present: bool,
    /// These choose the members to run it in.
    pub(crate) tool_settings: ToolSettings,
}

/// What `mochi run` does in one folder.
pub(crate) enum Task {
    /// Print these lines, which needs no install.
    Print(Vec<String>),
    /// Install, call this, and run its commands one after another while they succeed.
    Run(Box<dyn FnOnce() -> Vec<Command>>),
}
