//! Keeps the list of a user's checkouts that have been mounted, whichever store each uses.
//!
//! Each checkout has one small JSON file, which is named by a hash of its path.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::digest::Blake3;
use super::disk::{self, Audience};
use super::home::Home;

/// A project's folder, and the home whose store it was mounted with.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct KnownCheckout {
    pub(crate) root: PathBuf,
    pub(crate) home: Home,
}

/// The folder that an `XDG_…` variable names, if that is an absolute path, or else `fallback` in the home folder.
pub(crate) fn user_folder(variable: &str, fallback: &str) -> Option<PathBuf> {
    let given = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    given.or_else(|| Some(std::env::home_dir()?.join(fallback)))
}

/// The folder of the list. It does not follow `XDG_STATE_HOME`, which a shell may have and the service manager lack.
fn folder() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".local/state/mochi/checkouts-v1"))
}

/// The file for the checkout at `root`.
fn path(root: &Path) -> Option<PathBuf> {
    Some(folder()?.join(Blake3::of(root.as_os_str().as_encoded_bytes()).to_string()))
}

fn read(path: &Path) -> Option<KnownCheckout> {
    serde_json::from_slice(&std::fs::read(path).ok()?).ok()
}

impl KnownCheckout {
    pub(crate) fn find(root: &Path) -> Option<Self> {
        read(&path(root)?)
    }

    /// Every checkout in the list, sorted by path.
    pub(crate) fn all() -> Vec<Self> {
        let entries = folder().and_then(|folder| std::fs::read_dir(folder).ok()).into_iter().flatten().flatten();
        let mut all: Vec<_> = entries.filter_map(|entry| read(&entry.path())).collect();
        all.sort_by(|a, b| a.root.cmp(&b.root));
        all
    }

    /// Adds the checkout to the list. A failure is ignored, so that a home folder which cannot be written to does not
    /// keep anything from being mounted.
    pub(crate) fn remember(&self) {
        if let Some(path) = path(&self.root)
            && let Ok(bytes) = serde_json::to_vec(self)
            && read(&path).as_ref() != Some(self)
        {
            let _ = disk::replace(&path, &bytes, Audience::Private);
        }
    }

    pub(crate) fn forget(&self) {
        if let Some(path) = path(&self.root) {
            let _ = std::fs::remove_file(path);
        }
    }
}
