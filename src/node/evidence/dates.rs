//! What the dates of a package's files say about who has written them.

use std::time::{Duration, SystemTime};

use super::Files;
use crate::basics::digest::Key;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::ecosystem::Condition;
use crate::node::{Manifest, locks};
use crate::plan::Plan;

const LONGEST_UNPACKING: Duration = Duration::from_secs(120);
const LONGEST_WRITING: Duration = Duration::from_secs(10);
/// One or two packages that are wholly newer than the install were replaced by hand. This many show
/// that the project has been copied.
const SIGN_OF_A_COPY: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Tool {
    Npm,
    Pnpm,
    Yarn,
}

/// The end of a package manager's last install, by the file that it writes then. bun writes none.
#[derive(Clone, Copy)]
pub(super) struct Finish {
    tool: Tool,
    at: SystemTime,
    /// When the file was first written, where the tool rewrites it in place and the disk knows.
    first_at: Option<SystemTime>,
}

impl Finish {
    /// A file that is just as one of `ours` has it does not count.
    pub(super) fn find<'a>(project: &ProjectDir, ours: impl Iterator<Item = &'a Plan>) -> Option<Self> {
        let inventories = Vec::from_iter(ours.filter_map(|plan| plan.inventory.as_ref()));
        let by = |(path, tool): (&str, Tool)| {
            let path = project.root().join(path);
            let text = disk::read(&path).ok()?;
            let metadata = std::fs::metadata(path).ok()?;
            let at = metadata.modified().ok()?;
            let first_at = metadata.created().ok();
            inventories.iter().all(|ours| ours.text.as_bytes() != text).then_some(Self { tool, at, first_at })
        };
        let files = [
            (locks::HIDDEN_LOCKFILE, Tool::Npm),
            ("node_modules/.modules.yaml", Tool::Pnpm),
            ("node_modules/.yarn-integrity", Tool::Yarn),
            ("node_modules/.yarn-state.yml", Tool::Yarn),
        ];
        files.into_iter().filter_map(by).max_by_key(|finish| finish.at)
    }
}

/// Whether the files are to be compared with the package's listing, which then has the last word.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Check {
    /// They have the dates that we gave them.
    Needless,
    /// They have dates that a package manager gave them, unless the project has been copied.
    Waived,
    /// Only if that takes no download.
    IfAtHand,
    Required,
    /// As `Required`: every file is newer than the install.
    WhollyNew,
}

impl Check {
    pub(super) fn is_required(self) -> bool {
        matches!(self, Self::Required | Self::WhollyNew)
    }
}

/// For a package that we have written, with the mtime of `key`.
pub(super) fn by_ours(files: &Files, key: Key, finish: Option<Finish>) -> (Condition, Check) {
    let has_moved = |mtime: SystemTime| mtime != key.mtime();
    // A package manager moves the top's mtime when it nests a package.
    let top_mtime = files.top_mtime.filter(|&mtime| finish.is_none_or(|finish| mtime > finish.at));
    if files.mtimes().any(has_moved) {
        (Condition::Edited, Check::IfAtHand)
    } else if files.folder_mtimes.iter().copied().chain(top_mtime).any(has_moved) {
        (Condition::Pruned, Check::IfAtHand)
    } else {
        (Condition::Untouched, Check::Needless)
    }
}

fn is_spread_out(mtimes: impl Iterator<Item = SystemTime> + Clone) -> bool {
    let spread = mtimes.clone().max().zip(mtimes.min()).and_then(|(last, first)| last.duration_since(first).ok());
    spread > Some(LONGEST_UNPACKING)
}

/// npm writes each file once, at the time that it unpacks the package.
fn has_changed_since_unpacking(files: &Files, first_finish: Option<SystemTime>) -> bool {
    let mtimes = files.mtimes().chain(files.folder_mtimes.iter().copied());
    let spans_two_installs = mtimes.clone().min() < first_finish && first_finish < mtimes.clone().max();
    spans_two_installs || is_spread_out(mtimes) || files.longest_writing() > LONGEST_WRITING
}

/// For a package that something else has written.
pub(super) fn by_a_tools(files: &Files, finish: Option<Finish>, project: &ProjectDir) -> (Condition, Check) {
    let Some(Finish { tool, at, first_at }) = finish else {
        // A file that is linked from a cache is older than the folder that it was linked into.
        let linked_at = std::fs::metadata(project.root().join("node_modules")).and_then(|it| it.modified()).ok();
        let is_partly_linked = (1..files.mtimes().count()).contains(&files.shared_mtimes().count());
        let is_doubtful = is_partly_linked || files.shared_mtimes().max() > linked_at || is_spread_out(files.mtimes());
        return (Condition::Untouched, if is_doubtful { Check::Required } else { Check::Waived });
    };
    let folders = files.folder_mtimes.iter().copied();
    if files.mtimes().min() > Some(at) {
        (Condition::Edited, Check::WhollyNew)
    } else if files.mtimes().max() > Some(at) {
        (Condition::Edited, Check::IfAtHand)
    } else if tool == Tool::Npm && has_changed_since_unpacking(files, first_at) {
        // npm may have run again since the edit.
        (Condition::Edited, Check::IfAtHand)
    } else if folders.chain(files.top_mtime).max() > Some(at) {
        (Condition::Pruned, Check::IfAtHand)
    } else {
        (Condition::Untouched, Check::Waived)
    }
}

/// In a copy, the packages that were copied before the package manager's file look untouched.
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
pub(super) fn is_left_over(files: &Files, finish: Option<Finish>) -> bool {
    // Our own copies of bins and empty files have the date of the links beside them.
    let is_linked = files.shared_mtimes().count() == files.mtimes().count()
        || files.shared_mtimes().next().is_some_and(|first| files.mtimes().all(|mtime| mtime == first));
    // Yarn removes the packages that it does not know.
    let has_outlived_yarn = finish.is_some_and(|it| it.tool == Tool::Yarn && files.mtimes().max() <= Some(it.at));
    (is_linked || has_outlived_yarn) && Manifest::load(&files.top).is_ok_and(|manifest| !manifest.is_nameless())
}
