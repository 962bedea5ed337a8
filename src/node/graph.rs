//! What every lock is read into: entries at their folders, and the edges between them.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::entry::{Edge, Entry, Flags, Need};
use super::folder::{self, is_source};
use super::origin::Origin;
use crate::error::{Code, Error};

pub(super) const ROOT: usize = 0;
/// A short lock can ask for a number of copies that doubles with each line.
pub(super) const MOST_ENTRIES: usize = 200_000;

pub(crate) struct Graph {
    pub(super) path: PathBuf,
    pub(crate) name: Option<String>,
    /// Sorted by folder, so the root is first, and each comes after the one that holds it.
    pub(super) packages: Vec<Entry>,
    /// Version 1, which has no bins, platforms or scripts.
    pub(super) is_legacy: bool,
    /// It does not say which packages have scripts. Its tool also minds a package's platform only
    /// on an optional edge.
    pub(crate) is_terse: bool,
    /// It has no bins, platforms or peers.
    pub(super) is_bare: bool,
    /// Its tool leaves out the `node_modules` of an archive, and installs what the lock has instead.
    pub(super) hides_bundles: bool,
    /// Something in it is of this checkout or this moment, and no part of the lock.
    pub(crate) is_provisional: bool,
    /// The packages whose hash is their registry's word, and not the lock's.
    pub(crate) on_trust: BTreeSet<String>,
    pub(super) source: String,
    /// How to have its tool write it again.
    pub(super) cure: &'static str,
}

impl Graph {
    /// For a lock that has no paths. The root must come first.
    pub(super) fn terse(path: &Path, packages: Vec<Entry>, source: String, cure: &'static str) -> Self {
        let name = packages.first().and_then(|root| root.name.clone());
        Self {
            path: path.into(),
            name,
            packages,
            is_legacy: false,
            is_terse: true,
            is_bare: false,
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
        let mut moved = vec![ROOT; numbered.len()];
        numbered.iter().enumerate().for_each(|(new, (old, _))| moved[*old] = new);
        self.packages = numbered.into_iter().map(|(_, entry)| entry).collect();
        for Entry { edges, target, .. } in &mut self.packages {
            edges.iter_mut().map(|edge| &mut edge.to).chain([target]).flatten().for_each(|to| *to = moved[*to]);
        }
        self.flag();
        self
    }

    pub(super) fn too_large(&self) -> Error {
        let message =
            format!("{} needs more than {MOST_ENTRIES} folders, or nests them too deeply", self.path.display());
        Error::new(Code::NpmUnsupported, message).hint("have fewer versions of the packages that others take as peers")
    }

    pub(super) fn find(&self, folder: &str) -> Option<usize> {
        self.packages.binary_search_by(|entry| entry.folder.as_str().cmp(folder)).ok()
    }

    pub(super) fn get(&self, folder: &str) -> Option<&Entry> {
        self.find(folder).map(|at| &self.packages[at])
    }

    /// The packages that an entry is nested in, nearest first. A lock may lack one.
    pub(super) fn holders<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = Option<&'a Entry>> {
        folder::holders(&entry.folder).filter(|holder| !is_source(holder)).map(|holder| self.get(holder))
    }

    /// Whether the entry's files come with a package above it. The project's own bundled
    /// dependencies are marked too, and have archives of their own.
    pub(super) fn is_in_holders_archive(&self, entry: &Entry) -> bool {
        let is_bundler = |holder: Option<&Entry>| entry.integrity.is_none() || holder.is_none_or(|it| !it.in_bundle);
        entry.in_bundle && self.holders(entry).any(is_bundler)
    }

    pub(super) fn has_archive(&self, entry: &Entry) -> bool {
        !entry.link && !is_source(&entry.folder) && !self.is_in_holders_archive(entry)
    }

    /// The workspaces and linked folders, if the lock, their manifests and the copied folders are all that a plan needs.
    pub(crate) fn sole_sources(&self) -> Option<Vec<String>> {
        let is_whole = |entry: &Entry| {
            let is_fetched = |text: &str| text.starts_with("http") || matches!(Origin::of(text), Origin::File(_));
            let is_pinned = (entry.is_pinned() || self.is_terse && entry.resolved.is_none())
                && entry.resolved.as_deref().is_none_or(is_fetched);
            let is_pinned = is_pinned || entry.copied_folder().is_some();
            // A change to any other patch would go unnoticed.
            let is_pinned =
                is_pinned && entry.patches.iter().all(|it| it.is_builtin || it.file.starts_with("patches/"));
            is_pinned || entry.link || entry.in_bundle || is_source(&entry.folder)
        };
        let sources = self.packages.iter().map(|entry| &entry.folder).filter(|folder| is_source(folder));
        self.packages.iter().all(is_whole).then(|| sources.cloned().collect())
    }

