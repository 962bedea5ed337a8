//! The rule for what counts as a person's work, and the packages that it finds in an install.
//!
//! **A package is edited if it differs from its baseline.** The baseline is what installers have left there: the
//! archive's files, and whatever allowed scripts or the project's package manager have then written. No install drops
//! an edit; it keeps it, or sets it aside.
//!
//! Only the cheapest way to see a difference depends on where the package lies:
//!
//! | the package is | its baseline is | compared by |
//! |---|---|---|
//! | in a mount | a hash of its changes, in the journal | the overlay |
//! | a private copy | a hash of its names, sizes and dates, in the ledger | `PrivateCopy::is_edited` |
//! | linked from the store | its listing | the eager install's inspection |
//! | written by another installer | its listing, where dates leave a doubt | its ecosystem's `Evidence` |

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Context;
use super::ecosystems::{self, top_package};
use super::lifecycle::{daemon, remount};
use super::merged::MergedRoots;
use super::mount::DaemonClient;
use super::selection::no_such_package;
use super::state::{self, InstallKind, Ledger, State};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::{Eager, VerifyLevel};
use crate::error::{Error, Result};
use crate::fs::control::{PROMPTLY, Request};
use crate::fs::protocol::{SyncOptions, Undo, Written};
use crate::plan::path::lineage;
use crate::plan::{Change, Place, Plan};
use crate::tree::Build;

/// The edited packages and what has been added beside them, by their paths from the project's root. Each comes with how
/// far its scripts had got.
pub(crate) type Edited = BTreeMap<String, Build>;

fn only_edited(written: BTreeMap<String, Written>) -> Edited {
    written.into_iter().filter(|(_, package)| package.is_edited).map(|(path, package)| (path, package.build)).collect()
}

pub(super) fn under_mount(live: &DaemonClient, project: &ProjectDir) -> Result<Edited> {
    if !live.hello.has_overlays {
        // The first release's daemon mounts read-only, and has private copies beside that.
        return Ok(in_copies(project));
    }
    Ok(only_edited(live.ask(&Request::Written, PROMPTLY)?))
}

fn in_copies(project: &ProjectDir) -> Edited {
    let ledger = Ledger::load(project);
    let mut edited = only_edited(ledger.written(project, &|_| true));
    edited.extend(ledger.added.iter().map(|path| (path.to_string(), Build::default())));
    edited.retain(|path, _| std::fs::symlink_metadata(project.root().join(path)).is_ok());
    edited
}

/// The edits in an eager install, whose inspection has found these `changes`. A private copy stands for all that is
/// nested in it.
pub(super) fn in_eager(project: &ProjectDir, plan: &Plan, changes: &[(String, Change)]) -> Edited {
    let places = plan.keys();
    let mut edited = in_copies(project);
    for (path, change) in changes {
        // A package that is missing or replaced as a whole has nothing in it to keep. But a place may be a single file.
        let is_edited_file = *change == Change::Modified && plan.place(path).is_some_and(Place::is_file);
        let holds_the_change = |above: &&str| places.contains_key(*above) && (above != path || is_edited_file);
        if let Some(package) = lineage(path).filter(holds_the_change).last() {
            edited.insert(package.to_owned(), Build::default());
        }
    }
    edited
}

/// Has the inspection of an eager install pass over what stays beside the packages of a merged root.
pub(super) fn leave_neighbours_alone(context: &Context, project: &ProjectDir, plan: &mut Arc<Plan>) -> Result<()> {
    let staying = MergedRoots { context, project, plan }.neighbours()?.staying;
    Arc::make_mut(plan).unplugged.extend(staying);
    Ok(())
}

/// Adds to the options what the inventory under the mount lists, unless that is the plan's own. Those packages are the
/// package manager's work, and no edits.
pub(super) fn with_inventory(options: SyncOptions, project: &ProjectDir, plan: &Plan) -> SyncOptions {
    let Some(inventory) = &plan.inventory else { return options };
    let bytes = disk::read(project.root().join(inventory.path.as_str())).unwrap_or_default();
    if bytes == inventory.text.as_bytes() {
        return options;
    }
    let ecosystem = ecosystems::owner_of(inventory.path.as_str());
    let listed = ecosystem.read_inventory(bytes);
    let mut planned = plan.keys();
    planned.retain(|path, _| ecosystem.layout().split_at_root(path).is_some());
    SyncOptions { is_listed_right: !listed.is_empty() && listed == planned, listed, ..options }
}

/// The edits in an install, and the plan that they were made to.
pub(crate) struct Edits {
    pub(crate) plan: Arc<Plan>,
    pub(crate) edited: Edited,
    pub(super) is_eager: bool,
}

