use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Instant;

use super::args::{MemberArgs, repeated};
use super::{Outcome, output};
use crate::error::{Code, Error, Result};
use crate::fs::control::{PROMPTLY, Report, Request};
use crate::install::{self, Context};
use crate::node::locks::{Hooks, Setup};
use crate::node::{self, Manifest, Shell};
use crate::platform::{self, supervise};

/// Install if needed, run a script or a command, and explain any fetch that failed meanwhile
#[derive(clap::Args)]
pub(super) struct Args {
    /// A script of package.json, and its arguments; with none, the scripts are listed
    #[arg(value_name = "SCRIPT")]
    script: Vec<OsString>,
    /// Succeed if there is no such script
    #[arg(long, requires = "script")]
    if_present: bool,
    #[command(flatten)]
    members: MemberArgs,
    /// A command, with node_modules/.bin on its PATH; or more arguments for the script
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// The folders of the chosen workspaces, in order. `None` if none are chosen.
fn members(setup @ Setup { config, .. }: &Setup, root: &Path) -> Result<Option<Vec<PathBuf>>> {
    if !config.is_for_members() {
        return Ok(None);
    }
    let members = setup.members()?;
    let own = config.is_on("include-workspace-root").then(|| root.to_owned());
    let chosen = node::workspaces::chosen(&members, config, root)?;
    Ok(chosen.map(|chosen| own.into_iter().chain(chosen.iter().map(|member| root.join(&member.folder))).collect()))
}

/// One of the things that a command runs.
enum Step {
    Command(Box<Command>),
    /// The project's own tool runs it with its hooks, and mochi only where that cannot.
    Script {
        folder: PathBuf,
        name: String,
        by_us: Vec<Command>,
    },
}

/// What to run from `cwd`. `None` if there is nothing.
fn step(args: &Args, context: &Context, root: &Path, setup: Option<&Setup>, cwd: &Path) -> Result<Option<Step>> {
    let folders = || cwd.ancestors().take_while(|folder| folder.starts_with(root));
    if let ([], [program, arguments @ ..]) = (&args.script[..], &args.command[..]) {
        let path = node::search_path(folders(), None);
        let mut command = Command::new(platform::program(program, &path));
        command.args(arguments).current_dir(cwd).env("PATH", path);
        return Ok(Some(Step::Command(command.into())));
    }
    let Some(setup @ Setup { config, .. }) = setup else { return Ok(None) };
    let folder = folders().find(|folder| Manifest::path(folder).is_file()).ok_or_else(|| {
        Error::usage("there is no package.json to take a script from").hint("run a command with `mochi run -- COMMAND`")
    })?;
    let manifest = Manifest::load(folder)?;
    let [name, arguments @ ..] = &args.script[..] else {
        return output::lines(manifest.scripts().map(|(name, script)| format!("{name}: {script}"))).map(|()| None);
    };
    let name = name.to_string_lossy();
    let omit = node::Omit::new(&[], &[], config, false);
    let shell = Shell::new(config, omit, &context.cwd, "run");
    let Some(main) = shell.script(folder, &manifest, &name, &[arguments, &args.command].concat()) else {
        let nearest = crate::basics::text::nearest(&name, manifest.scripts().map(|(name, _)| name));
        let hint = nearest.map(|nearest| format!("did you mean `{nearest}`?"));
        let error =
            Error::new(Code::NpmNoScript, format!("{} has no script `{name}`", folder.join(node::MANIFEST).display()))
                .hint(
                    hint.unwrap_or(format!("`mochi run` lists the scripts, and `mochi run -- {name}` runs a command")),
                );
        return if args.if_present || config.is_on("if-present") { Ok(None) } else { Err(error) };
    };
    let has_hooks = setup.lock.format.manners(setup, omit).has_hooks && !config.is_on("ignore-scripts");
    let [before, after] = ["pre", "post"]
        .map(|prefix| shell.script(folder, &manifest, &format!("{prefix}{name}"), &[]).filter(|_| has_hooks));
    let by_us = [before, Some(main), after].into_iter().flatten().collect();
    Ok(Some(Step::Script { folder: folder.into(), name: name.into(), by_us }))
}

impl Step {
    /// They run one after another while they succeed. The tool is asked only now, since it may need the install.
    fn into_commands(self, args: &Args, context: &Context, setup: Option<&Setup>) -> Vec<Command> {
        match self {
            Self::Command(command) => vec![*command],
            Self::Script { folder, name, by_us } => {
                match setup.and_then(|setup| setup.run_script(&context.home, &folder, &name, Hooks::AsUsual)) {
                    Some(mut tool) => {
                        tool.args(args.script.iter().skip(1)).args(&args.command).current_dir(&context.cwd);
                        vec![tool]
                    }
                    None => by_us,
                }
            }
        }
    }
}

pub(super) fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let project = install::locate(&context.cwd)?;
    let root = project.root();
    let flags = args.members.settings(root, &context.cwd)?;
    // A plain command has no use for the settings, and must not stumble over them.
    let is_plain = flags.is_empty() && args.script.is_empty() && !args.command.is_empty();
    let setup = if is_plain { None } else { Some(node::locks::settings(root, &flags)?) };
    let setup = setup.as_ref();
    let jobs = match setup.map(|setup| members(setup, root)).transpose()?.flatten() {
        Some(folders) => Vec::from_iter(folders.iter().map(|folder| step(args, context, root, setup, folder))),
        None => vec![Ok(step(args, context, root, setup, &context.cwd)?)],
    };
    if jobs.iter().any(|job| matches!(job, Ok(Some(_)))) {
        let options = repeated(context, &project)?;
        platform::keeping_file_limit(|| super::install::and_report(context, &project, &options))?;
    }
    let (start, mut outcome) = (Instant::now(), Outcome::Code(ExitCode::SUCCESS));
    // As with npm, one workspace's failure does not keep the others from running.
    for job in jobs {
        let commands = job.map(|step| step.map(|step| step.into_commands(args, context, setup)).unwrap_or_default());
        let failure = commands.map(|commands| commands.into_iter().find_map(failure)).unwrap_or_else(|error| {
            output::error(&error);
            Some(Outcome::Code(ExitCode::FAILURE))
        });
        outcome = failure.unwrap_or(outcome);
        if matches!(outcome, Outcome::Like(status) if status.code().is_none()) {
            break;
        }
    }
    if let Ok(Some(report)) = install::daemon(context, &project)
        .and_then(|daemon| daemon.map(|daemon| daemon.ask::<Report>(&Request::Report, PROMPTLY)).transpose())
    {
        report
            .failures
            .iter()
            .filter(|failed| failed.age <= start.elapsed())
            .for_each(|failed| output::error(&failed.error));
        install::hint_at_packs(&project, report.would_gain_from_packs);
    }
    Ok(outcome)
}

/// Runs it, and returns how it ended unless that was well.
fn failure(mut command: Command) -> Option<Outcome> {
    match supervise(&mut command) {
        Ok(status) => (!status.success()).then_some(Outcome::Like(status)),
        Err(error) => {
            let code = if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 };
            output::error(
                &Error::other(format!("could not run `{}`: {error}", command.get_program().display()))
                    .hint("check its name, and that it is installed"),
            );
            Some(Outcome::Code(ExitCode::from(code)))
        }
    }
}
