//! `mochi run`: installs if there is need, and runs what the project's ecosystem makes of the arguments.

use std::ffi::OsString;
use std::process::{Command, ExitCode};
use std::time::Instant;

use super::args::{MemberArgs, repeated};
use super::{Outcome, output};
use crate::basics::home::ProjectDir;
use crate::ecosystem::{RunRequest, Task};
use crate::error::{Error, Result};
use crate::fs::control::{PROMPTLY, Report, Request};
use crate::install::{self, Context, ecosystems};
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
    /// A command, with node_modules/.bin and .venv/bin on its PATH; or more arguments for the script
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let project = install::locate(&context.cwd)?;
    let request = RunRequest {
        script: args.script.clone(),
        command: args.command.clone(),
        if_present: args.if_present,
        tool_settings: args.members.settings(project.root(), &context.cwd)?,
    };
    let mut answers = ecosystems::ALL.iter().filter_map(|it| it.tasks(context, project.root(), &request).transpose());
    let tasks = answers.next().transpose()?.unwrap_or_default();
    if tasks.iter().any(|task| matches!(task, Ok(Task::Run(_)))) {
        let options = repeated(context, &project)?;
        platform::keeping_file_limit(|| super::install::and_report(context, &project, &options))?;
    }

    let start = Instant::now();
    let mut outcome = Outcome::Code(ExitCode::SUCCESS);
    // One member's failure does not keep the others from running, but a signal does.
    for task in tasks {
        match task {
            Ok(Task::Print(lines)) => output::lines(lines)?,
            Ok(Task::Run(commands)) => {
                let mut commands = commands();
                if args.script.is_empty() {
                    for ecosystem in context.ecosystems_in(project.root()) {
                        for command in &mut commands {
                            ecosystem.enter(project.root(), command);
                        }
                    }
                }
                outcome = commands.into_iter().find_map(failure).unwrap_or(outcome);
            }
            Err(error) => {
                output::error(&error);
                outcome = Outcome::Code(ExitCode::FAILURE);
            }
        }
        if matches!(outcome, Outcome::Like(status) if status.code().is_none()) {
            break;
        }
    }
    explain_failed_fetches(context, &project, start);
    Ok(outcome)
}

/// A program learns only EIO of a package that could not be fetched, so this shows the daemon's errors since `start`.
fn explain_failed_fetches(context: &Context, project: &ProjectDir, start: Instant) {
    let Ok(Some(daemon)) = install::daemon(context, project) else { return };
    let Ok(report) = daemon.ask::<Report>(&Request::Report, PROMPTLY) else { return };
    let recent = report.failures.iter().filter(|failed| failed.age <= start.elapsed());
    for error in super::status::without_repeats(recent.map(|failed| (&*failed.package, &failed.error))) {
        output::error(&error);
    }
    if report.would_gain_from_packs {
        install::hint_at_packs(project);
    }
}

/// Runs a command, and returns how it has ended unless it has succeeded.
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
