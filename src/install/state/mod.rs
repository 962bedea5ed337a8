//! What a checkout remembers between commands: one versioned file, `.mochi/state.json`.
//!
//! The file has two parts. The [`State`] says how the last install was asked for and how far it got. The [`Ledger`] has
//! what installs learn on the way, such as the baselines of private copies. Whether the project is mounted is the
//! kernel's to say, and is not stored. The last plan is in a file of its own, since it is large and the daemon reads it.
//!
//! Each change rewrites the whole file, under the project's lock. `released` reads what earlier releases have left.

pub(super) mod ledger;
mod released;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ecosystems;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::ecosystem::Options;
use crate::error::{Error, Result};
use crate::fetch::Settings;
use crate::fs::control::{MOUNT_SPEC, MountSpec};
use crate::plan::{Plan, RelPath};
use crate::platform;
use crate::tree::Time;
pub(crate) use ledger::Ledger;

pub(super) const STATE: &str = "state.json";
const VERSION: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum InstallKind {
    Mount,
    /// The project was mounted, and the user has unmounted it.
    Unmounted,
    Eager,
    /// The project's own package manager has installed it.
    Delegated,
}

/// The last install.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    #[serde(rename = "shape")]
    pub(crate) kind: InstallKind,
    /// The plan's fingerprint, once all of it is in place.
    pub(crate) finished: Option<Blake3>,
    /// Every folder that an install has written to and not yet vacated.
    pub(crate) roots: Vec<RelPath>,
    pub(crate) options: Options,
    /// Why the project was handed over to its package manager.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct StateFile {
    /// The first version had no number, and reads as 0.
    version: u32,
    #[serde(flatten)]
    state: Option<State>,
    /// When `state` was last saved. Files that were not flushed can be trusted only if that was in this boot.
    saved_at: Option<Time>,
    ledger: Ledger,
}

impl StateFile {
    /// A file that is missing or cannot be read is an empty one, and the next install starts afresh.
    fn load(project: &ProjectDir) -> Self {
        let bytes = disk::read(project.private(STATE)).unwrap_or_default();
        let mut file: Self = serde_json::from_slice(&bytes).unwrap_or_default();
        if file.version < VERSION {
            file.saved_at = released::saved_at(project);
            file.ledger = released::ledger(project);
        }
        // Installs remove what is at these paths, and the file might have come with a checkout.
        file.state.take_if(|state| !state.roots.iter().all(|root| ecosystems::is_writable_root(root.as_str())));
        file.ledger.forget_paths_outside_roots();
        file
    }

    fn save(mut self, project: &ProjectDir) -> Result<()> {
        self.version = VERSION;
        // No later install could tell an edit from a script's work without the ledger, so one that has any is flushed.
        let without_figures = Ledger { downloaded: 0, ..self.ledger.clone() };
        let audience = if without_figures == Ledger::default() { Audience::Private } else { Audience::Precious };
        let bytes = serde_json::to_vec(&self).map_err(std::io::Error::from)?;
        disk::replace(&project.private(STATE), &bytes, audience)?;
        Ok(released::remove_files(project)?)
    }

    fn is_of_this_boot(&self) -> bool {
        self.saved_at.is_some_and(|time| platform::is_in_this_boot(time.into()))
    }
}

/// Refuses a state that a later release has written, since saving it again would lose what this one does not know.
pub(super) fn check_version(project: &ProjectDir) -> Result<()> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    let path = project.private(STATE);
    match serde_json::from_slice(&disk::read(&path).unwrap_or_default()) {
        Ok(Header { version }) if version > VERSION => {
            Err(Error::other(format!("{} has version {version}, from a newer mochi", path.display()))
                .hint("upgrade mochi, or start afresh with `mochi clean`"))
        }
        _ => Ok(()),
    }
}

impl State {
    pub(super) fn new(
        kind: InstallKind,
        finished: Option<Blake3>,
        roots: impl IntoIterator<Item = RelPath>,
        options: &Options,
    ) -> Self {
        Self { kind, finished, roots: roots.into_iter().collect(), options: options.clone(), reason: None }
    }

    pub(crate) fn load(project: &ProjectDir) -> Option<Self> {
        StateFile::load(project).state
    }

    /// An unchanged state is written again only to date it in this boot.
    pub(super) fn save(&self, project: &ProjectDir) -> Result<()> {
        let file = StateFile::load(project);
        let stored = Self { options: self.options.as_stored(), ..self.clone() };
        if file.version == VERSION && file.is_of_this_boot() && file.state.as_ref() == Some(&stored) {
            return Ok(());
        }
        StateFile { state: Some(stored), saved_at: Some(Time::now()), ..file }.save(project)
    }

    pub(super) fn is_of_this_boot(project: &ProjectDir) -> bool {
        StateFile::load(project).is_of_this_boot()
    }

    /// Whether the machine has been restarted since the last install, or a power cut has left the file unreadable.
    pub(super) fn is_of_an_earlier_boot(project: &ProjectDir) -> bool {
        project.private(STATE).exists() && !Self::is_of_this_boot(project)
    }
}

