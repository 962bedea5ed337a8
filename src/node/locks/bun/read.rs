//! Reads the lock, whose keys are the paths of bun's hoisted layout: `a/b` is `b` nested in `a`.

use std::collections::HashMap;

use serde_json::Value;

use super::table;
use crate::basics::name::AnyName;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need, Packing, Patch};
use crate::node::graph::{Graph, ROOT};
use crate::node::locks::Setup;
use crate::node::locks::builder::GraphBuilder;
use crate::node::locks::table::refuse_unknown_keys;
use crate::node::origin::{Origin, is_archive, split_spec};
use crate::node::spec::{Spec, satisfies};
use crate::node::workspaces::Member;
use crate::node::yaml::entries;
use crate::node::{folder, json};

const RELOCK: &str = "run `bun install --lockfile-only`";
const SECTIONS: [&str; 4] = ["dependencies", "devDependencies", "optionalDependencies", "peerDependencies"];

pub(super) struct Lock(Value);

/// The key that holds another. That of a top-level package is empty.
fn holder(key: &str) -> Option<&str> {
    let above = Some(key).filter(|key| !key.is_empty())?.rsplit_once('/').unwrap_or_default().0;
    let (outer, last) = above.rsplit_once('/').unwrap_or(("", above));
    Some(if last.starts_with('@') { outer } else { above })
}

/// What `catalog:` and `catalog:NAME` stand for in a manifest or in the lock.
fn meant<'a>(file: &'a Value, name: &str, spec: &'a str) -> &'a str {
    let find = |catalog: &str, holder: &'a Value| match catalog.trim() {
        "" | "default" if !holder["catalog"].is_null() => holder["catalog"][name].as_str(),
        catalog => holder["catalogs"][if catalog.is_empty() { "default" } else { catalog }][name].as_str(),
    };
    spec.strip_prefix("catalog:").and_then(|it| find(it, &file["workspaces"]).or(find(it, file))).unwrap_or(spec)
}

