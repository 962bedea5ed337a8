//! Runs an npm project's install scripts: its dependencies' in their private copies, then its
//! workspaces', then its own.

use std::collections::BTreeMap;
use std::io::{Read, Seek};
use std::process::{Command, Stdio};

use super::ledger::{Ledger, fingerprint, set_aside};
use super::npm::{Npm, Unplugged};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::npm::private::top_of;
use crate::npm::{self, INSTALL_EVENTS, Manifest, Scripted, Shell};
use crate::plan::RelPath;
use crate::platform;

const LINKED_EVENTS: [&str; 4] = ["preinstall", "prepare", "install", "postinstall"];
const ROOT_EVENTS: [&str; 7] =
    ["preinstall", "install", "postinstall", "prepublish", "preprepare", "prepare", "postprepare"];
/// Holds the project's root while its scripts run, so that a `mochi` in one does not wait for us.
const INSIDE: &str = "MOCHI_INSTALLING";

pub(crate) fn is_inside_install(project: &ProjectDir) -> bool {
    std::env::var_os(INSIDE).is_some_and(|root| root == project.root())
}

pub(super) struct Runner<'a> {
    pub(super) project: &'a ProjectDir,
    pub(super) npm: &'a Npm,
    pub(super) unplugged: &'a Unplugged,
    pub(super) cwd: &'a std::path::Path,
    /// Links the bins that a script has just made.
    pub(super) link_bins: &'a dyn Fn() -> Result<()>,
}

/// For each copy that has scripts: a hash of which they are, and of the node that they build for.
fn builds(npm: &Npm) -> BTreeMap<&str, Blake3> {
    let node = std::cell::LazyCell::new(npm::tool::node_identity);
    let mut builds = BTreeMap::new();
    for Scripted { folder, .. } in &npm.scripts.allowed {
        let hash = builds.entry(top_of(folder.as_str())).or_insert(*node);
        *hash = Blake3::of(&[&hash.0, folder.as_str().as_bytes()].concat());
    }
    builds
}

