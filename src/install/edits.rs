//! Which packages have been edited, in either mode.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::ecosystems;
use super::mount::DaemonClient;
use super::state::InstallKind;
use super::state::ledger::Ledger;
use super::{Context, State, state};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::{Eager, VerifyLevel};
use crate::error::{Error, Result};
use crate::fs::control::{PROMPTLY, Request};
use crate::fs::protocol::{SyncOptions, Undo, Written};
use crate::plan::path::lineage;
use crate::plan::{Change, Plan};
use crate::tree::Build;

/// By path from the project's root: packages, and what has been added beside them.
pub(crate) type Edited = std::collections::BTreeMap<String, Build>;

pub(super) fn under_mount(live: &DaemonClient, project: &ProjectDir) -> Result<Edited> {
    if !live.hello.has_overlays {
        return Ok(in_copies(project));
    }
    let written: std::collections::BTreeMap<String, Written> = live.ask(&Request::Written, PROMPTLY)?;
    Ok(written
        .into_iter()
        .filter(|(_, written)| written.is_edited)
        .map(|(path, written)| (path, written.build))
        .collect())
}

fn in_copies(project: &ProjectDir) -> Edited {
    let Ledger { copies, added, .. } = Ledger::load(project);
    let edited = copies.into_iter().filter(|(path, copy)| copy.is_edited(&project.root().join(path.as_str())));
    let all =
        edited.map(|(path, copy)| (path, copy.build)).chain(added.into_iter().map(|path| (path, Build::default())));
    all.filter(|(path, _)| std::fs::symlink_metadata(project.root().join(path.as_str())).is_ok())
        .map(|(path, build)| (path.to_string(), build))
        .collect()
}

/// A private copy stands for all that is nested in it. `changes` are an inspection's.
pub(super) fn in_eager(project: &ProjectDir, plan: &Plan, changes: &[(String, Change)]) -> Edited {
    let (places, mut edited) = (plan.keys(), in_copies(project));
    let owner = |path| lineage(path).filter(|above| *above != path && places.contains_key(*above)).last();
    edited.extend(changes.iter().filter_map(|(path, _)| Some((owner(path.as_str())?.to_owned(), Build::default()))));
    edited
}

/// Adds to the options what the inventory under the mount lists, unless that is the plan's own. Those packages are the
/// package manager's work, and no edits.
pub(super) fn with_inventory(options: SyncOptions, project: &ProjectDir, plan: &Plan) -> SyncOptions {
    let Some(inventory) = &plan.inventory else { return options };
    let bytes = disk::read(project.root().join(inventory.path.as_str())).unwrap_or_default();
    if bytes == inventory.text.as_bytes() {
        return options;
    }
    let listed = ecosystems::owner_of(inventory.path.as_str()).read_inventory(bytes);
    SyncOptions { is_listed_right: !listed.is_empty() && listed == plan.keys(), listed, ..options }
}

/// The edits in an install, and the plan that they were made to.
pub(crate) struct Edits {
    pub(crate) plan: Arc<Plan>,
    pub(crate) edited: Edited,
    pub(super) is_eager: bool,
}

impl Edits {
    /// What is unmounted is mounted again, since its edits are underneath.
    pub(crate) fn find(context: &Context, project: &ProjectDir) -> Result<Self> {
        let nothing = || Error::other("nothing is installed").hint("run `mochi install`");
        if State::load(project).is_some_and(|state| state.kind == InstallKind::Delegated) {
            return Err(Error::other("the project's own package manager has installed it, so mochi knows of no edits")
                .hint("use that tool's `patch` command"));
        }
        let (state, spec) = State::load(project).zip(state::load_spec(project)).ok_or_else(nothing)?;
        let (plan, is_eager) = (spec.plan, state.kind == InstallKind::Eager);
        if is_eager {
            let changes = Eager::new(
                project,
                &context.fetcher(&plan, spec.settings)?,
                crate::install::ecosystems::layout_of,
                VerifyLevel::Stat,
            )?
            .inspect()?
            .changes;
            let mut edited = in_eager(project, &plan, &changes);
            edited.retain(|path, _| plan.root_of(path).is_some());
            return Ok(Self { edited, plan, is_eager });
        }
        if super::daemon(context, project)?.is_none() {
            super::remount(context, project, false)?;
        }
        Ok(Self {
            edited: under_mount(&super::daemon(context, project)?.ok_or_else(nothing)?, project)?,
            plan,
            is_eager,
        })
    }

    /// The paths that the arguments mean: names, aliases, or paths from the project's root.
    pub(crate) fn select(&self, arguments: &[String]) -> Result<BTreeSet<String>> {
        let mut paths = BTreeSet::new();
        for argument in arguments.iter().map(|argument| argument.trim_start_matches("./").trim_end_matches('/')) {
            let places =
                self.plan.places.iter().filter(|place| {
                    ecosystems::is_named(&self.plan, place, argument) || place.path.as_str() == argument
                });
            let others = self.edited.keys().filter(|path| {
                *path == argument
                    || ecosystems::layout_of(path).holder_and_name(path).is_some_and(|(_, name)| name == argument)
            });
            let found: Vec<_> = places.map(|place| place.path.to_string()).chain(others.cloned()).collect();
            if found.is_empty() {
                return Err(super::selection::no_such_package(&self.plan, argument));
            }
            paths.extend(found);
        }
        Ok(paths)
    }

    /// The edited packages that the arguments mean, or all of them.
    pub(crate) fn undo(&self, arguments: &[String]) -> Result<Undo> {
        let named = self.select(arguments)?;
        let (paths, spared): (BTreeSet<_>, BTreeSet<_>) =
            self.edited.keys().cloned().partition(|path| arguments.is_empty() || named.contains(path));
        let is_with = |other: &&String| {
            self.is_eager
                && paths
                    .iter()
                    .chain(&named)
                    .any(|path| ecosystems::top_package(path) == ecosystems::top_package(other))
        };
        match spared.iter().find(is_with) {
            None => Ok(Undo { paths, is_for_good: true }),
            Some(other) => Err(Error::other(format!("an eager install can only reset that together with {other}"))
                .hint(format!("run `mochi reset {other}` to drop those edits too"))),
        }
    }
}
