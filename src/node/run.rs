//! What `mochi run` does in a Node project: a script of a `package.json`, or a command with the `.bin` folders on its
//! PATH, in the working folder or in each of the chosen members.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use super::locks::{self, Hooks, Setup};
use super::{MANIFEST, Manifest, Omit, Shell, search_path, workspaces};
use crate::basics::text;
use crate::ecosystem::{Context, RunRequest, Task};
use crate::error::{Code, Error, Result};
use crate::platform;

/// As with npm, a failure in one member does not keep the others from running, so each has a result of its own.
pub(super) fn tasks(context: &Context, root: &Path, request: &RunRequest) -> Result<Vec<Result<Task>>> {
    // A plain command has no use for the settings, and must not stumble over them.
    if request.tool_settings.is_empty()
        && let Some(task) = command_task(root, request, &context.cwd)
    {
        return Ok(vec![Ok(task)]);
    }
    let setup = Rc::new(locks::settings(root, &request.tool_settings)?);
    let task_in = |folder: &Path| match command_task(root, request, folder) {
        Some(task) => Ok(task),
        None => script_task(context, root, request, &setup, folder),
    };
    Ok(match chosen_members(&setup, root)? {
        Some(folders) => folders.iter().map(|folder| task_in(folder)).collect(),
        None => vec![Ok(task_in(&context.cwd)?)],
    })
}

/// The folders of the members that the settings choose, in order. Returns `None` if they choose none.
fn chosen_members(setup: &Setup, root: &Path) -> Result<Option<Vec<PathBuf>>> {
    if !setup.config.is_for_members() {
        return Ok(None);
    }
    let members = setup.members()?;
    let Some(chosen) = workspaces::chosen(&members, &setup.config, root)? else { return Ok(None) };
    let mut folders = Vec::from_iter(chosen.iter().map(|member| root.join(&member.folder)));
    if setup.config.is_on("include-workspace-root") {
        folders.insert(0, root.to_owned());
    }
    Ok(Some(folders))
}

/// `folder`, and each folder above it up to the project's root.
fn up_to_root<'a>(root: &'a Path, folder: &'a Path) -> impl Iterator<Item = &'a Path> {
    folder.ancestors().take_while(move |above| above.starts_with(root))
}

/// Returns `None` unless the request is for a command.
fn command_task(root: &Path, request: &RunRequest, cwd: &Path) -> Option<Task> {
    let ([], [program, arguments @ ..]) = (&request.script[..], &request.command[..]) else { return None };
    let path = search_path(up_to_root(root, cwd), None);
    let mut command = Command::new(platform::program(program, &path));
    command.args(arguments).current_dir(cwd).env("PATH", path);
    Some(Task::Run(Box::new(move || vec![command])))
}

/// Runs a script of the nearest `package.json`, or lists them all.
fn script_task(context: &Context, root: &Path, request: &RunRequest, setup: &Rc<Setup>, cwd: &Path) -> Result<Task> {
    let folder = up_to_root(root, cwd).find(|folder| Manifest::path(folder).is_file()).ok_or_else(|| {
        Error::usage("there is no package.json to take a script from").hint("run a command with `mochi run -- COMMAND`")
    })?;
    let manifest = Manifest::load(folder)?;
    let [name, arguments @ ..] = &request.script[..] else {
        return Ok(Task::Print(manifest.scripts().map(|(name, script)| format!("{name}: {script}")).collect()));
    };
    let name = name.to_string_lossy().into_owned();
    let arguments = [arguments, &request.command].concat();
    let config = &setup.config;
    let omit = Omit::new(&[], &[], config, false);
    let shell = Shell::new(config, omit, &context.cwd, "run");
    let Some(main) = shell.script(folder, &manifest, &name, &arguments) else {
        if request.if_present || config.is_on("if-present") {
            return Ok(Task::Print(Vec::new()));
        }
        return Err(no_such_script(folder, &manifest, &name));
    };
    let has_hooks = setup.lock.format.script_conventions(setup, omit).has_hooks && !config.is_on("ignore-scripts");
    let hook = |prefix| shell.script(folder, &manifest, &format!("{prefix}{name}"), &[]).filter(|_| has_hooks);
    let by_mochi = [hook("pre"), Some(main), hook("post")].into_iter().flatten().collect();

    let setup = setup.clone();
    let home = context.home.clone();
    let cwd = context.cwd.clone();
    let folder = folder.to_owned();
    // The project's own tool runs the script where it can. It is asked only after the install, which it may need.
    Ok(Task::Run(Box::new(move || match setup.run_script(&home, &folder, &name, Hooks::AsUsual) {
        Some(mut tool) => {
            tool.args(arguments).current_dir(cwd);
            vec![tool]
        }
        None => by_mochi,
    })))
}

fn no_such_script(folder: &Path, manifest: &Manifest, name: &str) -> Error {
    let hint = match text::nearest(name, manifest.scripts().map(|(name, _)| name)) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("`mochi run` lists the scripts, and `mochi run -- {name}` runs a command"),
    };
    Error::new(Code::NodeNoScript, format!("{} has no script `{name}`", folder.join(MANIFEST).display())).hint(hint)
}
