//! Runs an npm project's install scripts: its dependencies', then its workspaces', then its own.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::sync::Arc;

use super::ledger::{Ledger, fingerprint};
use super::mount::Live;
use super::node::Node;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::eager::surface::Surface;
use crate::error::{Code, Error, Result};
use crate::fs::control::{PROMPTLY, Request};
use crate::fs::terms::{Note, Written};
use crate::node::private::top_of;
use crate::node::{self, INSTALL_EVENTS, Manifest, Scripted, Shell};
use crate::plan::Plan;
use crate::plan::tree::{Build, Time};
use crate::platform;

const LINKED_EVENTS: [&str; 4] = ["preinstall", "prepare", "install", "postinstall"];
const ROOT_EVENTS: [&str; 7] =
    ["preinstall", "install", "postinstall", "prepublish", "preprepare", "prepare", "postprepare"];
/// Holds the project's root while its scripts run, so that a `mochi` in one does not wait for us.
const INSIDE: &str = "MOCHI_INSTALLING";

pub(crate) fn is_inside_install(project: &ProjectDir) -> bool {
    std::env::var_os(INSIDE).is_some_and(|root| root == project.root())
}

/// Where scripts write, and who remembers that they have.
pub(super) enum Workshop {
    Mount { live: Live, orders: Blake3 },
    Eager(Arc<Plan>),
}

pub(super) enum Outcome {
    /// With whether the project may have scripts of its own.
    Done(bool),
    /// An optional package's script has failed, so the plan has changed.
    LeftOut,
}

pub(super) struct Runner<'a> {
    pub(super) project: &'a ProjectDir,
    pub(super) node: &'a Node,
    pub(super) workshop: &'a Workshop,
    pub(super) cwd: &'a std::path::Path,
}

