use std::ffi::OsString;
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Instant;

use super::args::repeated;
use super::{Outcome, output};
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{PROMPTLY, Report, Request};
use crate::install::{self, Context};
use crate::npm::{self, Manifest, Npmrc, Shell};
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
    /// A command, with node_modules/.bin on its PATH; or more arguments for the script
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// The commands to run, one after another while they succeed.
fn commands(args: &Args, context: &Context, project: &ProjectDir) -> Result<Vec<Command>> {
    let folders = || context.cwd.ancestors().take_while(|folder| folder.starts_with(project.root()));
    if let ([], [program, arguments @ ..]) = (&args.script[..], &args.command[..]) {
        let path = npm::search_path(folders(), None);
        let mut command = Command::new(platform::program(program, &path));
        command.args(arguments).current_dir(&context.cwd).env("PATH", path);
        return Ok(vec![command]);
    }
    let folder = folders().find(|folder| folder.join(npm::MANIFEST).is_file()).ok_or_else(|| {
        Error::usage("there is no package.json to take a script from").hint("run a command with `mochi run -- COMMAND`")
    })?;
    let manifest = Manifest::load(folder)?;
    let [name, arguments @ ..] = &args.script[..] else {
        return output::lines(manifest.scripts().map(|(name, script)| format!("{name}: {script}")))
            .map(|()| Vec::new());
    };
    let (name, config) = (name.to_string_lossy(), Npmrc::load(project.root())?);
    let shell = Shell::new(&config, npm::Omit::new(&[], &[], &config, false), &context.cwd, "run");
    let Some(main) = shell.script(folder, &manifest, &name, &[arguments, &args.command].concat()) else {
        let nearest = crate::basics::text::nearest(&name, manifest.scripts().map(|(name, _)| name));
        let hint = nearest.map(|nearest| format!("did you mean `{nearest}`?"));
        let error =
            Error::new(Code::NpmNoScript, format!("{} has no script `{name}`", folder.join(npm::MANIFEST).display()))
                .hint(
                    hint.unwrap_or(format!("`mochi run` lists the scripts, and `mochi run -- {name}` runs a command")),
                );
        return if args.if_present { Ok(Vec::new()) } else { Err(error) };
    };
    let [before, after] = ["pre", "post"].map(|prefix| {
        shell.script(folder, &manifest, &format!("{prefix}{name}"), &[]).filter(|_| !config.is_on("ignore-scripts"))
    });
    Ok([before, Some(main), after].into_iter().flatten().collect())
}

pub(super) fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let project = install::locate(&context.cwd)?;
    let mut commands = commands(args, context, &project)?;
    let Some((last, first)) = commands.split_last_mut() else { return Ok(Outcome::Code(ExitCode::SUCCESS)) };
    let options = repeated(context, &project)?;
    platform::keeping_file_limit(|| super::install::and_report(context, &project, &options))?;
    let start = Instant::now();
    let failure = first.iter_mut().map(supervise).find(|outcome| !outcome.as_ref().is_ok_and(ExitStatus::success));
    let outcome = failure.unwrap_or_else(|| supervise(last));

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
    match outcome {
        Ok(status) => Ok(Outcome::Like(status)),
        Err(error) => {
            let code = if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 };
            output::error(
                &Error::other(format!("could not run `{}`: {error}", last.get_program().display()))
                    .hint("check its name, and that it is installed"),
            );
            Ok(Outcome::Code(ExitCode::from(code)))
        }
    }
}
