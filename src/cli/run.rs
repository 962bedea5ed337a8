use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;

use super::args::repeated;
use super::output;
use crate::error::{Error, Result};
use crate::fs::control::{PROMPTLY, Report, Request};
use crate::install::{self, Context};

/// Install if needed, run a command, and explain any fetch that failed meanwhile
#[derive(clap::Args)]
pub(super) struct Args {
    /// The command and its arguments, after `--`; node_modules/.bin is on its PATH
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args, context: &Context) -> Result<ExitCode> {
    let project = install::locate(&context.cwd)?;
    let open_files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    super::install::and_report(context, &project, &repeated(context, &project)?)?;
    // The install may have raised the limit, and the command should not inherit that.
    let _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, open_files);

    let folders = context.cwd.ancestors().take_while(|folder| folder.starts_with(project.root()));
    let bins = folders.map(|folder| folder.join("node_modules/.bin")).filter(|bin| bin.is_dir());
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let path = std::env::join_paths(bins.chain(std::env::split_paths(&inherited))).unwrap_or(inherited.clone());
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]).current_dir(&context.cwd).env("PATH", path);
    let start = Instant::now();
    let outcome = supervise(&mut command);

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
        Ok(status) => Ok(pass_on(status, context)),
        Err(error) => {
            let code = if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 };
            output::error(
                &Error::other(format!("could not run `{}`: {error}", args.command[0].display()))
                    .hint("check its name, and that it is installed"),
            );
            Ok(ExitCode::from(code))
        }
    }
}

/// Waits for the command, handing it the signals that were sent to us.
fn supervise(command: &mut Command) -> std::io::Result<ExitStatus> {
    let mut signals = SignalsInfo::<WithOrigin>::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        // Ctrl-C comes from the kernel, which sends it to the command as well.
        for origin in signals
            .wait()
            .filter(|origin| origin.signal != SIGCHLD && (origin.process.is_some() || origin.signal == SIGHUP))
        {
            if let Some(signal) = Signal::from_named_raw(origin.signal) {
                let _ = kill_process(Pid::from_child(&child), signal);
            }
        }
    }
}

/// A shell stops its script only if its child really dies of the signal, so we do.
fn pass_on(status: ExitStatus, context: &Context) -> ExitCode {
    if let Some(signal) = status.signal() {
        context.store.close();
        // The command has dumped its own core, which ours would overwrite.
        let _ = rustix::process::setrlimit(
            rustix::process::Resource::Core,
            rustix::process::Rlimit { current: Some(0), maximum: Some(0) },
        );
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}
