//! Lets an install of a mounted Node project see that it has nothing to do without loading a plan. It stands
//! on a hash of all that the last install went by.
//!
//! The cache of plans cannot do this job: reading a plan, and having the daemon compare its mounts with it,
//! takes several times as long.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::mount::{self, DaemonStatus};
use super::state::STATE;
use super::{Context, Options, ledger};
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::fetch::Settings;
use crate::fs::control::{PROMPTLY, Request};
use crate::mochi::manifest::{MANIFEST, WORKSPACE_MANIFEST};
use crate::node;
use crate::node::locks::Setup;
use crate::plan::Package;

const FILE: &str = "receipt.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Receipt {
    /// What the install began from, and what it left.
    pub(super) inputs: Blake3,
    pub(super) left: Blake3,
    pub(super) watched: Watched,
    pub(super) spec: Blake3,
    pub(super) packages: usize,
    pub(super) has_own_scripts: bool,
}

/// What an install depends on beside the files at the project's root. Paths are from there.
#[derive(Serialize, Deserialize)]
pub(super) struct Watched {
    /// The workspaces and linked folders, for their manifests and patches.
    pub(super) sources: Vec<String>,
    pub(super) copied_folders: BTreeSet<String>,
    /// What those have been packed into, which the store must still have.
    pub(super) packed: Vec<Arc<Package>>,
    /// The real folders of links, which are unchanged for as long as their dates are.
    pub(super) link_folders: Vec<String>,
}

fn hash_files(paths: impl IntoIterator<Item = PathBuf>) -> Vec<(Option<Blake3>, OsString)> {
    paths.into_iter().map(|path| (hash_file(&path), path.into_os_string())).collect()
}

/// `None` if it is not a regular file that can be read. One that is too large to be used goes by its size.
pub(super) fn hash_file(path: &Path) -> Option<Blake3> {
    let size = std::fs::metadata(path).ok().filter(|it| it.is_file())?.len();
    if size > crate::basics::text::MAX_LOCK {
        return Some(hash_of(&size));
    }
    Some(Blake3::from(&*blake3::Hasher::new().update_reader(std::fs::File::open(path).ok()?).ok()?))
}

pub(super) fn hash_members(setup: &Setup) -> Vec<(Option<Blake3>, OsString)> {
    hash_files(setup.workspaces().iter().map(|folder| node::Manifest::path(&setup.config.root.join(folder))))
}

/// `None` unless this is an npm project and no more.
pub(super) fn inputs(project: &ProjectDir, options: &Options, settings: &Settings) -> Option<Blake3> {
    let root = Some(project.root()).filter(|_| options.undo.paths.is_empty())?;
    let lock =
        node::locks::find(root).filter(|_| !root.join(MANIFEST).exists() && !root.join(WORKSPACE_MANIFEST).exists())?;
    let options = Options { is_explicit: false, ..options.clone() };
    let Setup { lock, config, manifest, script_rules, .. } = lock.setup(&options.npm).ok()?;
    let files = hash_files([lock.path, project.private(ledger::BY_HAND)]);
    Some(hash_of(&(
        options,
        settings,
        config.fingerprint(),
        (manifest, script_rules),
        node::tool::node_identity(),
        super::is_ci(),
        files,
    )))
}

impl Watched {
    /// A hash of how they stand now, with the install's own files and the list of the `workspaces`.
    pub(super) fn hash(&self, context: &Context, project: &ProjectDir, workspaces: &[String]) -> Blake3 {
        let root = project.root();
        let folders = self.sources.iter().map(String::as_str).chain([""]).map(|folder| root.join(folder));
        let sources = folders
            .flat_map(|folder| node::private::patches(&folder).into_iter().chain([node::Manifest::path(&folder)]));
        let own = [STATE, ledger::LEDGER, "stamp"].map(|file| project.private(file));
        let files = hash_files(sources.chain(own).chain([context.home.config(node::registry::REMEMBERED)]));
        let copied = self.copied_folders.iter().map(|it| disk::fingerprint(&root.join(it), node::pin::is_unshipped));
        let packed = self.packed.iter().map(|package| context.store.has(package));
        let links = self.link_folders.iter().map(|folder| disk::size_and_mtime(&root.join(folder)));
        hash_of(&(workspaces, files, Vec::from_iter(copied), Vec::from_iter(packed), Vec::from_iter(links)))
    }
}

impl Receipt {
    /// It is only a short cut, so failing to write it is no error.
    pub(super) fn save(&self, project: &ProjectDir) {
        let _ = serde_json::to_vec(self).map(|bytes| disk::replace(&project.private(FILE), &bytes, Audience::Private));
    }

    /// The receipt, if an install would change nothing. A bad one is left for the next to replace.
    pub(super) fn holding(context: &Context, project: &ProjectDir, options: &Options, inputs: Blake3) -> Option<Self> {
        let receipt: Self = serde_json::from_slice(&disk::read(project.private(FILE)).ok()?).ok()?;
        let is_serving = || match mount::find(project) {
            Ok(DaemonStatus::Live(live)) => {
                let dry_run = Request::IsAsPlanned { is_strict: options.is_explicit };
                live.hello.spec == receipt.spec
                    && live.suits(context, project, options.allow_other)
                    && live.check_admits_us().is_ok()
                    && live.ask(&dry_run, PROMPTLY).unwrap_or(false)
            }
            _ => false,
        };
        let is_as_left = || {
            let setup = node::locks::settings(project.root(), &options.npm);
            setup.is_ok_and(|setup| receipt.left == receipt.watched.hash(context, project, setup.workspaces()))
        };
        let holds = receipt.inputs == inputs
            && !(receipt.has_own_scripts && options.is_explicit)
            && is_as_left()
            && is_serving();
        holds.then_some(receipt)
    }
}
