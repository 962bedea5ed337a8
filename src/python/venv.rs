//! Chooses the interpreter, and has uv or else Python itself make an environment with no packages.
//!
//! That environment is made in `.mochi`, read, and deleted. Its files and links become part of the plan. The store
//! keeps the result, so that later installs start no program.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uv_pep440::VersionSpecifiers;

use super::VENV;
use super::interpreter::Interpreter;
use super::setup::{Lock, Setup};
use super::uv::{NO_INTERPRETER_HINT, find_program, output};
use crate::basics::encoding::hash_of;
use crate::basics::{disk, text};
use crate::error::{Code, Error, Result};
use crate::plan::path::spelling;
use crate::store::{CacheBucket, Store, Temp};

/// The link to the interpreter, from the environment's top.
pub(super) const PYTHON: &str = "bin/python";
/// The minor versions of Python 3 that are looked for by name where there is no uv.
const MINOR_VERSIONS: std::ops::Range<u8> = 8..20;

/// An environment with no packages. Its paths are from its top.
#[derive(Serialize, Deserialize)]
pub(super) struct EmptyVenv {
    pub(super) interpreter: Interpreter,
    /// The interpreter's own file, which is outside the environment.
    pub(super) program: PathBuf,
    /// The size and date of that file. Where they have changed, the interpreter is asked again.
    program_stamp: Option<(u64, Option<Duration>)>,
    pub(super) site_packages: String,
    pub(super) files: BTreeMap<String, String>,
    pub(super) links: BTreeMap<String, String>,
}

/// The interpreter that the environment at `venv` leads to, if there is one.
pub(super) fn program_of(venv: &Path) -> Option<PathBuf> {
    let mut link = venv.join(PYTHON);
    // `python` may lead to `python3`, and that to `python3.13`.
    for _ in 0..4 {
        match std::fs::read_link(&link).ok()? {
            program if program.is_absolute() => return program.exists().then_some(program),
            sibling => link.set_file_name(sibling),
        }
    }
    None
}

impl Setup {
    /// The interpreter that the user or the project asks for, in uv's words.
    fn requested_python(&self) -> Option<String> {
        let by_variable = || std::env::var("UV_PYTHON").ok().filter(|request| !request.is_empty());
        self.values_of("python").last().cloned().or_else(by_variable)
    }

    /// What the nearest `.python-version` asks for.
    fn pinned_python(&self) -> Option<String> {
        let read = |folder: &Path| text::read(&folder.join(".python-version"), text::MAX_MANIFEST).ok()?;
        let text = self.root.ancestors().find_map(read)?;
        text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#')).map(str::to_owned)
    }

    /// Makes the empty environment, for an interpreter that satisfies `required` unless another is asked for.
    pub(super) fn empty_venv(&self, store: &Store, required: Option<&VersionSpecifiers>) -> Result<EmptyVenv> {
        let requested = self.requested_python();
        let pinned = self.pinned_python();
        // As with uv, an environment keeps its interpreter for as long as that will do.
        let is_free_choice = requested.is_none() && pinned.is_none() && !self.options.is_following;
        let present = if is_free_choice { program_of(&self.venv()) } else { None };

        let question = &(&requested, &pinned, required, self.prompt_flag(), include_str!("query.py"));
        // Following chooses by fewer settings, so its answer is not to be given to the user's own install.
        let name = |is_following: bool| hash_of(&("empty venv", self.root.as_os_str(), question, is_following));
        let read = |name| serde_json::from_slice::<EmptyVenv>(&store.read_note(CacheBucket::Plans, name)?).ok();
        let own_name = name(self.options.is_following);
        // To delete the environment is how people have the interpreter chosen again, as after a change of `PATH`.
        let is_fresh_start = self.options.is_explicit && !self.venv().exists();
        if !is_fresh_start
            && let Some(known) = read(name(false)).or_else(|| read(own_name))
            && known.program_stamp == disk::size_and_mtime(&known.program)
            && present.as_ref().is_none_or(|present| *present == known.program)
        {
            return Ok(known);
        }

        let suits = |program: &PathBuf| {
            Interpreter::ask(program).is_ok_and(|found| required.is_none_or(|required| found.satisfies(required)))
        };
        let request = requested.or_else(|| Some(present.filter(suits)?.to_str()?.to_owned()));
        let scratch = Temp(self.root.join(format!(".mochi/venv-{}", std::process::id())));
        let mut command = if self.lock == Lock::Uv || self.has_uv() {
            self.uv_venv(request, pinned, required)?
        } else {
            let program = self.find_python(request.or(pinned), suits)?;
            let mut command = Command::new(program);
            command.args(["-I", "-m", "venv", "--without-pip"]);
            command
        };
        output(command.arg(self.prompt_flag()).arg(scratch.0.join(VENV))).map_err(no_interpreter)?;
        let made = EmptyVenv::read(&scratch.0, &self.root)?;
        store.write_note(CacheBucket::Plans, own_name, &[&serde_json::to_vec(&made).map_err(std::io::Error::from)?]);
        Ok(made)
    }

