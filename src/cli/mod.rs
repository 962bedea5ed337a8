//! The command line: arguments, output and exit codes.
//!
//! Each command has a file, with its arguments and a `run`. The doc comments on clap's items are the help, from which
//! `docs/cli.md` is generated. Only `output` prints.

mod args;
mod clean;
#[cfg(target_os = "linux")]
mod daemon;
mod diff;
mod doctor;
mod follow;
mod help;
mod install;
mod materialize;
mod mount;
mod output;
mod pack;
mod pack_status;
mod pkg;
#[cfg(all(unix, feature = "profile"))]
mod pprof;
mod profile;
mod reset;
mod resolve;
#[cfg(target_os = "linux")]
mod revive;
mod run;
#[cfg(target_os = "linux")]
mod service;
mod status;
mod unmount;
mod unplug;
mod uv_flags;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args as _, FromArgMatches, Parser, Subcommand};

use crate::error::Result;
use crate::install::Context;

/// A lazy dependency filesystem: install at once, and fetch each package when it is first read.
#[derive(Parser)]
#[command(name = "mochi", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// Run as if started in DIR
    #[arg(short = 'C', global = true, value_name = "DIR")]
    directory: Option<PathBuf>,
    /// Make at most N requests at once [env: MOCHI_PARALLELISM]
    #[arg(long, global = true, value_name = "N")]
    parallelism: Option<NonZeroUsize>,
    /// Write a trace in Chrome's format; a daemon that this starts writes FILE.daemon.json
    #[arg(long, global = true, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Serve CPU profiles on this loopback port; `install` and `run` leave that to the daemon
    #[cfg(all(unix, feature = "profile"))]
    #[arg(long, global = true, value_name = ":PORT", value_parser = pprof::port)]
    pprof: Option<u16>,
    /// Print only errors and data
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
    /// Also print each download and retry
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    Install(Box<install::Args>),
    Follow(follow::Args),
    Materialize(materialize::Args),
    Run(run::Args),
    Status(status::Args),
    Doctor(doctor::Args),
    Diff(diff::Args),
    Reset(reset::Args),
    Mount(mount::Args),
    /// Unmount and stop the daemon; edits are kept for the next mount
    Unmount,
    /// Unmount, and remove what install made
    Clean,
    Unplug(unplug::Args),
    #[cfg(target_os = "linux")]
    #[command(subcommand)]
    Service(service::Command),
    #[command(subcommand)]
    Profile(profile::Command),
    Resolve(resolve::Args),
    Pack(pack::Args),
    PackStatus(pack_status::Args),
    #[command(subcommand)]
    Pkg(pkg::Command),
    /// Print a script that completes mochi's commands in a shell
    Completions {
        shell: clap_complete::Shell,
    },
    #[command(hide = true, subcommand)]
    GitHook(follow::GitHook),
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Daemon(daemon::Args),
    #[cfg(target_os = "linux")]
    #[command(hide = true, name = "keeper")]
    Supervisor(daemon::SupervisorArgs),
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Revive(revive::Args),
}

enum Outcome {
    Code(ExitCode),
    /// End as a command that we ran has ended, once all is tidied.
    Like(std::process::ExitStatus),
    #[cfg(target_os = "linux")]
    /// Replace this process with the command.
    Become(Box<std::process::Command>),
}

/// Parses a well-formed install, or one of the two programs that it starts, without building every command.
/// An install with nothing to do takes 4.8 ms this way, and 5.4 ms otherwise.
fn parse_quickly() -> Option<Cli> {
    fn alone<A: clap::Args>(command: fn(A) -> Command) -> Option<Cli> {
        let parser = Global::augment_args(A::augment_args(clap::Command::new("mochi")));
        let matches = parser.try_get_matches_from(std::env::args_os().skip(1)).ok()?;
        let global = Global::from_arg_matches(&matches).ok()?;
        Some(Cli { command: command(A::from_arg_matches(&matches).ok()?), global })
    }
    match std::env::args_os().nth(1)?.to_str()? {
        "install" => alone(Command::Install),
        #[cfg(target_os = "linux")]
        "daemon" => alone(Command::Daemon),
        #[cfg(target_os = "linux")]
        "keeper" => alone(Command::Supervisor),
        _ => None,
    }
}

