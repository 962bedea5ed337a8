//! `mochi pack`: bundles the store's small archives for a project.

use super::args::SourceArgs;
use super::output::size;
use crate::basics::home::ProjectDir;
use crate::basics::text::count;
use crate::error::{Error, Result};
use crate::fetch::pack::build::build;
use crate::install::revision::Revision;
use crate::install::{self, Checkout, Context, Options};
use crate::plan::Plan;
use crate::registry::Writer;
use crate::registry::address::{self, Redacted};

/// Bundle the small packages that the store has, so that others fetch them in a few requests
#[derive(clap::Args)]
pub(super) struct Args {
    /// A folder or s3:// URL [default: MOCHI_REMOTE_CACHE, or else the registry]
    #[arg(long, value_name = "URL")]
    to: Option<String>,
    /// Pack for the lock at this git revision, and not the one on disk
    #[arg(long, value_name = "REV")]
    rev: Option<String>,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let options = Options { frozen: true, offline: true, ..args.source.options(context, &project)? };
    let load = |project: &ProjectDir| {
        Checkout::load(context, project, &options).map(|it| it.plan).map_err(crate::mochi::reword_frozen_error)
    };
    let plan = load(&project)?;
    let client = context.client();
    let writer = match &args.to {
        Some(text) => {
            address::refuse_bare_host(text, &context.cwd)?;
            Writer::new(&client, &address::parse(text, &context.cwd)?)?
        }
        None => context
            .settings
            .remote_cache
            .iter()
            .chain(&plan.pack_homes)
            .find_map(|url| Writer::new(&client, url).ok())
            .ok_or_else(|| {
                Error::other("neither the shared cache nor the registry can be written to")
                    .hint("name the folder or bucket that is served with `--to`")
            })?,
    };
    let older = args.rev.as_ref().map(|rev| Revision::of(&project, rev, &context.store)).transpose()?;
    let plan = older.as_ref().map_or(Ok(plan), |older| load(&older.project))?;
    let absent = build_and_report(context, &plan, &writer)?;
    if absent > 0 {
        tracing::info!("left out {} that the store lacks; `mochi materialize` fetches them", count(absent, "package"));
    }
    Ok(())
}

/// Builds a plan's packs and says what was written. Returns how many packages the store lacks.
pub(super) fn build_and_report(context: &Context, plan: &Plan, writer: &Writer) -> Result<usize> {
    let packed = context.runtime()?.block_on(build(plan, &context.store, writer))?;
    let written = count(packed.written, "pack");
    let total = count(plan.archives().count(), "package");
    tracing::info!(
        "wrote {written} ({}) to {} and kept {}; they cover {} of {total}",
        size(packed.bytes),
        Redacted(&writer.url),
        packed.kept,
        packed.covered
    );
    Ok(packed.absent)
}
