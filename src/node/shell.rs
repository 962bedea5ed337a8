//! Starts a `package.json` script, in the environment that npm gives it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Manifest, Npmrc, Omit, tool};

pub(crate) struct Shell {
    program: OsString,
    variables: BTreeMap<String, OsString>,
    /// Holds npm's own `node-gyp`.
    gyp_folder: Option<PathBuf>,
}

impl Shell {
    /// `command` is the npm command that this stands in for.
    pub(crate) fn new(config: &Npmrc, omit: Omit, cwd: &Path, command: &str) -> Self {
        Self {
            program: config.get("script-shell").unwrap_or(if cfg!(windows) { "cmd.exe" } else { "sh" }).into(),
            variables: config.environment(omit, cwd, command),
            gyp_folder: tool::in_npm("node_modules/@npmcli/run-script/lib/node-gyp-bin"),
        }
    }

    /// `None` if the package in `folder` has no such script. `arguments` reach it as they are.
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

/// `PATH`, after the `node_modules/.bin` of each folder.
pub(crate) fn search_path<'a>(folders: impl Iterator<Item = &'a Path>, last: Option<&Path>) -> OsString {
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let bins = folders.map(|folder| folder.join("node_modules").join(".bin")).chain(last.map(Path::to_owned));
    let usable = bins.filter(|folder| std::env::join_paths([folder]).is_ok());
    std::env::join_paths(usable.chain(std::env::split_paths(&inherited))).unwrap_or(inherited.clone())
}
