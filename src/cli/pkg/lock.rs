//! `mochi pkg lock` writes `mochi.lock`, or checks that it is up to date. While the lock matches the manifests it is
//! checked offline, and only `--refresh` solves it again.

use super::change::ChangeArgs;
use crate::error::{Code, Error, Result};
use crate::install::Context;
use crate::mochi::lock::{LOCKFILE, Lock};
use crate::mochi::resolve::Unlock;

/// Write mochi.lock, keeping the versions that are locked already
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Write nothing, and exit 1 if the lock would change
    #[arg(long)]
    check: bool,
    /// Solve against the registry even if the manifests have not changed; replaces a broken lock
    #[arg(long)]
    refresh: bool,
    #[command(flatten)]
    change: ChangeArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let (project, workspace) = super::workspace(context)?;
    let options = args.change.source.options(context, &project)?;
    let old = match Lock::load(project.root()) {
        Err(error) if args.refresh && !args.check && !error.is(Code::LockTooNew) => {
            tracing::warn!("replacing the lock: {}", error.summary());
            None
        }
        loaded => loaded?,
    };
    let matching = old.as_ref().filter(|old| old.manifest_hash == workspace.manifest_hash());
    match matching {
        None if args.check => {
            let why = if old.is_some() { "does not match the manifests" } else { "does not exist" };
            return Err(Error::new(Code::LockStale, format!("{LOCKFILE} {why}"))
                .hint("run `mochi pkg lock`, and commit the result"));
        }
        Some(old) if !args.refresh => {
            old.check_against(&workspace)?;
            tracing::info!("{LOCKFILE} is up to date");
            return Ok(());
        }
        _ => {}
    }
    let registries = context.registries(&workspace, options.registry)?;
    let lock = context.resolver(&workspace, &registries, options.offline)?.resolve(
        old.as_ref(),
        Unlock::Nothing,
        args.change.accept_capabilities,
    )?;
    lock.report_changes(old.as_ref());
    if old.as_ref() == Some(&lock) {
        tracing::info!("{LOCKFILE} is up to date");
        return Ok(());
    }
    if args.check {
        return Err(Error::new(Code::LockDiffers, format!("a new solve differs from {LOCKFILE}"))
            .hint("run `mochi pkg lock --refresh`, and review the change"));
    }
    lock.save(project.root())
}
