//! Judges by the dates of a package's files who has written them, and whether their bytes have to be checked.

use std::time::{Duration, SystemTime};

use super::files::Files;
use crate::basics::digest::Key;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::ecosystem::Condition;
use crate::node::{Manifest, locks};
use crate::plan::Plan;

/// The longest that a package manager is taken to need for all the files of one package.
const LONGEST_UNPACKING: Duration = Duration::from_secs(120);

/// The longest that a package manager is taken to need for one file.
const LONGEST_WRITING: Duration = Duration::from_secs(10);

/// One or two packages that are wholly newer than the install were replaced by hand. This many show
/// that the project has been copied.
const SIGN_OF_A_COPY: usize = 3;

/// The file that each package manager writes when it has finished an install. bun writes none.
const STATE_FILES: [(&str, Tool); 4] = [
    (locks::HIDDEN_LOCKFILE, Tool::Npm),
    ("node_modules/.modules.yaml", Tool::Pnpm),
    ("node_modules/.yarn-integrity", Tool::Yarn),
    ("node_modules/.yarn-state.yml", Tool::Yarn),
];

#[derive(Clone, Copy, PartialEq)]
enum Tool {
    Npm,
    Pnpm,
    Yarn,
}

/// The last install by a package manager, as its state file tells of it.
#[derive(Clone, Copy)]
pub(super) struct ToolInstall {
    tool: Tool,
    finished_at: SystemTime,
    /// When the state file was created, if the disk knows. For a tool that rewrites the file in place, that is when
    /// its first install finished.
    first_finished_at: Option<SystemTime>,
}

impl ToolInstall {
    /// Goes by the newest state file. One that is just as mochi writes it for one of `our_plans` does not count.
    pub(super) fn find<'a>(project: &ProjectDir, our_plans: impl Iterator<Item = &'a Plan>) -> Option<Self> {
        let inventories = Vec::from_iter(our_plans.filter_map(|plan| plan.inventory.as_ref()));
        let from_state_file = |(path, tool): (&str, Tool)| {
            let path = project.root().join(path);
            let text = disk::read(&path).ok()?;
            let metadata = std::fs::metadata(path).ok()?;
            if inventories.iter().any(|ours| ours.text.as_bytes() == text) {
                return None;
            }
            Some(Self { tool, finished_at: metadata.modified().ok()?, first_finished_at: metadata.created().ok() })
        };
        STATE_FILES.into_iter().filter_map(from_state_file).max_by_key(|install| install.finished_at)
    }
}

/// Whether a package's files are to be compared with its listing, which then has the last word.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Check {
    /// The files are not compared, since they have the dates that mochi gave them.
    Needless,
    /// The files are not compared, since their dates look like a package manager's. That holds unless the project
    /// turns out to be a copy.
    Waived,
    /// The files are compared if the store has the listing, so that no download is needed.
    IfAtHand,
    /// The files are compared even if that takes a download. Without a listing they count as edited.
    Required,
    /// The comparison is required, and every file is newer than the install, which may be the sign of a copy.
    WhollyNew,
}

impl Check {
    pub(super) fn is_required(self) -> bool {
        matches!(self, Self::Required | Self::WhollyNew)
    }
}

/// Judges a package that mochi has written, and so has given the mtime of `key`.
pub(super) fn judge_ours(files: &Files, key: Key, install: Option<ToolInstall>) -> (Condition, Check) {
    let has_changed = |mtime: SystemTime| mtime != key.mtime();
    // A package manager changes the top folder's mtime when it nests a package, so only a later change counts.
    let top_mtime = files.top_mtime.filter(|&mtime| install.is_none_or(|install| mtime > install.finished_at));
    if files.mtimes().any(has_changed) {
        (Condition::Edited, Check::IfAtHand)
    } else if files.folder_mtimes.iter().copied().chain(top_mtime).any(has_changed) {
        (Condition::Pruned, Check::IfAtHand)
    } else {
        (Condition::Untouched, Check::Needless)
    }
}

/// Whether the mtimes lie further apart than the unpacking of one package could explain.
fn is_spread_out(mtimes: impl Iterator<Item = SystemTime> + Clone) -> bool {
    let (Some(last), Some(first)) = (mtimes.clone().max(), mtimes.min()) else { return false };
    last.duration_since(first).is_ok_and(|spread| spread > LONGEST_UNPACKING)
}

/// Whether a package from npm has been written to later. npm writes each file once, when it unpacks the package.
fn has_changed_since_unpacking(files: &Files, first_finished_at: Option<SystemTime>) -> bool {
    let mtimes = files.mtimes().chain(files.folder_mtimes.iter().copied());
    let spans_two_installs = mtimes.clone().min() < first_finished_at && first_finished_at < mtimes.clone().max();
    spans_two_installs || is_spread_out(mtimes) || files.longest_writing() > LONGEST_WRITING
}

