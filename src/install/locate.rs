//! Finds the project that a folder belongs to.

use std::path::Path;

use super::state::STATE;
use super::{ecosystems, mount};
use crate::basics::home::ProjectDir;
use crate::ecosystem::Ecosystem;
use crate::error::{Code, Error, Result};
use crate::plan::path::relative;

fn is_installed(folder: &Path) -> bool {
    ProjectDir(folder.into()).private(STATE).exists()
}

/// The project that `start` is in: the nearest folder that has a lock or has been installed, or else the root of the
/// workspace which that is a member of.
pub(crate) fn locate(start: &Path) -> Result<ProjectDir> {
    let is_root = |folder: &Path| ecosystems::owner_of_root(folder).is_some();
    // Installed packages have manifests too, and are no projects.
    let start = start.ancestors().filter(|folder| is_root(folder)).last().unwrap_or(start);
    // The nearest folder with a manifest and no lock. A project further up serves it only if that has it as a member.
    let mut lockless: Option<(&Path, &dyn Ecosystem)> = None;
    for folder in start.ancestors().filter(|folder| !is_root(folder)) {
        if ecosystems::ALL.iter().any(|ecosystem| ecosystem.has_project(folder)) || is_installed(folder) {
            if let Some((member, ecosystem)) = lockless
                && !ecosystem.covers(folder, &relative(folder, member))?
            {
                break;
            }
            return workspace_root(folder);
        }
        if lockless.is_none() {
            let owner = ecosystems::ALL.iter().find(|ecosystem| ecosystem.lockless_error(folder).is_some());
            lockless = owner.map(|&ecosystem| (folder, ecosystem));
        }
    }
    Err(nothing_to_install(lockless.map_or(start, |(folder, _)| folder)))
}

fn workspace_root(folder: &Path) -> Result<ProjectDir> {
    for ecosystem in ecosystems::ALL {
        if let Some(root) = ecosystem.workspace_root(folder, &is_installed)? {
            return Ok(ProjectDir(root));
        }
    }
    Ok(ProjectDir(folder.into()))
}

/// Finds the project like `locate`, but a broken manifest or lock does not keep an install from being found.
pub(crate) fn locate_installed(start: &Path) -> Result<ProjectDir> {
    locate(start).or_else(|error| {
        let mut projects = start.ancestors().map(|folder| ProjectDir(folder.into()));
        projects.find(|project| is_installed(project.root()) || mount::is_mounted(project)).ok_or(error)
    })
}

/// The error for a folder in which no ecosystem has a project.
pub(super) fn nothing_to_install(folder: &Path) -> Error {
    if let Some(error) = ecosystems::ALL.iter().find_map(|ecosystem| ecosystem.lockless_error(folder)) {
        return error;
    }
    let mut manifests = Vec::from_iter(ecosystems::ALL.iter().map(|ecosystem| ecosystem.layout().manifest));
    let last = manifests.pop().unwrap_or_default();
    let manifests = format!("{} or {last}", manifests.join(", "));
    Error::new(Code::NoManifest, format!("there is no {manifests} in {} or above it", folder.display()))
        .hint("change to a project's folder, or start one with `mochi pkg init`")
}
