//! `mochi follow`, and the hidden `git-hook` that git then runs.

use std::time::Instant;

use super::output;
use crate::basics::home::ProjectDir;
use crate::basics::text::count;
use crate::error::Result;
use crate::follow::{self, Due};
use crate::install::{self, Context, Options};

/// Have git keep the dependencies right: after checkout, pull, rebase and the like, and in each new worktree
///
/// Following runs no script and no package manager, and uses only the registries and credentials of your last install.
/// Where more is needed, it says to run `mochi install`.
#[derive(clap::Args)]
pub(super) struct Args {
    /// Stop following, and remove all that it has added to the repository
    #[arg(long)]
    off: bool,
}

#[derive(clap::Subcommand)]
pub(super) enum GitHook {
    /// Git is writing this lock
    Wrote { lock: String },
    /// Git has written the index, and with 1 the worktree too
    IndexChanged { is_worktree_updated: String },
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    if args.off {
        let was_followed = follow::stop(&context.cwd)?;
        tracing::info!("{}", if was_followed { "no longer following" } else { "this repository is not followed" });
        return Ok(());
    }
    for project in follow::start(&context.cwd)? {
        tracing::info!("following the lock of {}; `mochi follow --off` undoes it", project.root().display());
        // To ask for following is to vouch for the settings as they are.
        let context = follow::context_for(&project, context);
        let last = super::args::repeated(&context, &project)?;
        let options = Options { network_access: install::ecosystems::hash_network_access(project.root()), ..last };
        follow::keep_options(&project, &options)?;
        install_and_report("the lock", &project, Some(options), &context);
    }
    Ok(())
}

/// Nothing here may fail git, so each error is only a line of text.
pub(super) fn run_hook(hook: &GitHook, context: &Context) {
    let outcome = match hook {
        GitHook::Wrote { lock } => follow::note_written(&context.cwd, lock),
        GitHook::IndexChanged { is_worktree_updated } => follow_pending(is_worktree_updated == "1", context),
    };
    if let Err(error) = outcome {
        tracing::info!("mochi: cannot follow the lock: {}; run `mochi install`", error.summary());
    }
}

fn follow_pending(is_worktree_updated: bool, context: &Context) -> Result<()> {
    for Due { lock, project, options, is_conflicted } in follow::take_due(&context.cwd)? {
        if !is_conflicted {
            install_and_report(&lock, &project, options, &follow::context_for(&project, context));
        } else if is_worktree_updated {
            // The hook also runs at each `git status`, which is not to repeat this.
            tracing::info!("mochi: {lock} has conflicts, so the dependencies stay as they are until you resolve them");
        }
    }
    Ok(())
}

fn install_and_report(lock: &str, project: &ProjectDir, options: Option<Options>, context: &Context) {
    let start = Instant::now();
    let installed = match output::with_progress(|progress| install::follow(context, project, options, progress)) {
        Ok(installed) => installed,
        Err(error) => return tracing::info!("mochi: did not follow {lock}: {}; run `mochi install`", error.summary()),
    };
    if let Some(rest) = installed.left_undone {
        tracing::info!("mochi: followed {lock}, but {rest}; run `mochi install`");
    } else if installed.is_changed {
        let packages = count(installed.packages, "package");
        tracing::info!("mochi: followed {lock}: {packages} in {} ms", start.elapsed().as_millis());
    }
}
