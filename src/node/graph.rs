//! Defines the [`Graph`] that every lock format is read into: entries at their folders, and the edges between them.
//!
//! Entries refer to each other by their indexes in `Graph::packages`, and such an index is usually called `at`.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::entry::{Edge, Entry, Flags, Need};
use super::folder::{self, is_source};
use super::origin::Origin;
use crate::error::{Code, Error};

/// The index of the project's own entry.
pub(super) const ROOT: usize = 0;
/// The limit on a graph's entries. A short lock can ask for a number of copies that doubles with each line.
pub(super) const MOST_ENTRIES: usize = 200_000;

/// A lock's entries, and what its format does and does not say about them.
pub(crate) struct Graph {
    /// The path of the lockfile.
    pub(super) path: PathBuf,
    pub(crate) name: Option<String>,
    /// The entries, sorted by folder. So the root is first, and each comes after the one that holds it.
    pub(super) packages: Vec<Entry>,
    /// The lock is npm's version 1, which has no bins, platforms or scripts.
    pub(super) is_legacy: bool,
    /// The lock says less than npm's, as all others do. Mochi then learns who has scripts from the archives, minds a
    /// package's platform only on an optional edge, may take hashes from the registry, and makes link folders.
    pub(crate) is_terse: bool,
    /// The lock has no bins, platforms or peers, as with Yarn 1.
    pub(super) omits_metadata: bool,
    /// The lock's tool leaves out the `node_modules` of an archive, and installs what the lock has instead.
    pub(super) hides_bundles: bool,
    /// Something in the graph depends on this checkout or this moment and not on the lock, so its plan is not saved.
    pub(crate) is_provisional: bool,
    /// The packages whose hash is their registry's word, and not the lock's.
    pub(crate) on_trust: BTreeSet<String>,
    /// The text of the lockfile.
    pub(super) source: String,
    /// A hint for errors, which says how to have the tool write the lock again.
    pub(super) cure: &'static str,
}

impl Graph {
    /// Makes a graph with the defaults of every format but npm's. The root must come first in `packages`.
    pub(super) fn terse(path: &Path, packages: Vec<Entry>, source: String, cure: &'static str) -> Self {
        let name = packages.first().and_then(|root| root.name.clone());
        Self {
            path: path.into(),
            name,
            packages,
            is_legacy: false,
            is_terse: true,
            omits_metadata: false,
            hides_bundles: false,
            is_provisional: false,
            on_trust: BTreeSet::new(),
            source,
            cure,
        }
    }

    /// Puts the entries in order once they have their folders, and works out their flags.
    pub(super) fn sorted(mut self) -> Self {
        let mut numbered = Vec::from_iter(self.packages.into_iter().enumerate());
        numbered.sort_by(|(_, a), (_, b)| a.folder.cmp(&b.folder));
        let mut new_index = vec![ROOT; numbered.len()];
        for (new, (old, _)) in numbered.iter().enumerate() {
            new_index[*old] = new;
        }
        self.packages = numbered.into_iter().map(|(_, entry)| entry).collect();
        for Entry { edges, target, .. } in &mut self.packages {
            for to in edges.iter_mut().filter_map(|edge| edge.to.as_mut()).chain(target) {
                *to = new_index[*to];
            }
        }
        self.flag();
        self
    }

    pub(super) fn too_large(&self) -> Error {
        let message =
            format!("{} needs more than {MOST_ENTRIES} folders, or nests them too deeply", self.path.display());
        Error::new(Code::NodeUnsupported, message).hint("have fewer versions of the packages that others take as peers")
    }

    /// The index of the entry at a folder.
    pub(super) fn find(&self, folder: &str) -> Option<usize> {
        self.packages.binary_search_by(|entry| entry.folder.as_str().cmp(folder)).ok()
    }

    pub(super) fn get(&self, folder: &str) -> Option<&Entry> {
        self.find(folder).map(|at| &self.packages[at])
    }

