//! `mochi status`: puts an install's status into words.

use std::process::ExitCode;

use super::output::{self, size};
use crate::basics::text::count;
use crate::error::{Code, Error, Result};
use crate::install::status::{Status, status};
use crate::install::{self, Context};
use crate::prefetch::{CommandDownloads, Downloaded};

const MOST_CHANGES: usize = 20;
/// The failures that say nothing of the package itself, and so come alike for many.
const SOURCES_FAULTS: [Code; 5] =
    [Code::RetriesUsedUp, Code::IndexUnreadable, Code::RateLimited, Code::BlobTransfer, Code::OfflineMissing];
/// How many of a command's largest packages are named. The JSON has them all.
const MOST_NAMED: usize = 3;

/// Show what is installed, what has been fetched and what failed
#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also hash every file of an eager install, and exit 1 on any finding
    #[arg(long)]
    verify: bool,
    /// List every checkout of yours that has been mounted, with each daemon's memory
    #[arg(long, conflicts_with = "verify")]
    all: bool,
    /// Show what each command has read, and what was prefetched for it and never read
    #[arg(long, conflicts_with_all = ["verify", "all"])]
    downloads: bool,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<ExitCode> {
    if args.all {
        let all = install::checkouts::summaries();
        let line = |it: &install::checkouts::Summary| {
            let daemon = it.pid.map(|pid| format!("pid {pid}, {}", size(it.memory_bytes.unwrap_or(0))));
            format!("{:<6}{:<24}{}", it.mode, daemon.unwrap_or_default(), it.path.display())
        };
        return if args.json { output::json(&all) } else { output::lines(all.iter().map(line)) }
            .map(|()| ExitCode::SUCCESS);
    }
    if args.downloads {
        let all = install::status::downloads(context, &install::locate(&context.cwd)?)?;
        if args.json { output::json(&all) } else { output::lines(describe_downloads(&all)) }?;
        return Ok(ExitCode::SUCCESS);
    }
    let status = status(context, &install::locate(&context.cwd)?, args.verify)?;
    if args.json { output::json(&status) } else { output::lines(describe(&status)) }?;
    let is_doubtful = !status.failures.is_empty() || status.unchecked > 0;
    Ok(if args.verify && (is_doubtful || !status.changes.is_empty()) { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn describe_downloads(all: &[CommandDownloads]) -> Vec<String> {
    let summary = |list: &[Downloaded]| {
        let largest = Vec::from_iter(list.iter().take(MOST_NAMED).map(|package| &*package.package)).join(", ");
        let more = if list.len() > MOST_NAMED { ", …" } else { "" };
        let bytes = size(list.iter().map(|package| package.bytes).sum());
        format!("{}, {bytes}: {largest}{more}", count(list.len(), "package"))
    };
    let mut lines = Vec::new();
    for CommandDownloads { command, pid, read, prefetched_unread, bytes } in all {
        let pid = pid.map_or(String::new(), |pid| format!(" (pid {pid})"));
        lines.push(format!("{command}{pid}: {} downloaded", size(*bytes)));
        for (title, list) in [("read", read), ("prefetched, never read", prefetched_unread)] {
            if !list.is_empty() {
                lines.push(format!("  {title:<23} {}", summary(list)));
            }
        }
    }
    if lines.is_empty() {
        lines.push("nothing has been read or downloaded".into());
    }
    lines
}

/// Folds the failures of packages that have one cause and cure into the first of them, which then names the others.
pub(super) fn without_repeats<'a>(failures: impl Iterator<Item = (&'a str, &'a Error)>) -> Vec<Error> {
    let mut kinds = Vec::<(&Error, Vec<&str>)>::new();
    for (package, error) in failures {
        let is_of_a_source = SOURCES_FAULTS.into_iter().any(|code| error.is(code));
        let is_alike =
            |first: &Error| is_of_a_source && first.code_of() == error.code_of() && first.hints() == error.hints();
        match kinds.iter_mut().find(|(first, _)| is_alike(first)) {
            Some((_, others)) => others.push(package),
            None => kinds.push((error, Vec::new())),
        }
    }
    let with_others = |(first, others): (&Error, Vec<&str>)| match others.len() {
        0 => first.clone(),
        1..=MOST_CHANGES => first.clone().detail(format_args!("likewise {}", others.join(", "))),
        all => first.clone().detail(format_args!("likewise {all} other packages; `mochi status --json` lists them")),
    };
    kinds.into_iter().map(with_others).collect()
}

fn describe(status: &Status) -> Vec<String> {
    let mut lines = vec![
        format!("mode      {}{}", status.mode, status.pid.map_or(String::new(), |pid| format!(" (daemon pid {pid})"))),
        format!("packages  {}", status.packages),
        format!(
            "fetched   {}{}",
            status.fetched,
            status.downloaded_bytes.map_or(String::new(), |bytes| format!(" ({} downloaded)", size(bytes)))
        ),
    ];
    if let Some(reason) = &status.reason {
        // Only the project's tool knows its packages.
        lines.truncate(1);
        lines.push(format!("reason    {reason}"));
    }
    lines.extend(status.gave_up.iter().map(|why| format!("stopped   {why}; see .mochi/daemon.log")));
    lines.extend(status.crawler.iter().map(|process| format!("crawl     {process} has read package after package")));
    lines.extend(status.missing_variables.iter().map(|name| format!("unset     {name}, which the settings refer to")));
    lines.extend(status.edited.iter().map(|path| format!("edited    {path}")));
    lines.extend(status.unplugged.iter().map(|path| format!("unplugged {path}")));
    lines.extend(
        status.skipped_scripts.iter().map(|name| format!("unbuilt   {name}, whose install scripts are not allowed")),
    );
    for changed in status.changes.iter().take(MOST_CHANGES) {
        lines.push(format!("{:<9} {}", changed.change.word(), changed.path));
    }
    if status.changes.len() > MOST_CHANGES {
        lines.push(format!("and {} more; `--json` lists them all", status.changes.len() - MOST_CHANGES));
    }
    if status.unchecked > 0 {
        lines.push(format!(
            "unchecked {}, no longer in the store; `mochi materialize` fetches them",
            count(status.unchecked, "package")
        ));
    }
    for error in without_repeats(status.failures.iter().map(|failure| (&*failure.package, &failure.error))) {
        lines.extend(error.to_string().lines().map(str::to_owned));
    }
    if status.mode == "none" || !status.up_to_date || !status.changes.is_empty() {
        let why = match status.mode {
            "none" => "nothing is installed or mounted",
            _ if status.lock_changed => "the lock has changed since the install, which is stale",
            _ => "the install is not up to date",
        };
        lines.push(format!("{why}; run `mochi install`"));
    }
    lines
}
