//! Follows the manifests through a lock that has a block for each `name@range` that was asked for.

use std::collections::HashMap;
use std::collections::hash_map::Entry::Vacant;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{settings, table};
use crate::basics::digest::Integrity;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Packing};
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

pub(super) fn graph(setup: &Setup, members: &[Member], blocks: &Blocks) -> Result<Graph> {
    let (mut builder, resolutions) = (GraphBuilder::new(setup, members, RELOCK)?, Resolutions::new(&setup.manifest.0));
    let mut patterns = HashMap::new();
    for (number, (keys, block)) in blocks.iter().enumerate() {
        refuse_unknown_keys(setup, block, table::BLOCK)?;
        for (name, spec) in keys.iter().map(|key| split_spec(key)) {
            patterns.insert((name, local(&builder, "", spec).unwrap_or(spec.into())), number);
        }
    }
    let mut added = HashMap::new();
    let mirror = settings::offline_mirror(setup);
    builder.resolve_edges(ROOT, |builder, from, edge| {
        let asker = &builder.graph.packages[from];
        let copied = asker.resolved.as_deref().and_then(|it| it.strip_prefix("file:")).filter(|it| !is_archive(it));
        let base = copied.unwrap_or(if asker.key.is_empty() { &asker.folder } else { "" });
        let own = local(builder, base, &edge.spec).unwrap_or(edge.spec.clone());
        // The root's own dependencies are not overridden, unless it has members.
        let is_at_the_top =
            asker.is_workspace || builder.graph.packages[ROOT].edges.iter().any(|it| it.to == Some(from));
        let forced = resolutions.of(asker, edge, is_at_the_top).filter(|_| from != ROOT || !members.is_empty());
        let forced = forced.map(|spec| local(builder, "", spec).unwrap_or(spec.into()));
        if edge.need.is_peer() {
            return Ok(None);
        }
        if let Some(member) = member(builder, edge).filter(|_| forced.is_none()) {
            return Ok(Some(member));
        }
        let spec = forced.unwrap_or(own);
        if let Some(folder) = spec.strip_prefix("link:") {
            return builder.source_entry(folder.into()).map(Some);
        }
        // The lock has a folder's own local dependencies from the root already.
        let written = || local(builder, "", &edge.spec).and_then(|spec| patterns.get(&(edge.name.as_str(), spec)));
        let found = patterns.get(&(edge.name.as_str(), spec.clone())).or_else(written).copied();
        edge.spec = spec;
        let number = found.ok_or_else(|| builder.out_of_sync(from, edge, "nothing for it"))?;
        if let Vacant(slot) = added.entry(number) {
            let (keys, block) = &blocks[number];
            let entry = entry(edge, keys.join(", "), block).map_err(|error| {
                let message =
                    format!("the entry of `{}` in {} cannot be read: {error}", edge.name, setup.lock.path.display());
                Error::new(Code::NpmLockUnreadable, message).hint(RELOCK)
            })?;
            let mirrored = mirror.as_deref().and_then(|mirror| in_mirror(mirror, &entry));
            slot.insert(builder.add(Entry { mirrored, ..entry }));
        }
        Ok(Some(added[&number]))
    })?;
    Ok(Graph { is_bare: true, ..builder.finish() })
}

/// The mirror's copy of an entry's archive. It has the name in the URL, after the scope if that has one.
fn in_mirror(mirror: &Path, entry: &Entry) -> Option<PathBuf> {
    let Origin::Url(url) = entry.origin() else { return None };
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8().ok()?;
    let file = path.rsplit('/').next()?;
    let scope = path.split('/').find(|name| name.starts_with('@'));
    Some(mirror.join(scope.map_or(file.into(), |scope| format!("{scope}-{file}"))))
        .filter(|path| read_set::is_file(path))
}

/// A spec that is a path, as meant from the root and spelt in one way.
fn local(builder: &GraphBuilder<'_>, base: &str, spec: &str) -> Option<String> {
    let bare = || spec.starts_with(['.', '/']).then_some(("file", spec));
    let (protocol, path) = spec.split_once(':').filter(|it| matches!(it.0, "file" | "link")).or_else(bare)?;
    Some(format!("{protocol}:{}", builder.path_from_root(base, path)))
}

/// The member that an edge means, which is one with its name and a version that fits.
fn member(builder: &GraphBuilder<'_>, edge: &Edge) -> Option<usize> {
    builder.members.get(edge.name.as_str()).copied().filter(|&at| match Spec::of(&edge.spec) {
        _ if edge.spec.starts_with("npm:") => false,
        Spec::Range(range) => satisfies(builder.graph.packages[at].version.as_deref(), &range),
        _ => matches!(edge.spec.as_str(), "" | "*"),
    })
}

fn entry(edge: &Edge, key: String, block: &Value) -> serde_json::Result<Entry> {
    let mut entry = Entry::from_manifest(block)?;
    entry.make_edges(false, false);
    let written = entry.resolved.take();
    let (address, fragment) = written.as_deref().map(|it| it.split_once('#').unwrap_or((it, ""))).unzip();
    let is_git = |address: &str| (is_packed(address) && !address.starts_with("file:")) || address.ends_with(".git");
    entry.resolved = match address {
        _ if edge.spec.starts_with("file:") => Some(edge.spec.clone()),
        Some(address) if is_git(address) && address.starts_with(['h', 's']) => {
            written.as_ref().map(|it| format!("git+{it}"))
        }
        Some(address) if is_git(address) => written.clone(),
        address => address.map(str::to_owned),
    };
    // Old locks have only the SHA-1 at the URL's end.
    let sha1 = fragment.filter(|_| !address.is_some_and(is_git)).and_then(Integrity::from_sha1);
    entry.integrity = entry.integrity.or(sha1.map(|it| it.to_string()));
    let name = edge.spec.strip_prefix("npm:").map_or(edge.name.as_str(), |alias| split_spec(alias).0);
    Ok(Entry { key, name: Some(name.into()), packing: Packing::Whole, ..entry })
}
