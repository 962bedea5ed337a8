//! Reads versions 6 and 9 of pnpm's lock into a graph.
//!
//! The lock has an *importer* for the root and for each member, and a *node* for each package with each choice of
//! peers. Every edge names its target, so nothing is left to resolve, and a node's key gives its folder in the
//! isolated layout.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde_json::{Value, json};

use super::{names, settings, table};
use crate::basics::digest::Commit;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need, Packing, Patch};
use crate::node::graph::{Graph, ROOT};
use crate::node::locks::Setup;
use crate::node::locks::table::refuse_unknown_keys;
use crate::node::origin::split_spec;
use crate::node::workspaces::Member;
use crate::node::yaml::{as_text, entries, words};
use crate::node::{Manifest, folder, read_set};
use crate::plan::path::relative;

pub(super) const RELOCK: &str = "run `pnpm install --lockfile-only`";
/// The sections of an importer or a node. Where a name is in several, the first counts.
pub(super) const SECTIONS: [(&str, Need); 3] =
    [("optionalDependencies", Need::Optional), ("dependencies", Need::Prod), ("devDependencies", Need::Dev)];

/// The project's patches, by the hash that the lock has for each.
pub(super) type Patches = HashMap<String, Arc<Patch>>;

/// The lock's YAML.
pub(super) struct Lock {
    pub(super) file: Value,
    /// Version 6 has each package's edges beside its resolution, and a slash before the key of each registry's package.
    pub(super) is_version_6: bool,
}

/// Where an edge leads, until the entries are sorted and have their indices.
enum Target {
    Key(String),
    Folder(String),
}

/// Entries by their folders, each with its edges and where those lead.
type Unlinked = BTreeMap<String, (Entry, Vec<(Edge, Target)>)>;

/// A key without its leading slash and its suffix in parentheses, which leaves `name@version`.
fn without_peers(key: &str) -> &str {
    key.trim_start_matches('/').split('(').next().unwrap_or(key)
}

/// Whether a package's archive is what a forge makes of a commit, which is source code and no package yet.
fn is_from_a_forge(resolution: &Value) -> bool {
    let url = resolution["tarball"].as_str().unwrap_or_default();
    let has_commit = url.split(['/', '.', '=', '-']).any(|word| word.parse::<Commit>().is_ok());
    resolution["gitHosted"] == true || (has_commit && url.contains("tar.gz") && resolution["integrity"].is_null())
}

/// The hash of a package's patch, which comes first in its key's suffix.
fn patch_hash(key: &str) -> Option<&str> {
    key[key.find('(')?..].strip_prefix("(patch_hash=")?.split(')').next()
}

/// The entry of a folder of source code, without edges.
fn source_entry(setup: &Setup, folder: &str) -> Result<Entry> {
    let path = setup.config.root.join(folder);
    Ok(Manifest::load(&path)?.entry(&path)?.at(folder))
}

fn invalid_entry(setup: &Setup, key: &str, why: &str) -> Error {
    let message = format!("the entry `{key}` of {} cannot be installed", setup.lock.path.display());
    Error::new(Code::NodeLockUnreadable, message).detail(why).hint(RELOCK)
}

/// Adds an entry for each folder that an edge links to, and that has none yet.
fn add_linked_folders(setup: &Setup, unlinked: &mut Unlinked) -> Result<()> {
    let missing = unlinked.values().flat_map(|(_, edges)| edges).filter_map(|(_, target)| match target {
        Target::Folder(folder) if !unlinked.contains_key(folder) => Some(folder.clone()),
        _ => None,
    });
    for linked in BTreeSet::from_iter(missing) {
        let entry = if folder::is_source(&linked) {
            source_entry(setup, &linked)?
        } else {
            // The folder is inside `node_modules`. Reading its manifest would fetch the package, or find it absent.
            Entry { folder: linked.clone(), link: true, ..Entry::default() }
        };
        unlinked.insert(linked, (entry, Vec::new()));
    }
    Ok(())
}

