//! `mochi pack-status`: says whether packs are in use.

use super::args::SourceArgs;
use super::output::{self, size};
use crate::basics::text::count;
use crate::error::Result;
use crate::fetch::pack::{PackState, PackStatus};
use crate::fs::control::{PROMPTLY, Request};
use crate::install::{self, Checkout, Context, Options};

/// Say whether packs are in use, or why not
#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let status: PackStatus = match install::daemon(context, &project)? {
        Some(daemon) => daemon.ask(&Request::Packs, PROMPTLY + context.settings.timeout)?,
        None => {
            let options = Options { frozen: true, ..SourceArgs::default().options(context, &project)? };
            let plan = Checkout::load(context, &project, &options).map_err(crate::mochi::reword_frozen_error)?.plan;
            context.runtime()?.block_on(context.fetcher(&plan, context.settings_for(&options))?.pack_status())
        }
    };
    if args.json {
        return output::json(&status);
    }
    let mut lines = vec![match status.state {
        PackState::InUse => format!("packs are in use: {} ({}), {} downloaded", count(status.packs, "pack"), size(status.bytes), status.downloaded),
        PackState::Swept => format!("packs were swept: {} of {} are gone from the server; `mochi pack` writes them again", status.missing, status.packs),
        PackState::Undecodable => "packs are undecodable: the index or a pack is damaged; `mochi pack` writes them again".into(),
        PackState::OtherLock => "packs were built for another lock, and hold nothing of this one; run `mochi pack`".into(),
        PackState::NoneBuilt => "no packs have been built for this project; run `mochi materialize`, then `mochi pack`".into(),
        PackState::Unreachable => "packs could not be looked for".into(),
        PackState::NowhereToLook => "packs are not looked for: that needs a named project, and a Mochi registry, `--registry` or MOCHI_REMOTE_CACHE".into(),
        PackState::Offline => "packs are not looked for while offline".into(),
    }];
    if let (Some(home), Some(index)) = (&status.found_in, &status.index) {
        lines.push(format!(
            "they hold {} of {} archives, and {}",
            status.covered,
            status.packages,
            count(status.listings, "listing")
        ));
        lines.push(format!("found by the project's name in the {}, at {index}", home.replace('-', " ")));
    }
    output::lines(lines.into_iter().chain(status.detail.map(|detail| format!("  {detail}"))))
}
