//! Who is behind a request, told by its command line.
//!
//! No sequence of requests proves what a process will do next, but its command can: `rm -r` lists a
//! folder only in order to remove all of it. [`Command`] is the table of the callers for which a
//! short cut is certain to end as it would on a plain folder. Any other caller gets the whole truth,
//! and so does one whose process cannot be read.
//!
//! Reading a command line can wait on a page fault in our own mount. So a request starts on a FUSE
//! thread with its caller unknown, and moves to a worker only if the answer turns out to depend on it.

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
pub(super) use stderr::tell_briefly;

/// Judging a deleter looks at the disk, perhaps behind a lock that its own request holds.
const LONGEST_JUDGING: Duration = Duration::from_secs(2);
const MOST_CALLERS: usize = 8;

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
    /// Whether it lists a package only to delete it.
    pub(super) fn is_deleter(self) -> bool {
        matches!(self, Self::Rm { .. } | Self::GitClean { .. })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// 0 if it is outside the daemon's PID namespace.
    pub(super) thread: u32,
    pub(super) uid: u32,
    /// Known once the request has moved to a worker.
    pub(super) command: Option<Command>,
    /// What stands in for the `.bin` that this request needs, once that could not be made whole.
    pub(super) partial_bin: Option<Ino>,
}

/// Why a request has no answer yet, or none at all.
pub(super) enum Obstacle {
    Tree(TreeError),
    /// Ask again on a thread that may wait, with the caller's command known.
    NeedsWorker,
}

impl<T: Into<TreeError>> From<T> for Obstacle {
    fn from(refusal: T) -> Self {
        Self::Tree(refusal.into())
    }
}

impl Obstacle {
    /// What has to be fetched for it starts no prefetch.
    pub(super) fn incidental(self) -> Self {
        match self {
            Self::Tree(refusal) => Self::Tree(refusal.incidental()),
            Self::NeedsWorker => self,
        }
    }
}

impl Caller {
    pub(super) fn command(&self) -> Result<Command, Obstacle> {
        self.command.ok_or(Obstacle::NeedsWorker)
    }

    /// Comes before slow work, which would hold up every other request on a FUSE thread.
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

/// The verdicts on the latest runs of possible deleters in one mount, which are too slow to reach anew
/// for each package.
#[derive(Default)]
pub(super) struct CallerCache(Arc<Mutex<VecDeque<(Invocation, Command)>>>);

impl CallerCache {
    /// `judge` runs once for each run of a program that might be a deleter.
    pub(super) fn identify(
        &self,
        caller: Caller,
        rules: &dyn MountRules,
        judge: impl FnOnce(PossibleDeleter) -> Command + Send + 'static,
    ) -> Command {
        let process = Process(caller.thread);
        // With `--allow-other`, another user's rights in the mount are not for us to work out.
        if caller.uid != 0 && caller.uid != rustix::process::geteuid().as_raw() {
            return Command::Other;
        }
        // A script or a wrapper can have any name, so the program's file has to agree.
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
        let judged = parallel::within(LONGEST_JUDGING, move || {
            let command = judge(PossibleDeleter { program, process, arguments: invocation.arguments.clone() });
            let mut callers = callers.lock();
            callers.push_front((invocation, command));
            callers.truncate(MOST_CALLERS);
            command
        });
        judged.unwrap_or(Command::Other)
    }
}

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
    /// What it is to the mount at this path.
    pub(super) fn command_in(&self, mount: &Path) -> Command {
        let command = match self.program {
            Program::Rm => rm::judge(self.process, &self.arguments),
            Program::Find => find::judge(self.process, &self.arguments, mount),
            Program::Git => git::judge(self.process, &self.arguments, mount),
        };
        command.unwrap_or(Command::Other)
    }
}

#[cfg(test)]
fn words(line: &str) -> Vec<OsString> {
    line.split(' ').map(OsString::from).collect()
}