    fn uv_venv(
        &self,
        request: Option<String>,
        pinned: Option<String>,
        required: Option<&VersionSpecifiers>,
    ) -> Result<Command> {
        let mut command = self.uv(&["venv", "--quiet", "--color=never"])?;
        command.env_remove("UV_VENV_SEED").env_remove("UV_VENV_RELOCATABLE");
        let any_that_suits = || Some(required.map_or("3".into(), ToString::to_string));
        let request = if self.options.is_following {
            // A pin may be a path, and so name a program that a stranger's branch has brought.
            let is_a_version = |pin: &String| pin.chars().all(|c| c.is_ascii_digit() || c == '.');
            command.args(["--no-project", "--no-python-downloads"]).current_dir("/");
            request.or(pinned.filter(is_a_version)).or_else(any_that_suits)
        } else if pinned.is_none() && self.lock == Lock::Standard {
            request.or_else(any_that_suits)
        } else {
            request
        };
        command.args(request.map(|request| format!("--python={request}")));
        Ok(command)
    }

    /// Finds an interpreter where there is no uv to do so. A request is a path, a name, or a version.
    fn find_python(&self, request: Option<String>, suits: impl Fn(&PathBuf) -> bool) -> Result<PathBuf> {
        let found = match &request {
            Some(version) if version.starts_with(|c: char| c.is_ascii_digit()) => {
                let major_and_minor = Vec::from_iter(version.split('.').take(2)).join(".");
                find_program(&self.root, &format!("python{}", major_and_minor.replace('/', "")))
            }
            Some(_) if self.options.is_following && self.requested_python().is_none() => None,
            Some(path) if path.contains('/') => Some(self.root.join(path)),
            Some(name) => find_program(&self.root, name),
            None => {
                let by_version = MINOR_VERSIONS.rev().map(|minor| format!("python3.{minor}"));
                let names = ["python3".to_owned(), "python".to_owned()].into_iter().chain(by_version);
                names.filter_map(|name| find_program(&self.root, &name)).find(suits)
            }
        };
        let wanted = request.unwrap_or("one that the lock's `requires-python` allows".into());
        found.ok_or_else(|| no_interpreter(Error::other(format!("PATH has no Python that is {wanted}"))))
    }
}

fn no_interpreter(cause: Error) -> Error {
    cause.context("no Python suits the project").code(Code::PythonNoInterpreter).hint(NO_INTERPRETER_HINT)
}

impl EmptyVenv {
    /// Reads the environment in `scratch`, as it would be if it had been made in `root`, which is above that.
    fn read(scratch: &Path, root: &Path) -> Result<Self> {
        let top = scratch.join(VENV);
        let unexpected = |what: &str| {
            Error::new(Code::PythonUnsupported, format!("a new environment {what}")).hint("install with uv").delegable()
        };
        // The part of the path that goes has nothing in it to quote, so this works in each shell's script.
        let detour = format!("/{}/{VENV}", crate::plan::path::relative(root, scratch));
        let mut files = BTreeMap::from([(".gitignore".to_owned(), "*".to_owned())]);
        let mut links = BTreeMap::new();
        for (path, ..) in disk::files_below(&top, |folder| super::LAYOUT.is_cache_folder(folder)) {
            if let Ok(text) = std::fs::read_link(top.join(&path)) {
                links.insert(
                    spelling(&path),
                    text.to_str().ok_or_else(|| unexpected("has a link that is not UTF-8"))?.to_owned(),
                );
            } else {
                let text = String::from_utf8(disk::read(top.join(&path))?)
                    .map_err(|_| unexpected("has a file that is no text"))?;
                files.insert(spelling(&path), text.replace(&detour, &format!("/{VENV}")));
            }
        }
        let mut versions =
            fs_err::read_dir(top.join("lib"))?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let site_packages = versions.next().map(|version| format!("lib/{version}/site-packages"));
        let site_packages =
            site_packages.filter(|path| top.join(path).is_dir()).ok_or_else(|| unexpected("has no site-packages"))?;
        let program = program_of(&top).ok_or_else(|| unexpected("has no link to its Python"))?;
        let interpreter = Interpreter::ask(&program)?;
        Ok(Self { interpreter, program_stamp: disk::size_and_mtime(&program), program, site_packages, files, links })
    }
}