    /// The packages that an entry is nested in, nearest first. An item is `None` where the lock lacks that package.
    pub(super) fn holders<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = Option<&'a Entry>> {
        folder::holders(&entry.folder).filter(|holder| !is_source(holder)).map(|holder| self.get(holder))
    }

    /// Whether the entry's files come in the archive of a package above it. `in_bundle` alone does not tell, since
    /// the project's own bundled dependencies are marked too, and have archives of their own.
    pub(super) fn is_in_holders_archive(&self, entry: &Entry) -> bool {
        let is_bundler =
            |holder: Option<&Entry>| entry.integrity.is_none() || holder.is_none_or(|holder| !holder.in_bundle);
        entry.in_bundle && self.holders(entry).any(is_bundler)
    }

    /// Whether the entry is installed from an archive of its own.
    pub(super) fn has_archive(&self, entry: &Entry) -> bool {
        !entry.link && !is_source(&entry.folder) && !self.is_in_holders_archive(entry)
    }

    /// The folders of the root, the workspaces and the linked folders. Returns `None` if a plan depends on more than
    /// the lock, those folders' manifests and the copied folders.
    pub(crate) fn source_folders(&self) -> Option<Vec<String>> {
        let is_determined =
            |entry: &Entry| self.has_fixed_contents(entry) || entry.link || entry.in_bundle || is_source(&entry.folder);
        let sources = self.packages.iter().map(|entry| &entry.folder).filter(|folder| is_source(folder));
        self.packages.iter().all(is_determined).then(|| sources.cloned().collect())
    }

    /// Whether an entry's files follow from the lock, a copied folder and the project's `patches` folder alone.
    fn has_fixed_contents(&self, entry: &Entry) -> bool {
        let is_archive = |text: &str| text.starts_with("http") || matches!(Origin::of(text), Origin::File(_));
        // In a terse lock, a registry's package with no hash is held to the one that the registry publishes.
        let has_hash = entry.is_pinned() || (self.is_terse && entry.resolved.is_none());
        let is_pinned = has_hash && entry.resolved.as_deref().is_none_or(is_archive);
        // A change to a patch in any other folder would go unnoticed.
        let are_patches_watched =
            entry.patches.iter().all(|patch| patch.is_builtin || patch.file.starts_with("patches/"));
        (is_pinned || entry.copied_folder().is_some()) && are_patches_watched
    }

    /// The folders that mochi itself packs into packages.
    pub(crate) fn copied_folders(&self) -> BTreeSet<String> {
        self.packages.iter().filter_map(Entry::copied_folder).collect()
    }

    /// The error for an entry that cannot be installed as the lock has it.
    pub(super) fn invalid(&self, entry: &Entry, why: impl std::fmt::Display) -> Error {
        let message = format!("the entry `{}` of {} is invalid", entry.folder, self.path.display());
        Error::new(Code::NodeLockUnreadable, message).detail(why).hint(self.cure)
    }

    /// Resolves each edge as Node would from the entry's folder, and then works out the flags.
    pub(super) fn follow_edges(&mut self) {
        // For each folder, the entries in its `node_modules`, by name.
        let mut folders = HashMap::<_, HashMap<_, _>>::new();
        for (at, entry) in self.packages.iter().enumerate() {
            if let Some((holder, name)) = folder::split(&entry.folder) {
                folders.entry(holder).or_default().insert(name, at);
            }
        }
        // Where each edge leads, in the order of the entries and their edges.
        let mut found = Vec::new();
        let mut searched = Vec::new();
        for entry in self.packages.iter().filter(|entry| !entry.edges.is_empty()) {
            let above = std::iter::successors(Some(entry.folder.as_str()), |folder| folder::above(folder));
            searched.clear();
            searched.extend(above.filter_map(|folder| folders.get(folder)));
            let resolve = |edge: &Edge| searched.iter().find_map(|names| names.get(edge.name.as_str()).copied());
            found.extend(entry.edges.iter().map(resolve));
        }
        let was_optional = Vec::from_iter(self.packages.iter().map(|entry| entry.flags.optional));
        let mut found = found.into_iter();
        for (at, entry) in self.packages.iter_mut().enumerate() {
            for edge in &mut entry.edges {
                edge.to = found.next().flatten();
                // A version 1 lock marks a package as optional, and not the edges that lead to it.
                let is_guessed = self.is_legacy && entry.described.is_none() && !was_optional[at];
                if is_guessed && edge.to.is_some_and(|to| was_optional[to]) {
                    edge.need = Need::Optional;
                }
            }
        }
        self.flag();
    }

    /// Works out each entry's flags. A flag starts set, and is cleared by any path from the root that has no edge of
    /// its kind.
    pub(super) fn flag(&mut self) {
        let unreached = Flags { dev: true, optional: true, dev_optional: true, peer: true, extraneous: true };
        let mut flags = vec![unreached; self.packages.len()];
        flags[ROOT] = Flags::default();
        let mut stack = vec![ROOT];
        while let Some(at) = stack.pop() {
            let from = flags[at];
            for (to, need) in self.packages[at].neighbours() {
                let old = flags[to];
                let dev = from.dev || need == Need::Dev;
                let optional = from.optional || need.is_optional();
                flags[to] = Flags {
                    dev: old.dev && dev,
                    optional: old.optional && optional,
                    dev_optional: old.dev_optional && (from.dev_optional || dev || optional),
                    peer: old.peer && (from.peer || need.is_peer()),
                    extraneous: old.extraneous && (from.extraneous || need == Need::OptionalPeer),
                };
                if flags[to] != old {
                    stack.push(to);
                }
            }
        }
        for (entry, flags) in self.packages.iter_mut().zip(flags) {
            entry.flags = flags;
        }
    }

    /// For each entry, the indexes of the entries that need it, with their edges. Extraneous entries do not count.
    pub(super) fn dependents(&self) -> Vec<Vec<(usize, &Edge)>> {
        let mut dependents = vec![Vec::new(); self.packages.len()];
        for (from, entry) in self.packages.iter().enumerate().filter(|(_, entry)| !entry.flags.extraneous) {
            for edge in &entry.edges {
                if let Some(to) = edge.to {
                    dependents[to].push((from, edge));
                }
            }
        }
        dependents
    }

    /// Says for each entry whether it can be reached from `starts`. `admits` is asked before each step, with the
    /// entry that the step leads to and the kind of its edge.
    pub(super) fn reach(&self, mut starts: Vec<(usize, Need)>, admits: impl Fn(usize, Need) -> bool) -> Vec<bool> {
        let mut reached = vec![false; self.packages.len()];
        while let Some((at, need)) = starts.pop() {
            if admits(at, need) && !reached[at] {
                reached[at] = true;
                starts.extend(self.packages[at].neighbours());
            }
        }
        reached
    }

    /// The entry at `at` or, if that is a link, the entry that it leads to.
    pub(super) fn follow_link(&self, at: usize) -> &Entry {
        &self.packages[self.packages[at].target.unwrap_or(at)]
    }

    /// Whether an entry is the root or a workspace.
    pub(super) fn is_project(&self, at: usize) -> bool {
        at == ROOT || self.packages[at].is_workspace
    }
}

impl Entry {
    /// The entries that this one's edges or its link lead to, each with the kind of dependency.
    pub(super) fn neighbours(&self) -> impl Iterator<Item = (usize, Need)> {
        let edges = self.edges.iter().filter_map(|edge| Some((edge.to?, edge.need)));
        edges.chain(self.target.map(|target| (target, Need::Prod)))
    }
}
