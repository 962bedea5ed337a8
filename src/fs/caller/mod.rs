//! Tells who is behind a request, by that process's program and arguments.
//!
//! No sequence of requests proves what a process will do next, but its command can: `rm -r` lists a
//! folder only in order to remove all of it. [`Command`] is the table of the callers for which a
//! short cut is certain to end as it would on a plain folder. Any other caller gets the whole truth,
//! and so does one whose process cannot be read.
//!
//! Reading a command line can wait on a page fault in the daemon's own mount. So a request starts on a FUSE
//! thread with its caller unknown, and moves to a worker only if the answer turns out to depend on it.
//!
//! `rm.rs`, `find.rs` and `git.rs` each read one program's arguments. `stderr.rs` writes a message to a caller.

mod find;
mod git;
mod rm;
mod stderr;

use std::collections::VecDeque;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::rules::{ManagerRun, MountRules};
use crate::basics::parallel;
use crate::basics::process::Process;
use crate::tree::{Ino, TreeError};
pub(super) use stderr::{tell_at_a_terminal, tell_briefly};

/// How long a request waits for its caller to be classified. That looks at the disk, perhaps behind a lock that the
/// request itself holds.
const LONGEST_CLASSIFYING: Duration = Duration::from_secs(2);
/// How many runs a [`CallerCache`] remembers.
const MOST_CALLERS: usize = 8;

/// What a caller is doing, as far as that changes its answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Command {
    /// `rm -r`, or `find -delete` with no test: it removes every folder that it lists, as far as
    /// permissions allow. With `may_prompt`, it asks before it removes a write-protected file.
    Rm {
        may_prompt: bool,
    },
    /// `git worktree remove`, or a `git clean` that selects the whole mount. It spares nested
    /// repositories, so it must see all that a user has written.
    GitClean {
        is_dry_run: bool,
    },
    /// The ecosystem's own package manager.
    Manager(ManagerRun),
    Other,
}

impl Command {
    /// Whether the command lists a package only to delete it.
    pub(super) fn is_deleter(self) -> bool {
        matches!(self, Self::Rm { .. } | Self::GitClean { .. })
    }
}

/// The thread that has made a request, and what has been learnt on the request's earlier attempts.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// The thread's id, or 0 if it is outside the daemon's PID namespace.
    pub(super) thread: u32,
    pub(super) uid: u32,
    /// `None` until the request has moved to a worker.
    pub(super) command: Option<Command>,
    /// The stand-in for the folder of commands that this request needs, once making the whole folder has failed.
    pub(super) partial_bin: Option<Ino>,
}

/// Why an attempt at a request has no answer.
pub(super) enum Obstacle {
    /// The operation has failed, or needs a fetch first.
    Tree(TreeError),
    /// Ask again on a thread that may wait, with the caller's command known.
    NeedsWorker,
}

impl<T: Into<TreeError>> From<T> for Obstacle {
    fn from(error: T) -> Self {
        Self::Tree(error.into())
    }
}

impl Obstacle {
    /// Marks the fetch that this asks for, if any, as one that starts no prefetch.
    pub(super) fn incidental(self) -> Self {
        match self {
            Self::Tree(error) => Self::Tree(error.incidental()),
            Self::NeedsWorker => self,
        }
    }
}

impl Caller {
    /// The caller's command. If that is not known yet, the error has the request tried again on a worker, where it is.
    pub(super) fn command(&self) -> Result<Command, Obstacle> {
        self.command.ok_or(Obstacle::NeedsWorker)
    }

    /// Has the request tried again on a worker, unless it has been to one. Call it before slow work, which on a FUSE
    /// thread would hold up other requests.
    pub(super) fn leave_fuse_thread(&self) -> Result<(), Obstacle> {
        self.command().map(drop)
    }
}

/// One run of one command. A pid alone may be used again, and `exec` keeps the start time.
#[derive(PartialEq)]
struct Invocation {
    process: Process,
    started_at: Option<u64>,
    arguments: Vec<OsString>,
}

/// The commands of the latest possible deleters in one mount, since classifying one is too slow to repeat for each
/// package.
#[derive(Default)]
pub(super) struct CallerCache(Arc<Mutex<VecDeque<(Invocation, Command)>>>);

impl CallerCache {
    /// Finds the caller's command, which may wait. `classify` is called once for each run of a program that might be a
    /// deleter, on a thread of its own. If it takes too long, this request's caller counts as [`Command::Other`].
    pub(super) fn identify(
        &self,
        caller: Caller,
        rules: &dyn MountRules,
        classify: impl FnOnce(PossibleDeleter) -> Command + Send + 'static,
    ) -> Command {
        let process = Process(caller.thread);
        // With `--allow-other`, another user's rights in the mount are not for the daemon to work out.
        if caller.uid != 0 && caller.uid != rustix::process::geteuid().as_raw() {
            return Command::Other;
        }
        // A script or a wrapper can have any name, so this goes by the program's file.
        let program = match process.program_name().unwrap_or_default().as_str() {
            "rm" | "gnurm" | "coreutils" | "busybox" => Program::Rm,
            "find" => Program::Find,
            "git" => Program::Git,
            other => return rules.package_manager(process, other).map_or(Command::Other, Command::Manager),
        };
        let invocation = Invocation { process, started_at: process.started_at(), arguments: process.arguments() };
        if let Some((_, command)) = self.0.lock().iter().find(|(known, _)| *known == invocation) {
            return *command;
        }
        let callers = self.0.clone();
        let classified = parallel::within(LONGEST_CLASSIFYING, move || {
            let command = classify(PossibleDeleter { program, process, arguments: invocation.arguments.clone() });
            let mut callers = callers.lock();
            callers.push_front((invocation, command));
            callers.truncate(MOST_CALLERS);
            command
        });
        classified.unwrap_or(Command::Other)
    }
}

/// The programs that may be deleters.
enum Program {
    Rm,
    Find,
    Git,
}

/// A process that is a deleter if its arguments say so.
pub(super) struct PossibleDeleter {
    program: Program,
    process: Process,
    arguments: Vec<OsString>,
}

impl PossibleDeleter {
    /// Classifies the process by what it will do to the mount at this path.
    pub(super) fn command_in(&self, mount: &Path) -> Command {
        let command = match self.program {
            Program::Rm => rm::classify(self.process, &self.arguments),
            Program::Find => find::classify(self.process, &self.arguments, mount),
            Program::Git => git::classify(self.process, &self.arguments, mount),
        };
        command.unwrap_or(Command::Other)
    }
}

#[cfg(test)]
fn words(line: &str) -> Vec<OsString> {
    line.split(' ').map(OsString::from).collect()
}