/// Makes a graph of the entries, and leads each edge to the index of its target. `source` is the lock's text.
fn link_edges(setup: &Setup, unlinked: Unlinked, source: String) -> Result<Graph> {
    let (packages, edges): (Vec<_>, Vec<_>) = unlinked.into_values().unzip();
    let by_key = HashMap::<_, _>::from_iter(packages.iter().enumerate().map(|(at, entry)| (entry.key.clone(), at)));
    let mut graph = Graph::terse(&setup.lock.path, packages, source, RELOCK);
    for (at, edges) in edges.into_iter().enumerate() {
        for (edge, target) in edges {
            let to = match &target {
                Target::Folder(folder) => graph.find(folder),
                Target::Key(key) if key.is_empty() => None,
                Target::Key(key) => by_key.get(key).copied(),
            };
            let dependent = &mut graph.packages[at];
            if to.is_none() {
                let key = if dependent.key.is_empty() { "importers" } else { &dependent.key };
                let why = format!("it needs `{}`, and the lock has no entry for that", edge.name);
                return Err(invalid_entry(setup, key, &why));
            }
            dependent.edges.push(Edge { to, ..edge });
        }
    }
    Ok(graph)
}

impl Lock {
    /// Takes the parsed lock. Refuses a version, a key or a kind of manifest that mochi does not know.
    pub(super) fn new(setup: &Setup, mut file: Value) -> Result<Self> {
        let path = setup.lock.path.display();
        let Some(version) = as_text(&file["lockfileVersion"]) else {
            return Err(Error::new(Code::NodeLockUnreadable, format!("{path} has no `lockfileVersion`")).hint(RELOCK));
        };
        let major = version.split('.').next().and_then(|major| major.parse::<u64>().ok());
        if !matches!(major, Some(6 | 9)) {
            let message = format!("{path} has version {version}, and this mochi reads 6 and 9");
            let hint = if major > Some(9) { "upgrade mochi" } else { RELOCK };
            return Err(Error::new(Code::NodeUnsupported, message).delegable().hint(hint));
        }
        refuse_unknown_keys(setup, &file, table::LOCK)?;
        for (folder, importer) in entries(&file["importers"]) {
            if read_set::is_file(&setup.config.resolve(folder, "package.json5")) {
                let message = format!("the manifest of `{folder}` is a package.json5, which mochi does not read");
                return Err(Error::new(Code::NodeUnsupported, message).delegable().hint("install with pnpm itself"));
            }
            refuse_unknown_keys(setup, importer, table::IMPORTER)?;
        }
        for (_, package) in entries(&file["packages"]).chain(entries(&file["snapshots"])) {
            refuse_unknown_keys(setup, package, table::PACKAGE)?;
            if package["resolution"]["type"].is_null() {
                refuse_unknown_keys(setup, &package["resolution"], table::RESOLUTION)?;
            }
        }
        // Without workspaces, version 6 has the one project's sections at its top.
        if file["importers"].is_null() {
            file["importers"] =
                json!({ ".": Value::from_iter(SECTIONS.map(|(section, _)| (section, file[section].clone()))) });
        }
        Ok(Self { file, is_version_6: major == Some(6) })
    }

    /// The lock's nodes, by key.
    fn nodes(&self) -> &Value {
        &self.file[if self.is_version_6 { "packages" } else { "snapshots" }]
    }

    /// Where a dependency's reference leads. It is a version, the key of an alias, or a link that is relative to
    /// `base`.
    fn target(&self, setup: &Setup, base: &str, name: &str, reference: &str) -> Target {
        if let Some(path) = reference.strip_prefix("link:") {
            return Target::Folder(relative(&setup.config.root, &setup.config.resolve(base, path)));
        }
        let named = format!("{}{name}@{reference}", if self.is_version_6 { "/" } else { "" });
        Target::Key(if self.nodes().get(&named).is_some() { named } else { reference.into() })
    }

    /// The edges of an importer or a node, sorted by name. `base` is the folder that its links are relative to.
    fn edges(&self, setup: &Setup, base: &str, node: &Value) -> Vec<(Edge, Target)> {
        let mut edges = BTreeMap::new();
        for (section, need) in SECTIONS {
            for (name, reference) in entries(&node[section]) {
                let reference = as_text(reference.get("version").unwrap_or(reference)).unwrap_or_default();
                let edge = Edge::new(name, need, None);
                edges.entry(name).or_insert_with(|| (edge, self.target(setup, base, name, &reference)));
            }
        }
        edges.into_values().collect()
    }

    /// What all the nodes of a package share, such as its resolution and its platforms.
    fn metadata<'a>(&'a self, key: &str, node: &'a Value) -> &'a Value {
        if self.is_version_6 { node } else { &self.file["packages"][without_peers(key)] }
    }