impl Edits {
    /// A project that is unmounted is mounted again, since its edits are in the overlay.
    pub(crate) fn find(context: &Context, project: &ProjectDir) -> Result<Self> {
        let nothing = || Error::other("nothing is installed").hint("run `mochi install`");
        let state = State::load(project).ok_or_else(nothing)?;
        if state.kind == InstallKind::Delegated {
            return Err(Error::other("the project's own package manager has installed it, so mochi knows of no edits")
                .hint("use that tool's `patch` command"));
        }
        let spec = state::load_spec(project).ok_or_else(nothing)?;
        let mut plan = spec.plan;
        if state.kind == InstallKind::Eager {
            leave_neighbours_alone(context, project, &mut plan)?;
            let fetcher = context.fetcher(&plan, spec.settings)?;
            let inspection = Eager::new(project, &fetcher, ecosystems::layout_of, VerifyLevel::Stat)?.inspect()?;
            let mut edited = in_eager(project, &plan, &inspection.changes);
            edited.retain(|path, _| plan.root_of(path).is_some());
            return Ok(Self { edited, plan, is_eager: true });
        }
        if daemon(context, project)?.is_none() {
            remount(context, project, false)?;
        }
        let live = daemon(context, project)?.ok_or_else(nothing)?;
        let mut edited = under_mount(&live, project)?;
        MergedRoots { context, project, plan: &plan }.keep_only_edits(&mut edited)?;
        Ok(Self { edited, plan, is_eager: false })
    }

    /// The paths that the arguments mean: names, aliases, or paths from the project's root.
    pub(crate) fn select(&self, arguments: &[String]) -> Result<BTreeSet<String>> {
        let mut paths = BTreeSet::new();
        for argument in arguments.iter().map(|argument| argument.trim_start_matches("./").trim_end_matches('/')) {
            let is_its_place =
                |place: &&Place| ecosystems::is_named(&self.plan, place, argument) || place.path.as_str() == argument;
            let is_its_path = |path: &&String| {
                let name = ecosystems::layout_of(path).holder_and_name(path).map(|(_, name)| name);
                *path == argument || name == Some(argument)
            };
            let mut found =
                Vec::from_iter(self.plan.places.iter().filter(is_its_place).map(|place| place.path.to_string()));
            found.extend(self.edited.keys().filter(is_its_path).cloned());
            if found.is_empty() {
                return Err(no_such_package(&self.plan, argument));
            }
            paths.extend(found);
        }
        Ok(paths)
    }

    /// Asks for the edits to go of the packages that the arguments mean. With no arguments, that is all of them.
    pub(crate) fn undo(&self, arguments: &[String]) -> Result<Undo> {
        let named = self.select(arguments)?;
        let (paths, spared): (BTreeSet<_>, BTreeSet<_>) =
            self.edited.keys().cloned().partition(|path| arguments.is_empty() || named.contains(path));
        // An eager install replaces a top-level package with all that is nested in it.
        let goes_too = |other: &&String| paths.iter().chain(&named).any(|path| top_package(path) == top_package(other));
        if self.is_eager
            && let Some(other) = spared.iter().find(goes_too)
        {
            return Err(Error::other(format!("an eager install can only reset that together with {other}"))
                .hint(format!("run `mochi reset {other}` to drop those edits too")));
        }
        Ok(Undo { paths, is_for_good: true })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{PlanBuilder, RelPath};

    /// A plan of `a`, of `b` nested in it, and of `c`, with each one's path.
    fn plan() -> (Plan, [String; 3]) {
        let root = ecosystems::writable_layouts().next().unwrap().root;
        let paths = [format!("{root}/a"), format!("{root}/a/{root}/b"), format!("{root}/c")];
        let mut builder = PlanBuilder::default();
        builder.plan.roots.insert(root.parse().unwrap());
        for (number, path) in paths.iter().enumerate() {
            let mut package = crate::plan::Package::clone(&crate::fetch::tests::slot(number).package());
            let path: RelPath = path.parse().unwrap();
            package.name = path.file_name().parse().unwrap();
            let id = builder.package(package);
            builder.plan.places.push(Place::new(path, id));
        }
        (builder.finish(), paths)
    }

    #[test]
    fn a_change_belongs_to_the_innermost_package_and_a_missing_package_is_no_edit() {
        let folder = tempfile::tempdir().unwrap();
        let (plan, [_, b, c]) = plan();
        let changes = [(format!("{b}/lib/x"), Change::Modified), (c, Change::Missing)];
        assert_eq!(Vec::from_iter(in_eager(&ProjectDir(folder.path().into()), &plan, &changes).into_keys()), [b]);
    }

    #[test]
    fn an_eager_install_cannot_reset_a_package_without_the_edited_one_that_holds_it() {
        let (plan, paths) = plan();
        let edited = Edited::from_iter(paths.iter().map(|path| (path.clone(), Build::default())));
        let mut edits = Edits { plan: plan.into(), edited, is_eager: false };
        let undone = |edits: &Edits, name: &str| edits.undo(&[name.into()]).map(|undo| Vec::from_iter(undo.paths));
        assert_eq!(undone(&edits, "b").unwrap(), paths[1..2]);
        assert!(undone(&edits, "d").unwrap_err().summary().contains("`d` is no"));
        edits.is_eager = true;
        assert!(undone(&edits, "b").unwrap_err().summary().ends_with(&paths[0]));
        assert_eq!(undone(&edits, "c").unwrap(), paths[2..]);
    }
}
