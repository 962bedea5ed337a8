//! Hashes of the files that a Node install goes by. They tell whether anything has changed, without reading the lock.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::basics::home::Home;
use crate::ecosystem::{Options, Watched};
use crate::node::folder::is_unshipped;
use crate::node::locks::{self, Setup};
use crate::node::{Manifest, private, registry, tool};

type HashedFiles = Vec<(Option<Blake3>, OsString)>;

fn hash_files(paths: impl IntoIterator<Item = PathBuf>) -> HashedFiles {
    paths.into_iter().map(|path| (disk::hash_file(&path), path.into_os_string())).collect()
}

/// The manifest of each member.
pub(super) fn hash_members(setup: &Setup) -> HashedFiles {
    hash_files(setup.workspaces().iter().map(|folder| Manifest::path(&setup.config.root.join(folder))))
}

/// The lock, the root's manifest, the settings and the `node` on PATH.
pub(in crate::node) fn hash_root(root: &Path, options: &Options) -> Option<Blake3> {
    let Setup { lock, config, manifest, script_rules, .. } = locks::find(root)?.setup(&options.tool_settings).ok()?;
    Some(hash_of(&(config.fingerprint(), manifest, script_rules, tool::node_identity(), hash_files([lock.path]))))
}

/// The list of the members, the manifests and patches of the watched folders, and the files of those that are copied.
pub(in crate::node) fn hash_watched(home: &Home, root: &Path, setup: &Setup, watched: &Watched) -> Blake3 {
    let mut files = vec![home.config(registry::REMEMBERED)];
    for folder in watched.sources.iter().map(String::as_str).chain([""]) {
        let folder = root.join(folder);
        files.extend(private::patches(&folder));
        files.push(Manifest::path(&folder));
    }
    let copied = watched.copied_folders.iter().map(|folder| disk::fingerprint(&root.join(folder), is_unshipped));
    hash_of(&(setup.workspaces(), hash_files(files), Vec::from_iter(copied)))
}
