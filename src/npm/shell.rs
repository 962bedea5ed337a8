//! Starts a `package.json` script, in the environment that npm gives it.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Omit;
use super::{Manifest, Npmrc, machine, tool};

pub(crate) struct Shell {
    program: OsString,
    variables: Vec<(String, OsString)>,
    /// Holds npm's own `node-gyp`.
    gyp_folder: Option<PathBuf>,
}

impl Shell {
    /// `command` is the npm command that this stands in for.
    pub(crate) fn new(config: &Npmrc, omit: Omit, cwd: &Path, command: &str) -> Self {
        let mut variables: Vec<(String, OsString)> = Vec::new();
        // Credentials start with one of these, and are not for scripts.
        for key in config.keys().filter(|key| !key.starts_with(['/', '@', '_']) && *key != "key") {
            let value = match config.get(key) {
                Some(value) if value.starts_with("~/") => config.path(key).unwrap_or_default().into(),
                Some(_) => config.all(key).join("\n\n").into(),
                None => OsString::new(),
            };
            variables.push((format!("npm_config_{}", key.replace('-', "_")), value));
        }
        let omitted = [("dev", omit.dev), ("optional", omit.optional), ("peer", omit.peer)].into_iter();
        let omitted = Vec::from_iter(omitted.filter_map(|(kind, is_omitted)| is_omitted.then_some(kind))).join("\n\n");
        let (node, npm) = (tool::node(), tool::npm_folder());
        let in_npm = |path| npm.as_ref().map(|folder| folder.join(path)).filter(|path| path.exists());
        let npm_version = npm.as_ref().and_then(|folder| Some(Manifest::load(folder).ok()?.0["version"].take()));
        let npm_version = npm_version.as_ref().and_then(|version| version.as_str()).unwrap_or("0.0.0");
        // Tools choose their package manager by the first word, and the lock is npm's.
        let (version, os, cpu) = (env!("CARGO_PKG_VERSION"), machine::os(), machine::cpu());
        let known = [
            ("npm_config_user_agent", Some(format!("npm/{npm_version} mochi/{version} {os} {cpu}").into())),
            ("npm_command", Some(command.into())),
            ("npm_config_omit", (!omitted.is_empty()).then(|| omitted.into())),
            ("NODE_ENV", omit.dev.then(|| "production".into())),
            ("INIT_CWD", Some(cwd.into())),
            ("npm_config_local_prefix", Some(config.root.clone())),
            ("npm_config_node_gyp", config.path("node-gyp").or(in_npm("node_modules/node-gyp/bin/node-gyp.js"))),
            ("npm_execpath", in_npm("bin/npm-cli.js")),
            ("npm_node_execpath", node.clone()),
            ("NODE", node),
            ("NODE_OPTIONS", config.get("node-options").map(PathBuf::from)),
        ];
        variables.extend(known.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))));
        Self {
            program: config.get("script-shell").unwrap_or(if cfg!(windows) { "cmd.exe" } else { "sh" }).into(),
            variables,
            gyp_folder: in_npm("node_modules/@npmcli/run-script/lib/node-gyp-bin"),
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
            .envs(self.variables.iter().cloned().chain(own).filter(|(name, value)| is_settable(name, value)))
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
