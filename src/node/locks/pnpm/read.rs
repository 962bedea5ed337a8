//! Reads versions 6 and 9 of the lock into a graph.

use std::collections::{BTreeMap, HashMap};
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
pub(super) const SECTIONS: [(&str, Need); 3] =
    [("optionalDependencies", Need::Optional), ("dependencies", Need::Prod), ("devDependencies", Need::Dev)];

/// By the hash that the lock has for each.
pub(super) type Patches = HashMap<String, Arc<Patch>>;

pub(super) struct Lock {
    pub(super) file: Value,
    /// It has each package's edges beside its resolution, and a slash before each registry's key.
    pub(super) is_version_6: bool,
}

/// Where an edge leads, until the entries are sorted.
enum Target {
    Key(String),
    Folder(String),
}

fn without_peers(key: &str) -> &str {
    key.trim_start_matches('/').split('(').next().unwrap_or(key)
}

/// Whether its archive is what a forge makes of a commit, which is source code and no package yet.
fn is_from_a_forge(resolution: &Value) -> bool {
    let url = resolution["tarball"].as_str().unwrap_or_default();
    let has_commit = url.split(['/', '.', '=', '-']).any(|word| word.parse::<Commit>().is_ok());
    resolution["gitHosted"] == true || (has_commit && url.contains("tar.gz") && resolution["integrity"].is_null())
}

