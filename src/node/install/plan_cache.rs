//! The store's cache of plans, with which a second checkout of a Node project parses no lock.
//!
//! An entry is named for the lock and for all else that is known before planning. What planning
//! then reads is listed inside, and is checked when the entry is used. It is two lines of JSON:
//! the `Cover`, and the plan.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::ecosystem::{Context, LeftOut, Memory, Options};
use crate::node::locks::Setup;
use crate::node::read_set::ReadSet;
use crate::node::{self, Machine, Scripts};
use crate::plan::{Plan, Source, Target};
use crate::store::CacheBucket;

/// What an install needs of a lock's graph, beside the plan.
#[derive(Serialize, Deserialize)]
pub(super) struct Findings {
    pub(super) scripts: Scripts,
    pub(super) source_folders: Option<Vec<String>>,
    pub(super) copied_folders: BTreeSet<String>,
    /// The optional packages that are in the plan.
    pub(super) optional: LeftOut,
    /// The lock is not npm's.
    pub(super) omits_scripts: bool,
    pub(super) local: BTreeSet<String>,
    pub(super) on_trust: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
struct Cover<F> {
    root: PathBuf,
    read_set: ReadSet,
    node_version: Option<String>,
    findings: F,
}

/// Where one project's plan is looked for.
pub(super) struct Lookup<'a> {
    pub(super) context: &'a Context,
    pub(super) root: &'a Path,
    pub(super) options: &'a Options,
    pub(super) setup: &'a Setup,
    pub(super) machine: &'a Machine<'a>,
    pub(super) memory: &'a Memory,
}

/// An entry that lacks only its plan.
pub(super) struct Unsaved(Blake3, Vec<u8>);

impl Lookup<'_> {
    /// What the entry's name is made of, but for the default registry.
    pub(super) fn inputs(&self) -> Blake3 {
        let Self {
            root, options: it, setup: Setup { lock, config, manifest, script_rules, .. }, machine, memory, ..
        } = self;
        // No other build reads this one's entries, whatever it has changed.
        let program = std::env::current_exe().ok().and_then(|path| disk::size_and_mtime(&path));
        let own = (env!("CARGO_PKG_VERSION"), program, machine.summary(), lock.format.environment_hash(root));
        let flags = (&it.registry, &it.omit, &it.include, it.is_production(), &it.allow_scripts, it.ignore_scripts);
        // A project with no name goes by its folder's.
        let folder = root.file_name().filter(|_| manifest.is_nameless());
        let project =
            (lock.path.file_name(), config.summary(), manifest, script_rules, self.setup.workspaces(), folder);
        hash_of(&(own, flags, project, &memory.left_out, &memory.unfetched, disk::hash_file(&lock.path)))
    }

    /// Planning may have to ask npm for its registry, and the entry is filed under the answer.
    fn name(&self, inputs: Blake3, is_offline: bool) -> Blake3 {
        let default_registry = std::fs::read(self.context.home.config(node::registry::REMEMBERED)).ok();
        let offline = is_offline && default_registry.is_none();
        hash_of(&(inputs, default_registry, offline))
    }

    pub(super) fn find(&self, inputs: Blake3) -> Option<(Plan, Findings)> {
        let store = &self.context.store;
        // A plan that was made online serves offline too, as for `status`.
        let read = |is_offline| store.read_note(CacheBucket::Plans, self.name(inputs, is_offline));
        let note = String::from_utf8(read(false).or_else(|| read(self.options.offline))?).ok()?;
        let (cover, text) = note.split_once('\n')?;
        let Cover { root, read_set, node_version, findings } = serde_json::from_str(cover).ok()?;
        if !read_set.holds(self.root) || node_version.is_some_and(|version| !self.machine.has_node_version(&version)) {
            return None;
        }
        let mut plan = serde_json::from_str(text).ok().filter(Plan::is_consistent)?;
        if root != self.root && is_bound_to_its_place(&plan) {
            return None;
        }
        // Only planning packs a folder again.
        if plan.packed().any(|package| !store.has(package)) {
            return None;
        }
        for note in &mut plan.notes {
            self.setup.lock.format.relocate(note, &root, self.setup)?;
        }
        tracing::debug!("the plan is from the store");
        Some((plan, findings))
    }

    pub(super) fn prepare(&self, inputs: Blake3, read_set: ReadSet, findings: &Findings) -> Option<Unsaved> {
        let cover =
            Cover { root: self.root.into(), read_set, node_version: self.machine.consulted_node_version(), findings };
        Some(Unsaved(self.name(inputs, self.options.offline), serde_json::to_vec(&cover).ok()?))
    }
}

/// Whether a path in it was worked out from where the checkout is.
fn is_bound_to_its_place(plan: &Plan) -> bool {
    plan.packages.iter().any(|package| matches!(&package.source, Source::Url(url) if url.scheme() == "file"))
        || plan.links.iter().any(|link| matches!(&link.target, Target::Project(path) if path.starts_with("..")))
}

impl Unsaved {
    pub(super) fn save(&self, context: &Context, plan: &Plan) {
        if let Ok(text) = serde_json::to_vec(plan) {
            context.store.set_cap(context.settings.cap);
            context.store.write_note(CacheBucket::Plans, self.0, &[&self.1, b"\n", &text]);
        }
    }
}
