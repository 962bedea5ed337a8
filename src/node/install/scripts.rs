//! Runs a Node project's install scripts, its dependencies' and then its own, and notes what they write.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Seek};
use std::process::Stdio;

use super::NodeProject;
use super::own_scripts::{OwnScripts, wait};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Context, ScriptTarget, warn_of_loss};
use crate::error::Result;
use crate::fs::protocol::Note;
use crate::node::{self, INSTALL_EVENTS, Linked, Manifest, ScriptedPackage, Shell};
use crate::platform;
use crate::tree::{Build, Time};

pub(super) enum Outcome {
    Done {
        may_have_own_scripts: bool,
    },
    /// An optional package's script has failed, or a member that is copied has been built.
    PlanChanged,
}

pub(super) struct Runner<'a> {
    pub(super) project: &'a ProjectDir,
    pub(super) node: &'a NodeProject,
    pub(super) target: &'a dyn ScriptTarget,
    pub(super) context: &'a Context,
    /// How many of the project's own scripts earlier rounds of this install have run.
    pub(super) own_scripts_run: &'a Cell<usize>,
}

impl Runner<'_> {
    fn edited(&self, is_asked: impl Fn(&str) -> bool) -> Result<BTreeSet<String>> {
        Ok(self
            .target
            .written(&is_asked)?
            .into_iter()
            .filter_map(|(path, written)| written.is_edited.then_some(path))
            .collect())
    }

    /// For each package whose scripts are due: a hash of which they are, and of the node that they
    /// build for.
    fn due(&self) -> Result<BTreeMap<&str, Blake3>> {
        let (node, mut builds) = (std::cell::LazyCell::new(node::tool::node_identity), BTreeMap::new());
        for ScriptedPackage { folder, .. } in &self.node.found.scripts.allowed {
            let hash = builds.entry(self.target.unit(folder.as_str())).or_insert(*node);
            *hash = Blake3::of(&[&hash.0, folder.as_str().as_bytes()].concat());
        }
        if !builds.is_empty() {
            let written = self.target.written(&|_| false)?;
            // A link over a package leads to someone's own work.
            let is_there = |unit: &str| std::fs::symlink_metadata(self.path(unit)).is_ok_and(|it| it.is_dir());
            builds.retain(|unit, build| {
                written.get(*unit).is_none_or(|it| it.build.built != Some(*build)) && is_there(unit)
            });
        }
        Ok(builds)
    }

    /// The project's own scripts run if `always`, or if they have not yet succeeded on this tree.
    pub(super) fn run(&self, always: bool) -> Result<Outcome> {
        let shell =
            std::cell::LazyCell::new(|| Shell::new(&self.node.setup.config, self.node.omit, &self.context.cwd, "ci"));
        let due = self.due()?;
        let queue = self
            .node
            .found
            .scripts
            .allowed
            .iter()
            .map(|scripted| (scripted, self.target.unit(scripted.folder.as_str())));
        let queue: Vec<_> = queue.filter(|(_, unit)| due.contains_key(unit)).collect();
        for (position, &(scripted, unit)) in queue.iter().enumerate() {
            let is_last = queue[position + 1..].iter().all(|(_, later)| *later != unit);
            match self.build(&shell, scripted, is_last.then(|| due[unit]))? {
                Err(error) if scripted.is_optional => {
                    warn_of_loss(&error);
                    self.target.leave_out(scripted.folder.clone(), scripted.attempt)?;
                    return Ok(Outcome::PlanChanged);
                }
                outcome => outcome?,
            }
        }
        if !always && !self.target.is_unfinished() {
            return Ok(Outcome::Done { may_have_own_scripts: true });
        }
        let mut edited_before = None;
        let outcome = self.project_itself(&mut edited_before);
        // What they have written to a package that was untouched, a patch for one, is no edit.
        if let Some(before) = edited_before {
            let accept = |path: &String| Note { path: path.clone(), is_accepted: true, build: None };
            self.target.note(self.edited(|_| true)?.difference(&before).map(accept).collect())?;
        }
        outcome
    }

    /// Runs a dependency's scripts and records how that went, which is the inner result.
    fn build(&self, shell: &Shell, scripted: &ScriptedPackage, built: Option<Blake3>) -> Result<Result<()>> {
        let unit = self.target.unit(scripted.folder.as_str());
        let before = self.edited(|path| path == unit)?;
        let is_pristine = !before.contains(unit);
        let note =
            |is_accepted, build| self.target.note(vec![Note { path: unit.into(), is_accepted, build: Some(build) }]);
        self.target.set_unfinished(true)?;
        note(false, Build { is_broken: true, is_running: is_pristine, ..Build::default() })?;
        let outcome = self.dependency(shell, scripted);
        // It may write to another package too, if only by a hardlink to that one's program.
        let others = self.edited(|_| false)?.into_iter().filter(|path| path != unit && !before.contains(path));
        self.target.note(others.map(|path| Note { path, is_accepted: true, build: None }).collect())?;
        let (built, built_at) = (built.filter(|_| outcome.is_ok()), is_pristine.then(Time::now));
        note(is_pristine, Build { built, built_at, is_broken: built.is_none(), is_running: false }).map(|()| outcome)
    }

    fn path(&self, folder: &str) -> std::path::PathBuf {
        if folder.is_empty() { self.project.root().into() } else { self.project.root().join(folder) }
    }

    /// Its output is shown only if it fails, unless npm is set to show it.
    fn dependency(&self, shell: &Shell, scripted: &ScriptedPackage) -> Result<()> {
        let folder = self.path(scripted.folder.as_str());
        let manifest = Manifest::load(&folder)?;
        for event in INSTALL_EVENTS {
            let Some(mut command) = shell.script(&folder, &manifest, event, &[]) else { continue };
            command.envs(scripted.variables.iter().cloned()).stdin(Stdio::null());
            // A file, since a pipe would stay open for as long as anything that the script leaves running.
            let mut log = tempfile::tempfile_in(self.project.dot_mochi())?;
            if !self.node.setup.config.is_on("foreground-scripts") {
                command.stdout(log.try_clone()?).stderr(log.try_clone()?);
            }
            wait(command, self.project.root(), event, scripted.folder.as_str()).map_err(|error| {
                let mut tail = Vec::new();
                let _ = log.seek(std::io::SeekFrom::End(-16_384)).or_else(|_| log.seek(std::io::SeekFrom::Start(0)));
                let _ = log.read_to_end(&mut tail);
                error.last_lines(&String::from_utf8_lossy(&tail))
            })?;
        }
        if manifest.has_bins() { self.target.link_bins() } else { Ok(()) }
    }

    /// `edited` gets the packages that were so before the first script.
    fn project_itself(&self, edited: &mut Option<BTreeSet<String>>) -> Result<Outcome> {
        let NodeProject { setup, omit, policy, found, .. } = self.node;
        let own = OwnScripts { context: self.context, setup, omit: *omit };
        // Source files often lack the bit, and npm sets it.
        let make_executable = |linked: &Linked| {
            for bin in &linked.bins {
                let _ = platform::make_executable(&self.path(&linked.folder).join(bin));
            }
        };
        found.scripts.linked.iter().for_each(make_executable);
        let scripts = if policy.ignores_all { Vec::new() } else { own.find(&found.scripts.linked)? };
        if !scripts.is_empty() {
            self.target.set_unfinished(true)?;
            *edited = Some(self.edited(|_| true)?);
        }
        for (position, script) in scripts.iter().enumerate().skip(self.own_scripts_run.get()) {
            own.run(script)?;
            let Some(linked) = found.scripts.linked.iter().find(|linked| linked.folder == script.folder) else {
                continue;
            };
            if !linked.bins.is_empty() {
                make_executable(linked);
                self.target.link_bins()?;
            }
            if linked.is_copied && scripts.get(position + 1).is_none_or(|next| next.folder != script.folder) {
                self.own_scripts_run.set(position + 1);
                return Ok(Outcome::PlanChanged);
            }
        }
        self.target.set_unfinished(false)?;
        Ok(Outcome::Done { may_have_own_scripts: !scripts.is_empty() })
    }
}
