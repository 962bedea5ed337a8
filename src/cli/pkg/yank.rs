//! `mochi pkg yank` marks a published version as yanked in a registry's index, or undoes that.

use semver::Version;

use crate::basics::name::Name;
use crate::cli::args::RegistryArg;
use crate::error::{Error, Result};
use crate::install::Context;
use crate::mochi::Registries;
use crate::registry::Writer;
use crate::registry::publish::set_yanked;

/// Keep a version from being newly chosen; locks that have it still install
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    #[arg(value_name = "NAME@VERSION")]
    package: String,
    /// The version, if it is not given after the name
    version: Option<Version>,
    /// Shown to whoever meets it
    #[arg(long, conflicts_with = "undo")]
    reason: Option<String>,
    /// Let it be chosen again
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    registry: RegistryArg,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let parsed: Option<(Name, Version)> = match &args.version {
        Some(version) => args.package.parse().ok().map(|name| (name, version.clone())),
        None => args.package.rsplit_once('@').and_then(|(name, version)| name.parse().ok().zip(version.parse().ok())),
    };
    let (name, version) = parsed.ok_or_else(|| {
        Error::usage(format!("`{}` is not a name and an exact version", args.package)).hint("write it like csv@1.2.3")
    })?;
    let workspace = super::workspace(context).ok().map(|(_, workspace)| workspace);
    let target = args.registry.target(context, &Registries::load(workspace.as_ref(), &context.home)?)?;
    let writer = Writer::of_registry(&context.client(), &target)?;
    context.runtime()?.block_on(set_yanked(&writer, &name, &version, !args.undo, args.reason.as_deref()))?;
    tracing::info!("{} `{name}` {version}", if args.undo { "restored" } else { "yanked" });
    Ok(())
}
