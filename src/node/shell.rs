//! Builds the command that runs a `package.json` script, in the environment that npm gives it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Manifest, Npmrc, Omit, tool};

/// The shell and the variables that all scripts of one run share.
pub(crate) struct Shell {
    program: OsString,
    variables: BTreeMap<String, OsString>,
    /// The folder that holds npm's own `node-gyp` command.
    gyp_folder: Option<PathBuf>,
}

impl Shell {
    /// Sets up the shell from the settings. `command` is the npm command that mochi stands in for.
    pub(crate) fn new(config: &Npmrc, omit: Omit, cwd: &Path, command: &str) -> Self {
        Self {
            program: config.get("script-shell").unwrap_or(if cfg!(windows) { "cmd.exe" } else { "sh" }).into(),
            variables: config.environment(omit, cwd, command),
            gyp_folder: tool::in_npm("node_modules/@npmcli/run-script/lib/node-gyp-bin"),
        }
    }

    /// Builds the command for one script of the package in `folder`. `arguments` reach the script as they are.
    /// Returns `None` if the package has no such script.
    pub(crate) fn script(
        &self,
        folder: &Path,
        manifest: &Manifest,
        event: &str,
        arguments: &[OsString],
    ) -> Option<Command> {
        let script = manifest.script(event, |file| folder.join(file).is_file())?;
        let path = search_path(folder.ancestors(), self.gyp_folder.as_deref());
        let mut command = crate::platform::shell_command(&self.program, script, arguments, &path);
        let is_settable =
            |name: &str, value: &OsStr| !name.contains(['=', '\0']) && !value.as_encoded_bytes().contains(&0);
        let own = manifest.variables().into_iter().map(|(name, value)| (name, value.into()));
        command
            .current_dir(folder)
            .envs(self.variables.clone().into_iter().chain(own).filter(|(name, value)| is_settable(name, value)))
            .env("npm_package_json", folder.join(super::MANIFEST))
            .env("npm_lifecycle_event", event)
            .env("npm_lifecycle_script", script)
            .env("PATH", path);
        Some(command)
    }
}

/// Builds a script's `PATH`: the `node_modules/.bin` of each of `folders`, then `last`, then our own `PATH`.
pub(crate) fn search_path<'a>(folders: impl Iterator<Item = &'a Path>, last: Option<&Path>) -> OsString {
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let bins = folders.map(|folder| folder.join("node_modules").join(".bin")).chain(last.map(Path::to_owned));
    let usable = bins.filter(|folder| std::env::join_paths([folder]).is_ok());
    std::env::join_paths(usable.chain(std::env::split_paths(&inherited))).unwrap_or(inherited.clone())
}
