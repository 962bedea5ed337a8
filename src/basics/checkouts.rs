//! The list of a user's checkouts that have been mounted, whichever store each uses.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::digest::Blake3;
use super::disk::{self, Audience};
use super::home::Home;

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct KnownCheckout {
    pub(crate) root: PathBuf,
    pub(crate) home: Home,
}

/// `$XDG_…`, or else `fallback` in the home folder.
pub(crate) fn user_folder(variable: &str, fallback: &str) -> Option<PathBuf> {
    let given = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    given.or_else(|| Some(std::env::home_dir()?.join(fallback)))
}

/// Not by `XDG_STATE_HOME`, which a shell may have and the service manager lack.
fn folder() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".local/state/mochi/checkouts-v1"))
}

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

    /// Sorted.
    pub(crate) fn all() -> Vec<Self> {
        let entries = folder().and_then(|folder| std::fs::read_dir(folder).ok()).into_iter().flatten().flatten();
        let mut all: Vec<_> = entries.filter_map(|entry| read(&entry.path())).collect();
        all.sort_by(|a, b| a.root.cmp(&b.root));
        all
    }

    /// A home folder that cannot be written to does not keep anything from being mounted.
    pub(crate) fn remember(&self) {
        if let Some((path, bytes)) = path(&self.root).zip(serde_json::to_vec(self).ok())
            && read(&path).as_ref() != Some(self)
        {
            let _ = disk::replace(&path, &bytes, Audience::Private);
        }
    }

    pub(crate) fn forget(&self) {
        path(&self.root).map(std::fs::remove_file);
    }
}