impl Runner<'_> {
    /// The package whose record covers a folder.
    fn unit<'a>(&self, folder: &'a str) -> &'a str {
        match self.workshop {
            Workshop::Mount { .. } => folder,
            Workshop::Eager(_) => top_of(folder),
        }
    }

    /// Only those that `is_asked` picks are looked at for edits, which takes a walk of a copy.
    fn written(&self, is_asked: impl Fn(&str) -> bool) -> Result<BTreeMap<String, Written>> {
        if let Workshop::Mount { live, .. } = self.workshop {
            return live.ask(&Request::Written, PROMPTLY);
        }
        let copies = Ledger::load(self.project).copies.into_iter().map(|(path, copy)| {
            let is_edited = is_asked(path.as_str()) && copy.is_edited(&self.path(path.as_str()));
            (path.to_string(), Written { is_edited, build: copy.build })
        });
        Ok(copies.collect())
    }

    fn edited(&self, is_asked: impl Fn(&str) -> bool) -> Result<BTreeSet<String>> {
        Ok(self
            .written(is_asked)?
            .into_iter()
            .filter_map(|(path, written)| written.is_edited.then_some(path))
            .collect())
    }

    fn note(&self, notes: Vec<Note>) -> Result<()> {
        if let Workshop::Mount { live, .. } = self.workshop {
            return live.ask(&Request::Note { notes }, PROMPTLY * 30);
        }
        // What a script has built would pass for an edit, and stay, if a power cut emptied it.
        for note in notes.iter().filter(|note| note.is_accepted) {
            crate::basics::disk::flush_tree(&self.path(&note.path))?;
        }
        Ledger::change(self.project, |ledger| {
            for note in notes {
                let Some(copy) = ledger.copies.get_mut(note.path.as_str()) else { continue };
                copy.build = note.build.unwrap_or(copy.build);
                copy.baseline = if note.is_accepted { fingerprint(&self.path(&note.path)) } else { copy.baseline };
            }
        })
    }

    /// Links the bins that a script has just made. A mount has every link from the start.
    fn link_bins(&self) -> Result<()> {
        let Workshop::Eager(plan) = self.workshop else { return Ok(()) };
        Ok(Surface::new(plan)?.survey(self.project.root())?.link_present(self.project.root())?)
    }

    fn set_unfinished(&self, is_unfinished: bool) -> Result<()> {
        Ledger::change(self.project, |ledger| ledger.is_unfinished = is_unfinished)
    }

    /// For each package whose scripts are due: a hash of which they are, and of the node that they
    /// build for.
    fn due(&self) -> Result<BTreeMap<&str, Blake3>> {
        let (node, mut builds) = (std::cell::LazyCell::new(node::tool::node_identity), BTreeMap::new());
        for Scripted { folder, .. } in &self.node.found.scripts.allowed {
            let hash = builds.entry(self.unit(folder.as_str())).or_insert(*node);
            *hash = Blake3::of(&[&hash.0, folder.as_str().as_bytes()].concat());
        }
        if !builds.is_empty() {
            let written = self.written(|_| false)?;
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
        let shell = std::cell::LazyCell::new(|| Shell::new(&self.node.config, self.node.omit, self.cwd, "ci"));
        let due = self.due()?;
        let queue =
            self.node.found.scripts.allowed.iter().map(|scripted| (scripted, self.unit(scripted.folder.as_str())));
        let queue: Vec<_> = queue.filter(|(_, unit)| due.contains_key(unit)).collect();
        for (position, &(scripted, unit)) in queue.iter().enumerate() {
            let is_last = queue[position + 1..].iter().all(|(_, later)| *later != unit);
            match self.build(&shell, scripted, is_last.then(|| due[unit]))? {
                Err(error) if scripted.is_optional => {
                    node::complete::warn_of_loss(&error);
                    let attempt = (scripted.folder.clone(), scripted.attempt);
                    return Ledger::change(self.project, |ledger| ledger.left_out.extend([attempt]))
                        .map(|()| Outcome::LeftOut);
                }
                outcome => outcome?,
            }
        }
        if !always && !Ledger::load(self.project).is_unfinished {
            return Ok(Outcome::Done(true));
        }
        let mut edited_before = None;
        let outcome = self.project_itself(&|| &shell, &mut edited_before);
        // What they have written to a package that was untouched, a patch for one, is no edit.
        if let Some(before) = edited_before {
            let accept = |path: &String| Note { path: path.clone(), is_accepted: true, build: None };
            self.note(self.edited(|_| true)?.difference(&before).map(accept).collect())?;
        }
        outcome.map(Outcome::Done)
    }

    /// Runs a dependency's scripts and records how that went, which is the inner result.
    fn build(&self, shell: &Shell, scripted: &Scripted, built: Option<Blake3>) -> Result<Result<()>> {
        let unit = self.unit(scripted.folder.as_str());
        let before = self.edited(|path| path == unit)?;
        let is_pristine = !before.contains(unit);
        let note = |is_accepted, build| self.note(vec![Note { path: unit.into(), is_accepted, build: Some(build) }]);
        self.set_unfinished(true)?;
        note(false, Build { is_broken: true, is_running: is_pristine, ..Build::default() })?;
        let outcome = self.dependency(shell, scripted);
        // It may write to another package too, if only by a hardlink to that one's program.
        let others = self.edited(|_| false)?.into_iter().filter(|path| path != unit && !before.contains(path));
        self.note(others.map(|path| Note { path, is_accepted: true, build: None }).collect())?;
        let (built, built_at) = (built.filter(|_| outcome.is_ok()), is_pristine.then(Time::now));
        note(is_pristine, Build { built, built_at, is_broken: built.is_none(), is_running: false }).map(|()| outcome)
    }

    fn path(&self, folder: &str) -> std::path::PathBuf {
        if folder.is_empty() { self.project.root().into() } else { self.project.root().join(folder) }
    }

    /// Its output is shown only if it fails, unless npm is set to show it.
    fn dependency(&self, shell: &Shell, scripted: &Scripted) -> Result<()> {
        let folder = self.path(scripted.folder.as_str());
        let manifest = Manifest::load(&folder)?;
        for event in INSTALL_EVENTS {
            let Some(mut command) = shell.script(&folder, &manifest, event, &[]) else { continue };
            command.envs(scripted.variables.iter().cloned()).stdin(Stdio::null());
            // A file, since a pipe would stay open for as long as anything that the script leaves running.
            let mut log = tempfile::tempfile_in(self.project.dot_mochi())?;
            if !self.node.config.is_on("foreground-scripts") {
                command.stdout(log.try_clone()?).stderr(log.try_clone()?);
            }
            self.wait(command, event, scripted.folder.as_str()).map_err(|error| {
                let mut tail = Vec::new();
                let _ = log.seek(std::io::SeekFrom::End(-16_384)).or_else(|_| log.seek(std::io::SeekFrom::Start(0)));
                let _ = log.read_to_end(&mut tail);
                error.last_lines(&String::from_utf8_lossy(&tail))
            })?;
        }
        if manifest.has_bins() { self.link_bins() } else { Ok(()) }
    }

    /// Returns whether there were any scripts. `edited` gets the packages that were so before the first.
    fn project_itself<'s>(&self, shell: &dyn Fn() -> &'s Shell, edited: &mut Option<BTreeSet<String>>) -> Result<bool> {
        let linked = self
            .node
            .found
            .scripts
            .linked
            .iter()
            .map(|(folder, bins)| (folder.as_str(), &bins[..], &LINKED_EVENTS[..]));
        for (folder, bins, events) in linked.chain([("", &[][..], &ROOT_EVENTS[..])]) {
            let events = if self.node.format.prepares(folder.is_empty()) { events } else { &INSTALL_EVENTS };
            let path = self.path(folder);
            let manifest = Manifest::load(&path)?;
            let has = |event: &&&str| manifest.script(event, |file| path.join(file).is_file()).is_some();
            let mut has_run = false;
            for event in events.iter().filter(has).filter(|_| !self.node.policy.ignores_all) {
                if edited.is_none() {
                    self.set_unfinished(true)?;
                    *edited = Some(self.edited(|_| true)?);
                }
                let Some(command) = shell().script(&path, &manifest, event, &[]) else { continue };
                self.wait(command, event, if folder.is_empty() { "the project" } else { folder })?;
                has_run = true;
            }
            // Source files often lack the bit, and npm sets it.
            bins.iter().for_each(|bin| drop(platform::make_executable(&path.join(bin))));
            if has_run && !bins.is_empty() {
                self.link_bins()?;
            }
        }
        self.set_unfinished(false).map(|()| edited.is_some())
    }

    fn wait(&self, mut command: Command, event: &str, whose: &str) -> Result<()> {
        tracing::info!("running the {event} script of {whose}");
        let why = match command.env(INSIDE, self.project.root()).status() {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        Err(Error::new(Code::NpmScriptFailed, format!("the {event} script of {whose} failed ({why})"))
            .hint("mend the cause, and run `mochi install` again"))
    }
}
