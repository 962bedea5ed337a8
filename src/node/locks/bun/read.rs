//! Reads bun's lock into a graph, by following edges from the manifests.
//!
//! The keys of the lock's `packages` are the paths of bun's hoisted layout: `a/b` is `b` nested in `a`.

use std::collections::HashMap;

use serde_json::Value;

use super::table;
use crate::basics::name::AnyName;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need, Packing, Patch, Sections};
use crate::node::graph::{Graph, ROOT};
use crate::node::locks::Setup;
use crate::node::locks::builder::GraphBuilder;
use crate::node::locks::table::refuse_unknown_keys;
use crate::node::origin::{Origin, is_archive, split_spec};
use crate::node::spec::{Spec, satisfies};
use crate::node::workspaces::Member;
use crate::node::yaml::entries;
use crate::node::{folder, json, read_set};

const RELOCK: &str = "run `bun install --lockfile-only`";
const SECTIONS: [&str; 4] = ["dependencies", "devDependencies", "optionalDependencies", "peerDependencies"];

/// The lock's JSON.
pub(super) struct Lock(Value);

/// Finds packages by the lock's keys, and adds each to the graph when it is first found.
struct Resolver<'a> {
    lock: &'a Lock,
    setup: &'a Setup,
    /// For each entry of the graph, the key below which the search for its dependencies starts.
    keys: Vec<String>,
    /// The index of each entry that has been added, by its key.
    added: HashMap<String, usize>,
}

/// The key of the package that `key` is nested in. That is the empty key, the root's, for a package at the top.
/// Returns `None` for the root's key.
fn parent_key(key: &str) -> Option<&str> {
    if key.is_empty() {
        return None;
    }
    let (above, _) = key.rsplit_once('/').unwrap_or_default();
    // A scope is part of the package's name.
    let (outer, last) = above.rsplit_once('/').unwrap_or(("", above));
    Some(if last.starts_with('@') { outer } else { above })
}

/// Looks up `catalog:` or `catalog:NAME` in the catalogs of `file`, which is a manifest or the lock. Any other spec,
/// and one that the catalog does not have, is returned as it is.
fn resolve_catalog<'a>(file: &'a Value, name: &str, spec: &'a str) -> &'a str {
    let Some(catalog) = spec.strip_prefix("catalog:") else { return spec };
    let find_in = |holder: &'a Value| match catalog.trim() {
        "" | "default" if !holder["catalog"].is_null() => holder["catalog"][name].as_str(),
        "" => holder["catalogs"]["default"][name].as_str(),
        catalog => holder["catalogs"][catalog][name].as_str(),
    };
    find_in(&file["workspaces"]).or(find_in(file)).unwrap_or(spec)
}

impl Resolver<'_> {
    /// Finds the entry that `name` means to the entry `from`, by looking upwards through the keys as Node would
    /// through folders. Returns `None` if the lock has no such package.
    fn find(&mut self, builder: &mut GraphBuilder<'_>, from: usize, name: &str) -> Result<Option<usize>> {
        let levels = std::iter::successors(Some(self.keys[from].as_str()), |key| parent_key(key));
        let mut candidates = levels.map(|level| if level.is_empty() { name.into() } else { format!("{level}/{name}") });
        let Some(key) = candidates.find(|key| self.lock.0["packages"][key].is_array()) else { return Ok(None) };
        if let Some(&at) = self.added.get(&key) {
            return Ok(Some(at));
        }
        let parent = parent_key(&key).and_then(|parent| self.added.get(parent).or(builder.members.get(parent)));
        let modules = folder::modules(&builder.graph.follow_link(parent.copied().unwrap_or(ROOT)).folder);
        let mut entry = self.lock.entry(self.setup, builder, &key, format!("{modules}/{name}"))?;
        // An archive's path is relative to the member that asks for it, unless it comes from an override of the root's.
        if let Origin::File(path) = entry.origin() {
            let from_member = builder.path_from_root(&builder.graph.packages[from].folder, path);
            if builder.graph.is_project(from) && read_set::is_file(&self.setup.config.root.join(&from_member)) {
                entry.resolved = Some(format!("file:{from_member}"));
            }
        }
        let at = builder.add(entry);
        self.added.insert(key.clone(), at);
        // A link may have added an entry for its folder too.
        self.keys.resize(builder.graph.packages.len(), key);
        Ok(Some(at))
    }
}

