//! The install that git sets off, on a branch that may be a stranger's.
//!
//! It is an ordinary install with [`Options::is_following`], under which an ecosystem runs no script and starts no
//! package manager. This file adds the rule on credentials. A branch can bring settings that send a token elsewhere, so
//! the settings for the network must be those of the last install that the user asked for.

use std::time::{Duration, Instant};

use super::ecosystems::hash_network_access;
use super::state::{InstallKind, Ledger, State};
use super::{Context, Installed, Options, Progress, check_store, project_lock, rounds};
use crate::basics::home::ProjectDir;
use crate::ecosystem::is_inside_install;
use crate::error::{Error, Result};

/// Git is not kept waiting for another mochi command for longer than this.
const MOST_WAIT: Duration = Duration::from_secs(2);

/// Brings the install to the lock that git has written. `last` has the options of the user's last install.
pub(crate) fn follow(
    context: &Context,
    project: &ProjectDir,
    last: Option<Options>,
    progress: Progress<'_>,
) -> Result<Installed> {
    let is_unmounted = State::load(project).is_some_and(|state| state.kind == InstallKind::Unmounted);
    if is_unmounted || is_inside_install(project) {
        return Ok(Installed::default());
    }
    let last = last.ok_or_else(|| Error::other("there is no earlier install to take the flags from"))?;
    check_store(&context.store.root)?;
    wait_for_other_commands(project)?;
    {
        let _turn = project_lock::lock(project)?;
        Ledger::change(project, |ledger| ledger.is_followed = true)?;
    }
    if last.network_access != hash_network_access(project.root()) {
        return Err(changed_access().detail("look at what this branch has changed in them"));
    }
    rounds::install(context, project, &Options { is_following: true, ..last }, progress)
}

fn wait_for_other_commands(project: &ProjectDir) -> Result<()> {
    let start = Instant::now();
    while project_lock::is_held(project) {
        if start.elapsed() > MOST_WAIT {
            return Err(Error::other("another mochi command is at work in this project"));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn changed_access() -> Error {
    Error::other("the settings name other registries, credentials or proxies than the last install had")
}

/// A daemon reads the settings at its first download, which may come long after a checkout. This refuses settings that
/// the user has not installed with, once git has brought a lock that they have not installed either.
pub(super) fn check_network_access(project: &ProjectDir) -> Result<()> {
    if Ledger::load(project).is_followed
        && State::load(project).is_some_and(|state| state.options.network_access != hash_network_access(project.root()))
    {
        return Err(changed_access());
    }
    Ok(())
}