impl Lock {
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
                Err(Error::new(Code::NpmUnsupported, message).only_ours().hint("upgrade mochi"))
            }
            None => Err(Error::new(Code::NpmLockUnreadable, format!("{} has no `lockfileVersion`", path.display()))
                .hint(RELOCK)),
        }
    }

    /// It was first written by a bun that isolates workspaces.
    pub(super) fn is_modern(&self) -> bool {
        self.0["configVersion"].as_u64() >= Some(1)
    }

    pub(super) fn graph(&self, setup: &Setup, members: &[Member]) -> Result<Graph> {
        let mut builder = GraphBuilder::new(setup, members, RELOCK)?;
        self.check_settings(setup)?;
        let mut keys = Vec::from_iter([String::new()].into_iter().chain(members.iter().map(|it| it.name.clone())));
        let (mut places, mut links) = (HashMap::<String, usize>::new(), Vec::new());
        let mut find = |builder: &mut GraphBuilder<'_>, from: usize, name: &str| {
            let mut levels = std::iter::successors(Some(keys[from].as_str()), |key| holder(key));
            let nested = |level: &str| if level.is_empty() { name.into() } else { format!("{level}/{name}") };
            let Some(key) =
                levels.find_map(|level| Some(nested(level)).filter(|key| self.0["packages"][key].is_array()))
            else {
                return Ok(None);
            };
            if !places.contains_key(&key) {
                let outer = holder(&key).and_then(|outer| places.get(outer).or(builder.members.get(outer)));
                let modules = folder::modules(&builder.graph.behind(outer.copied().unwrap_or(ROOT)).folder);
                let mut entry = self.entry(setup, builder, &key, format!("{modules}/{name}"))?;
                // An archive's path is as its member wrote it, unless an override of the root's has.
                if let Origin::File(path) = entry.origin() {
                    let own = builder.path_from_root(&builder.graph.packages[from].folder, path);
                    if builder.graph.is_project(from) && crate::node::read_set::is_file(&setup.config.root.join(&own)) {
                        entry.resolved = Some(format!("file:{own}"));
                    }
                }
                places.insert(key.clone(), builder.add(entry));
                keys.resize(builder.graph.packages.len(), key.clone());
            }
            Ok::<_, Error>(Some(places[&key]))
        };
        for Member { name, folder } in members {
            if self.0["workspaces"][folder].is_null() {
                return Err(
                    Error::new(Code::NpmOutOfSync, format!("the lock lacks the workspace {folder}")).hint(RELOCK)
                );
            }
            let link = find(&mut builder, ROOT, name)?;
            links.extend(link.filter(|&at| builder.graph.packages[at].link).map(|at| (name.as_str(), at)));
        }
        builder.resolve_edges(ROOT, |builder, from, edge| {
            let to = find(builder, from, &edge.name)?;
            match to {
                _ if builder.graph.is_project(from) => self.check_edge(setup, builder, (from, edge, to))?,
                None if edge.need == Need::Prod && !builder.graph.packages[from].in_bundle => {
                    return Err(builder.out_of_sync(from, edge, "nothing for it"));
                }
                _ => {}
            }
            edge.spec = meant(&self.0, &edge.name, &edge.spec).into();
            Ok(to)
        })?;
        // A checkout may have only some of the members, as when an image is built.
        let is_here = |folder: &str| folder.is_empty() || members.iter().any(|member| member.folder == folder);
        for (folder, project) in entries(&self.0["workspaces"]).filter(|(folder, _)| is_here(folder)) {
            let names = SECTIONS.iter().flat_map(|section| entries(&project[section])).map(|(name, _)| name);
            let is_dropped = |name: &&String| !places.contains_key(*name) && self.0["packages"][name].is_array();
            if let Some(name) = names.into_iter().find(is_dropped) {
                let message = format!(
                    "the lock has `{name}` for {}, which no longer needs it",
                    setup.config.resolve("", folder).display()
                );
                return Err(Error::new(Code::NpmOutOfSync, message).hint(RELOCK));
            }
        }
        builder.members.extend(links);
        Ok(builder.finish())
    }

    fn check_settings(&self, setup: &Setup) -> Result<()> {
        let manifest = &setup.manifest.0;
        let overrides = manifest.get("overrides").unwrap_or(&manifest["resolutions"]);
        // Versions of bun differ in how they write the others, if they do.
        let plain = entries(overrides).filter(|(name, _)| name.parse::<AnyName>().is_ok());
        let mut plain = plain.filter_map(|(name, spec)| Some((name, spec.as_str().filter(|it| !it.starts_with('$'))?)));
        let lacking =
            plain.find(|(name, spec)| self.0["overrides"][name] != *spec && !self.0["overrides"][name].is_object());
        lacking.map_or(Ok(()), |(name, _)| {
            Err(Error::new(Code::NpmOutOfSync, format!("the override of `{name}` has changed since the lock was made"))
                .hint(RELOCK))
        })
    }

    /// bun lets a range change for as long as the locked version is in it.
    fn check_edge(
        &self,
        setup: &Setup,
        builder: &GraphBuilder<'_>,
        (from, edge, to): (usize, &Edge, Option<usize>),
    ) -> Result<()> {
        let project = &self.0["workspaces"][&builder.graph.packages[from].folder];
        let wanted = meant(&setup.manifest.0, &edge.name, &edge.spec);
        let mut locked = SECTIONS.iter().filter_map(|section| project[section][&edge.name].as_str());
        let is_as_locked = locked.any(|spec| meant(&self.0, &edge.name, spec) == wanted);
        let Some(found) = to.map(|to| builder.graph.behind(to)) else {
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

    /// A row is the package's id; for a registry's, its URL or nothing; what it declares; and its hash.
    fn entry(&self, setup: &Setup, builder: &mut GraphBuilder<'_>, key: &str, folder: String) -> Result<Entry> {
        let invalid = |why: &dyn std::fmt::Display| {
            let message = format!("the entry `{key}` of {} cannot be installed", setup.lock.path.display());
            Error::new(Code::NpmLockUnreadable, message).detail(why).hint(RELOCK)
        };
        let row = self.0["packages"][key].as_array().map_or(&[][..], Vec::as_slice);
        let id = row.first().and_then(Value::as_str).ok_or_else(|| invalid(&"it names no package"))?;
        let ((name, place), declared) = (split_spec(id), row.iter().find(|it| it.is_object()).unwrap_or(&Value::Null));
        if let Some(path) = place.strip_prefix("workspace:").or(place.strip_prefix("root:")) {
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
        entry.make_edges(false, true);
        let optional = declared["optionalPeers"].as_array().map_or(&[][..], Vec::as_slice);
        for edge in
            entry.edges.iter_mut().filter(|edge| edge.need == Need::Peer && optional.iter().any(|it| *it == *edge.name))
        {
            edge.need = Need::OptionalPeer;
        }
        let hash = row.last().and_then(Value::as_str).filter(|text| text.starts_with("sha") && row.len() > 2);
        match Origin::of(place) {
            _ if place.parse::<semver::Version>().is_ok() => {
                entry.version = Some(place.into());
                entry.resolved = row.get(1).and_then(Value::as_str).filter(|url| !url.is_empty()).map(str::to_owned);
            }
            Origin::Unsupported if is_archive(place) => entry.resolved = Some(format!("file:{place}")),
            Origin::Unsupported => {
                return Err(invalid(&"it is linked from outside the project, which only bun can follow").only_ours());
            }
            _ => entry.resolved = Some(place.into()),
        }
        let patch = setup.manifest.0["patchedDependencies"][id].as_str();
        Ok(Entry {
            folder,
            key: id.into(),
            name: Some(name.into()),
            integrity: hash.filter(|_| !matches!(entry.origin(), Origin::Git(_))).map(str::to_owned),
            packing: Packing::Whole,
            in_bundle: declared["bundled"] == true,
            has_bin: declared["binDir"].is_string(),
            patches: Vec::from_iter(
                patch.map(|file| Patch::load(&setup.config.root, file, id)).transpose()?.map(Into::into),
            ),
            ..entry
        })
    }
}
