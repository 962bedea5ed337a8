//! Keeps plans in the store, so that a second checkout of a Node project parses no lock.
//!
//! An entry is named by a hash of the lock and of all else that is known before planning. The files that planning then
//! reads are listed inside the entry, and are checked when it is used. An entry is two lines of JSON: a [`Header`],
//! and the plan.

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
    /// The root, the members and the linked folders, or `None` if watching those cannot tell that the plan holds.
    pub(super) source_folders: Option<Vec<String>>,
    /// The folders that mochi itself packs into packages.
    pub(super) copied_folders: BTreeSet<String>,
    /// The optional packages that are in the plan.
    pub(super) optional: LeftOut,
    /// The lock does not say which packages have scripts, and its tool lists nothing that it installs. That is true of
    /// every lock but npm's.
    pub(super) is_terse: bool,
    /// The folders of the packages that come from git or from a local path.
    pub(super) local: BTreeSet<String>,
    /// The packages whose hash is their registry's word, and not the lock's.
    pub(super) on_trust: BTreeSet<String>,
}

/// The first line of an entry. `F` is [`Findings`], or a reference to those when the line is written.
#[derive(Serialize, Deserialize)]
struct Header<F> {
    /// The checkout that the plan was made in.
    root: PathBuf,
    read_set: ReadSet,
    /// Node's version, if the choice of packages has depended on it.
    node_version: Option<String>,
    findings: F,
}

/// All that decides which entry of the cache is one project's.
pub(super) struct Lookup<'a> {
    pub(super) context: &'a Context,
    pub(super) root: &'a Path,
    pub(super) options: &'a Options,
    pub(super) setup: &'a Setup,
    pub(super) machine: &'a Machine<'a>,
    pub(super) memory: &'a Memory,
}

/// An entry that is ready to be saved, once it is given its plan.
pub(super) struct Unsaved {
    name: Blake3,
    /// The JSON of its [`Header`].
    header: Vec<u8>,
}

impl Lookup<'_> {
    /// A hash of all that a plan depends on and that is known before planning, apart from npm's default registry.
    pub(super) fn inputs(&self) -> Blake3 {
        let Self { root, options, setup, machine, memory, .. } = self;
        let Setup { lock, config, manifest, script_rules, .. } = setup;
        // Any other build of mochi might plan differently, so it must not find this one's entries.
        let program = std::env::current_exe().ok().and_then(|path| disk::size_and_mtime(&path));
        let environment = (env!("CARGO_PKG_VERSION"), program, machine.summary(), lock.format.environment_hash(root));
        let Options { registry, omit, include, allow_scripts, ignore_scripts, .. } = options;
        let flags = (registry, omit, include, options.is_production(), allow_scripts, ignore_scripts);
        // A project with no name goes by its folder's.
        let folder = if manifest.is_nameless() { root.file_name() } else { None };
        let project = (lock.path.file_name(), config.summary(), manifest, script_rules, setup.workspaces(), folder);
        hash_of(&(environment, flags, project, &memory.left_out, &memory.unfetched, disk::hash_file(&lock.path)))
    }

    /// The name of the entry for these `inputs`. It covers npm's default registry too, which planning may have had to
    /// ask npm for. A plan that was made offline without that answer gets a name of its own.
    fn entry_name(&self, inputs: Blake3, is_offline: bool) -> Blake3 {
        let default_registry = std::fs::read(self.context.home.config(node::registry::REMEMBERED)).ok();
        let lacks_registry = is_offline && default_registry.is_none();
        hash_of(&(inputs, default_registry, lacks_registry))
    }

    /// Reads the entry for these `inputs`, and fits its plan to this checkout. Returns `None` if there is no entry, or
    /// if it does not hold here.
    pub(super) fn find(&self, inputs: Blake3) -> Option<(Plan, Findings)> {
        let store = &self.context.store;
        // A plan that was made online serves offline too, as for `status`.
        let read = |is_offline| store.read_note(CacheBucket::Plans, self.entry_name(inputs, is_offline));
        let entry = String::from_utf8(read(false).or_else(|| read(self.options.offline))?).ok()?;
        let (header, plan) = entry.split_once('\n')?;
        let Header { root, read_set, node_version, findings } = serde_json::from_str(header).ok()?;
        if !read_set.holds(self.root) || node_version.is_some_and(|version| !self.machine.has_node_version(&version)) {
            return None;
        }
        let mut plan = serde_json::from_str(plan).ok().filter(Plan::is_consistent)?;
        if root != self.root && is_bound_to_its_place(&plan) {
            return None;
        }
        // Only planning can pack a folder or a repository again, once the store has lost its archive.
        if plan.packed().any(|package| !store.has(package)) {
            return None;
        }
        for note in &mut plan.notes {
            self.setup.lock.format.relocate(note, &root, self.setup)?;
        }
        tracing::debug!("the plan is from the store");
        Some((plan, findings))
    }

    /// Makes the entry for a plan that has just been worked out. Returns `None` if its header cannot be put in JSON.
    pub(super) fn prepare(&self, inputs: Blake3, read_set: ReadSet, findings: &Findings) -> Option<Unsaved> {
        let node_version = self.machine.consulted_node_version();
        let header = Header { root: self.root.into(), read_set, node_version, findings };
        Some(Unsaved { name: self.entry_name(inputs, self.options.offline), header: serde_json::to_vec(&header).ok()? })
    }
}

/// Whether the plan has a path that was worked out from where its checkout is, so that it serves no other checkout.
fn is_bound_to_its_place(plan: &Plan) -> bool {
    plan.packages.iter().any(|package| matches!(&package.source, Source::Url(url) if url.scheme() == "file"))
        || plan.links.iter().any(|link| matches!(&link.target, Target::Project(path) if path.starts_with("..")))
}

impl Unsaved {
    /// Writes the entry to the store. A failure is ignored, since the entry only saves time.
    pub(super) fn save(&self, context: &Context, plan: &Plan) {
        if let Ok(plan) = serde_json::to_vec(plan) {
            context.store.set_cap(context.settings.cap);
            context.store.write_note(CacheBucket::Plans, self.name, &[&self.header, b"\n", &plan]);
        }
    }
}