    /// Makes the entry of a node, without its folder and its edges. The error says why it cannot be installed.
    fn package(&self, setup: &Setup, key: &str, node: &Value, patches: &Patches) -> Result<Entry, String> {
        let metadata = self.metadata(key, node);
        let resolution = &metadata["resolution"];
        let (name, version) = split_spec(without_peers(key));
        let text = |value: &Value| value.as_str().map(str::to_owned);
        // A version may start with the name of its registry, as in `work:1.0.0`.
        let (registry_name, version) = match version.split_once(':') {
            Some((word, rest)) if word != "file" && rest.parse::<semver::Version>().is_ok() => (Some(word), rest),
            _ => (None, version),
        };
        if !resolution.is_object() {
            return Err("it has no resolution".into());
        }
        let resolved = match (resolution["type"].as_str(), registry_name) {
            (None, Some(word)) if resolution["tarball"].is_null() => {
                let registry =
                    settings::named_registry(setup, word).ok_or(format!("no setting names the registry `{word}`"))?;
                let base = name.rsplit('/').next().unwrap_or(name);
                Some(format!("{}/{name}/-/{base}-{version}.tgz", registry.trim_end_matches('/')))
            }
            (None | Some("tarball"), _) => text(&resolution["tarball"]),
            (Some("directory"), _) => text(&resolution["directory"]).map(|folder| format!("file:{folder}")),
            (Some("git"), _) => resolution["repo"]
                .as_str()
                .zip(resolution["commit"].as_str())
                .map(|(repo, commit)| format!("git+{}#{commit}", repo.trim_start_matches("git+"))),
            (Some(other), _) => {
                return Err(format!("its resolution is of the type `{other}`, which mochi does not know"));
            }
        };
        if !resolution["path"].is_null() {
            return Err("it is a folder inside a repository, which mochi does not install".into());
        }
        let own_patches = match patch_hash(key) {
            Some(hash) => vec![patches.get(hash).cloned().ok_or("its patch is not in `patchedDependencies`")?],
            None => Vec::new(),
        };
        let list = |key: &str| words(&metadata[key]).unwrap_or_default();
        let mut entry = Entry {
            key: key.into(),
            name: Some(text(&metadata["name"]).unwrap_or(name.into())),
            version: Some(as_text(&metadata["version"]).unwrap_or(version.into())),
            packing: if resolution["type"] == "directory" {
                Packing::Listed
            } else if is_from_a_forge(resolution) {
                Packing::Prepared
            } else {
                Packing::ByNpm
            },
            resolved,
            integrity: text(&resolution["integrity"]),
            has_install_script: metadata["requiresBuild"] == true,
            has_bin: metadata["hasBin"] == true,
            patches: own_patches,
            ..Entry::default()
        };
        entry.demands.os = list("os");
        entry.demands.cpu = list("cpu");
        entry.demands.libc = list("libc");
        entry.demands.engines.node = text(&metadata["engines"]["node"]);
        Ok(entry)
    }

    /// Builds the graph of the isolated layout. `source` is the lock's text.
    pub(super) fn graph(&self, setup: &Setup, members: &[Member], patches: &Patches, source: String) -> Result<Graph> {
        let major = settings::major_for_lock(setup, self.is_version_6);
        let max_length = settings::longest_name(setup, major);
        let mut unlinked = Unlinked::new();
        for (key, node) in entries(self.nodes()) {
            let mut entry =
                self.package(setup, key, node, patches).map_err(|why| invalid_entry(setup, key, &why).delegable())?;
            let name = entry.name.as_deref().unwrap_or_default();
            let store_folder = names::store_folder(key, major, max_length);
            entry.folder = format!("{}/{store_folder}/node_modules/{name}", names::STORE);
            // The lock lists the peers that are bound among a node's dependencies.
            let mut edges = self.edges(setup, "", node);
            let peers = &self.metadata(key, node)["peerDependencies"];
            for (edge, _) in &mut edges {
                if edge.need == Need::Prod && !peers[&edge.name].is_null() {
                    edge.need = Need::Peer;
                }
            }
            unlinked.insert(entry.folder.clone(), (entry, edges));
        }
        for project in members.iter().map(|member| member.folder.as_str()).chain([""]) {
            let importer = &self.file["importers"][if project.is_empty() { "." } else { project }];
            let edges = self.edges(setup, project, importer);
            let entry = Entry { is_workspace: !project.is_empty(), ..source_entry(setup, project)? };
            unlinked.insert(project.into(), (entry, edges));
        }
        add_linked_folders(setup, &mut unlinked)?;
        let mut graph = link_edges(setup, unlinked, source)?;
        for Member { name, folder } in members {
            let edge = Edge::new(name, Need::Workspace, graph.find(folder));
            graph.packages[ROOT].edges.push(edge);
        }
        graph.flag();
        Ok(graph)
    }
}