    pub(crate) fn copied_folders(&self) -> BTreeSet<String> {
        self.packages.iter().filter_map(Entry::copied_folder).collect()
    }

    pub(super) fn invalid(&self, entry: &Entry, why: impl std::fmt::Display) -> Error {
        let message = format!("the entry `{}` of {} is invalid", entry.folder, self.path.display());
        Error::new(Code::NpmLockUnreadable, message).detail(why).hint(self.cure)
    }

    /// Finds where each edge leads, and from that each entry's flags.
    pub(super) fn follow_edges(&mut self) {
        let mut folders = HashMap::<_, HashMap<_, _>>::new();
        for (at, entry) in self.packages.iter().enumerate() {
            folder::split(&entry.folder).map(|(holder, name)| folders.entry(holder).or_default().insert(name, at));
        }
        let (mut found, mut searched) = (Vec::new(), Vec::new());
        for entry in self.packages.iter().filter(|entry| !entry.edges.is_empty()) {
            let above = std::iter::successors(Some(entry.folder.as_str()), |folder| folder::above(folder));
            searched.splice(.., above.filter_map(|folder| folders.get(folder)));
            let resolve = |edge: &Edge| searched.iter().find_map(|names| names.get(edge.name.as_str()).copied());
            found.extend(entry.edges.iter().map(resolve));
        }
        let was_optional = Vec::from_iter(self.packages.iter().map(|entry| entry.flags.optional));
        let mut found = found.into_iter();
        for (at, entry) in self.packages.iter_mut().enumerate() {
            for edge in &mut entry.edges {
                edge.to = found.next().flatten();
                // Version 1 marks the package, not the edge.
                let is_guessed = self.is_legacy && entry.described.is_none() && !was_optional[at];
                if is_guessed && edge.to.is_some_and(|to| was_optional[to]) {
                    edge.need = Need::Optional;
                }
            }
        }
        self.flag();
    }

    /// Each flag starts set, and is cleared by a way from the root that does not earn it.
    pub(super) fn flag(&mut self) {
        let unreached = Flags { dev: true, optional: true, dev_optional: true, peer: true, extraneous: true };
        let (mut flags, mut stack) = (vec![unreached; self.packages.len()], vec![ROOT]);
        flags[ROOT] = Flags::default();
        while let Some(at) = stack.pop() {
            let from = flags[at];
            for (to, need) in self.packages[at].neighbours() {
                let (old, dev, optional) =
                    (flags[to], from.dev || need == Need::Dev, from.optional || need.is_optional());
                flags[to] = Flags {
                    dev: old.dev && dev,
                    optional: old.optional && optional,
                    dev_optional: old.dev_optional && (from.dev_optional || dev || optional),
                    peer: old.peer && (from.peer || need.is_peer()),
                    extraneous: old.extraneous && (from.extraneous || need == Need::OptionalPeer),
                };
                stack.extend((flags[to] != old).then_some(to));
            }
        }
        self.packages.iter_mut().zip(flags).for_each(|(entry, flags)| entry.flags = flags);
    }

    /// For each entry, the entries that need it, with their edges.
    pub(super) fn dependents(&self) -> Vec<Vec<(usize, &Edge)>> {
        let mut dependents = vec![Vec::new(); self.packages.len()];
        for (from, entry) in self.packages.iter().enumerate().filter(|(_, entry)| !entry.flags.extraneous) {
            entry.edges.iter().for_each(|edge| edge.to.into_iter().for_each(|to| dependents[to].push((from, edge))));
        }
        dependents
    }

    /// Which entries can be reached from `starts`, by the edges that `admits`.
    pub(super) fn reach(&self, mut starts: Vec<(usize, Need)>, admits: impl Fn(usize, Need) -> bool) -> Vec<bool> {
        let mut reached = vec![false; self.packages.len()];
        while let Some((at, need)) = starts.pop() {
            if admits(at, need) && !std::mem::replace(&mut reached[at], true) {
                starts.extend(self.packages[at].neighbours());
            }
        }
        reached
    }

    /// The entry itself, or what it links to.
    pub(super) fn behind(&self, at: usize) -> &Entry {
        &self.packages[self.packages[at].target.unwrap_or(at)]
    }

    /// The root or a workspace.
    pub(super) fn is_project(&self, at: usize) -> bool {
        at == ROOT || self.packages[at].is_workspace
    }
}

impl Entry {
    /// Where its edges or its link lead.
    pub(super) fn neighbours(&self) -> impl Iterator<Item = (usize, Need)> {
        let edges = self.edges.iter().filter_map(|edge| Some((edge.to?, edge.need)));
        edges.chain(self.target.map(|target| (target, Need::Prod)))
    }
}