/// Whether the dates of a package's files raise a doubt, where no state file says when they were installed.
fn is_doubtful_without_state_file(files: &Files, project: &ProjectDir) -> bool {
    // A file that is linked from a cache is older than the folder that it was linked into.
    let linked_at = std::fs::metadata(project.root().join("node_modules")).and_then(|folder| folder.modified()).ok();
    let is_partly_linked = (1..files.mtimes().count()).contains(&files.shared_mtimes().count());
    is_partly_linked || files.shared_mtimes().max() > linked_at || is_spread_out(files.mtimes())
}

/// Judges a package that something other than mochi has written.
pub(super) fn judge_foreign(files: &Files, install: Option<ToolInstall>, project: &ProjectDir) -> (Condition, Check) {
    let Some(ToolInstall { tool, finished_at, first_finished_at }) = install else {
        let check = if is_doubtful_without_state_file(files, project) { Check::Required } else { Check::Waived };
        return (Condition::Untouched, check);
    };
    let folder_mtimes = files.folder_mtimes.iter().copied().chain(files.top_mtime);
    if files.mtimes().min() > Some(finished_at) {
        (Condition::Edited, Check::WhollyNew)
    } else if files.mtimes().max() > Some(finished_at) {
        (Condition::Edited, Check::IfAtHand)
    } else if tool == Tool::Npm && has_changed_since_unpacking(files, first_finished_at) {
        // npm may have run again since the edit.
        (Condition::Edited, Check::IfAtHand)
    } else if folder_mtimes.max() > Some(finished_at) {
        (Condition::Pruned, Check::IfAtHand)
    } else {
        (Condition::Untouched, Check::Waived)
    }
}

/// Requires a comparison of every package that lacks mochi's own dates, if the project looks copied: that is, if
/// several packages, or half of all, are wholly newer than the install. In a copy, the packages that were copied before
/// the package manager's state file look untouched, whatever they hold.
pub(super) fn distrust_if_copied(checks: &mut [&mut Check]) {
    let wholly_new = checks.iter().filter(|check| ***check == Check::WhollyNew).count();
    if wholly_new < SIGN_OF_A_COPY && 2 * wholly_new < checks.len() {
        return;
    }
    for check in checks.iter_mut().filter(|check| ***check != Check::Needless) {
        **check = Check::Required;
    }
}

/// Whether a folder that no plan or inventory has is a package from an earlier lock.
pub(super) fn is_left_over(files: &Files, install: Option<ToolInstall>) -> bool {
    // mochi copies bins and empty files, and gives them the date of the hardlinks beside them.
    let is_linked = files.shared_mtimes().count() == files.mtimes().count()
        || files.shared_mtimes().next().is_some_and(|first| files.mtimes().all(|mtime| mtime == first));
    // Yarn removes the packages that it does not know.
    let has_outlived_yarn =
        install.is_some_and(|install| install.tool == Tool::Yarn && files.mtimes().max() <= Some(install.finished_at));
    (is_linked || has_outlived_yarn) && Manifest::load(&files.top).is_ok_and(|manifest| !manifest.is_nameless())
}

#[cfg(test)]
mod tests {
    use super::Check::{IfAtHand, Needless, Required, Waived, WhollyNew};
    use super::*;

    fn after_distrust(checks: &[Check]) -> Vec<Check> {
        let mut checks = checks.to_vec();
        distrust_if_copied(&mut Vec::from_iter(&mut checks));
        checks
    }

    #[test]
    fn two_new_packages_among_more_were_replaced_by_hand() {
        let checks = [WhollyNew, WhollyNew, Waived, IfAtHand, Needless];
        assert_eq!(after_distrust(&checks), checks);
    }

    #[test]
    fn three_new_packages_show_a_copy_among_any_number() {
        let checks = [&[WhollyNew; 3][..], &[Waived; 20], &[IfAtHand]].concat();
        assert_eq!(after_distrust(&checks), [Required; 24]);
    }

    #[test]
    fn half_of_a_small_project_shows_a_copy() {
        assert_eq!(after_distrust(&[WhollyNew, Waived]), [Required, Required]);
        assert_eq!(after_distrust(&[WhollyNew, Waived, Waived]), [WhollyNew, Waived, Waived]);
    }

    #[test]
    fn our_own_dates_are_trusted_even_in_a_copy() {
        assert_eq!(after_distrust(&[WhollyNew, Needless]), [Required, Needless]);
    }

    #[test]
    fn mtimes_are_spread_out_only_beyond_the_longest_unpacking() {
        let first = SystemTime::UNIX_EPOCH;
        let last = first + LONGEST_UNPACKING;
        assert!(!is_spread_out(std::iter::empty()));
        assert!(!is_spread_out([last, first].into_iter()));
        assert!(is_spread_out([last + Duration::from_secs(1), first, last].into_iter()));
    }
}
