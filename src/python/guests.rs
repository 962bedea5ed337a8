//! Looks after the packages that are in the environment and not in the plan.
//!
//! Those that the lock has are *guests*: sdists, repositories, folders and the project itself. uv or pip builds them and
//! writes them into the environment. Those that the lock lacks are uninstalled by `mochi install`, as by `uv sync`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use uv_normalize::PackageName;

use super::LAYOUT;
use super::installed::{Dates, Distribution, dist_infos};
use super::select::{Guest, GuestSource};
use super::setup::{Lock, Setup};
use super::uv::{BUILD_FILES, find_program, run_installer};
use super::venv::{EmptyVenv, PYTHON};
use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, Audience};
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Printable, Result};

/// In `.mochi`: a hash of what each guest was last built from. Without it, the guests are built again.
const BUILT: &str = "built.json";

pub(super) struct Guests<'a> {
    setup: &'a Setup,
    venv: &'a EmptyVenv,
    locked: &'a [Guest],
    /// What other installers have put in the environment.
    present: BTreeMap<PackageName, Distribution>,
    built: BTreeMap<PackageName, Blake3>,
}

impl<'a> Guests<'a> {
    pub(super) fn inspect(setup: &'a Setup, venv: &'a EmptyVenv, locked: &'a [Guest]) -> Self {
        let top = setup.venv();
        let others = dist_infos(&top.join(&venv.site_packages)).into_iter().filter(|found| !found.is_dated_by_mochi());
        let present =
            others.map(|found| (found.name.clone(), found.read(&top))).filter(|(_, found)| !found.is_mochis).collect();
        let built = disk::read(ProjectDir(setup.root.clone()).private(BUILT)).unwrap_or_default();
        Self { setup, venv, locked, present, built: serde_json::from_slice(&built).unwrap_or_default() }
    }

    /// A hash of what the lock has for a guest, and of what describes it if it is a folder.
    fn source_hash(&self, guest: &Guest) -> Blake3 {
        let folder = if let GuestSource::Directory(directory) = &guest.source {
            Some(self.setup.root.join(&directory.path))
        } else {
            None
        };
        let manifests = folder.map(|folder| BUILD_FILES.map(|name| disk::hash_file(&folder.join(name))));
        hash_of(&(guest, manifests, self.setup.root.as_os_str(), self.setup.has_flag("no-editable")))
    }

    /// Whether a guest has lost files, as when it had put them in a package that has since been replaced.
    fn is_broken(&self, guest: &Guest) -> bool {
        let is_lost =
            |path: &PathBuf| !path.parent().is_some_and(|folder| LAYOUT.is_cache_folder(folder)) && !path.exists();
        self.present.get(&guest.name).is_some_and(|found| found.files.keys().any(is_lost))
    }

