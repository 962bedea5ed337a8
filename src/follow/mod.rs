//! Keeps an install in step with its lock as git changes that, so that installing is no step of its own.
//!
//! No one hook of git's runs after every command, and the usual ones are often taken. So following has two parts:
//!
//! 1. A *smudge filter* on the locks, in `filter`. Git runs it whenever it writes one, whatever the command. It passes the
//!    lock through unchanged, and adds its path to the worktree's list of `pending` locks.
//! 2. The `post-index-change` hook, in `hook`. Git runs it once all files are written. If a lock is pending it starts
//!    mochi, which installs. Otherwise it costs one start of a shell.
//!
//! The filter also puts the hook back wherever git now looks for hooks. That is how following reaches a new worktree, and
//! how it survives a hook manager that moves `core.hooksPath`. Both are in git's own folder or ignored, so no tracked
//! file changes. `rebase` holds the install back until a rebase has made its last commit, and `flags` finds what to
//! install with.

mod filter;
mod flags;
mod hook;
mod pending;
mod rebase;
mod repository;

use std::collections::BTreeSet;
use std::path::Path;

use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::install::{self, Context, Options, State, ecosystems};
use crate::plan::path::relative;
use repository::Worktree;

/// Starts following the project in `cwd`, and every other that mochi has installed in the same worktree.
pub(crate) fn start(cwd: &Path) -> Result<Vec<ProjectDir>> {
    let worktree = Worktree::around(cwd)?;
    let mut projects = BTreeSet::new();
    let tracked_locks = worktree.tracked_files_named(&lock_names())?;
    for lock in &tracked_locks {
        if State::load(&project_at(&worktree, folder_of(lock))).is_some() {
            projects.insert(folder_of(lock).to_owned());
        }
    }
    match install::locate(cwd) {
        Ok(project) if project.root().starts_with(&worktree.top) => {
            projects.insert(relative(&worktree.top, project.root()));
        }
        _ if !projects.is_empty() => {}
        Ok(project) => {
            let cause = format!("the project at {} is not inside this git repository", project.root().display());
            return Err(Error::other(cause).hint("run `mochi follow` in that project's own repository"));
        }
        Err(error) => {
            let Some(lock) = tracked_locks.iter().min_by_key(|lock| lock.len()) else { return Err(error) };
            let hint = format!("run `mochi follow` in the project's folder, such as that of {lock}");
            return Err(Error::other(error.summary()).hint(hint));
        }
    }
    // A project may change its tool on another branch, so each name that a lock can have is followed.
    let mut locks = Vec::new();
    for folder in &projects {
        locks.extend(lock_names().iter().map(|name| format!("{folder}/{name}").trim_start_matches('/').to_owned()));
    }
    let locks = filter::leave_others_alone(&worktree, locks)?;
    hook::plant(&worktree)?;
    filter::add(&worktree, &locks)?;
    Ok(projects.iter().map(|folder| project_at(&worktree, folder)).collect())
}

/// Takes away all that `start` and the filter have written. Returns whether the repository was being followed.
pub(crate) fn stop(cwd: &Path) -> Result<bool> {
    let worktree = Worktree::around(cwd)?;
    let was_followed = filter::remove(&worktree)?;
    flags::forget(&worktree)?;
    for each in worktree.all()? {
        hook::remove(&each)?;
        pending::clear(&each)?;
    }
    Ok(was_followed)
}

/// Whether git tells mochi of changes to this project's lock.
pub(crate) fn is_followed(project: &ProjectDir) -> bool {
    filter::covers(project.root(), &lock_names())
}

/// What the filter does: git is writing `lock`, which is a path from the top of the worktree.
pub(crate) fn note_written(top: &Path, lock: &str) -> Result<()> {
    let worktree = Worktree::around(top)?;
    pending::add(&worktree, lock)?;
    hook::plant(&worktree)
}

/// A project whose lock git has written.
pub(crate) struct Due {
    /// From the top of the worktree.
    pub(crate) lock: String,
    pub(crate) project: ProjectDir,
    /// Those of the user's last install, if any is known.
    pub(crate) options: Option<Options>,
    /// The lock has conflicts. It stays pending, and is followed once they are resolved.
    pub(crate) is_conflicted: bool,
}

/// What the hook does first: takes the projects that are to be installed now off the pending list.
pub(crate) fn take_due(top: &Path) -> Result<Vec<Due>> {
    let worktree = Worktree::around(top)?;
    let unmerged = worktree.unmerged_files()?;
    if unmerged.is_empty() && rebase::is_going_on_by_itself(&worktree.git_dir) {
        return Ok(Vec::new());
    }
    let locks = pending::list(&worktree);
    pending::clear(&worktree)?;
    let mut due = Vec::<Due>::new();
    for lock in locks {
        let is_conflicted = unmerged.contains(&lock);
        if is_conflicted {
            pending::add(&worktree, &lock)?;
        }
        let project = project_at(&worktree, folder_of(&lock));
        match due.iter_mut().find(|earlier| earlier.project.root() == project.root()) {
            Some(earlier) => earlier.is_conflicted |= is_conflicted,
            // Git also runs the filter for a file that it only exports or compares.
            None if worktree.top.join(&lock).is_file() => {
                due.push(Due { options: flags::find(&worktree, folder_of(&lock)), lock, project, is_conflicted });
            }
            None => {}
        }
    }
    Ok(due)
}

/// Keeps the options that a project is to be followed with where it has no install to take them from.
pub(crate) fn keep_options(project: &ProjectDir, options: &Options) -> Result<()> {
    let worktree = Worktree::around(project.root())?;
    flags::keep(&worktree, &relative(&worktree.top, project.root()), options)
}

/// The context of a command that runs in the project, with the store that the project was mounted from.
pub(crate) fn context_for(project: &ProjectDir, context: &Context) -> Context {
    // A graphical client of git has none of the shell's variables.
    let known = crate::basics::checkouts::KnownCheckout::find(project.root());
    let home = known.map_or(context.home.clone(), |known| known.home);
    install::context(project.root().into(), home, context.settings.clone(), context.uses_status_cache)
}

fn lock_names() -> Vec<&'static str> {
    ecosystems::ALL.iter().flat_map(|ecosystem| ecosystem.lock_names()).collect()
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn project_at(worktree: &Worktree, folder: &str) -> ProjectDir {
    ProjectDir(folder.split_terminator('/').fold(worktree.top.clone(), |path, name| path.join(name)))
}
