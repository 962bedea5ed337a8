//! What `.mochi` remembers of the last install. Whether it is mounted is the kernel's to say.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ecosystems;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience, IfFound};
use crate::basics::home::ProjectDir;
use crate::ecosystem::Options;
use crate::error::{Error, Result};
use crate::fetch::Settings;
use crate::fs::control::{MOUNT_SPEC, MountSpec};
use crate::plan::{Plan, RelPath};
use crate::platform::FileLock;

pub(super) const STATE: &str = "state.json";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum InstallKind {
    Mount,
    /// The user has unmounted it.
    Unmounted,
    Eager,
    /// The project's own package manager has installed it.
    Delegated,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) shape: InstallKind,
    /// The plan's fingerprint, once all of it is in place.
    pub(crate) finished: Option<Blake3>,
    /// Every folder that an install has written to and not yet vacated.
    pub(crate) roots: Vec<RelPath>,
    pub(crate) options: Options,
    /// Why it was handed over to its package manager.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<String>,
}

impl State {
    pub(super) fn new(
        shape: InstallKind,
        finished: Option<Blake3>,
        roots: impl IntoIterator<Item = RelPath>,
        options: &Options,
    ) -> Self {
        Self { shape, finished, roots: roots.into_iter().collect(), options: options.clone(), reason: None }
    }

    /// `None` if there is none that can be read; the next install then starts afresh.
    pub(crate) fn load(project: &ProjectDir) -> Option<Self> {
        let state: Self = serde_json::from_slice(&disk::read(project.private(STATE)).ok()?).ok()?;
        // These get emptied, and the file might have come with a checkout.
        state.roots.iter().all(|root| ecosystems::is_writable_root(root.as_str())).then_some(state)
    }

    pub(super) fn save(&self, project: &ProjectDir) -> Result<()> {
        write_if_changed(project, STATE, self).map(drop)
    }

    /// Also where a power cut has left it unreadable.
    pub(super) fn is_of_an_earlier_boot(project: &ProjectDir) -> bool {
        project.private(STATE).exists() && !Self::is_of_this_boot(project)
    }

    pub(super) fn is_of_this_boot(project: &ProjectDir) -> bool {
        std::fs::metadata(project.private(STATE)).is_ok_and(|metadata| crate::platform::changed_in_this_boot(&metadata))
    }
}

/// A file from an earlier boot is written again, which dates it.
fn write_if_changed(project: &ProjectDir, file: &str, content: &impl Serialize) -> Result<Blake3> {
    let path = project.private(file);
    let bytes = serde_json::to_vec(content).map_err(std::io::Error::from)?;
    let is_current = std::fs::metadata(&path)
        .is_ok_and(|metadata| metadata.len() == bytes.len() as u64 && crate::platform::changed_in_this_boot(&metadata));
    if !is_current || disk::read(&path).ok().as_ref() != Some(&bytes) {
        disk::replace(&path, &bytes, Audience::Private)?;
    }
    Ok(Blake3::of(&bytes))
}

/// Returns the hash of the file.
pub(super) fn save_spec(project: &ProjectDir, plan: &Arc<Plan>, settings: &Settings) -> Result<Blake3> {
    write_if_changed(project, MOUNT_SPEC, &MountSpec { settings: settings.clone(), plan: plan.clone() })
}

/// The plan that was last installed.
pub(super) fn load_spec(project: &ProjectDir) -> Option<MountSpec> {
    MountSpec::parse(&disk::read(project.private(MOUNT_SPEC)).ok()?)
}

/// Creates `.mochi`, and keeps other commands out of it.
pub(crate) fn lock(project: &ProjectDir) -> Result<FileLock> {
    // A checkout could bring these as links, to have us write or delete elsewhere.
    let is_link = |path: &std::path::Path| std::fs::read_link(path).is_ok();
    if let Some(path) =
        [project.dot_mochi(), project.deps(), project.private("lock")].into_iter().find(|path| is_link(path))
    {
        return Err(
            Error::other(format!("{} is a symbolic link", path.display())).hint("remove it; mochi makes this itself")
        );
    }
    let file = if crate::ecosystem::is_inside_install(project) { "lock-inner" } else { "lock" };
    let lock = super::privacy::lock(&project.private(file), project.root(), "another mochi command in this project")?;
    if fs_err::symlink_metadata(project.private(".gitignore")).if_found()?.is_none() {
        fs_err::write(project.private(".gitignore"), "*\n")?;
    }
    Ok(lock)
}
