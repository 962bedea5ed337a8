//! Gives a lock its edges: the project's manifests have the first, and Node's rule of looking
//! upwards says where each leads.

use std::collections::HashMap;

use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder::{self, is_source};
use crate::node::graph::{Graph, ROOT};
use crate::node::workspaces::Member;
use crate::node::{MANIFEST, Manifest, Npmrc};

/// The manifests count, not what the lock remembers of them.
pub(super) fn connect(lock: &mut Graph, members: &[Member], config: &Npmrc) -> Result<()> {
    let has_peers = !config.is_on("legacy-peer-deps");
    let mut is_plain_list = !lock.is_legacy && members.is_empty();
    for entry in &mut lock.packages {
        let is_source = is_source(&entry.folder);
        entry.make_edges(is_source, true);
        is_plain_list &= !entry.folder.is_empty() || entry.edges.is_empty();
        entry.edges.retain(|edge| has_peers || !edge.need.is_peer());
        let folder = is_source.then(|| config.root.join(&entry.folder));
        if let Some(folder) = folder.filter(|folder| crate::node::read_set::is_file(&folder.join(MANIFEST))) {
            let manifest = Manifest::load(&folder)?.entry(&folder)?;
            entry.is_nameless = manifest.name.is_none();
            entry.adopt(manifest, true, has_peers);
            entry.described = lock.is_legacy.then(Default::default);
        }
    }
    if is_plain_list && lock.packages[ROOT].edges.is_empty() {
        need_all(lock);
    }
    let edge = |member: &Member| {
        let (name, spec) = (member.name.clone(), format!("file:{}", member.folder));
        Edge { name, spec, need: Need::Workspace, is_new: true, is_default: false, to: None }
    };
    let edges = &mut lock.packages[ROOT].edges;
    edges.splice(..0, members.iter().map(edge));
    edges.sort_by(|a, b| a.name.cmp(&b.name));
    edges.dedup_by(|a, b| a.name == b.name);
    let mut folders = HashMap::new();
    for Member { name, folder } in members {
        if let Some(other) = folders.insert(name, folder) {
            let message = format!("the workspaces {other} and {folder} are both named `{name}`");
            return Err(Error::new(Code::NpmLockUnreadable, message).hint("give each its own name"));
        }
    }
    for member in members {
        lock.find(&member.folder).into_iter().for_each(|at| lock.packages[at].is_workspace = true);
    }
    for at in 0..lock.packages.len() {
        let entry = &lock.packages[at];
        let Some(target) = entry.resolved.as_deref().or(Some("")).filter(|_| entry.link) else { continue };
        let found = lock.find(target).filter(|&found| !lock.packages[found].link);
        let found = found.ok_or_else(|| lock.invalid(entry, format_args!("it links to `{target}`, which has none")));
        lock.packages[at].target = Some(found?);
        lock.packages[at].edges.clear();
    }
    if config.is_on("install-links") {
        copy_linked_folders(lock, config)?;
    }
    lock.follow_edges();
    Ok(())
}

/// A lock that lists packages and asks for none is not npm's work, and is taken at its word.
fn need_all(lock: &mut Graph) {
    for at in 0..lock.packages.len() {
        let Entry { folder, flags, .. } = &lock.packages[at];
        let Some((holder, name)) = folder::split(folder).filter(|_| !flags.extraneous) else { continue };
        let needs = [(flags.dev, Need::Dev), (flags.optional, Need::Optional), (flags.peer, Need::Peer)];
        let need = needs.into_iter().find_map(|(is_set, need)| is_set.then_some(need)).unwrap_or(Need::Prod);
        let edge = Edge { spec: "*".into(), ..Edge::new(name, need, None) };
        let Some(edges) = lock.find(holder).map(|holder| &mut lock.packages[holder].edges) else { continue };
        if let Err(place) = edges.binary_search_by(|other| other.name.cmp(&edge.name)) {
            edges.insert(place, edge);
        }
    }
}

fn copy_linked_folders(lock: &mut Graph, config: &Npmrc) -> Result<()> {
    for at in 0..lock.packages.len() {
        let target = lock.packages[at].target.map(|target| &lock.packages[target]);
        let Some(target) = target.filter(|it| !it.is_workspace).map(|it| it.folder.clone()) else { continue };
        let (entry, source) = (&mut lock.packages[at], config.root.join(&target));
        (entry.link, entry.target, entry.resolved) = (false, None, Some(format!("file:{target}")));
        entry.adopt(Manifest::load(&source)?.entry(&source)?, false, !config.is_on("legacy-peer-deps"));
        entry.edges.iter_mut().for_each(|edge| edge.is_new = false);
    }
    Ok(())
}
