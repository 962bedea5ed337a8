//! Runs the user's own uv. The format of `uv.lock` is uv's to change, so mochi has uv export it as a `pylock.toml`.
//! That also settles groups, extras and workspaces, and whether the lock is stale.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::settings::{Manifest, is_on};
use super::setup::Setup;
use super::{LAYOUT, MANIFEST, VENV};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::{disk, text};
use crate::ecosystem::{INSIDE, Options};
use crate::error::{Code, Error, Result};
use crate::store::{CacheBucket, Store};

/// The files beside a manifest that a build backend may take a project's metadata from.
pub(super) const BUILD_FILES: [&str; 3] = [MANIFEST, "setup.py", "setup.cfg"];

/// `PATH` without the project's own environment, whose programs may be stubs that wait for this very install.
pub(super) fn search_path(root: &Path) -> Vec<PathBuf> {
    let own = root.join(VENV).join(LAYOUT.bins);
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).filter(|folder| *folder != own).collect()
}

pub(super) fn find_program(root: &Path, name: &str) -> Option<PathBuf> {
    let file = format!("{name}{}", std::env::consts::EXE_SUFFIX);
    search_path(root)
        .into_iter()
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(&file))
        .find(|path| path.is_file())
}

/// Runs a command that nobody watches, and returns its standard output. The error has the last lines that it printed.
pub(super) fn output(command: &mut Command) -> Result<String> {
    let name = Path::new(command.get_program()).file_stem().unwrap_or_default().display().to_string();
    let output = command
        .stdin(Stdio::null())
        .output()
        .map_err(|error| Error::other(format!("{name} could not be run: {error}")))?;
    if !output.status.success() {
        // Before its error, uv reports which interpreter it uses.
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(Error::other(format!("{name} says:")).last_lines(&said[said.find("error:").unwrap_or(0)..]));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs an installer in the project. What it prints is no data, so that goes to standard error.
pub(super) fn run_installer(mut command: Command, root: &Path) -> Result<()> {
    let name = Path::new(command.get_program()).file_stem().unwrap_or_default().display().to_string();
    if !tracing::enabled!(tracing::Level::INFO) {
        command.arg("--quiet");
    }
    let why = match command.env(INSIDE, root).stdout(std::io::stderr()).status() {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Error::new(Code::PythonBuildFailed, format!("{name} has failed ({why}), and says why above"))
        .hint("mend the cause, and run `mochi install` again"))
}

/// Whether uv is to see that the lock is up to date.
#[derive(Clone, Copy, PartialEq)]
enum Freshness {
    Checked,
    TakenAsItIs,
}

impl Freshness {
    fn flag(self) -> &'static str {
        match self {
            Self::Checked => "--locked",
            Self::TakenAsItIs => "--frozen",
        }
    }
}

/// What uv says of a stale lock.
const STALE: &str = "needs to be updated";

impl Setup {
    pub(super) fn has_uv(&self) -> bool {
        find_program(&self.root, "uv").is_some()
    }

    /// Starts a command of uv's, in the project's root.
    pub(super) fn uv(&self, words: &[&str]) -> Result<Command> {
        let program = find_program(&self.root, "uv").ok_or_else(|| {
            Error::new(Code::PythonUnsupported, format!("{} needs uv, which is not on PATH", self.lock.file_name()))
                .hint("install uv, or commit a pylock.toml in place of uv.lock")
        })?;
        let mut command = Command::new(program);
        command
            .args(words)
            .current_dir(&self.root)
            .env_remove("VIRTUAL_ENV")
            .env_remove("UV_FROZEN")
            .env_remove("UV_LOCKED");
        if let Ok(path) = std::env::join_paths(search_path(&self.root)) {
            command.env("PATH", path);
        }
        if self.options.offline || self.options.is_following {
            command.arg("--offline");
        }
        if self.options.is_following {
            // The settings may be a stranger's.
            command.arg("--no-config");
        }
        Ok(command)
    }

    /// `uv sync`, with the flags of this install.
    pub(super) fn uv_sync(&self) -> Result<Command> {
        // To check a lock may take running a build backend.
        let is_unchecked = self.options.ignore_scripts || is_on("UV_FROZEN");
        let freshness = if is_unchecked { Freshness::TakenAsItIs } else { Freshness::Checked };
        let mut command = self.uv(&["sync", freshness.flag()])?;
        command.args(self.flag_arguments());
        Ok(command)
    }

    /// The flags that choose among the locked packages, as `uv sync` spells them.
    pub(super) fn flag_arguments(&self) -> Vec<String> {
        let mut arguments = Vec::new();
        for (name, values) in self.flags.iter().filter(|(name, _)| *name != "python") {
            if values.is_empty() {
                arguments.push(format!("--{name}"));
            }
            arguments.extend(values.iter().map(|value| format!("--{name}={value}")));
        }
        arguments
    }

    /// A hash of all that uv goes by when it reads the lock.
    pub(super) fn hash_sources(&self, folders: &[(PathBuf, Manifest)]) -> Blake3 {
        let mut files = [&[self.lock_path()], &self.settings.files[..]].concat();
        files.extend(folders.iter().flat_map(|(folder, _)| BUILD_FILES.map(|name| folder.join(name))));
        // Other checkouts of the same files get the same hash.
        let hash_file = |path: &PathBuf| (crate::plan::path::relative(&self.root, path), disk::hash_file(path));
        let mut files = Vec::from_iter(files.iter().map(hash_file));
        files.retain(|(_, hash)| hash.is_some());
        let is_uvs =
            |(name, _): &(OsString, _)| name.as_encoded_bytes().starts_with(b"UV_") && name != "UV_RUN_RECURSION_DEPTH";
        let mut variables = Vec::from_iter(std::env::vars_os().filter(is_uvs));
        variables.sort();
        hash_of(&(files, variables, &self.flags))
    }

    /// The text of the `pylock.toml` that has what `uv sync` would install. The store keeps it for the same sources.
    pub(super) fn export(&self, store: &Store) -> Result<String> {
        let folders = self.source_folders()?;
        let sources = self.hash_sources(&folders);
        let is_dynamic = folders.iter().any(|(_, manifest)| manifest.has_dynamic_dependencies());
        let Options { is_explicit, is_following, ignore_scripts, .. } = self.options;
        let give_up_the_check = || {
            if is_explicit {
                tracing::info!("taking uv.lock as it is, since uv cannot tell without building whether it is stale");
            }
            Freshness::TakenAsItIs
        };
        let mut freshness = if is_following || is_on("UV_FROZEN") {
            Freshness::TakenAsItIs
        } else if ignore_scripts && is_dynamic {
            give_up_the_check()
        } else {
            Freshness::Checked
        };

        let name = |freshness: Freshness| hash_of(&("uv export", freshness.flag(), sources));
        let read = |freshness| String::from_utf8(store.read_note(CacheBucket::Plans, name(freshness))?).ok();
        let must_check_again = is_explicit && is_dynamic && freshness == Freshness::Checked;
        if !must_check_again && let Some(text) = read(Freshness::Checked).or_else(|| read(freshness)) {
            return Ok(text);
        }

        let mut outcome = self.run_export(store, freshness);
        let needed_a_build = |error: &Error| error.summary().contains("build") && !error.summary().contains(STALE);
        if ignore_scripts && freshness == Freshness::Checked && outcome.as_ref().is_err_and(needed_a_build) {
            freshness = give_up_the_check();
            outcome = self.run_export(store, freshness);
        }
        let text = outcome.map_err(|error| self.explain_refusal(error))?;
        store.write_note(CacheBucket::Plans, name(freshness), &[text.as_bytes()]);
        Ok(text)
    }

    fn run_export(&self, store: &Store, freshness: Freshness) -> Result<String> {
        let mut command =
            self.uv(&["export", "--format=pylock.toml", "--no-header", "--color=never", freshness.flag()])?;
        command.args(self.flag_arguments().iter().map(|flag| flag.replacen("--no-install-", "--no-emit-", 1)));
        let nowhere = store.temp()?;
        if self.options.ignore_scripts && freshness == Freshness::Checked {
            // `--no-build` still lets the backend of an editable project run. A Python whose home does not exist cannot
            // start, unless it is isolated from the environment, as uv has it only to ask what it is.
            command.arg("--no-build").env("PYTHONHOME", &nowhere.0);
        }
        // uv would start the environment's Python to look at it, and that runs the `.pth` files of its packages.
        command.env("UV_PROJECT_ENVIRONMENT", &nowhere.0);
        command.args(self.values_of("python").iter().map(|python| format!("--python={python}")));
        output(&mut command)
    }

    fn explain_refusal(&self, error: Error) -> Error {
        if error.code_of().is_some() {
            return error;
        }
        let said = error.summary();
        if said.contains(STALE) {
            return error
                .context("uv.lock is older than pyproject.toml")
                .code(Code::PythonOutOfSync)
                .hint("run `uv lock`");
        }
        // uv names the build of Python that it has failed to download.
        if said.contains("nterpreter") || said.contains("/cpython-") {
            return error
                .context("no Python suits the project")
                .code(Code::PythonNoInterpreter)
                .hint(NO_INTERPRETER_HINT);
        }
        if said.contains("invalid value 'pylock.toml'") || said.contains("unexpected argument") {
            return error
                .context("this uv is too old to export the lock")
                .code(Code::PythonUnsupported)
                .hint("upgrade uv")
                .delegable();
        }
        let error = error.context("uv cannot export uv.lock").code(Code::PythonUnreadable);
        let bytes = disk::read(self.lock_path()).unwrap_or_default();
        match std::str::from_utf8(&bytes).map(text::conflict_marker) {
            Ok(Some(line)) => error
                .hint(format!("uv.lock has merge-conflict markers at line {line}: take one side, and run `uv lock`")),
            Ok(None) if !bytes.contains(&0) => error.hint("mend what uv names, or run `uv lock`"),
            _ => error.hint("uv reads only UTF-8, and uv.lock is saved in another encoding"),
        }
    }
}

pub(super) const NO_INTERPRETER_HINT: &str = "install one, as with `uv python install`, or name one with `--python`";
