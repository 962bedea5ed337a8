//! A graph in the making, for the locks that are read by following edges from the manifests.

use std::collections::HashMap;

use super::Setup;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need};
use crate::node::graph::{Graph, ROOT};
use crate::node::workspaces::Member;
use crate::node::{MANIFEST, Manifest, folder};
use crate::plan::path::relative;
use crate::registry::address::without_password;

pub(super) struct GraphBuilder<'a> {
    setup: &'a Setup,
    pub(super) graph: Graph,
    /// By folder.
    sources: HashMap<String, usize>,
    /// By name.
    pub(super) members: HashMap<&'a str, usize>,
}

impl<'a> GraphBuilder<'a> {
    /// It starts with the root and the members, whose edges lead nowhere yet.
    pub(super) fn new(setup: &'a Setup, members: &'a [Member], cure: &'static str) -> Result<Self> {
        let graph = Graph::terse(&setup.lock.path, Vec::new(), String::new(), cure);
        let mut builder = Self { setup, graph, sources: HashMap::new(), members: HashMap::new() };
        for folder in [""].into_iter().chain(members.iter().map(|member| member.folder.as_str())) {
            let path = setup.config.root.join(folder);
            let manifest = Manifest::load(&path)?;
            let mut entry = Entry { is_workspace: !folder.is_empty(), folder: folder.into(), ..Entry::default() };
            let own = manifest.entry(&path)?;
            entry.name.clone_from(&own.name);
            entry.adopt(own, true, true);
            // Only npm takes a dependency that is also listed for development as one of those.
            for edge in entry.edges.iter_mut().filter(|edge| edge.need == Need::Dev) {
                if let Some(spec) = manifest.0["dependencies"][&edge.name].as_str() {
                    (edge.need, edge.spec) = (Need::Prod, spec.into());
                }
            }
            builder.sources.insert(folder.into(), builder.graph.packages.len());
            builder.graph.packages.push(entry);
        }
        builder.members = members.iter().map(|member| member.name.as_str()).zip(1..).collect();
        Ok(builder)
    }

    /// A path that is meant from a folder of the project, as meant from its root.
    pub(super) fn path_from_root(&self, base: &str, path: &str) -> String {
        relative(&self.setup.config.root, &self.setup.config.resolve(base, path))
    }

    /// The entry of a linked folder.
    pub(super) fn source_entry(&mut self, folder: String) -> Result<usize> {
        if let Some(&at) = self.sources.get(&folder) {
            return Ok(at);
        }
        let path = self.setup.config.root.join(&folder);
        self.graph.packages.push(match folder::is_source(&folder) {
            true => Manifest::load(&path)?.entry(&path)?.at(&folder),
            // A look into what is installed would have it fetched, or find it absent.
            false => Entry { folder: folder.clone(), link: true, ..Entry::default() },
        });
        Ok(*self.sources.entry(folder).or_insert(self.graph.packages.len() - 1))
    }

    /// Until the graph is arranged, a package's folder only names it in messages.
    pub(super) fn add(&mut self, mut entry: Entry) -> usize {
        if entry.folder.is_empty() {
            entry.folder = format!("node_modules/{}", entry.name.as_deref().unwrap_or_default());
        }
        self.graph.packages.push(entry);
        self.graph.packages.len() - 1
    }

    /// Asks where each edge leads, also those of the entries that the answers add.
    pub(super) fn resolve_edges(
        &mut self,
        mut at: usize,
        mut resolve: impl FnMut(&mut Self, usize, &mut Edge) -> Result<Option<usize>>,
    ) -> Result<()> {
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

    pub(super) fn out_of_sync(&self, at: usize, edge: &Edge, but: &str) -> Error {
        let asker = match &self.graph.packages[at] {
            Entry { key, folder, .. } if key.is_empty() => {
                self.setup.config.resolve(folder, MANIFEST).display().to_string()
            }
            Entry { key, .. } => format!("`{}`", without_password(key)),
        };
        let (name, spec) = (&edge.name, without_password(&edge.spec));
        Error::new(Code::NpmOutOfSync, format!("{asker} needs `{name}` at {spec}, and the lock has {but}"))
            .hint(self.graph.cure)
    }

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
