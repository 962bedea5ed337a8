//! `mochi materialize`: fetches packages into the store, and may upload them to the shared cache.

use super::args::SourceArgs;
use super::output::{self, size};
use crate::basics::text::count;
use crate::error::{Error, Result};
use crate::fetch::profile::{Profile, ProfileName};
use crate::fetch::push::push;
use crate::install::selection::select;
use crate::install::{self, Checkout, Context, Options};
use crate::registry::Writer;
use crate::registry::address::Redacted;

/// Uploads read whole archives into memory, so few run at once.
const UPLOADS: usize = 16;

/// Fetch packages into the store now; needs no mount
#[derive(clap::Args)]
pub(super) struct Args {
    /// Only these: names, name@version, or paths in .mochi/deps, node_modules or .venv
    #[arg(value_name = "PATH|PACKAGE")]
    targets: Vec<String>,
    /// Only the packages of this profile
    #[arg(long, value_name = "NAME")]
    profile: Option<ProfileName>,
    /// Then upload them, and packs of them, to MOCHI_REMOTE_CACHE
    #[arg(long)]
    push: bool,
    /// With --push, build no packs
    #[arg(long, requires = "push")]
    no_packs: bool,
    /// Fail if mochi.lock would have to change
    #[arg(long)]
    frozen: bool,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let options = Options { frozen: args.frozen, ..args.source.options(context, &project)? };
    let writer = args.push.then(|| cache_writer(context, options.offline)).transpose()?;
    let checkout = Checkout::load(context, &project, &options)?;
    let plan = &checkout.plan;
    let mut ids = select(plan, &project, &context.cwd, &args.targets)?;
    match &args.profile {
        Some(name) => ids.extend(Profile::load(&project, Some(name))?.select(plan).into_iter().map(|(id, _)| id)),
        None if args.targets.is_empty() => {
            checkout.require_all()?;
            ids.extend(plan.ids());
        }
        None => {}
    }
    ids.sort_unstable();
    ids.dedup();
    checkout.prepare(context, options.offline)?;
    let packages =
        Vec::from_iter(ids.iter().map(|&id| &**plan.package(id)).filter(|package| package.recipe().is_none()));
    let absent = packages.iter().filter(|package| !context.store.has(package)).count();
    context.store.promise(ids.iter().map(|&id| plan.package(id).digest.key()));
    let fetcher =
        output::with_progress(|progress| context.materialize(plan, context.settings_for(&options), &ids, progress))?;
    let lost = packages.iter().filter(|package| !context.store.has(package)).count();
    if let Some(cap) = context.settings.cap.filter(|_| lost > 0) {
        let needed = fetcher.footprint(&ids);
        let cap = size(cap.get());
        return Err(Error::other(format!(
            "the store's cap of {cap} left out {lost} of {}",
            count(packages.len(), "package")
        ))
        .hint(format!("they need {}: raise MOCHI_CACHE_MAX_BYTES to {needed}, or name fewer packages", size(needed))));
    }
    tracing::info!(
        "materialized {}: {absent} fetched ({})",
        count(packages.len(), "package"),
        size(fetcher.downloaded())
    );
    // Someone else's mount is no reason for this command to fail.
    let _ = install::daemon(context, &project);
    let Some(writer) = writer else {
        if fetcher.would_gain_from_packs() {
            install::hint_at_packs(&project);
        }
        return Ok(());
    };
    let parallelism = context.settings.parallelism.map_or(UPLOADS, usize::from);
    let pushed = context.runtime()?.block_on(push(&packages, &context.store, &writer, parallelism))?;
    tracing::info!("pushed {} to {}", count(pushed, "archive"), Redacted(&writer.url));
    if !args.no_packs && plan.name.is_some() {
        super::pack::build_and_report(context, plan, &writer)?;
    }
    Ok(())
}

fn cache_writer(context: &Context, offline: bool) -> Result<Writer> {
    let url = context.settings.remote_cache.as_ref();
    let url = url.ok_or_else(|| {
        Error::usage("`--push` needs a shared cache").hint("set MOCHI_REMOTE_CACHE to an s3:// or file:// URL")
    })?;
    if offline && url.scheme() != "file" {
        return Err(Error::usage("`--push` needs the network").hint("leave out `--offline`"));
    }
    Writer::new(&context.client(), url)
}
