//! The hidden command that `install` starts in the background.

use std::path::PathBuf;
use std::process::ExitCode;

use super::output;
use crate::basics::home::{Home, ProjectDir};
use crate::error::Result;
use crate::fetch::{Fetcher, Settings};
use crate::fs::daemon::{self, Log};
use crate::install::Context;

#[derive(clap::Args)]
pub(super) struct Args {
    root: PathBuf,
    #[arg(long)]
    allow_other: bool,
}

pub(super) fn run(args: &Args, global: &super::Global) -> ExitCode {
    daemon::detach_from_parent();
    let project = ProjectDir(args.root.clone());
    let start = || {
        let log = parking_lot::Mutex::new(Log::open(&project)?);
        let _trace =
            output::log_to(tracing::Level::DEBUG, move |line| log.lock().write(line), global.trace.as_deref())?;
        std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
        // The settings that matter come with the plan.
        let context = Context::new(args.root.clone(), Home::from_env()?, Settings::default(), true);
        #[cfg(all(unix, feature = "profile"))]
        global.pprof.map(|port| super::pprof::serve(port, &context)).transpose()?;
        let served = serve(&context, &project, args.allow_other, || daemon::report_to_parent(Ok(())));
        // The stop has had its grace; do not wait again for downloads that nobody wants.
        std::mem::forget(context);
        served
    };
    let Err(error) = start() else { return ExitCode::SUCCESS };
    tracing::error!("{}", error.on_one_line());
    daemon::report_to_parent(Err(&error));
    ExitCode::FAILURE
}

pub(super) fn serve(context: &Context, project: &ProjectDir, allow_other: bool, ready: impl FnOnce()) -> Result<()> {
    crate::platform::raise_open_file_limit();
    let fetcher = Fetcher::serving(context.store.clone(), context.access(), context.runtime()?.clone());
    daemon::serve(project, context.identity(project, allow_other), fetcher, allow_other, ready)
}
