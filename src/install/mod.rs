//! The one install for all ecosystems: it brings a project's folders to their plan, by a mount or eagerly.
//!
//! An install goes through these modules in order:
//!
//! | module | its job |
//! |---|---|
//! | `locate` | finds the project's root |
//! | `receipt` | sees that there is nothing to do, without making a plan |
//! | `checkout` | has each [ecosystem](crate::ecosystem) add to the plan |
//! | `installer` | chooses the mode, and has `by_mount` or `eagerly` put the plan in place |
//! | `script_target` | is what the ecosystems' scripts then write to |
//! | `delegate` | hands a project that cannot be served over to its own package manager |
//!
//! `rounds` runs those steps, and `state` remembers the result. `edits` has the rule for what counts as a person's
//! work, which no install may lose. `lifecycle` and `status` serve the commands that come after an install.
//! `following` has the limits of an install that git sets off, and `merged` the manners of a root that other
//! installers write to as well. Only `ecosystems` names an ecosystem.

mod by_mount;
mod checkout;
pub(crate) mod checkouts;
mod copies;
mod delegate;
mod diff;
mod eagerly;
pub(crate) mod ecosystems;
pub(crate) mod edits;
mod following;
mod identity;
mod installer;
mod lifecycle;
mod link_folders;
mod locate;
mod merged;
#[cfg_attr(not(target_os = "linux"), path = "no_mount.rs")]
mod mount;
mod packs_hint;
mod parking;
#[cfg_attr(windows, path = "no_privacy.rs")]
mod privacy;
mod project_lock;
mod receipt;
pub(crate) mod revision;
mod rollback;
mod rounds;
mod script_target;
pub(crate) mod selection;
mod state;
pub(crate) mod status;
mod teardown;
mod user_work;

use std::path::PathBuf;

use crate::basics::home::Home;
use crate::eager;
use crate::ecosystem::Wiring;
pub(crate) use crate::ecosystem::{Context, Mode, Options, Progress};
use crate::error::{Code, Error};
use crate::fetch::Settings;
use crate::plan::Plan;
pub(crate) use checkout::Checkout;
pub(crate) use following::follow;
#[cfg(target_os = "linux")]
pub(crate) use identity::identifier;
pub(crate) use lifecycle::{clean, daemon, remount, unmount};
#[cfg(target_os = "linux")]
pub(crate) use lifecycle::{take_over, try_mounting, yield_to_package_manager};
pub(crate) use locate::{locate, locate_installed};
pub(crate) use packs_hint::hint_at_packs;
pub(crate) use privacy::check_store;
pub(crate) use project_lock::lock;
pub(crate) use rounds::install;
pub(crate) use state::{InstallKind, Ledger, State};

/// What an install has done.
#[derive(Default)]
pub(crate) struct Installed {
    pub(crate) packages: usize,
    /// `None` for a mount.
    pub(crate) eager: Option<eager::Installed>,
    pub(crate) downloaded: u64,
    pub(crate) is_changed: bool,
    /// The package manager that the project has been handed over to.
    pub(crate) delegated_to: Option<&'static str>,
    /// What an install that follows git has left for the user's next one.
    pub(crate) left_undone: Option<String>,
}

impl Installed {
    fn unchanged(plan: &Plan) -> Self {
        Self { packages: plan.archives().count(), ..Self::default() }
    }
}

/// Makes the context of a command that runs in `cwd`, with every ecosystem.
pub(crate) fn context(cwd: PathBuf, home: Home, settings: Settings, uses_status_cache: bool) -> Context {
    Context::new(
        cwd,
        home,
        settings,
        uses_status_cache,
        Wiring {
            ecosystems: ecosystems::ALL,
            locate: locate_installed,
            check_network_access: following::check_network_access,
        },
    )
}

/// CI jobs archive their dependencies and hand them to Docker, which a mount does not survive.
fn is_ci() -> bool {
    std::env::var("CI").is_ok_and(|value| !matches!(value.to_ascii_lowercase().as_str(), "" | "0" | "false"))
}

/// Adds the way out to the error of a mount that was refused.
pub(crate) fn with_mount_cure(error: Error) -> Error {
    if !error.is(Code::MountRefused) {
        return error;
    }
    error.context("the mount was refused").hint(if cfg!(target_os = "linux") {
        "use `mochi install --mode eager`, or install fuse3 and allow this user to open /dev/fuse"
    } else {
        "use `mochi install`, which writes real files here"
    })
}
