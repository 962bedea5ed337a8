//! Reads Yarn 1's lock into a graph, by following edges from the manifests.
//!
//! The lock has a block for each *pattern* that was asked for, which is a `name@range`. Patterns may share a block.

use std::collections::HashMap;
use std::collections::hash_map::Entry::Vacant;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{settings, table};
use crate::basics::digest::Integrity;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Packing, Sections};
use crate::node::graph::{Graph, ROOT};
use crate::node::locks::Setup;
use crate::node::locks::builder::GraphBuilder;
use crate::node::locks::table::refuse_unknown_keys;
use crate::node::locks::yarn::resolutions::Resolutions;
use crate::node::locks::yarn::syntax::Blocks;
use crate::node::origin::{Origin, is_archive, is_packed, split_spec};
use crate::node::read_set;
use crate::node::spec::{Spec, satisfies};
use crate::node::workspaces::Member;

pub(super) const RELOCK: &str = "run `yarn install`";

/// Builds the graph. Peers lead nowhere yet. Refuses a lock that lacks a pattern which is asked for.
pub(super) fn graph(setup: &Setup, members: &[Member], blocks: &Blocks) -> Result<Graph> {
    let mut builder = GraphBuilder::new(setup, members, RELOCK)?;
    let resolutions = Resolutions::new(&setup.manifest.0);
    // The index of the block for each name and spec.
    let mut patterns = HashMap::new();
    for (index, (keys, block)) in blocks.iter().enumerate() {
        refuse_unknown_keys(setup, block, table::BLOCK)?;
        for (name, spec) in keys.iter().map(|key| split_spec(key)) {
            patterns.insert((name, local_spec(&builder, "", spec).unwrap_or(spec.into())), index);
        }
    }
    // The index of each block's entry, once an edge has led to it.
    let mut added = HashMap::new();
    let mirror = settings::offline_mirror(setup);
    builder.resolve_edges(ROOT, |builder, from, edge| {
        let dependent = &builder.graph.packages[from];
        let own = local_spec(builder, base_folder(dependent), &edge.spec).unwrap_or(edge.spec.clone());
        let is_at_the_top =
            dependent.is_workspace || builder.graph.packages[ROOT].edges.iter().any(|direct| direct.to == Some(from));
        // The root's own dependencies are not overridden, unless it has members.
        let can_be_overridden = from != ROOT || !members.is_empty();
        let overriding = if can_be_overridden { resolutions.replacement(dependent, edge, is_at_the_top) } else { None };
        let overriding = overriding.map(|spec| local_spec(builder, "", spec).unwrap_or(spec.into()));
        if edge.need.is_peer() {
            return Ok(None);
        }
        if overriding.is_none()
            && let Some(member) = matching_member(builder, edge)
        {
            return Ok(Some(member));
        }
        let spec = overriding.unwrap_or(own);
        if let Some(folder) = spec.strip_prefix("link:") {
            return builder.source_entry(folder.into()).map(Some);
        }
        // In the lock, the paths among a copied folder's dependencies are relative to the root already.
        let written = || local_spec(builder, "", &edge.spec).and_then(|spec| patterns.get(&(edge.name.as_str(), spec)));
        let found = patterns.get(&(edge.name.as_str(), spec.clone())).or_else(written).copied();
        edge.spec = spec;
        let index = found.ok_or_else(|| builder.out_of_sync(from, edge, "nothing for it"))?;
        if let Vacant(slot) = added.entry(index) {
            let (keys, block) = &blocks[index];
            let entry = entry(edge, keys.join(", "), block).map_err(|error| {
                let message =
                    format!("the entry of `{}` in {} cannot be read: {error}", edge.name, setup.lock.path.display());
                Error::new(Code::NodeLockUnreadable, message).hint(RELOCK)
            })?;
            let mirrored = mirror.as_deref().and_then(|mirror| in_mirror(mirror, &entry));
            slot.insert(builder.add(Entry { mirrored, ..entry }));
        }
        Ok(Some(added[&index]))
    })?;
    Ok(Graph { omits_metadata: true, ..builder.finish() })
}

/// The folder that the paths among an entry's dependencies are relative to: its own, for source code and for a folder
/// that is copied, and the root for any other package.
fn base_folder(entry: &Entry) -> &str {
    match entry.resolved.as_deref().and_then(|resolved| resolved.strip_prefix("file:")) {
        Some(path) if !is_archive(path) => path,
        _ if entry.key.is_empty() => &entry.folder,
        _ => "",
    }
}

/// Finds the offline mirror's copy of an entry's archive. The copy has the file name that is in the URL, after the
/// package's scope if the URL has one.
fn in_mirror(mirror: &Path, entry: &Entry) -> Option<PathBuf> {
    let Origin::Url(url) = entry.origin() else { return None };
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8().ok()?;
    let file = path.rsplit('/').next()?;
    let scope = path.split('/').find(|name| name.starts_with('@'));
    let copy = mirror.join(scope.map_or(file.into(), |scope| format!("{scope}-{file}")));
    read_set::is_file(&copy).then_some(copy)
}

/// Spells a spec that is a path from `base` in one way: as `file:` or `link:`, and a path from the root. Returns `None`
/// for any other spec.
fn local_spec(builder: &GraphBuilder<'_>, base: &str, spec: &str) -> Option<String> {
    let (protocol, path) = match spec.split_once(':') {
        Some((protocol @ ("file" | "link"), path)) => (protocol, path),
        _ if spec.starts_with(['.', '/']) => ("file", spec),
        _ => return None,
    };
    Some(format!("{protocol}:{}", builder.path_from_root(base, path)))
}

/// The member that an edge leads to, which is one with the edge's name and a version that fits.
fn matching_member(builder: &GraphBuilder<'_>, edge: &Edge) -> Option<usize> {
    let at = *builder.members.get(edge.name.as_str())?;
    let fits = match Spec::of(&edge.spec) {
        _ if edge.spec.starts_with("npm:") => false,
        Spec::Range(range) => satisfies(builder.graph.packages[at].version.as_deref(), &range),
        _ => matches!(edge.spec.as_str(), "" | "*"),
    };
    fits.then_some(at)
}

/// Makes the entry for a block, which `edge` is the first to lead to.
fn entry(edge: &Edge, key: String, block: &Value) -> serde_json::Result<Entry> {
    let mut entry = Entry::from_manifest(block)?;
    entry.make_edges(Sections { dev: false, peer: false });
    let written = entry.resolved.take();
    let (address, fragment) = written.as_deref().map(|url| url.split_once('#').unwrap_or((url, ""))).unzip();
    let is_git = |address: &str| (is_packed(address) && !address.starts_with("file:")) || address.ends_with(".git");
    entry.resolved = match address {
        _ if edge.spec.starts_with("file:") => Some(edge.spec.clone()),
        Some(address) if is_git(address) && address.starts_with(['h', 's']) => {
            written.as_ref().map(|url| format!("git+{url}"))
        }
        Some(address) if is_git(address) => written.clone(),
        address => address.map(str::to_owned),
    };
    // Old locks have only the SHA-1 at the URL's end.
    let sha1 = if address.is_some_and(is_git) { None } else { fragment.and_then(Integrity::from_sha1) };
    entry.integrity = entry.integrity.or(sha1.map(|sha1| sha1.to_string()));
    let name = edge.spec.strip_prefix("npm:").map_or(edge.name.as_str(), |alias| split_spec(alias).0);
    Ok(Entry { key, name: Some(name.into()), packing: Packing::Whole, ..entry })
}
