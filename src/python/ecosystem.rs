//! Python projects as an [`Ecosystem`]. Each method hands the question to the module that knows the answer.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::delegate::Delegate;
use super::evidence::PythonEvidence;
use super::generate::InstallerFiles;
use super::project::{LeftToUv, PythonProject};
use super::pylock::Pylock;
use super::setup::{Lock, Setup, members};
use super::{LAYOUT, MANIFEST, Python, VENV, access, settings, uv};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::home::{Home, ProjectDir};
use crate::ecosystem::{
    Check, Context, Ecosystem, Evidence, LoadRequest, Memory, Mode, NativeTool, Options, Plans, Project,
};
use crate::error::{Code, Error, Result};
use crate::fetch::derive::Generator;
use crate::fs::rules::MountRules;
use crate::plan::PlanBuilder;
use crate::plan::layout::Layout;
use crate::plan::path::relative;
use crate::prefetch::{FileKind, Hints};
use crate::registry::net::Access;

impl Hints for Python {
    fn file_kind(&self, name: &[u8]) -> FileKind {
        if name.ends_with(b".pyi") || name == b"py.typed" { FileKind::Types } else { FileKind::Code }
    }
}

impl MountRules for Python {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }
}

impl Ecosystem for Python {
    fn name(&self) -> &'static str {
        "Python"
    }

    fn has_project(&self, folder: &Path) -> bool {
        Lock::find(folder).is_some()
    }

    fn lock_names(&self) -> Vec<&'static str> {
        Lock::ALL.map(Lock::file_name).into()
    }

    fn lockless_error(&self, folder: &Path) -> Option<Error> {
        let cause = format!("{} has a {MANIFEST}, and neither a uv.lock nor a pylock.toml", folder.display());
        folder.join(MANIFEST).is_file().then(|| {
            Error::new(Code::PythonNoLock, cause).hint("run `uv lock`, or have your tool export a pylock.toml")
        })
    }

    /// Beside another ecosystem's project, a `pyproject.toml` may be there only for the settings of a linter.
    fn covers(&self, root: &Path, member: &str) -> Result<bool> {
        let is_a_project = settings::read::<settings::Manifest>(&root.join(member).join(MANIFEST))
            .is_ok_and(|it| it.project.is_some());
        if !is_a_project {
            return Ok(true);
        }
        match Lock::find(root) {
            None => Ok(true),
            Some(Lock::Uv) => Ok(members(root, &settings::read(&root.join(MANIFEST))?)?.contains(&root.join(member))),
            Some(lock @ Lock::Standard) => {
                let packages = Pylock::read(&root.join(lock.file_name()))?.packages;
                let mut directories = packages.iter().filter_map(|package| package.directory.as_ref());
                Ok(directories.any(|directory| root.join(&directory.path) == root.join(member)))
            }
        }
    }

    /// A member has no lock of its own.
    fn workspace_root(&self, _: &Path, _: &dyn Fn(&Path) -> bool) -> Result<Option<PathBuf>> {
        Ok(None)
    }

    /// In a member's folder, uv installs that member.
    fn record_folder(&self, root: &Path, cwd: &Path, options: &mut Options) {
        let mut folders = cwd.ancestors().take_while(|folder| *folder != root);
        if Lock::find(root) == Some(Lock::Uv)
            && let Some(member) =
                folders.find(|folder| folder.join(MANIFEST).is_file() && !folder.starts_with(root.join(VENV)))
        {
            options.uv_flags.insert("project".into(), vec![relative(root, member)]);
        }
    }

    fn load(
        &self,
        request: &LoadRequest<'_>,
        memory: &mut Memory,
        builder: &mut PlanBuilder,
    ) -> Result<Option<Box<dyn Project>>> {
        let LoadRequest { context, project, options, is_alone, .. } = *request;
        let Some(setup) = Setup::load(project.root(), options)? else { return Ok(None) };
        let obstacle = match PythonProject::load(context, setup, builder) {
            Ok(loaded) => {
                memory.served_roots.insert(VENV.into());
                return Ok(Some(Box::new(loaded)));
            }
            Err(error) => error,
        };
        // Someone who works on the other project alone need have neither uv nor Python.
        let lacks_tools = !memory.served_roots.contains(VENV)
            && (obstacle.is(Code::PythonUnsupported) || obstacle.is(Code::PythonNoInterpreter));
        let may_hand_over =
            obstacle.is_delegable() && options.mode == Mode::Auto && !options.offline && !options.is_following;
        if is_alone || !(lacks_tools || may_hand_over) {
            return Err(obstacle);
        }
        memory.served_roots.remove(VENV);
        let tool = Setup::load(project.root(), options)?.map(|setup| Delegate::new(context, setup));
        Ok(tool.map(|tool| Box::new(LeftToUv { tool, obstacle }) as _))
    }

    fn network_access(&self, _: &Home, root: &Path) -> Result<Option<Access>> {
        if self.has_project(root) { access::access(root).map(Some) } else { Ok(None) }
    }

    fn fetches_wheels(&self) -> bool {
        true
    }

    fn hash_network_access(&self, root: &Path) -> Option<Blake3> {
        Lock::find(root)?;
        access::grants(root).ok().filter(|grants| !grants.is_empty()).map(|grants| hash_of(&grants))
    }

    fn path_variables(&self) -> &'static [&'static str] {
        &access::PATH_VARIABLES
    }

    fn generator(&self) -> Option<&'static dyn Generator> {
        Some(&InstallerFiles)
    }

    fn evidence<'a>(
        &self,
        _: &'a Context,
        project: &'a ProjectDir,
        plans: Plans<'a>,
    ) -> Option<Box<dyn Evidence + 'a>> {
        Some(Box::new(PythonEvidence::new(project.root(), plans.next)))
    }

    fn native_tool<'a>(
        &self,
        context: &'a Context,
        project: &'a ProjectDir,
        options: &'a Options,
    ) -> Option<Box<dyn NativeTool + 'a>> {
        Some(Box::new(Delegate::new(context, Setup::load(project.root(), options).ok()??)))
    }

    fn diagnose(&self, _: &Context, root: &Path) -> Vec<Check> {
        let version = |program| uv::output(Command::new(program).arg("--version"));
        vec![match uv::find_program(root, "uv").map(version) {
            Some(Ok(version)) => Check::ok("uv", version.trim()),
            Some(Err(error)) => Check::problem("uv", error.summary(), "install uv again"),
            None if Lock::find(root) == Some(Lock::Uv) => {
                Check::problem("uv", "it is not on PATH, and only it reads uv.lock", "install uv")
            }
            None => Check::ok("uv", "it is not on PATH, so pip builds what is no wheel"),
        }]
    }

    /// This is what `activate` does.
    fn enter(&self, root: &Path, command: &mut Command) {
        let Some(venv) = Lock::find(root).map(|lock| lock.environment(root)) else { return };
        let own_path =
            command.get_envs().find(|(name, _)| *name == "PATH").and_then(|(_, value)| value.map(ToOwned::to_owned));
        let rest = own_path.or_else(|| std::env::var_os("PATH")).unwrap_or_default();
        let bins = venv.join(if cfg!(windows) { "Scripts" } else { LAYOUT.bins });
        if let Ok(path) = std::env::join_paths([bins].into_iter().chain(std::env::split_paths(&rest))) {
            command.env("PATH", path);
        }
        command.env("VIRTUAL_ENV", venv).env_remove("PYTHONHOME");
    }
}
