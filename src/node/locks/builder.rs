//! Builds the graph of a lock that is read by following edges from the manifests, as bun's and Yarn's are.
//!
//! The builder starts with the root and the members. A format then resolves each edge, and adds an entry for
//! each package that it meets for the first time. The edges of those entries are resolved in their turn.

use std::collections::HashMap;

use super::Setup;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need, Sections};
use crate::node::graph::{Graph, ROOT};
use crate::node::workspaces::Member;
use crate::node::{MANIFEST, Manifest, folder};
use crate::plan::path::relative;
use crate::registry::address::without_password;

/// A graph whose edges are still being resolved. An entry is known by its index in `graph.packages`.
pub(super) struct GraphBuilder<'a> {
    setup: &'a Setup,
    pub(super) graph: Graph,
    /// The entries of the root, the members and the linked folders, by folder.
    sources: HashMap<String, usize>,
    /// The entries of the members, by name.
    pub(super) members: HashMap<&'a str, usize>,
}

impl<'a> GraphBuilder<'a> {
    /// Starts a graph with the root and the members, whose edges lead nowhere yet. `cure` is the hint that tells
    /// the user how to write the lock again.
    pub(super) fn new(setup: &'a Setup, members: &'a [Member], cure: &'static str) -> Result<Self> {
        let graph = Graph::terse(&setup.lock.path, Vec::new(), String::new(), cure);
        let mut builder = Self { setup, graph, sources: HashMap::new(), members: HashMap::new() };
        for folder in [""].into_iter().chain(members.iter().map(|member| member.folder.as_str())) {
            let path = setup.config.root.join(folder);
            let manifest = Manifest::load(&path)?;
            let mut entry = Entry { is_workspace: !folder.is_empty(), folder: folder.into(), ..Entry::default() };
            let declared = manifest.entry(&path)?;
            entry.name.clone_from(&declared.name);
            entry.adopt(declared, Sections { dev: true, peer: true });
            // A name in both `dependencies` and `devDependencies` is a development dependency only to npm.
            for edge in entry.edges.iter_mut().filter(|edge| edge.need == Need::Dev) {
                if let Some(spec) = manifest.0["dependencies"][&edge.name].as_str() {
                    edge.need = Need::Prod;
                    edge.spec = spec.into();
                }
            }
            builder.sources.insert(folder.into(), builder.graph.packages.len());
            builder.graph.packages.push(entry);
        }
        builder.members = members.iter().map(|member| member.name.as_str()).zip(1..).collect();
        Ok(builder)
    }

    /// Makes `path`, which is relative to the project's folder `base`, relative to the root.
    pub(super) fn path_from_root(&self, base: &str, path: &str) -> String {
        relative(&self.setup.config.root, &self.setup.config.resolve(base, path))
    }

    /// Returns the index of a linked folder's entry, which is added if the folder is new.
    pub(super) fn source_entry(&mut self, folder: String) -> Result<usize> {
        if let Some(&at) = self.sources.get(&folder) {
            return Ok(at);
        }
        let entry = if folder::is_source(&folder) {
            let path = self.setup.config.root.join(&folder);
            Manifest::load(&path)?.entry(&path)?.at(&folder)
        } else {
            // The folder is inside `node_modules`. Reading its manifest would fetch the package, or find it absent.
            Entry { folder: folder.clone(), link: true, ..Entry::default() }
        };
        let at = self.graph.packages.len();
        self.graph.packages.push(entry);
        self.sources.insert(folder, at);
        Ok(at)
    }

    /// Adds a package, and returns its index. One that has no folder gets a placeholder, which only names it in
    /// messages until the graph is arranged.
    pub(super) fn add(&mut self, mut entry: Entry) -> usize {
        if entry.folder.is_empty() {
            entry.folder = format!("node_modules/{}", entry.name.as_deref().unwrap_or_default());
        }
        self.graph.packages.push(entry);
        self.graph.packages.len() - 1
    }

    /// Asks `resolve` where each edge leads, for every entry from the index `first` on. That includes the entries
    /// which `resolve` itself adds. `resolve` is given the index of the entry that has the edge.
    pub(super) fn resolve_edges(
        &mut self,
        first: usize,
        mut resolve: impl FnMut(&mut Self, usize, &mut Edge) -> Result<Option<usize>>,
    ) -> Result<()> {
        let mut at = first;
        while at < self.graph.packages.len() {
            let mut edges = std::mem::take(&mut self.graph.packages[at].edges);
            for edge in &mut edges {
                edge.to = resolve(self, at, edge)?;
            }
            self.graph.packages[at].edges = edges;
            at += 1;
        }
        Ok(())
    }

    /// The error for an edge of the entry `from` that the lock does not meet. `locked` says what the lock has instead.
    pub(super) fn out_of_sync(&self, from: usize, edge: &Edge, locked: &str) -> Error {
        let Entry { key, folder, .. } = &self.graph.packages[from];
        let dependent = if key.is_empty() {
            self.setup.config.resolve(folder, MANIFEST).display().to_string()
        } else {
            format!("`{}`", without_password(key))
        };
        let spec = without_password(&edge.spec);
        let message = format!("{dependent} needs `{}` at {spec}, and the lock has {locked}", edge.name);
        Error::new(Code::NodeOutOfSync, message).hint(self.graph.cure)
    }

    /// Gives the root an edge to each member, and works out the entries' flags.
    pub(super) fn finish(mut self) -> Graph {
        let mut members = Vec::from_iter(self.members);
        members.sort_unstable();
        let root = &mut self.graph.packages[ROOT];
        root.edges.extend(members.into_iter().map(|(name, at)| Edge::new(name, Need::Workspace, Some(at))));
        self.graph.name = root.name.clone();
        self.graph.flag();
        self.graph
    }
}
