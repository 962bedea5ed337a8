//! Lets the install of a mounted project see that it has nothing to do, without making a plan.
//!
//! A *receipt* has a hash of all that the last install went by, and of all that it left. It is only a cache. The store's
//! cache of plans cannot do this job: reading a plan, and having the daemon compare its mounts with it, takes several
//! times as long.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::installer::STAMP;
use super::mount::{self, DaemonStatus};
use super::state::STATE;
use super::{Context, Options, is_ci};
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Ecosystem, Shortcut, Watched};
use crate::fetch::Settings;
use crate::fs::control::{PROMPTLY, Request};
use crate::plan::{Package, Plan};

const FILE: &str = "receipt.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Receipt {
    /// What [`inputs`] gave before the install.
    inputs: Blake3,
    /// The folders that the ecosystem went by, and its hash of them after the install.
    watched: Watched,
    watched_hash: Blake3,
    /// What the install has left, and a hash of how that stood.
    outputs: Outputs,
    outputs_hash: Blake3,
    /// The hash of the saved plan that the daemon must be following.
    spec: Blake3,
    always_runs_scripts: bool,
    pub(super) packages: usize,
}

#[derive(Serialize, Deserialize)]
struct Outputs {
    /// The packages that were packed from git or a folder, which the store must still have.
    packed: Vec<Arc<Package>>,
    /// The real folders of links, which are unchanged for as long as their dates are.
    link_folders: Vec<String>,
}

impl Outputs {
    fn hash(&self, context: &Context, project: &ProjectDir) -> Blake3 {
        let own = [STATE, STAMP].map(|file| disk::hash_file(&project.private(file)));
        let packed = self.packed.iter().map(|package| context.store.has(package));
        let links = self.link_folders.iter().map(|folder| disk::size_and_mtime(&project.root().join(folder)));
        hash_of(&(own, Vec::from_iter(packed), Vec::from_iter(links)))
    }
}

/// The project's ecosystem, if it has only one.
fn sole_ecosystem(context: &Context, project: &ProjectDir) -> Option<&'static dyn Ecosystem> {
    if let [only] = context.ecosystems_in(project.root())[..] { Some(only) } else { None }
}

/// A hash of the options, the settings and the files at the project's root. Returns `None` if there can be no receipt.
pub(super) fn inputs(
    context: &Context,
    project: &ProjectDir,
    options: &Options,
    settings: &Settings,
) -> Option<Blake3> {
    if !options.undo.paths.is_empty() {
        return None;
    }
    let files = sole_ecosystem(context, project)?.hash_inputs(project.root(), options)?;
    Some(hash_of(&(options, settings, is_ci(), files)))
}

impl Receipt {
    pub(super) fn new(
        context: &Context,
        project: &ProjectDir,
        plan: &Plan,
        (inputs, spec): (Blake3, Blake3),
        shortcut: Shortcut,
        link_folders: &[String],
    ) -> Self {
        let outputs = Outputs { packed: plan.packed().cloned().collect(), link_folders: link_folders.to_vec() };
        Self {
            inputs,
            watched: shortcut.watched,
            watched_hash: shortcut.hash,
            outputs_hash: outputs.hash(context, project),
            outputs,
            spec,
            always_runs_scripts: shortcut.always_runs_scripts,
            packages: plan.archives().count(),
        }
    }

    /// A receipt is only a short cut, so failing to write it is no error.
    pub(super) fn save(&self, project: &ProjectDir) {
        if let Ok(bytes) = serde_json::to_vec(self) {
            let _ = disk::replace(&project.private(FILE), &bytes, Audience::Private);
        }
    }

    /// The receipt, if an install would change nothing. One that cannot be read is left for the install to replace.
    pub(super) fn holding(context: &Context, project: &ProjectDir, options: &Options, inputs: Blake3) -> Option<Self> {
        let receipt: Self = serde_json::from_slice(&disk::read(project.private(FILE)).ok()?).ok()?;
        if receipt.inputs != inputs || (receipt.always_runs_scripts && options.is_explicit) {
            return None;
        }
        let ecosystem = sole_ecosystem(context, project)?;
        let holds = receipt.outputs_hash == receipt.outputs.hash(context, project)
            && receipt.watched_hash
                == ecosystem.hash_watched(&context.home, project.root(), options, &receipt.watched)?
            && receipt.is_being_served(context, project, options);
        holds.then_some(receipt)
    }

    /// Whether a daemon that suits this command serves the same plan, and finds its overlays as planned.
    fn is_being_served(&self, context: &Context, project: &ProjectDir, options: &Options) -> bool {
        let Ok(DaemonStatus::Live(live)) = mount::find(project) else { return false };
        live.hello.spec == self.spec
            && live.suits(context, project, options.allow_other)
            && live.check_admits_us().is_ok()
            && live.ask(&Request::IsAsPlanned { is_strict: options.is_explicit }, PROMPTLY).unwrap_or(false)
    }
}
