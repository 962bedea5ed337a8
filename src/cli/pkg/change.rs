//! The steps that `add`, `remove` and `update` share. The manifest and the lock change together or not at all, and an
//! existing install is then brought up to date.

use std::path::PathBuf;

use crate::basics::disk::{self, Audience};
use crate::cli::args::SourceArgs;
use crate::error::Result;
use crate::install::{self, Context, InstallKind, State};
use crate::mochi::Workspace;
use crate::mochi::lock::Lock;
use crate::mochi::resolve::{Resolver, Unlock};

#[derive(clap::Args)]
pub(super) struct ChangeArgs {
    #[command(flatten)]
    pub(super) source: SourceArgs,
    /// Let locked packages gain capabilities
    #[arg(long)]
    pub(super) accept_capabilities: bool,
}

/// Solves the workspace with an edit applied, and saves the manifest and the lock only if that succeeds.
///
/// `edit` gets a resolver for the unchanged workspace, and the old lock. It returns the path and the new text of the
/// manifest to change, or `None` to change only the lock.
pub(super) fn apply(
    args: &ChangeArgs,
    context: &Context,
    unlock: Unlock<'_>,
    edit: impl FnOnce(&Resolver<'_>, Option<&Lock>) -> Result<Option<(PathBuf, String)>>,
) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let project_lock = install::lock(&project)?;
    let (_, before) = super::workspace(context)?;
    let options = args.source.options(context, &project)?;
    let old = Lock::load(project.root())?;
    let registries = context.registries(&before, options.registry.clone())?;
    let resolver = context.resolver(&before, &registries, options.offline)?;
    let edited = edit(&resolver, old.as_ref())?;
    let after = Workspace::load(project.root(), edited.as_ref().map(|(path, text)| (path.as_path(), text.as_str())))?;
    let workspace = after.as_ref().unwrap_or(&before);
    let lock = Resolver { workspace, ..resolver }.resolve(old.as_ref(), unlock, args.accept_capabilities)?;
    match edited {
        Some((path, text)) => {
            let path = fs_err::canonicalize(path)?;
            let original = fs_err::read(&path)?;
            disk::replace(&path, text.as_bytes(), Audience::Shared)?;
            if let Err(error) = lock.save(project.root()) {
                // Put the manifest back, so that it still matches the old lock.
                let _ = disk::replace(&path, &original, Audience::Shared);
                return Err(error);
            }
        }
        None if old.as_ref() == Some(&lock) => tracing::info!("nothing to update"),
        None => lock.save(project.root())?,
    }
    lock.report_changes(old.as_ref());
    drop(project_lock);
    if State::load(&project).is_some_and(|state| state.kind != InstallKind::Unmounted) {
        crate::cli::install::and_report(context, &project, &options)
            .map_err(|error| error.hint("the manifest and the lock have changed; `mochi install` finishes the job"))?;
    }
    Ok(())
}
