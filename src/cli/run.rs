use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Instant;

use super::args::{MemberArgs, repeated};
use super::{Outcome, output};
use crate::error::{Code, Error, Result};
use crate::fs::control::{PROMPTLY, Report, Request};
use crate::install::{self, Context};
use crate::node::{self, Manifest, Npmrc, Shell};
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
fn members(config: &Npmrc, manifest: &Manifest, root: &Path) -> Result<Option<Vec<PathBuf>>> {
    if !config.is_for_members() {
        return Ok(None);
    }
    let members = manifest.members(root)?;
    let own = config.is_on("include-workspace-root").then(|| root.to_owned());
    let chosen = node::workspaces::chosen(&members, config, root)?;
    Ok(chosen.map(|chosen| own.into_iter().chain(chosen.iter().map(|member| root.join(&member.folder))).collect()))
}

/// The commands to run from `cwd`, one after another while they succeed.
fn commands(args: &Args, context: &Context, config: &Npmrc, root: &Path, cwd: &Path) -> Result<Vec<Command>> {
    let folders = || cwd.ancestors().take_while(|folder| folder.starts_with(root));
    if let ([], [program, arguments @ ..]) = (&args.script[..], &args.command[..]) {
        let path = node::search_path(folders(), None);
        let mut command = Command::new(platform::program(program, &path));
        command.args(arguments).current_dir(cwd).env("PATH", path);
        return Ok(vec![command]);
    }
    let folder = folders().find(|folder| folder.join(node::MANIFEST).is_file()).ok_or_else(|| {
        Error::usage("there is no package.json to take a script from").hint("run a command with `mochi run -- COMMAND`")
    })?;
    let manifest = Manifest::load(folder)?;
    let [name, arguments @ ..] = &args.script[..] else {
        return output::lines(manifest.scripts().map(|(name, script)| format!("{name}: {script}")))
            .map(|()| Vec::new());
    };
    let name = name.to_string_lossy();
    let shell = Shell::new(config, node::Omit::new(&[], &[], config, false), &context.cwd, "run");
    let Some(main) = shell.script(folder, &manifest, &name, &[arguments, &args.command].concat()) else {
        let nearest = crate::basics::text::nearest(&name, manifest.scripts().map(|(name, _)| name));
        let hint = nearest.map(|nearest| format!("did you mean `{nearest}`?"));
        let error =
            Error::new(Code::NpmNoScript, format!("{} has no script `{name}`", folder.join(node::MANIFEST).display()))
                .hint(
                    hint.unwrap_or(format!("`mochi run` lists the scripts, and `mochi run -- {name}` runs a command")),
                );
        return if args.if_present || config.is_on("if-present") { Ok(Vec::new()) } else { Err(error) };
    };
    let [before, after] = ["pre", "post"].map(|prefix| {
        shell.script(folder, &manifest, &format!("{prefix}{name}"), &[]).filter(|_| !config.is_on("ignore-scripts"))
    });
    Ok([before, Some(main), after].into_iter().flatten().collect())
}

pub(super) fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let project = install::locate(&context.cwd)?;
    let root = project.root();
    let flags = args.members.settings(root, &context.cwd)?;
    // A plain command has no use for the settings, and must not stumble over them.
    let (config, folders) = match flags.is_empty() && args.script.is_empty() && !args.command.is_empty() {
        true => (Npmrc::default(), None),
        false => {
            let (config, manifest) = node::locks::settings(root, &flags)?;
            let folders = members(&config, &manifest, root)?;
            (config, folders)
        }
    };
    let mut jobs = Vec::new();
    match folders {
        Some(folders) => jobs.extend(folders.iter().map(|folder| commands(args, context, &config, root, folder))),
        None => jobs.push(Ok(commands(args, context, &config, root, &context.cwd)?)),
    }
    if jobs.iter().any(|job| job.as_ref().is_ok_and(|commands| !commands.is_empty())) {
        let options = repeated(context, &project)?;
        platform::keeping_file_limit(|| super::install::and_report(context, &project, &options))?;
    }
    let (start, mut outcome) = (Instant::now(), Outcome::Code(ExitCode::SUCCESS));
    // As with npm, one workspace's failure does not keep the others from running.
    for job in jobs {
        let failure = job.map(|commands| commands.into_iter().find_map(failure)).unwrap_or_else(|error| {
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
