//! Gives the entries of npm's lock their edges.
//!
//! The edges of the project's own folders come from their manifests, and not from what the lock remembers of those.
//! Node's rule of looking upwards through `node_modules` then says where each edge leads.

use std::collections::HashMap;

use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need, Sections};
use crate::node::folder::{self, is_source};
use crate::node::graph::{Graph, ROOT};
use crate::node::workspaces::Member;
use crate::node::{MANIFEST, Manifest, Npmrc, read_set};

/// Makes the edges of every entry, and finds where each edge and each link leads.
pub(super) fn connect(lock: &mut Graph, members: &[Member], config: &Npmrc) -> Result<()> {
    let has_peers = !config.is_on("legacy-peer-deps");
    let mut has_locked_root_edges = false;
    for entry in &mut lock.packages {
        let is_source = is_source(&entry.folder);
        entry.make_edges(Sections { dev: is_source, peer: true });
        if entry.folder.is_empty() && !entry.edges.is_empty() {
            has_locked_root_edges = true;
        }
        entry.edges.retain(|edge| has_peers || !edge.need.is_peer());
        if !is_source {
            continue;
        }
        let folder = config.root.join(&entry.folder);
        if read_set::is_file(&folder.join(MANIFEST)) {
            let manifest = Manifest::load(&folder)?.entry(&folder)?;
            entry.is_nameless = manifest.name.is_none();
            entry.adopt(manifest, Sections { dev: true, peer: has_peers });
            entry.described = lock.is_legacy.then(Default::default);
        }
    }
    let asks_for_nothing = members.is_empty() && !has_locked_root_edges && lock.packages[ROOT].edges.is_empty();
    if asks_for_nothing && !lock.is_legacy {
        depend_on_all_listed(lock);
    }
    add_members(lock, members)?;
    resolve_links(lock)?;
    if config.is_on("install-links") {
        copy_linked_folders(lock, config)?;
    }
    lock.follow_edges();
    Ok(())
}

/// Makes each listed package a dependency of the folder that holds it. A lock that lists packages and asks for none
/// is not npm's work, and is taken at its word.
fn depend_on_all_listed(lock: &mut Graph) {
    for at in 0..lock.packages.len() {
        let Entry { folder, flags, .. } = &lock.packages[at];
        if flags.extraneous {
            continue;
        }
        let Some((holder, name)) = folder::split(folder) else { continue };
        let need = if flags.dev {
            Need::Dev
        } else if flags.optional {
            Need::Optional
        } else if flags.peer {
            Need::Peer
        } else {
            Need::Prod
        };
        let edge = Edge { spec: "*".into(), ..Edge::new(name, need, None) };
        let Some(holder) = lock.find(holder) else { continue };
        let edges = &mut lock.packages[holder].edges;
        if let Err(position) = edges.binary_search_by(|other| other.name.cmp(&edge.name)) {
            edges.insert(position, edge);
        }
    }
}

/// Gives the root an edge to each member, in the place of any dependency of that name, and marks the members' entries.
/// Refuses two members with one name.
fn add_members(lock: &mut Graph, members: &[Member]) -> Result<()> {
    let edge_to = |member: &Member| Edge {
        name: member.name.clone(),
        spec: format!("file:{}", member.folder),
        need: Need::Workspace,
        is_new: true,
        is_default: false,
        to: None,
    };
    let edges = &mut lock.packages[ROOT].edges;
    edges.splice(..0, members.iter().map(edge_to));
    edges.sort_by(|a, b| a.name.cmp(&b.name));
    edges.dedup_by(|a, b| a.name == b.name);
    let mut folders = HashMap::new();
    for Member { name, folder } in members {
        if let Some(other) = folders.insert(name, folder) {
            let message = format!("the workspaces {other} and {folder} are both named `{name}`");
            return Err(Error::new(Code::NodeLockUnreadable, message).hint("give each its own name"));
        }
    }
    for member in members {
        if let Some(at) = lock.find(&member.folder) {
            lock.packages[at].is_workspace = true;
        }
    }
    Ok(())
}

/// Finds the entry that each link leads to. Refuses a link whose target has no entry, or is a link itself.
fn resolve_links(lock: &mut Graph) -> Result<()> {
    for at in 0..lock.packages.len() {
        let entry = &lock.packages[at];
        if !entry.link {
            continue;
        }
        let target = entry.resolved.as_deref().unwrap_or_default();
        let Some(found) = lock.find(target).filter(|&found| !lock.packages[found].link) else {
            return Err(lock.invalid(entry, format_args!("it links to `{target}`, which has none")));
        };
        lock.packages[at].target = Some(found);
        lock.packages[at].edges.clear();
    }
    Ok(())
}

/// Turns each link into a copy of its folder, as `install-links` asks. A link to a workspace stays a link.
fn copy_linked_folders(lock: &mut Graph, config: &Npmrc) -> Result<()> {
    for at in 0..lock.packages.len() {
        let Some(target) = lock.packages[at].target else { continue };
        if lock.packages[target].is_workspace {
            continue;
        }
        let folder = lock.packages[target].folder.clone();
        let source = config.root.join(&folder);
        let entry = &mut lock.packages[at];
        entry.link = false;
        entry.target = None;
        entry.resolved = Some(format!("file:{folder}"));
        let sections = Sections { dev: false, peer: !config.is_on("legacy-peer-deps") };
        entry.adopt(Manifest::load(&source)?.entry(&source)?, sections);
        for edge in &mut entry.edges {
            edge.is_new = false;
        }
    }
    Ok(())
}