/// Parses any command line, and exits if it is wrong or asks for help.
fn parse() -> Cli {
    let matches = help::command().try_get_matches().or_else(|error| {
        let words = pkg::set_tool_flags_apart(&error, help::command(), std::env::args_os().collect()).ok_or(error)?;
        help::command().try_get_matches_from(words)
    });
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).unwrap_or_else(|error| error.exit())
}

pub(crate) fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    crate::platform::name_service::use_only_built_in_modules_if_static();
    let Cli { command, global } = parse_quickly().unwrap_or_else(parse);
    #[cfg(target_os = "linux")]
    crate::platform::reserve_descriptors();
    #[cfg(target_os = "linux")]
    match &command {
        Command::Daemon(args) => return daemon::run(args, &global),
        Command::Supervisor(_) => return daemon::keep(),
        _ => {}
    }
    crate::platform::heap::tune_for_a_command();
    let run = || {
        let trace = global.trace.as_ref().map(|file| global.directory.clone().unwrap_or_default().join(file));
        let guard = output::log_to_stderr(global.quiet, global.verbose, trace.as_deref())?;
        let mut context = args::context(&global)?;
        if let Some(file) = trace {
            context
                .daemon_flags
                .extend(["--trace".into(), std::path::absolute(file.with_added_extension("daemon.json"))?.into()]);
        }
        #[cfg(all(unix, feature = "profile"))]
        match (global.pprof, &command) {
            (Some(port), Command::Install(_) | Command::Run(_)) => {
                context.daemon_flags.push(format!("--pprof=:{port}").into())
            }
            (Some(port), _) => pprof::serve(port, &context)?,
            (None, _) => {}
        }
        let outcome = dispatch(command, &context);
        drop(guard);
        outcome
    };
    match run() {
        Ok(Outcome::Code(code)) => code,
        Ok(Outcome::Like(status)) => crate::platform::exit_like(status),
        #[cfg(target_os = "linux")]
        Ok(Outcome::Become(mut command)) => {
            let error = std::os::unix::process::CommandExt::exec(&mut *command);
            output::error(&crate::error::Error::other(format!(
                "could not run `{}`: {error}",
                command.get_program().display()
            )));
            ExitCode::from(127)
        }
        Err(error) => {
            output::error(&error);
            ExitCode::from(if error.is_usage() { 2 } else { 1 })
        }
    }
}

impl Command {
    /// Whether the command runs or serves what the store holds. The others only take an install down or report on it, which must stay possible.
    fn trusts_the_store(&self) -> bool {
        // Following checks the store of each project for itself.
        !matches!(
            self,
            Self::Follow(_)
                | Self::GitHook(_)
                | Self::Status(_)
                | Self::Doctor(_)
                | Self::Unmount
                | Self::Clean
                | Self::Completions { .. }
        )
    }
}

fn dispatch(command: Command, context: &Context) -> Result<Outcome> {
    if command.trusts_the_store() {
        crate::install::check_store(&context.store.root)?;
    }
    match command {
        Command::Run(args) => return run::run(&args, context),
        Command::Status(args) => return status::run(&args, context).map(Outcome::Code),
        Command::Doctor(args) => return doctor::run(&args, context).map(Outcome::Code),
        Command::Install(args) => install::run(*args, context),
        Command::Follow(args) => follow::run(&args, context),
        Command::GitHook(hook) => {
            follow::run_hook(&hook, context);
            Ok(())
        }
        Command::Materialize(args) => materialize::run(&args, context),
        Command::Diff(args) => diff::run(&args, context),
        Command::Reset(args) => reset::run(&args, context),
        Command::Mount(args) => mount::run(&args, context),
        Command::Unmount => unmount::run(context),
        Command::Unplug(args) => unplug::run(&args, context),
        Command::Clean => clean::run(context),
        Command::Profile(command) => profile::run(command, context),
        Command::Resolve(args) => resolve::run(&args, context),
        Command::Pack(args) => pack::run(&args, context),
        Command::PackStatus(args) => pack_status::run(&args, context),
        Command::Completions { shell } => help::completions(shell),
        Command::Pkg(command) => pkg::run(command, context),
        #[cfg(target_os = "linux")]
        Command::Service(command) => service::run(&command, context),
        #[cfg(target_os = "linux")]
        Command::Revive(args) => return revive::run(&args, context).map(|bin| Outcome::Become(bin.into())),
        #[cfg(target_os = "linux")]
        Command::Daemon(_) | Command::Supervisor(_) => Ok(()),
    }?;
    Ok(Outcome::Code(ExitCode::SUCCESS))
}