impl Ledger {
    pub(crate) fn load(project: &ProjectDir) -> Self {
        StateFile::load(project).ledger
    }

    pub(crate) fn save(&self, project: &ProjectDir) -> Result<()> {
        Self::change(project, |ledger| ledger.clone_from(self))
    }

    pub(super) fn change(project: &ProjectDir, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut file = StateFile::load(project);
        let before = file.ledger.clone();
        change(&mut file.ledger);
        if file.ledger == before { Ok(()) } else { file.save(project) }
    }
}

/// Saves the plan for the daemon and for later commands, unless the file has it already. Returns the file's hash.
pub(super) fn save_spec(project: &ProjectDir, plan: &Arc<Plan>, settings: &Settings) -> Result<Blake3> {
    let path = project.private(MOUNT_SPEC);
    let spec = MountSpec { settings: settings.clone(), plan: plan.clone() };
    let bytes = serde_json::to_vec(&spec).map_err(std::io::Error::from)?;
    let has_its_size = std::fs::metadata(&path).is_ok_and(|file| file.len() == bytes.len() as u64);
    if !has_its_size || disk::read(&path).ok().as_ref() != Some(&bytes) {
        disk::replace(&path, &bytes, Audience::Private)?;
    }
    Ok(Blake3::of(&bytes))
}

/// The plan that was last installed, with its settings.
pub(super) fn load_spec(project: &ProjectDir) -> Option<MountSpec> {
    MountSpec::parse(&disk::read(project.private(MOUNT_SPEC)).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn project() -> (tempfile::TempDir, ProjectDir) {
        let folder = tempfile::tempdir().unwrap();
        let project = ProjectDir(folder.path().into());
        std::fs::create_dir(project.dot_mochi()).unwrap();
        (folder, project)
    }

    fn root() -> &'static str {
        ecosystems::writable_layouts().next().unwrap().root
    }

    fn files(project: &ProjectDir) -> Vec<std::ffi::OsString> {
        std::fs::read_dir(project.dot_mochi()).unwrap().map(|entry| entry.unwrap().file_name()).collect()
    }

    #[test]
    fn the_first_versions_files_become_one() {
        let (_folder, project) = project();
        let root = root();
        let hash = Blake3([7; 32]);
        let state =
            format!(r#"{{"shape":"eager","finished":"{hash}","roots":["{root}"],"options":{{"frozen":true}}}}"#);
        let copies =
            format!(r#"{{"copies":{{"{root}/a":{{"signature":"{hash}","baseline":"{hash}"}}}},"is_unfinished":true}}"#);
        for (name, text) in
            [(STATE, &*state), ("copies.json", &copies), ("unplugged.txt", "a\r\nb\r\n"), ("packs-hint", "")]
        {
            std::fs::write(project.private(name), text).unwrap();
        }
        let state = State::load(&project).unwrap();
        let ledger = Ledger::load(&project);
        assert!(state.kind == InstallKind::Eager && state.options.frozen);
        assert_eq!(ledger.copies[&*format!("{root}/a")].baseline, hash);
        assert_eq!(ledger.unplugged, ["a", "b"]);
        assert!(ledger.is_unfinished && ledger.has_hinted_at_packs);

        state.save(&project).unwrap();
        assert_eq!(files(&project), [STATE]);
        assert_eq!(State::load(&project), Some(state));
        assert!(Ledger::load(&project) == ledger);
    }

    #[test]
    fn a_change_to_the_ledger_does_not_date_the_install() {
        let (_folder, project) = project();
        let state = State::new(InstallKind::Eager, None, [], &Options::default());
        StateFile { state: Some(state.clone()), saved_at: Some(Time(0)), ..Default::default() }.save(&project).unwrap();
        Ledger::change(&project, |ledger| ledger.is_unfinished = true).unwrap();
        assert!(State::is_of_an_earlier_boot(&project));
        state.save(&project).unwrap();
        assert!(!State::is_of_an_earlier_boot(&project) && Ledger::load(&project).is_unfinished);
    }

    #[test]
    fn a_state_cannot_point_at_the_projects_own_files() {
        let (_folder, project) = project();
        let inside: RelPath = format!("{}/a", root()).parse().unwrap();
        State::new(InstallKind::Eager, None, ["src".parse().unwrap()], &Options::default()).save(&project).unwrap();
        Ledger::change(&project, |ledger| ledger.added.extend(["src/a".parse().unwrap(), inside.clone()])).unwrap();
        assert_eq!(State::load(&project), None);
        assert_eq!(Vec::from_iter(Ledger::load(&project).added), [inside]);
    }

    #[test]
    fn a_newer_state_is_refused() {
        let (_folder, project) = project();
        assert!(check_version(&project).is_ok());
        std::fs::write(project.private(STATE), r#"{"version":3,"ledger":"of another form"}"#).unwrap();
        assert!(check_version(&project).unwrap_err().summary().contains("newer mochi"));
    }
}
