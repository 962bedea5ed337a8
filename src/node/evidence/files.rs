//! Reads the metadata of one package's files on disk, and compares those files with the listing of its archive.

use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::basics::digest::Blake3;
use crate::ecosystem::Condition;
use crate::node::Manifest;
use crate::platform;
use crate::store::listing::Listing;

/// The start of the name of the file that bun leaves in a package that is patched, or is not a registry's.
const BUNS_TAG: &str = ".bun-tag";

/// What one package's folder holds.
pub(in crate::node) struct Files {
    /// The package's folder.
    pub(super) top: PathBuf,
    /// Everything that is not a folder, by its path from `top`.
    files: Vec<(PathBuf, Metadata)>,
    pub(super) top_mtime: Option<SystemTime>,
    /// The mtimes of the folders below `top`, apart from the package's `node_modules`, which installs write to.
    pub(super) folder_mtimes: Vec<SystemTime>,
}

impl Files {
    /// Walks the package in the folder `top`. `is_foreign` is asked about the package's own `node_modules` and what
    /// lies in it, by the path from `top`. What it calls foreign is left out, with all that is below it.
    pub(in crate::node) fn read(top: &Path, mut is_foreign: impl FnMut(&Path, &Metadata) -> bool) -> Self {
        let top_mtime = std::fs::symlink_metadata(top).and_then(|metadata| metadata.modified()).ok();
        let mut found = Self { top: top.into(), files: Vec::new(), top_mtime, folder_mtimes: Vec::new() };
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            for entry in std::fs::read_dir(top.join(&folder)).into_iter().flatten().flatten() {
                let path = folder.join(entry.file_name());
                let Ok(metadata) = entry.metadata() else { continue };
                let is_nested = path.starts_with("node_modules");
                if (is_nested && is_foreign(&path, &metadata)) || path.to_string_lossy().starts_with(BUNS_TAG) {
                    continue;
                }
                if !metadata.is_dir() {
                    found.files.push((path, metadata));
                    continue;
                }
                if !is_nested && let Ok(mtime) = metadata.modified() {
                    found.folder_mtimes.push(mtime);
                }
                folders.push(path);
            }
        }
        found
    }

    pub(super) fn mtimes(&self) -> impl Iterator<Item = SystemTime> + Clone {
        self.files.iter().filter_map(|(_, metadata)| metadata.modified().ok())
    }

    /// The longest time that lies between the creation of one of the files and its last change.
    pub(super) fn longest_writing(&self) -> Duration {
        let writing = |metadata: &Metadata| metadata.modified().ok()?.duration_since(metadata.created().ok()?).ok();
        self.files.iter().filter_map(|(_, metadata)| writing(metadata)).max().unwrap_or_default()
    }

    /// The mtimes of the files that are hardlinks, as those from a package manager's cache are.
    pub(super) fn shared_mtimes(&self) -> impl Iterator<Item = SystemTime> + Clone {
        let shared = self.files.iter().filter(|(_, metadata)| platform::has_other_names(metadata));
        shared.filter_map(|(_, metadata)| metadata.modified().ok())
    }

    /// Compares the files with a package's listing. This reads each file that has the size which the listing gives.
    pub(in crate::node) fn compare(&self, listing: &Listing) -> Condition {
        // Package managers make a package's bins executable.
        let ignores_modes = cfg!(windows) || Manifest::load(&self.top).is_ok_and(|manifest| manifest.has_bins());
        let is_as_listed = |(path, metadata): &(PathBuf, Metadata)| {
            let name = Vec::from_iter(path.iter().map(|name| name.to_string_lossy())).join("/");
            // A `.gitignore` on disk may be listed as `.npmignore`, since npm renames the one to the other.
            let renamed = || listing.find(&format!("{}.npmignore", name.strip_suffix(".gitignore")?));
            let Some(info) = listing.find(&name).or_else(renamed).and_then(|entry| listing.file(entry)) else {
                return false;
            };
            metadata.is_file()
                && metadata.len() == info.size
                && (ignores_modes || platform::is_executable(metadata) == info.executable)
                && hash_file(&self.top.join(path)) == Some(info.hash)
        };
        if !self.files.iter().all(is_as_listed) {
            return Condition::Edited;
        }
        // Bundled files are not counted, since an install may have hidden or replaced a bundled package.
        let listed = listing.files().filter(|(id, _)| !listing.path(*id).starts_with("node_modules/"));
        let present = self.files.iter().filter(|(path, _)| !path.starts_with("node_modules"));
        if listed.count() > present.count() { Condition::Pruned } else { Condition::Untouched }
    }
}

fn hash_file(path: &Path) -> Option<Blake3> {
    let file = std::fs::File::open(path).ok()?;
    Some(Blake3::from(&*blake3::Hasher::new().update_reader(file).ok()?))
}
