//! Runs a Node project's install scripts, its dependencies' and then its own, and records what they write.
//!
//! What a script writes to an untouched package is *accepted*: it becomes part of that package's baseline, and is no
//! edit. Builds are recorded by *unit*, which is the package whose record covers a folder: the package in that folder,
//! or one that it is nested in.

use std::cell::{Cell, LazyCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::process::Stdio;

use super::NodeProject;
use super::own_scripts::{OwnScripts, Script, run_and_wait};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Context, ScriptTarget, warn_of_loss};
use crate::error::Result;
use crate::fs::protocol::Note;
use crate::node::{INSTALL_EVENTS, Linked, Manifest, ScriptedPackage, Shell, tool};
use crate::platform;
use crate::tree::{Build, Time};

/// How many bytes are read from the end of a failed script's output.
const LOG_TAIL: i64 = 16_384;

/// How a round of scripts has ended.
pub(super) enum Outcome {
    Done {
        /// It is false only if the project's own scripts were looked for, and there were none to run.
        may_have_own_scripts: bool,
    },
    /// The install has to be planned again: an optional package's script has failed, or a member that is copied has
    /// been built.
    PlanChanged,
}

/// When the project's own scripts run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RunOwnScripts {
    Always,
    /// They run only if they have not yet succeeded on this tree.
    IfUnfinished,
}

/// Runs the scripts of one round of an install.
pub(super) struct Runner<'a> {
    pub(super) project: &'a ProjectDir,
    pub(super) node: &'a NodeProject,
    pub(super) target: &'a dyn ScriptTarget,
    pub(super) context: &'a Context,
    /// How many of the project's own scripts earlier rounds of this install have run.
    pub(super) own_scripts_run: &'a Cell<usize>,
}