impl Lock {
    /// Parses the lock. Refuses a version or a key that mochi does not know.
    pub(super) fn load(setup: &Setup) -> Result<Self> {
        let path = &setup.lock.path;
        let source = json::read_text(path, text::MAX_LOCK)?.unwrap_or_default();
        let file: Value = json::parse(path, &json::without_trailing_commas(source), RELOCK)?;
        match file["lockfileVersion"].as_u64() {
            Some(0..=3) => {
                refuse_unknown_keys(setup, &file, table::LOCK)?;
                let rows = entries(&file["packages"]).filter_map(|(_, row)| row.as_array()).flatten();
                for part in rows.chain(entries(&file["workspaces"]).map(|(_, project)| project)) {
                    refuse_unknown_keys(setup, part, table::PACKAGE)?;
                }
                Ok(Self(file))
            }
            Some(version) => {
                let message = format!("{} has version {version}, and this mochi reads 0 to 3", path.display());
                Err(Error::new(Code::NodeUnsupported, message).delegable().hint("upgrade mochi"))
            }
            None => Err(Error::new(Code::NodeLockUnreadable, format!("{} has no `lockfileVersion`", path.display()))
                .hint(RELOCK)),
        }
    }

    /// Whether the lock was first written by a bun that isolates workspaces by default.
    pub(super) fn isolates_workspaces(&self) -> bool {
        self.0["configVersion"].as_u64() >= Some(1)
    }

    /// Builds the graph of the hoisted layout. Refuses a lock that was made for other manifests.
    pub(super) fn graph(&self, setup: &Setup, members: &[Member]) -> Result<Graph> {
        let mut builder = GraphBuilder::new(setup, members, RELOCK)?;
        self.check_overrides(setup)?;
        let keys = [String::new()].into_iter().chain(members.iter().map(|member| member.name.clone())).collect();
        let mut resolver = Resolver { lock: self, setup, keys, added: HashMap::new() };
        let mut member_links = Vec::new();
        for Member { name, folder } in members {
            if self.0["workspaces"][folder].is_null() {
                let message = format!("the lock lacks the workspace {folder}");
                return Err(Error::new(Code::NodeOutOfSync, message).hint(RELOCK));
            }
            if let Some(at) = resolver.find(&mut builder, ROOT, name)?
                && builder.graph.packages[at].link
            {
                member_links.push((name.as_str(), at));
            }
        }
        builder.resolve_edges(ROOT, |builder, from, edge| {
            let to = resolver.find(builder, from, &edge.name)?;
            if builder.graph.is_project(from) {
                self.check_edge(setup, builder, from, edge, to)?;
            } else if to.is_none() && edge.need == Need::Prod && !builder.graph.packages[from].in_bundle {
                return Err(builder.out_of_sync(from, edge, "nothing for it"));
            }
            edge.spec = resolve_catalog(&self.0, &edge.name, &edge.spec).into();
            Ok(to)
        })?;
        self.check_dropped(setup, members, &resolver.added)?;
        builder.members.extend(member_links);
        Ok(builder.finish())
    }

    /// Refuses a lock that lists a dependency of the root or a member, whose package nothing has reached. `reached`
    /// has the keys of the packages in the graph.
    fn check_dropped(&self, setup: &Setup, members: &[Member], reached: &HashMap<String, usize>) -> Result<()> {
        // A checkout may have only some of the members, as when an image is built.
        let is_here = |folder: &str| folder.is_empty() || members.iter().any(|member| member.folder == folder);
        let is_dropped = |name: &&String| !reached.contains_key(*name) && self.0["packages"][name].is_array();
        for (folder, project) in entries(&self.0["workspaces"]).filter(|(folder, _)| is_here(folder)) {
            let mut names = SECTIONS.iter().flat_map(|section| entries(&project[section])).map(|(name, _)| name);
            if let Some(name) = names.find(is_dropped) {
                let path = setup.config.resolve("", folder);
                let message = format!("the lock has `{name}` for {}, which no longer needs it", path.display());
                return Err(Error::new(Code::NodeOutOfSync, message).hint(RELOCK));
            }
        }
        Ok(())
    }

    /// Refuses a lock that was made with other overrides than the manifest has.
    fn check_overrides(&self, setup: &Setup) -> Result<()> {
        let manifest = &setup.manifest.0;
        let overrides = manifest.get("overrides").unwrap_or(&manifest["resolutions"]);
        // Only a plain name with a plain spec is compared. Versions of bun differ in whether and how they lock others.
        for (name, spec) in entries(overrides).filter(|(name, _)| name.parse::<AnyName>().is_ok()) {
            let Some(spec) = spec.as_str().filter(|spec| !spec.starts_with('$')) else { continue };
            let locked = &self.0["overrides"][name];
            if *locked != spec && !locked.is_object() {
                let message = format!("the override of `{name}` has changed since the lock was made");
                return Err(Error::new(Code::NodeOutOfSync, message).hint(RELOCK));
            }
        }
        Ok(())
    }