    /// The guests that are known to be missing or outdated.
    pub(super) fn unbuilt(&self) -> Vec<&'a Guest> {
        let is_built = |guest: &Guest| {
            let has_version =
                |found: &Distribution| guest.version.is_none() || found.dist_info.version == guest.version;
            self.present.get(&guest.name).is_some_and(has_version)
                && self.built.get(&guest.name).is_none_or(|hash| *hash == self.source_hash(guest))
                && !self.is_broken(guest)
        };
        self.locked.iter().filter(|guest| !is_built(guest)).collect()
    }

    /// Has the guests built, and returns whether a tool was run for that. `refused` are wheels that it must not install.
    pub(super) fn build(&self, refused: &[&PackageName]) -> Result<bool> {
        let mut due = self.unbuilt();
        // Only its build backend knows whether the files in a folder have changed what it builds.
        let may_be_outdated = |guest: &Guest| {
            let is_folder = matches!(&guest.source, GuestSource::Directory(directory) if !directory.editable || self.setup.lock == Lock::Uv);
            !self.built.contains_key(&guest.name) || (is_folder && self.setup.options.is_explicit)
        };
        let doubtful = Vec::from_iter(
            self.locked
                .iter()
                .filter(|guest| may_be_outdated(guest) && due.iter().all(|other| other.name != guest.name)),
        );
        due.extend(doubtful);
        if due.is_empty() {
            return Ok(false);
        }
        let mut command = match self.setup.lock {
            Lock::Uv => self.sync_command(refused)?,
            Lock::Standard => self.install_command(&due)?,
        };
        // No hardlink leads into a mount, and uv would warn of that. To compile would fetch every wheel.
        command.env("UV_LINK_MODE", "copy").env_remove("UV_COMPILE_BYTECODE");
        run_installer(command, &self.setup.root)?;
        let built = BTreeMap::from_iter(self.locked.iter().map(|guest| (&guest.name, self.source_hash(guest))));
        let json = serde_json::to_vec(&built).map_err(std::io::Error::from)?;
        disk::replace(&ProjectDir(self.setup.root.clone()).private(BUILT), &json, Audience::Private)?;
        Ok(true)
    }

    /// uv takes the wheels as installed, and so adds only what is missing.
    fn sync_command(&self, refused: &[&PackageName]) -> Result<Command> {
        let mut command = self.setup.uv_sync()?;
        command.args(["--inexact", "--no-compile-bytecode", "--python"]).arg(self.setup.venv().join(PYTHON));
        command.args(refused.iter().map(|name| format!("--no-install-package={name}")));
        let broken = self.locked.iter().filter(|guest| self.is_broken(guest));
        command.args(broken.map(|guest| format!("--reinstall-package={}", guest.name)));
        Ok(command)
    }

    fn install_command(&self, guests: &[&Guest]) -> Result<Command> {
        let python = self.setup.venv().join(PYTHON);
        let mut command;
        if self.setup.has_uv() {
            command = self.setup.uv(&["pip", "install", "--reinstall", "--no-compile-bytecode", "--python"])?;
            command.arg(python);
        } else {
            match find_program(&self.setup.root, "pip3") {
                Some(pip) => command = Command::new(pip),
                None => {
                    command = Command::new(&self.venv.program);
                    command.args(["-m", "pip"]);
                }
            }
            command.current_dir(&self.setup.root).arg("--python").arg(python).args(["install", "--force-reinstall"]);
            if self.setup.options.offline {
                command.arg("--no-index");
            }
        }
        command.arg("--no-deps");
        for guest in guests {
            command.arg(self.requirement(guest)?);
        }
        Ok(command)
    }

    /// The argument by which pip and uv install a guest.
    fn requirement(&self, guest: &Guest) -> Result<String> {
        let root = &self.setup.root;
        let faulty = || {
            Error::new(Code::PythonUnreadable, format!("in pylock.toml, `{}` has no usable source", guest.name))
                .hint("lock the project again")
        };
        let file_url = |path: PathBuf| url::Url::from_file_path(path).map_err(|()| faulty());
        let mut fragment = url::form_urlencoded::Serializer::new(String::new());
        let (location, subdirectory) = match &guest.source {
            GuestSource::Directory(directory) => {
                let folder = root.join(&directory.path).join(directory.subdirectory.as_deref().unwrap_or_default());
                if directory.editable && !self.setup.has_flag("no-editable") {
                    return Ok(format!("--editable={}", file_url(folder)?));
                }
                (file_url(folder)?.to_string(), None)
            }
            GuestSource::Vcs(vcs) => {
                let by_path = || file_url(root.join(vcs.path.as_ref().ok_or_else(faulty)?));
                let url = vcs.url.clone().map_or_else(by_path, Ok)?;
                if !format!("{}{}", vcs.kind, vcs.commit_id).chars().all(|c| c.is_ascii_alphanumeric()) {
                    return Err(faulty());
                }
                (format!("{}+{url}@{}", vcs.kind, vcs.commit_id), vcs.subdirectory.as_ref())
            }
            GuestSource::File(file) => {
                // A file that the lock cannot vouch for is not built. The specification requires a hash.
                let integrity = file.integrity().ok().flatten().ok_or_else(|| faulty().detail("it needs a sha256"))?;
                fragment.append_pair(integrity.algorithm.name(), &hex::encode(&integrity.bytes));
                let mut url = file.location(root).ok_or_else(faulty)?;
                url.set_fragment(None);
                (url.to_string(), file.subdirectory.as_ref())
            }
        };
        if let Some(subdirectory) = subdirectory {
            fragment.append_pair("subdirectory", subdirectory);
        }
        let fragment = fragment.finish().replace("%2F", "/");
        Ok(format!("{} @ {location}{}{fragment}", guest.name, if fragment.is_empty() { "" } else { "#" }))
    }

    /// Uninstalls what the lock lacks, and returns the names. pip stays, since people add it in order to use it.
    /// `wheels` are the lock's packages that are no guests.
    pub(super) fn remove_unlocked(&self, wheels: &[PackageName]) -> Result<Vec<&PackageName>> {
        let is_locked =
            |name: &PackageName| wheels.contains(name) || self.locked.iter().any(|guest| guest.name == *name);
        let mut removed = Vec::new();
        for (name, distribution) in self.present.iter().filter(|(name, _)| !is_locked(name) && name.as_str() != "pip") {
            uninstall(distribution, &self.setup.venv(), &self.venv.site_packages)?;
            removed.push(name);
        }
        Ok(removed)
    }
}

/// Removes a package's files, and the folders that this leaves empty. A file that has been edited stays.
fn uninstall(distribution: &Distribution, venv: &Path, site_packages: &str) -> Result<()> {
    let dates = Dates::in_venv(venv);
    let mut folders = BTreeSet::new();
    for path in distribution.files.keys() {
        let Ok(found) = std::fs::symlink_metadata(path) else { continue };
        let mtime = found.modified().ok();
        // A file with one of mochi's dates has the same path in a wheel of the plan.
        let is_planned = mtime.is_some_and(|mtime| mtime <= Key::latest_mtime());
        let is_inside = || crate::platform::canonicalize(path).is_ok_and(|real| real == *path);
        if !found.is_file() || is_planned || !is_inside() {
            continue;
        }
        if distribution.vouches_for(path, found.len(), mtime, dates) {
            disk::remove(path)?;
            folders.extend(path.ancestors().skip(1).take_while(|folder| !venv.join(site_packages).starts_with(folder)));
        } else {
            let name = &distribution.dist_info.name;
            tracing::warn!(
                "{} has been edited, and so stays while {name} is uninstalled",
                Printable(&path.to_string_lossy())
            );
        }
    }
    for folder in folders.into_iter().rev() {
        if fs_err::read_dir(folder)?.flatten().all(|entry| LAYOUT.is_cache_folder(&entry.path())) {
            disk::remove(folder)?;
        }
    }
    Ok(())
}