impl Runner<'_> {
    /// The project's own scripts run if `always`, or if they have not yet succeeded on this tree.
    /// Returns whether it is sure that there are none.
    pub(super) fn run(&self, ledger: &mut Ledger, always: bool) -> Result<bool> {
        let shell = std::cell::LazyCell::new(|| Shell::new(&self.npm.config, self.npm.omit, self.cwd, "ci"));
        let due: BTreeMap<RelPath, _> = builds(self.npm)
            .into_iter()
            .filter_map(|(top, build)| Some((top.parse().ok()?, build)))
            .filter(|(top, build)| ledger.copies.get(top).is_some_and(|copy| copy.built != Some(*build)))
            .collect();
        let mut outcome =
            if due.is_empty() { Ok(false) } else { self.dependencies(&shell, ledger, &due).map(|()| false) };
        if outcome.is_ok() && (always || ledger.is_unfinished || !due.is_empty()) {
            let is_patched = |top: &&RelPath| self.unplugged.get(*top).is_some_and(Option::is_some);
            let patched: Vec<_> =
                ledger.copies.keys().filter(is_patched).filter(|top| self.is_pristine(ledger, top)).cloned().collect();
            outcome = self.project_itself(&|| &shell, ledger);
            patched.iter().for_each(|top| self.accept(ledger, top));
        }
        ledger.copies.values_mut().for_each(|copy| copy.is_new = false);
        let saved = ledger.save(self.project);
        outcome.and_then(|has_none| saved.map(|()| has_none))
    }

    fn is_pristine(&self, ledger: &Ledger, top: &RelPath) -> bool {
        ledger.copies.get(top).is_some_and(|copy| !copy.is_edited(&self.path(top.as_str())))
    }

    /// What a script has just written to a pristine copy is no edit.
    fn accept(&self, ledger: &mut Ledger, top: &RelPath) {
        ledger.copies.entry(top.clone()).and_modify(|copy| copy.baseline = fingerprint(&self.path(top.as_str())));
    }

    fn path(&self, folder: &str) -> std::path::PathBuf {
        if folder.is_empty() { self.project.root().into() } else { self.project.root().join(folder) }
    }

    fn dependencies(&self, shell: &Shell, ledger: &mut Ledger, due: &BTreeMap<RelPath, Blake3>) -> Result<()> {
        let top = |scripted: &Scripted| Some(due.get_key_value(top_of(scripted.folder.as_str()))?.0);
        let queue: Vec<_> = self.npm.scripts.allowed.iter().filter_map(|it| Some((it, top(it)?))).collect();
        ledger.is_unfinished = true;
        for (position, &(scripted, top)) in queue.iter().enumerate() {
            ledger.copies.entry(top.clone()).and_modify(|copy| copy.is_broken = true);
            ledger.save(self.project)?;
            let (was_pristine, outcome) = (self.is_pristine(ledger, top), self.dependency(shell, scripted));
            let is_left_out = outcome.is_err() && scripted.is_optional;
            if let Some(error) = outcome.as_ref().err().filter(|_| is_left_out) {
                tracing::warn!("leaving out an optional package: {}", error.summary());
                match was_pristine {
                    true => disk::remove(&self.path(scripted.folder.as_str()))?,
                    false => set_aside(self.project, &scripted.folder)?,
                }
            }
            if was_pristine {
                self.accept(ledger, top);
            }
            outcome.or_else(|error| if is_left_out { Ok(()) } else { Err(error) })?;
            let is_dropped = is_left_out && scripted.folder == *top;
            if queue[position + 1..].iter().all(|(_, later)| *later != top)
                && let Some(copy) = ledger.copies.get_mut(top)
            {
                (copy.built, copy.is_broken, copy.is_dropped) = (due.get(top).copied(), false, is_dropped);
            }
        }
        Ok(())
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
            if !self.npm.config.is_on("foreground-scripts") {
                command.stdout(log.try_clone()?).stderr(log.try_clone()?);
            }
            self.wait(command, event, scripted.folder.as_str()).map_err(|error| {
                let mut tail = Vec::new();
                let _ = log.seek(std::io::SeekFrom::End(-16_384)).or_else(|_| log.seek(std::io::SeekFrom::Start(0)));
                let _ = log.read_to_end(&mut tail);
                error.last_lines(&String::from_utf8_lossy(&tail))
            })?;
        }
        if manifest.has_bins() { (self.link_bins)() } else { Ok(()) }
    }

    fn project_itself<'s>(&self, shell: &dyn Fn() -> &'s Shell, ledger: &mut Ledger) -> Result<bool> {
        let mut has_none = true;
        let linked =
            self.npm.scripts.linked.iter().map(|(folder, bins)| (folder.as_str(), &bins[..], &LINKED_EVENTS[..]));
        for (folder, bins, events) in linked.chain([("", &[][..], &ROOT_EVENTS[..])]) {
            let path = self.path(folder);
            let manifest = Manifest::load(&path)?;
            let has = |event: &&&str| manifest.script(event, |file| path.join(file).is_file()).is_some();
            let mut has_run = false;
            for event in events.iter().filter(has).filter(|_| !self.npm.policy.ignores_all) {
                ledger.is_unfinished = true;
                ledger.save(self.project)?;
                let Some(command) = shell().script(&path, &manifest, event, &[]) else { continue };
                self.wait(command, event, if folder.is_empty() { "the project" } else { folder })?;
                (has_run, has_none) = (true, false);
            }
            // Source files often lack the bit, and npm sets it.
            bins.iter().for_each(|bin| drop(platform::make_executable(&path.join(bin))));
            if has_run && !bins.is_empty() {
                (self.link_bins)()?;
            }
        }
        ledger.is_unfinished = false;
        Ok(has_none)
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