    /// Refuses an edge of the root or a member that the entry `to` does not meet. bun lets a range change for as long
    /// as the locked version is in it.
    fn check_edge(
        &self,
        setup: &Setup,
        builder: &GraphBuilder<'_>,
        from: usize,
        edge: &Edge,
        to: Option<usize>,
    ) -> Result<()> {
        let project = &self.0["workspaces"][&builder.graph.packages[from].folder];
        let wanted = resolve_catalog(&setup.manifest.0, &edge.name, &edge.spec);
        let mut locked = SECTIONS.iter().filter_map(|section| project[section][&edge.name].as_str());
        let is_as_locked = locked.any(|spec| resolve_catalog(&self.0, &edge.name, spec) == wanted);
        let Some(found) = to.map(|to| builder.graph.follow_link(to)) else {
            let may_lack =
                edge.need == Need::OptionalPeer || (is_as_locked && !matches!(edge.need, Need::Prod | Need::Dev));
            return if may_lack { Ok(()) } else { Err(builder.out_of_sync(from, edge, "nothing for it")) };
        };
        let fits = match Spec::of(wanted) {
            _ if is_as_locked || !self.0["overrides"][&edge.name].is_null() => true,
            _ if wanted.starts_with("workspace:") => found.is_workspace,
            Spec::Range(range) => satisfies(found.version.as_deref(), &range),
            Spec::Any => !wanted.starts_with("catalog:"),
            _ => false,
        };
        if fits {
            Ok(())
        } else {
            Err(builder.out_of_sync(from, edge, found.version.as_deref().unwrap_or("another source")))
        }
    }

    /// Makes the entry for the lock's row at `key`, to be installed in `folder`. A row is a list: the package's id; for
    /// a registry's package, its URL or an empty string; what the package declares; and its hash.
    fn entry(&self, setup: &Setup, builder: &mut GraphBuilder<'_>, key: &str, folder: String) -> Result<Entry> {
        let invalid = |why: &dyn std::fmt::Display| {
            let message = format!("the entry `{key}` of {} cannot be installed", setup.lock.path.display());
            Error::new(Code::NodeLockUnreadable, message).detail(why).hint(RELOCK)
        };
        let row = self.0["packages"][key].as_array().map_or(&[][..], Vec::as_slice);
        let id = row.first().and_then(Value::as_str).ok_or_else(|| invalid(&"it names no package"))?;
        let (name, reference) = split_spec(id);
        let declared = row.iter().find(|item| item.is_object()).unwrap_or(&Value::Null);
        if let Some(path) = reference.strip_prefix("workspace:").or(reference.strip_prefix("root:")) {
            let path = builder.path_from_root("", path);
            let target = Some(builder.source_entry(path.clone())?);
            return Ok(Entry {
                folder,
                name: Some(name.into()),
                link: true,
                resolved: Some(path),
                target,
                ..Entry::default()
            });
        }
        let mut entry = Entry::from_manifest(declared).map_err(|error| invalid(&error))?;
        entry.make_edges(Sections { dev: false, peer: true });
        let optional_peers = declared["optionalPeers"].as_array().map_or(&[][..], Vec::as_slice);
        for edge in &mut entry.edges {
            if edge.need == Need::Peer && optional_peers.iter().any(|name| *name == *edge.name) {
                edge.need = Need::OptionalPeer;
            }
        }
        let hash = match row {
            [_, _, .., Value::String(last)] if last.starts_with("sha") => Some(last.as_str()),
            _ => None,
        };
        match Origin::of(reference) {
            _ if reference.parse::<semver::Version>().is_ok() => {
                entry.version = Some(reference.into());
                entry.resolved = row.get(1).and_then(Value::as_str).filter(|url| !url.is_empty()).map(str::to_owned);
            }
            Origin::Unsupported if is_archive(reference) => entry.resolved = Some(format!("file:{reference}")),
            Origin::Unsupported => {
                return Err(invalid(&"it is linked from outside the project, which only bun can follow").delegable());
            }
            _ => entry.resolved = Some(reference.into()),
        }
        let is_git = matches!(entry.origin(), Origin::Git(_));
        let patches = match setup.manifest.0["patchedDependencies"][id].as_str() {
            Some(file) => vec![Patch::load(&setup.config.root, file, id)?.into()],
            None => Vec::new(),
        };
        Ok(Entry {
            folder,
            key: id.into(),
            name: Some(name.into()),
            integrity: if is_git { None } else { hash.map(str::to_owned) },
            packing: Packing::Whole,
            in_bundle: declared["bundled"] == true,
            has_bin: declared["binDir"].is_string(),
            patches,
            ..entry
        })
    }
}