impl Runner<'_> {
    /// Runs the dependencies' scripts that are due, and then the project's own.
    pub(super) fn run(&self, own_scripts: RunOwnScripts) -> Result<Outcome> {
        let NodeProject { setup, omit, found, .. } = self.node;
        let shell = LazyCell::new(|| Shell::new(&setup.config, *omit, &self.context.cwd, "ci"));
        let due = self.due_builds()?;
        let queue = Vec::from_iter(found.scripts.allowed.iter().filter(|package| due.contains_key(self.unit(package))));
        for (position, &package) in queue.iter().enumerate() {
            let unit = self.unit(package);
            let is_last_of_unit = queue[position + 1..].iter().all(|later| self.unit(later) != unit);
            match self.build(&shell, package, is_last_of_unit.then(|| due[unit]))? {
                Ok(()) => {}
                Err(error) if package.is_optional => {
                    warn_of_loss(&error);
                    self.target.leave_out(package.folder.clone(), package.attempt)?;
                    return Ok(Outcome::PlanChanged);
                }
                Err(error) => return Err(error),
            }
        }
        if own_scripts == RunOwnScripts::IfUnfinished && !self.target.is_unfinished() {
            return Ok(Outcome::Done { may_have_own_scripts: true });
        }
        self.run_own_scripts()
    }

    /// Says in a few words the first thing that `run` would do, if it would run a script or make a file of the project
    /// executable. `is_changed` says whether the install has changed the packages.
    pub(super) fn first_work(&self, is_changed: bool) -> Result<Option<String>> {
        if let Some(unit) = self.due_builds()?.keys().next() {
            return Ok(Some(format!("run the install scripts of {unit}")));
        }
        if !is_changed && !self.target.is_unfinished() {
            return Ok(None);
        }
        let NodeProject { setup, omit, policy, found, .. } = self.node;
        let own = OwnScripts { context: self.context, setup, omit: *omit };
        let scripts = if policy.ignores_all { Vec::new() } else { own.find(&found.scripts.linked)? };
        if !scripts.is_empty() {
            let events = BTreeSet::from_iter(scripts.iter().map(|script| script.event));
            return Ok(Some(format!("run the project's own {}", Vec::from_iter(events).join(" and "))));
        }
        let lacks_the_bit = |linked: &&Linked| {
            let mut files =
                linked.bins.iter().filter_map(|bin| self.full_path(&linked.folder).join(bin).metadata().ok());
            cfg!(unix) && files.any(|file| !platform::is_executable(&file))
        };
        let lacking = found.scripts.linked.iter().find(lacks_the_bit);
        Ok(lacking.map(|linked| format!("made the commands of {} executable", linked.folder)))
    }

    fn unit<'p>(&self, package: &'p ScriptedPackage) -> &'p str {
        self.target.unit(package.folder.as_str())
    }

    fn full_path(&self, folder: &str) -> PathBuf {
        if folder.is_empty() { self.project.root().into() } else { self.project.root().join(folder) }
    }

    /// The paths of the edited packages. The result has all of those that `is_asked` picks, and may have others.
    fn edited(&self, is_asked: impl Fn(&str) -> bool) -> Result<BTreeSet<String>> {
        let written = self.target.written(&is_asked)?;
        Ok(written.into_iter().filter(|(_, written)| written.is_edited).map(|(path, _)| path).collect())
    }

    /// Records that what these packages hold is no edit.
    fn accept(&self, paths: impl Iterator<Item = String>) -> Result<()> {
        self.target.note(paths.map(|path| Note { path, is_accepted: true, build: None }).collect())
    }

    /// The units whose scripts have to run. Each comes with the hash that is to be recorded for its build, which covers
    /// the folders of its packages that have scripts, and the Node that they build for.
    fn due_builds(&self) -> Result<BTreeMap<&str, Blake3>> {
        let node = LazyCell::new(tool::node_identity);
        let mut builds = BTreeMap::new();
        for package in &self.node.found.scripts.allowed {
            let hash = builds.entry(self.unit(package)).or_insert(*node);
            *hash = Blake3::of(&[&hash.0, package.folder.as_str().as_bytes()].concat());
        }
        if !builds.is_empty() {
            let written = self.target.written(&|_| false)?;
            let is_built =
                |unit: &str, hash: Blake3| written.get(unit).is_some_and(|record| record.build.built == Some(hash));
            // A link in the place of a package leads to someone's own work, which is not built.
            let is_real_folder =
                |unit: &str| std::fs::symlink_metadata(self.full_path(unit)).is_ok_and(|metadata| metadata.is_dir());
            builds.retain(|unit, hash| !is_built(unit, *hash) && is_real_folder(unit));
        }
        Ok(builds)
    }

    /// Runs a dependency's scripts, and records how that went. `unit_hash` is given if their success completes the
    /// unit's build. The inner result is that of the scripts, and the outer one that of keeping the record.
    fn build(&self, shell: &Shell, package: &ScriptedPackage, unit_hash: Option<Blake3>) -> Result<Result<()>> {
        let unit = self.unit(package);
        let edited_before = self.edited(|path| path == unit)?;
        let is_pristine = !edited_before.contains(unit);
        self.target.set_unfinished(true)?;
        // The build counts as broken until its end has been seen.
        let begun = Build { is_broken: true, is_running: is_pristine, ..Build::default() };
        self.target.note(vec![Note { path: unit.into(), is_accepted: false, build: Some(begun) }])?;

        let outcome = self.run_dependency_scripts(shell, package);

        // A script may write to another package too, if only by making a hardlink to that one's program.
        let edited = self.edited(|_| false)?;
        self.accept(edited.into_iter().filter(|path| path != unit && !edited_before.contains(path)))?;
        let built = if outcome.is_ok() { unit_hash } else { None };
        let built_at = is_pristine.then(Time::now);
        let ended = Build { built, built_at, is_broken: built.is_none(), is_running: false };
        self.target.note(vec![Note { path: unit.into(), is_accepted: is_pristine, build: Some(ended) }])?;
        Ok(outcome)
    }

    /// Runs a dependency's install scripts, and then links its commands. A script's output is shown only if it fails,
    /// unless `foreground-scripts` is set.
    fn run_dependency_scripts(&self, shell: &Shell, package: &ScriptedPackage) -> Result<()> {
        let folder = self.full_path(package.folder.as_str());
        let manifest = Manifest::load(&folder)?;
        for event in INSTALL_EVENTS {
            let Some(mut command) = shell.script(&folder, &manifest, event, &[]) else { continue };
            command.envs(package.variables.iter().cloned()).stdin(Stdio::null());
            // The output goes to a file, since anything that the script leaves running would hold a pipe open.
            let mut log = tempfile::tempfile_in(self.project.dot_mochi())?;
            if !self.node.setup.config.is_on("foreground-scripts") {
                command.stdout(log.try_clone()?).stderr(log.try_clone()?);
            }
            if let Err(error) = run_and_wait(command, self.project.root(), event, package.folder.as_str()) {
                return Err(error.last_lines(&read_tail(&mut log)));
            }
        }
        if manifest.has_bins() { self.target.link_bins() } else { Ok(()) }
    }

    /// Runs the scripts of the project, its members and its linked folders. Even if one fails, what they have written
    /// to untouched packages is accepted, such as a patch that they have applied.
    fn run_own_scripts(&self) -> Result<Outcome> {
        let NodeProject { setup, omit, policy, found, .. } = self.node;
        let own = OwnScripts { context: self.context, setup, omit: *omit };
        for linked in &found.scripts.linked {
            self.make_bins_executable(linked);
        }
        let scripts = if policy.ignores_all { Vec::new() } else { own.find(&found.scripts.linked)? };
        if scripts.is_empty() {
            self.target.set_unfinished(false)?;
            return Ok(Outcome::Done { may_have_own_scripts: false });
        }
        self.target.set_unfinished(true)?;
        let edited_before = self.edited(|_| true)?;
        let outcome = self.run_remaining(&own, &scripts);
        self.accept(self.edited(|_| true)?.difference(&edited_before).cloned())?;
        outcome
    }

    /// Runs those of `scripts` that no earlier round has run. It stops once a folder that is installed as a copy has
    /// had its turn, since that copy has to be made again.
    fn run_remaining(&self, own: &OwnScripts<'_>, scripts: &[Script]) -> Result<Outcome> {
        let all_linked = &self.node.found.scripts.linked;
        for (position, script) in scripts.iter().enumerate().skip(self.own_scripts_run.get()) {
            own.run(script)?;
            let Some(linked) = all_linked.iter().find(|linked| linked.folder == script.folder) else { continue };
            if !linked.bins.is_empty() {
                self.make_bins_executable(linked);
                self.target.link_bins()?;
            }
            let ends_folders_turn = scripts.get(position + 1).is_none_or(|next| next.folder != script.folder);
            if linked.is_copied && ends_folders_turn {
                self.own_scripts_run.set(position + 1);
                return Ok(Outcome::PlanChanged);
            }
        }
        self.target.set_unfinished(false)?;
        Ok(Outcome::Done { may_have_own_scripts: true })
    }

    /// Makes the files of a folder's commands executable, as npm does, since source files often are not.
    fn make_bins_executable(&self, linked: &Linked) {
        for bin in &linked.bins {
            let _ = platform::make_executable(&self.full_path(&linked.folder).join(bin));
        }
    }
}

/// Reads the end of a script's output, or all of it if it is short.
fn read_tail(log: &mut File) -> String {
    if log.seek(SeekFrom::End(-LOG_TAIL)).is_err() {
        let _ = log.rewind();
    }
    let mut tail = Vec::new();
    let _ = log.read_to_end(&mut tail);
    String::from_utf8_lossy(&tail).into_owned()
}
