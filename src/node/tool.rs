//! The user's own node and package manager, for the jobs that stay theirs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use parking_lot::Mutex;
use semver::Version;

use super::locks::Setup;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::{hash_of, optional, quoted};
use crate::basics::home::Home;
use crate::error::{Error, Result};

/// A package manager's program. On Windows it is usually a batch file.
pub(crate) fn find(tool: &str) -> Option<PathBuf> {
    let suffixes = if cfg!(windows) { &[".exe", ".cmd"][..] } else { &[""] };
    suffixes.iter().find_map(|suffix| on_path(&format!("{tool}{suffix}")))
}

/// Changes when the program does. `None` if there is none.
pub(super) fn identity(tool: &str) -> Option<Blake3> {
    let program = find(tool)?;
    Some(hash_of(&(disk::size_and_mtime(&program), program.as_os_str())))
}

/// The name by which it is started.
pub(super) fn program(tool: &str) -> std::ffi::OsString {
    crate::platform::program(tool.as_ref(), &std::env::var_os("PATH").unwrap_or_default())
}

/// For a job that nobody watches.
pub(super) fn command(tool: &str) -> Command {
    let mut command = Command::new(program(tool));
    command.env("npm_config_update_notifier", "false").stdin(Stdio::null());
    command
}

/// What the tool says that it is: in a project, which may pin a release or bring its own, or away from
/// any. `None` if it does not work there. An answer is kept until the program changes.
pub(super) fn version(tool: &str, home: &Home, project: Option<&Setup>) -> Option<Version> {
    let pins = project.map(|setup| (setup.pinned(), &setup.manifest.0["yarnrc"]["yarnPath"]));
    let kept = home.0.join("tools-v1").join(hash_of(&(identity(tool)?, pins)).to_string());
    if let Some(version) = std::fs::read_to_string(&kept).ok().and_then(|text| text.parse().ok()) {
        return Some(version);
    }
    let nowhere = tempfile::tempdir().ok()?;
    let folder = project.map_or(nowhere.path(), |setup| &setup.config.root);
    let said = output(command(tool).arg("--version").current_dir(folder));
    let said = said.inspect_err(|error| tracing::debug!("{}", error.summary())).ok()?;
    let version: Version = said.lines().last()?.trim().parse().ok()?;
    let _ = disk::replace(&kept, version.to_string().as_bytes(), disk::Audience::Private);
    Some(version)
}

/// With links followed. One install asks many times.
fn on_path(program: &str) -> Option<PathBuf> {
    static FOUND: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    if let Some(path) = FOUND.lock().get(program) {
        return Some(path.clone());
    }
    let folders = std::env::var_os("PATH")?;
    let path = std::env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file())?;
    crate::platform::canonicalize(&path).ok().inspect(|path| drop(FOUND.lock().insert(program.into(), path.clone())))
}

pub(super) fn node() -> Option<PathBuf> {
    on_path(if cfg!(windows) { "node.exe" } else { "node" })
}

/// Changes when node does, without the cost of starting it. Each built package has this on record,
/// so another spelling would build them all again.
pub(crate) fn node_identity() -> Blake3 {
    let facts = node().and_then(|path| Some(format!("({}, {})", std::fs::metadata(&path).ok()?.len(), quoted(&path))));
    Blake3::of(optional(facts).as_bytes())
}

/// A number in the header that is installed with Node, which is quicker than starting it.
fn defined(name: &str) -> Option<u32> {
    let header = std::fs::read_to_string(node_prefix()?.join("include/node/node_version.h")).ok()?;
    header.split(&format!("#define {name} ")).skip(1).find_map(|rest| rest.split_whitespace().next()?.parse().ok())
}

/// A version manager's stand-in for node goes by the name that it was started under.
fn ask_node(arguments: &[&str]) -> Option<String> {
    Some(output(Command::new("node").args(arguments).stdin(Stdio::null())).ok()?.trim().into())
}

pub(super) fn node_version() -> Option<String> {
    let number = |part| defined(&format!("NODE_{part}_VERSION"));
    let from_header = || Some(format!("{}.{}.{}", number("MAJOR")?, number("MINOR")?, number("PATCH")?));
    from_header().or_else(|| Some(ask_node(&["--version"])?.strip_prefix('v')?.into()))
}

/// The version of its interface for addons.
pub(super) fn node_abi() -> Option<u32> {
    defined("NODE_MODULE_VERSION").or_else(|| ask_node(&["-p", "process.versions.modules"])?.parse().ok())
}

pub(super) fn npm_version() -> Option<String> {
    Some(super::Manifest::load(&npm_folder()?).ok()?.0["version"].as_str()?.into())
}

/// The folder that node is installed under.
pub(super) fn node_prefix() -> Option<PathBuf> {
    Some(node()?.ancestors().nth(if cfg!(windows) { 1 } else { 2 })?.into())
}

/// npm's own package, which has node-gyp in it.
pub(super) fn npm_folder() -> Option<PathBuf> {
    let linked = find("npm").and_then(|cli| Some(cli.parent()?.parent()?.to_owned()));
    let beside_node = node_prefix().map(|prefix| prefix.join(if cfg!(windows) { "" } else { "lib" }));
    let mut candidates = linked.into_iter().chain(beside_node.map(|folder| folder.join("node_modules/npm")));
    candidates.find(|folder| folder.join("bin/npm-cli.js").is_file())
}

/// A file of npm's own package.
pub(super) fn in_npm(path: &str) -> Option<PathBuf> {
    Some(npm_folder()?.join(path)).filter(|path| path.exists())
}

/// Returns what it printed. If it fails, the error has its last words.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let tool = std::path::Path::new(command.get_program()).file_stem().unwrap_or_default().display().to_string();
    let output = command.output().map_err(|error| {
        Error::other(format!("{tool} could not be run: {error}")).hint(format!("install Node.js and {tool}"))
    })?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
    Err(Error::other(format!("{tool} failed ({})", output.status)).last_lines(&String::from_utf8_lossy(said)))
}