impl Lock {
    pub(super) fn new(setup: &Setup, mut file: Value) -> Result<Self> {
        let path = setup.lock.path.display();
        let Some(version) = as_text(&file["lockfileVersion"]) else {
            return Err(Error::new(Code::NpmLockUnreadable, format!("{path} has no `lockfileVersion`")).hint(RELOCK));
        };
        let major = version.split('.').next().and_then(|major| major.parse::<u64>().ok());
        if !matches!(major, Some(6 | 9)) {
            let message = format!("{path} has version {version}, and this mochi reads 6 and 9");
            return Err(Error::new(Code::NpmUnsupported, message).only_ours().hint(if major > Some(9) {
                "upgrade mochi"
            } else {
                RELOCK
            }));
        }
        refuse_unknown_keys(setup, &file, table::LOCK)?;
        for (folder, importer) in entries(&file["importers"]) {
            if read_set::is_file(&setup.config.resolve(folder, "package.json5")) {
                let message = format!("the manifest of `{folder}` is a package.json5, which mochi does not read");
                return Err(Error::new(Code::NpmUnsupported, message).only_ours().hint("install with pnpm itself"));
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

    fn nodes(&self) -> &Value {
        &self.file[if self.is_version_6 { "packages" } else { "snapshots" }]
    }

    /// A reference is a version, the key of an alias, or a link.
    fn target(&self, setup: &Setup, base: &str, name: &str, reference: &str) -> Target {
        if let Some(path) = reference.strip_prefix("link:") {
            return Target::Folder(relative(&setup.config.root, &setup.config.resolve(base, path)));
        }
        let named = format!("{}{name}@{reference}", if self.is_version_6 { "/" } else { "" });
        Target::Key(if self.nodes().get(&named).is_some() { named } else { reference.into() })
    }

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

    /// What all of a package's nodes share.
    fn facts<'a>(&'a self, key: &str, node: &'a Value) -> &'a Value {
        if self.is_version_6 { node } else { &self.file["packages"][without_peers(key)] }
    }

    fn package(&self, setup: &Setup, key: &str, node: &Value, patches: &Patches) -> Result<Entry, String> {
        let facts = self.facts(key, node);
        let (resolution, (name, version)) = (&facts["resolution"], split_spec(without_peers(key)));
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let qualified =
            version.split_once(':').filter(|(word, rest)| *word != "file" && rest.parse::<semver::Version>().is_ok());
        let version = qualified.map_or(version, |(_, version)| version);
        let resolved = match resolution["type"].as_str() {
            _ if !resolution.is_object() => return Err("it has no resolution".into()),
            None if qualified.is_some() && resolution["tarball"].is_null() => {
                let word = qualified.unwrap_or_default().0;
                let registry =
                    settings::named_registry(setup, word).ok_or(format!("no setting names the registry `{word}`"))?;
                let base = name.rsplit('/').next().unwrap_or(name);
                Some(format!("{}/{name}/-/{base}-{version}.tgz", registry.trim_end_matches('/')))
            }
            None | Some("tarball") => text(&resolution["tarball"]),
            Some("directory") => text(&resolution["directory"]).map(|folder| format!("file:{folder}")),
            Some("git") => resolution["repo"]
                .as_str()
                .zip(resolution["commit"].as_str())
                .map(|(repo, commit)| format!("git+{}#{commit}", repo.trim_start_matches("git+"))),
            Some(other) => return Err(format!("its resolution is of the type `{other}`, which mochi does not know")),
        };
        if !resolution["path"].is_null() {
            return Err("it is a folder inside a repository, which mochi does not install".into());
        }
        let hash = key[key.find('(').unwrap_or(key.len())..]
            .strip_prefix("(patch_hash=")
            .and_then(|rest| rest.split(')').next());
        let patch = hash
            .map(|hash| patches.get(hash).cloned().ok_or("its patch is not in `patchedDependencies`"))
            .transpose()?;
        let list = |key: &str| words(&facts[key]).unwrap_or_default();
        let mut entry = Entry {
            key: key.into(),
            name: Some(text(&facts["name"]).unwrap_or(name.into())),
            version: Some(as_text(&facts["version"]).unwrap_or(version.into())),
            packing: if resolution["type"] == "directory" {
                Packing::Listed
            } else if is_from_a_forge(resolution) {
                Packing::Prepared
            } else {
                Packing::ByNpm
            },
            resolved,
            integrity: text(&resolution["integrity"]),
            has_install_script: facts["requiresBuild"] == true,
            has_bin: facts["hasBin"] == true,
            patches: Vec::from_iter(patch),
            ..Entry::default()
        };
        (entry.demands.os, entry.demands.cpu, entry.demands.libc) = (list("os"), list("cpu"), list("libc"));
        entry.demands.engines.node = text(&facts["engines"]["node"]);
        Ok(entry)
    }

    pub(super) fn graph(&self, setup: &Setup, members: &[Member], patches: &Patches, source: String) -> Result<Graph> {
        let (root, major) = (&setup.config.root, settings::major(setup, self.is_version_6));
        let invalid = |what: &str, why: &str| {
            let message = format!("the entry `{what}` of {} cannot be installed", setup.lock.path.display());
            Error::new(Code::NpmLockUnreadable, message).detail(why).hint(RELOCK)
        };
        let (longest, mut all) = (settings::longest_name(setup, major), BTreeMap::new());
        for (key, node) in entries(self.nodes()) {
            let mut entry = self.package(setup, key, node, patches).map_err(|why| invalid(key, &why).only_ours())?;
            let name = entry.name.as_deref().unwrap_or_default();
            entry.folder = format!("{}/{}/node_modules/{name}", names::STORE, names::cell(key, major, longest));
            let (mut edges, peers) = (self.edges(setup, "", node), &self.facts(key, node)["peerDependencies"]);
            let is_peer = |edge: &Edge| edge.need == Need::Prod && !peers[&edge.name].is_null();
            edges.iter_mut().filter(|(edge, _)| is_peer(edge)).for_each(|(edge, _)| edge.need = Need::Peer);
            all.insert(entry.folder.clone(), (entry, edges));
        }
        let own =
            |folder: &str| Result::<_>::Ok(Manifest::load(&root.join(folder))?.entry(&root.join(folder))?.at(folder));
        for project in members.iter().map(|member| member.folder.as_str()).chain([""]) {
            let edges =
                self.edges(setup, project, &self.file["importers"][if project.is_empty() { "." } else { project }]);
            all.insert(project.into(), (Entry { is_workspace: !project.is_empty(), ..own(project)? }, edges));
        }
        let linked = all.values().flat_map(|(_, edges)| edges).filter_map(|(_, target)| match target {
            Target::Folder(folder) if !all.contains_key(folder) => Some(folder.clone()),
            _ => None,
        });
        for linked in std::collections::BTreeSet::from_iter(linked) {
            // A look into what is installed would have it fetched, or find it absent.
            let entry = if folder::is_source(&linked) {
                own(&linked)?
            } else {
                Entry { folder: linked.clone(), link: true, ..Entry::default() }
            };
            all.insert(linked, (entry, Vec::new()));
        }
        let by_key =
            HashMap::<_, _>::from_iter(all.values().enumerate().map(|(at, (entry, _))| (entry.key.clone(), at)));
        let (packages, edges): (Vec<_>, Vec<_>) = all.into_values().unzip();
        let mut graph = Graph::terse(&setup.lock.path, packages, source, RELOCK);
        for (at, edges) in edges.into_iter().enumerate() {
            for (edge, target) in edges {
                let to = match &target {
                    Target::Folder(folder) => graph.find(folder),
                    Target::Key(key) => by_key.get(key).copied().filter(|_| !key.is_empty()),
                };
                let asker = &graph.packages[at];
                let lacking = || format!("it needs `{}`, and the lock has no entry for that", edge.name);
                let to =
                    to.ok_or_else(|| invalid(if asker.key.is_empty() { "importers" } else { &asker.key }, &lacking()))?;
                graph.packages[at].edges.push(Edge { to: Some(to), ..edge });
            }
        }
        for Member { name, folder } in members {
            let edge = Edge::new(name, Need::Workspace, graph.find(folder));
            graph.packages[ROOT].edges.push(edge);
        }
        graph.flag();
        Ok(graph)
    }
}
