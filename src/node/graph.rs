//! The lock as a graph: the project's manifests give its first edges, and Node's rule of looking
//! upwards says where each leads.

use std::collections::HashMap;

use super::entry::{Edge, Entry, Flags, Need};
use super::folder::{self, is_source};
use super::workspaces::Member;
use super::{Lockfile, MANIFEST, Manifest, Npmrc};
use crate::error::Result;

pub(super) const ROOT: usize = 0;

impl Lockfile {
    /// The manifests count, not what the lock remembers of them.
    pub(crate) fn connect(&mut self, members: &[Member], config: &Npmrc) -> Result<()> {
        let has_peers = !config.is_on("legacy-peer-deps");
        let mut is_plain_list = !self.is_legacy && members.is_empty();
        for entry in &mut self.packages {
            let is_source = is_source(&entry.folder);
            entry.make_edges(is_source, true);
            is_plain_list &= !entry.folder.is_empty() || entry.edges.is_empty();
            entry.edges.retain(|edge| has_peers || !edge.need.is_peer());
            let folder = is_source.then(|| config.root.join(&entry.folder));
            if let Some(folder) = folder.filter(|folder| folder.join(MANIFEST).is_file()) {
                let manifest = Manifest::load(&folder)?.entry(&folder)?;
                entry.is_nameless = manifest.name.is_none();
                entry.adopt(manifest, true, has_peers);
                entry.described = self.is_legacy.then(Default::default);
            }
        }
        if is_plain_list && self.packages[ROOT].edges.is_empty() {
            self.need_all();
        }
        let edge = |member: &Member| {
            let (name, spec) = (member.name.clone(), format!("file:{}", member.folder));
            Edge { name, spec, need: Need::Workspace, is_new: true, to: None }
        };
        let edges = &mut self.packages[ROOT].edges;
        edges.splice(..0, members.iter().map(edge));
        edges.sort_by(|a, b| a.name.cmp(&b.name));
        edges.dedup_by(|a, b| a.name == b.name);
        for member in members {
            self.find(&member.folder).into_iter().for_each(|at| self.packages[at].is_workspace = true);
        }
        for at in 0..self.packages.len() {
            let entry = &self.packages[at];
            let Some(target) = entry.resolved.as_deref().or(Some("")).filter(|_| entry.link) else { continue };
            let found = self.find(target).filter(|&found| !self.packages[found].link);
            let found =
                found.ok_or_else(|| self.invalid(entry, format_args!("it links to `{target}`, which has none")));
            self.packages[at].target = Some(found?);
            self.packages[at].edges.clear();
        }
        if config.is_on("install-links") {
            self.copy_linked_folders(config)?;
        }
        self.follow_edges();
        Ok(())
    }

    /// A lock that lists packages and asks for none is not npm's work, and is taken at its word.
    fn need_all(&mut self) {
        for at in 0..self.packages.len() {
            let Entry { folder, flags, .. } = &self.packages[at];
            let Some((holder, name)) = folder::split(folder).filter(|_| !flags.extraneous) else { continue };
            let needs = [(flags.dev, Need::Dev), (flags.optional, Need::Optional), (flags.peer, Need::Peer)];
            let need = needs.into_iter().find_map(|(is_set, need)| is_set.then_some(need)).unwrap_or(Need::Prod);
            let edge = Edge { name: name.into(), spec: "*".into(), need, is_new: false, to: None };
            let Some(edges) = self.find(holder).map(|holder| &mut self.packages[holder].edges) else { continue };
            if let Err(place) = edges.binary_search_by(|other| other.name.cmp(&edge.name)) {
                edges.insert(place, edge);
            }
        }
    }

    fn copy_linked_folders(&mut self, config: &Npmrc) -> Result<()> {
        for at in 0..self.packages.len() {
            let target = self.packages[at].target.map(|target| &self.packages[target]);
            let Some(target) = target.filter(|it| !it.is_workspace).map(|it| it.folder.clone()) else { continue };
            let (entry, source) = (&mut self.packages[at], config.root.join(&target));
            (entry.link, entry.target, entry.resolved) = (false, None, Some(format!("file:{target}")));
            entry.adopt(Manifest::load(&source)?.entry(&source)?, false, !config.is_on("legacy-peer-deps"));
            entry.edges.iter_mut().for_each(|edge| edge.is_new = false);
        }
        Ok(())
    }

    /// Finds where each edge leads, and from that each entry's flags.
    pub(super) fn follow_edges(&mut self) {
        let places = self.packages.iter().enumerate().filter_map(|(at, it)| Some((folder::split(&it.folder)?, at)));
        let places: HashMap<_, _> = places.collect();
        let mut found = Vec::new();
        for entry in &self.packages {
            let from = std::iter::successors(Some(entry.folder.as_str()), |folder| folder::above(folder));
            let from = if entry.edges.is_empty() { Vec::new() } else { Vec::from_iter(from) };
            let resolve =
                |edge: &Edge| from.iter().find_map(|folder| places.get(&(folder, edge.name.as_str())).copied());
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
    fn flag(&mut self) {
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

    /// Which entries can be reached from `starts`, through those that `admits`.
    pub(super) fn reach(&self, mut starts: Vec<usize>, admits: impl Fn(usize) -> bool) -> Vec<bool> {
        let mut reached = vec![false; self.packages.len()];
        while let Some(at) = starts.pop() {
            if admits(at) && !std::mem::replace(&mut reached[at], true) {
                starts.extend(self.packages[at].neighbours().map(|(to, _)| to));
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
