//! The hidden commands that run in the background.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use super::output;
use crate::basics::home::{Home, ProjectDir};
use crate::error::Result;
use crate::fetch::{Fetcher, Settings};
use crate::fs::daemon::{self, DaemonConfig, StartupPipe};
use crate::fs::folder::Folder;
use crate::fs::log::Log;
use crate::fs::process;
use crate::fs::supervisor::{self, SupervisorLink};
use crate::install::{Context, ecosystems};
use crate::prefetch::Hints;

#[derive(clap::Args)]
pub(super) struct Args {
    root: PathBuf,
    #[arg(long)]
    allow_other: bool,
    /// Take over the mounts that are sent on standard input
    #[arg(long)]
    inherit: bool,
}

#[derive(clap::Args)]
pub(super) struct SupervisorArgs {
    /// Only shows in `ps` whose supervisor this is
    root: PathBuf,
}

/// Takes the socket that is standard input, and puts `/dev/null` in its place.
fn take_stdin() -> std::io::Result<UnixStream> {
    let stream = std::io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    Ok(stream.into())
}

pub(super) fn keep() -> ExitCode {
    process::detach_from_parent();
    crate::platform::raise_open_file_limit();
    take_stdin().and_then(supervisor::keep).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

pub(super) fn run(args: &Args, global: &super::Global) -> ExitCode {
    crate::platform::heap::tune_for_a_daemon();
    process::detach_from_parent();
    crate::platform::raise_open_file_limit();
    let project = ProjectDir(args.root.clone());
    let start = || {
        let stdin = take_stdin()?;
        let (state, supervisor) = if args.inherit {
            let (state, supervisor) = daemon::inherit(stdin.try_clone()?, project.root())?;
            (Some(state), supervisor)
        } else {
            daemon::check_room_for(1, 1)?;
            (None, SupervisorLink::new(project.root(), None)?)
        };
        let folder = match &state {
            Some(state) if state.header.is_kept => state.dot_mochi.try_clone()?.into(),
            _ => Folder::open(&project.dot_mochi())?,
        };
        let log = parking_lot::Mutex::new(Log::open(&folder));
        let _trace =
            output::log_to(tracing::Level::DEBUG, move |line| log.lock().write(line), global.trace.as_deref())?;
        std::panic::set_hook(Box::new(daemon::on_panic));
        // The settings that matter come with the plan.
        let context = crate::install::context(args.root.clone(), Home::from_env()?, Settings::default(), true);
        if state.is_none() {
            crate::install::check_store(&context.store.root)?;
        }
        #[cfg(all(unix, feature = "profile"))]
        if let Some(port) = global.pprof {
            super::pprof::serve(port, &context)?;
        }
        let startup = if state.is_none() {
            Some(StartupPipe::new(stdin))
        } else {
            drop(stdin);
            None
        };
        let daemon_config = DaemonConfig {
            supervisor: Some(supervisor),
            state,
            startup,
            ..daemon_config(&context, &project, args.allow_other, folder)?
        };
        let served = daemon::serve(daemon_config, |hello| daemon::report_to_parent(Ok(hello)));
        // The stop has had its grace; do not wait again for downloads that nobody wants.
        std::mem::forget(context);
        served
    };
    let Err(error) = start() else { return ExitCode::SUCCESS };
    tracing::error!("{}", error.on_one_line());
    daemon::report_to_parent(Err(&error));
    ExitCode::FAILURE
}

/// The configuration of a daemon with no supervisor and no predecessor.
pub(super) fn daemon_config(
    context: &Context,
    project: &ProjectDir,
    allow_other: bool,
    folder: Folder,
) -> Result<DaemonConfig> {
    Ok(DaemonConfig {
        project: project.clone(),
        folder,
        home: context.home.clone(),
        identifier: crate::install::identifier(context, project, allow_other),
        fetcher: Fetcher::serving(context.fetcher_config()?),
        rules_of: |point| ecosystems::owner_of(point),
        hints: ecosystems::ALL.iter().map(|&ecosystem| ecosystem as &dyn Hints).collect(),
        allow_other,
        supervisor: None,
        state: None,
        startup: None,
    })
}
