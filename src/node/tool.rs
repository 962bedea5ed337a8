//! Finds and runs the user's own Node and package manager, for the jobs that mochi leaves to them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use semver::Version;
use serde_json::Value;

use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::{hash_of, optional, quoted};
use crate::basics::home::Home;
use crate::error::{Error, Result};

/// Whether planning may start a package manager on the project's behalf. An install that follows git may not, since
/// the tool would go by a branch's settings. The answers that are cached still serve.
pub(crate) struct ToolPermit {
    is_granted: bool,
    was_refused: AtomicBool,
}

impl ToolPermit {
    pub(super) fn new(is_granted: bool) -> Self {
        Self { is_granted, was_refused: AtomicBool::new(false) }
    }

    /// Call this just before the tool is started.
    pub(super) fn check(&self) -> Result<()> {
        if self.is_granted {
            return Ok(());
        }
        self.was_refused.store(true, Ordering::Relaxed);
        Err(Error::other("that needs the package manager"))
    }

    pub(super) fn was_refused(&self) -> bool {
        self.was_refused.load(Ordering::Relaxed)
    }
}

/// Finds a package manager's program on `PATH`. On Windows it is usually a batch file.
pub(crate) fn find(tool: &str) -> Option<PathBuf> {
    let suffixes = if cfg!(windows) { &[".exe", ".cmd"][..] } else { &[""] };
    suffixes.iter().find_map(|suffix| on_path(&format!("{tool}{suffix}")))
}

/// A hash that changes when the tool's program does. Returns `None` if the tool is not installed.
pub(super) fn identity(tool: &str) -> Option<Blake3> {
    let program = find(tool)?;
    Some(hash_of(&(disk::size_and_mtime(&program), program.as_os_str())))
}

/// The name by which a tool is started.
pub(super) fn program(tool: &str) -> std::ffi::OsString {
    crate::platform::program(tool.as_ref(), &std::env::var_os("PATH").unwrap_or_default())
}

/// A command that starts a tool for a job that nobody watches, so with no input and no notice of updates.
pub(crate) fn command(tool: &str) -> Command {
    let mut command = Command::new(program(tool));
    command.env("npm_config_update_notifier", "false").stdin(Stdio::null());
    command
}

/// What a project has that decides which release of its tool answers there.
#[derive(Clone, Copy)]
pub(super) struct ProjectRelease<'a> {
    pub(super) root: &'a Path,
    /// The version that `packageManager` names.
    pub(super) pinned: Option<&'a str>,
    /// Yarn's `yarnPath` setting, which names a release that the project brings. It is null where that is not set.
    pub(super) yarn_path: &'a Value,
}

/// Asks a tool for its version: in a `project`, which may pin a release or bring its own, or else away from any.
/// Returns `None` if the tool does not work there. An answer is kept until the program or the pin changes.
pub(super) fn version(tool: &str, home: &Home, project: Option<ProjectRelease<'_>>) -> Option<Version> {
    let pins = project.map(|project| (project.pinned, project.yarn_path));
    let kept = home.0.join("tools-v1").join(hash_of(&(identity(tool)?, pins)).to_string());
    if let Some(version) = std::fs::read_to_string(&kept).ok().and_then(|text| text.parse().ok()) {
        return Some(version);
    }
    let nowhere = tempfile::tempdir().ok()?;
    let folder = project.map_or(nowhere.path(), |project| project.root);
    let printed = match output(command(tool).arg("--version").current_dir(folder)) {
        Ok(printed) => printed,
        Err(error) => {
            tracing::debug!("{}", error.summary());
            return None;
        }
    };
    let version: Version = printed.lines().last()?.trim().parse().ok()?;
    let _ = disk::replace(&kept, version.to_string().as_bytes(), disk::Audience::Private);
    Some(version)
}

/// Finds a program on `PATH`, and follows its links. The result is cached, since one install asks many times.
fn on_path(program: &str) -> Option<PathBuf> {
    static FOUND: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    if let Some(path) = FOUND.lock().get(program) {
        return Some(path.clone());
    }
    let folders = std::env::var_os("PATH")?;
    let path = std::env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file())?;
    let path = crate::platform::canonicalize(&path).ok()?;
    FOUND.lock().insert(program.into(), path.clone());
    Some(path)
}

pub(super) fn node() -> Option<PathBuf> {
    on_path(if cfg!(windows) { "node.exe" } else { "node" })
}

/// A hash that changes when Node does, without the cost of starting it. Each built package has this hash on
/// record, so a change to how it is made would build them all again.
pub(crate) fn node_identity() -> Blake3 {
    let facts = node().and_then(|path| Some(format!("({}, {})", std::fs::metadata(&path).ok()?.len(), quoted(&path))));
    Blake3::of(optional(facts).as_bytes())
}

/// Reads a number from the C header that is installed with Node, which is quicker than starting Node.
fn header_constant(name: &str) -> Option<u32> {
    let header = std::fs::read_to_string(node_prefix()?.join("include/node/node_version.h")).ok()?;
    header.split(&format!("#define {name} ")).skip(1).find_map(|rest| rest.split_whitespace().next()?.parse().ok())
}

/// Runs Node, and returns what it printed. It is started as `node` and not by its resolved path, since a version
/// manager's shim goes by the name that it was started under.
fn ask_node(arguments: &[&str]) -> Option<String> {
    Some(output(Command::new("node").args(arguments).stdin(Stdio::null())).ok()?.trim().into())
}

pub(super) fn node_version() -> Option<String> {
    let number = |part| header_constant(&format!("NODE_{part}_VERSION"));
    let from_header = || Some(format!("{}.{}.{}", number("MAJOR")?, number("MINOR")?, number("PATCH")?));
    from_header().or_else(|| Some(ask_node(&["--version"])?.strip_prefix('v')?.into()))
}

/// The version of Node's binary interface for addons.
pub(super) fn node_abi() -> Option<u32> {
    header_constant("NODE_MODULE_VERSION").or_else(|| ask_node(&["-p", "process.versions.modules"])?.parse().ok())
}

pub(super) fn npm_version() -> Option<String> {
    Some(super::Manifest::load(&npm_folder()?).ok()?.0["version"].as_str()?.into())
}

/// The folder that node is installed under.
pub(super) fn node_prefix() -> Option<PathBuf> {
    Some(node()?.ancestors().nth(if cfg!(windows) { 1 } else { 2 })?.into())
}

/// The folder of npm's own package, which has node-gyp in it.
pub(super) fn npm_folder() -> Option<PathBuf> {
    let linked = find("npm").and_then(|cli| Some(cli.parent()?.parent()?.to_owned()));
    let beside_node = node_prefix().map(|prefix| prefix.join(if cfg!(windows) { "" } else { "lib" }));
    let mut candidates = linked.into_iter().chain(beside_node.map(|folder| folder.join("node_modules/npm")));
    candidates.find(|folder| folder.join("bin/npm-cli.js").is_file())
}

/// The full path of a file or folder in npm's own package, if it exists.
pub(super) fn in_npm(path: &str) -> Option<PathBuf> {
    Some(npm_folder()?.join(path)).filter(|path| path.exists())
}

/// Runs a command, and returns its standard output. If it fails, the error has the last lines that it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let tool = Path::new(command.get_program()).file_stem().unwrap_or_default().display().to_string();
    let output = command.output().map_err(|error| {
        Error::other(format!("{tool} could not be run: {error}")).hint(format!("install Node.js and {tool}"))
    })?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
    Err(Error::other(format!("{tool} failed ({})", output.status)).last_lines(&String::from_utf8_lossy(said)))
}
