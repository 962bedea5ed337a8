//! Follows the manifests through the lock. A block's key lists the descriptors that it answers, and
//! its `resolution` is the locator of the answer.

use std::collections::hash_map::Entry::Vacant;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::builtins::Builtins;
use super::extensions::{Extensions, edges};
use super::{settings, table};
use crate::basics::checksum::Checksum;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need, Packing, Patch};
use crate::node::graph::{Graph, ROOT};
use crate::node::locks::Setup;
use crate::node::locks::builder::GraphBuilder;
use crate::node::locks::table::refuse_unknown_keys;
use crate::node::locks::yarn::resolutions::Resolutions;
use crate::node::origin::{Origin, split_spec};
use crate::node::workspaces::Member;
use crate::node::yaml::{self, as_text, entries};
use crate::node::{Manifest, json, read_set};

const RELOCK: &str = "run `yarn install --mode=update-lockfile`";
const CHECKSUM_IN_NAME: usize = 10;
const NEWEST: u64 = 10;
/// One locator can hold another, which can hold a third.
const LONGEST_LOCATOR: usize = 4096;

/// A range or a reference: `protocol:source#selector::parameters`.
struct Parts<'a> {
    protocol: &'a str,
    source: &'a str,
    selector: &'a str,
    parameters: &'a str,
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl<'a> Parts<'a> {
    fn of(range: &'a str) -> Self {
        let (rest, parameters) = range.split_once("::").unwrap_or((range, ""));
        let (rest, selector) = rest.split_once('#').unwrap_or((rest, ""));
        let (protocol, source) = rest.split_once(':').unwrap_or(("npm", rest));
        Self { protocol, source, selector, parameters }
    }

    fn parameter(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.parameters.as_bytes()).find(|it| it.0 == name).map(|it| it.1.into_owned())
    }

    /// The folder that its paths are meant from.
    fn base(&self, builder: &GraphBuilder<'_>) -> String {
        let Some(locator) = self.parameter("locator") else { return String::new() };
        let asker = Parts::of(split_spec(&locator).1);
        builder.path_from_root(&asker.base(builder), &decoded(asker.source))
    }
}

/// What a descriptor is looked up by: its name, its range in one spelling, and who asks for a path.
fn descriptor(name: &str, range: &str, asker: Option<String>) -> (String, String, Option<String>) {
    let range = decoded(range.split("::").next().unwrap_or(range));
    (name.into(), range.strip_prefix("npm:").unwrap_or(&range).into(), asker)
}

/// What JSR's registry calls one of its packages: `@a/b` is `@jsr/a__b`.
fn name_in_jsr(name: &str) -> String {
    format!("@jsr/{}", name.trim_start_matches('@').replace('/', "__"))
}

/// Each name there ends with the start of the zip's checksum.
fn own_cache(setup: &Setup) -> HashMap<String, PathBuf> {
    let folder = setup.config.resolve("", settings::of(setup)["cacheFolder"].as_str().unwrap_or(".yarn/cache"));
    let by_checksum = |path: PathBuf| {
        Some((path.file_name()?.to_str()?.strip_suffix(".zip")?.rsplit('-').next()?.into(), path.clone()))
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().filter_map(|entry| by_checksum(entry.path())).collect()
}

struct Reader<'a> {
    setup: &'a Setup,
    file: &'a Value,
    resolutions: Resolutions<'a>,
    builtins: &'a Builtins,
    extensions: Extensions<'a>,
    descriptors: HashMap<(String, String, Option<String>), &'a str>,
    /// The zips of a cache that the project keeps, by the start of their checksums.
    cache: HashMap<String, PathBuf>,
    /// By locator.
    blocks: HashMap<&'a str, &'a Value>,
    added: HashMap<&'a str, usize>,
    /// Those of source code, by entry.
    locators: HashMap<usize, &'a str>,
    /// Edges that have yet to be followed. Their folder may have been passed already, as a plain link.
    portals: Vec<(usize, Vec<Edge>)>,
}

pub(super) fn graph(setup: &Setup, members: &[Member], builtins: &Builtins) -> Result<Graph> {
    let path = &setup.lock.path;
    let file = &yaml::parse(path, &json::read_text(path, text::MAX_LOCK)?.unwrap_or_default(), RELOCK)?;
    if let Some(version) = file["__metadata"]["version"].as_u64().filter(|&version| version > NEWEST) {
        let message = format!("{} has version {version}, and this mochi reads up to {NEWEST}", path.display());
        return Err(Error::new(Code::NpmUnsupported, message).only_ours().hint("upgrade mochi"));
    }
    let mut reader = Reader {
        setup,
        file,
        resolutions: Resolutions::new(&setup.manifest.0),
        builtins,
        extensions: Extensions::new(setup, builtins),
        descriptors: HashMap::new(),
        cache: own_cache(setup),
        blocks: HashMap::new(),
        added: HashMap::new(),
        locators: HashMap::new(),
        portals: Vec::new(),
    };
    for (keys, block) in entries(file) {
        let Some(locator) = block["resolution"].as_str() else { continue };
        refuse_unknown_keys(setup, block, table::BLOCK)?;
        if locator.len() > LONGEST_LOCATOR {
            let message = format!("{} has a resolution of more than {LONGEST_LOCATOR} bytes", path.display());
            return Err(Error::new(Code::NpmLockUnreadable, message).hint(RELOCK));
        }
        reader.blocks.insert(locator, block);
        for (name, range) in keys.split(", ").map(split_spec) {
            reader.descriptors.insert(descriptor(name, range, Parts::of(range).parameter("locator")), locator);
        }
    }
    // Yarn puts its built-in patch in the place of what was asked for.
    let patched =
        reader.descriptors.iter().filter(|(key, _)| key.1.starts_with("patch:") && key.1.contains("builtin<"));
    let patched = Vec::from_iter(patched.filter_map(|((name, range, _), &locator)| {
        let inner = split_spec(range.strip_prefix("patch:")?.rsplit_once('#')?.0).1;
        let asker = Parts::of(inner).parameter("locator");
        Some((descriptor(name, inner, asker), locator))
    }));
    reader.descriptors.extend(patched);
    let mut builder = GraphBuilder::new(setup, members, RELOCK)?;
    reader.projects(&mut builder)?;
    builder.resolve_edges(ROOT, |builder, from, edge| reader.resolve(builder, from, edge))?;
    while let Some((at, mut edges)) = reader.portals.pop() {
        let next = builder.graph.packages.len();
        for edge in &mut edges {
            edge.to = reader.resolve(&mut builder, at, edge)?;
        }
        builder.graph.packages[at].edges = edges;
        builder.resolve_edges(next, |builder, from, edge| reader.resolve(builder, from, edge))?;
    }
    reader.adopt_orphans(&mut builder)?;
    for (&at, &locator) in &reader.locators {
        builder.graph.packages[at].locator = Some(locator.into());
    }
    Ok(builder.finish())
}

impl<'a> Reader<'a> {
    /// Holds each manifest against the lock's copy of it.
    fn projects(&mut self, builder: &mut GraphBuilder<'_>) -> Result<()> {
        let mut locked = HashMap::<_, _>::from_iter(
            self.blocks
                .keys()
                .filter_map(|&locator| Some((split_spec(locator).1.strip_prefix("workspace:")?, locator))),
        );
        let stale = |message: String| Error::new(Code::NpmOutOfSync, message).hint(RELOCK);
        for at in 0..builder.graph.packages.len() {
            let project = &builder.graph.packages[at];
            let folder = if at == ROOT { "." } else { &project.folder };
            let locator =
                locked.remove(folder).ok_or_else(|| stale(format!("the lock lacks the workspace {folder}")))?;
            let mut specs = Vec::new();
            let mut had = HashMap::<_, _>::from_iter(entries(&self.blocks[locator]["dependencies"]));
            for edge in project.edges.iter().filter(|edge| !edge.need.is_peer()) {
                let had = had.remove(&edge.name).and_then(as_text);
                let is_as_locked = |spec: &str| {
                    had.as_ref().is_some_and(|had| descriptor("", had, None) == descriptor("", spec, None))
                };
                let also =
                    || Manifest::load(&self.setup.config.root.join(folder)).ok()?.wanted(&edge.name).map(str::to_owned);
                // Of a name's two sections, Yarn goes by that for development.
                if !is_as_locked(&edge.spec) && !also().is_some_and(|spec| is_as_locked(&spec)) {
                    return Err(builder.out_of_sync(at, edge, had.as_deref().unwrap_or("nothing for it")));
                }
                specs.push(had.unwrap_or_default());
            }
            if let Some(name) = had.keys().min() {
                return Err(stale(format!(
                    "the lock has `{name}` for the workspace {folder}, which no longer needs it"
                )));
            }
            self.added.insert(locator, at);
            self.locators.insert(at, locator);
            let project = &mut builder.graph.packages[at];
            let mut specs = specs.into_iter();
            for edge in &mut project.edges {
                edge.spec = (!edge.need.is_peer()).then(|| specs.next()).flatten().unwrap_or_default();
            }
            self.extensions.apply(project, |_| false);
        }
        locked.keys().min().map_or(Ok(()), |folder| Err(stale(format!("the lock has {folder}, which is no workspace"))))
    }

    fn resolve(&mut self, builder: &mut GraphBuilder<'_>, from: usize, edge: &mut Edge) -> Result<Option<usize>> {
        let asker = &builder.graph.packages[from];
        if edge.spec.is_empty() && edge.need.is_peer() {
            return Ok(None);
        }
        let forced = self.resolutions.of(asker, edge, true);
        let all = settings::of(self.setup);
        let range = match forced.unwrap_or(&edge.spec) {
            "catalog:" => as_text(&all["catalog"][&edge.name]),
            range => range.strip_prefix("catalog:").and_then(|name| as_text(&all["catalogs"][name][&edge.name])),
        };
        edge.spec = range.unwrap_or_else(|| forced.unwrap_or(&edge.spec).into());
        let binder = self.locators.get(&if forced.is_some() { ROOT } else { from }).copied().unwrap_or(&asker.key);
        let find =
            |asker: Option<&str>| self.descriptors.get(&descriptor(&edge.name, &edge.spec, asker.map(str::to_owned)));
        let locator = *find(None)
            .or_else(|| find(Some(binder)))
            .ok_or_else(|| builder.out_of_sync(from, edge, "nothing for it"))?;
        let to = self.entry(builder, locator)?;
        // As npm would have it, since the rules for scripts go by that.
        let found = &builder.graph.packages[to];
        edge.spec =
            found.resolved.clone().unwrap_or_else(|| format!("npm:{}", found.name.as_deref().unwrap_or_default()));
        Ok(Some(to))
    }

    fn entry(&mut self, builder: &mut GraphBuilder<'_>, locator: &'a str) -> Result<usize> {
        if let Some(&at) = self.added.get(locator) {
            return Ok(at);
        }
        let (block, parts) = (self.blocks[locator], Parts::of(split_spec(locator).1));
        let at = if matches!(parts.protocol, "link" | "portal") {
            let at = builder.source_entry(builder.path_from_root(&parts.base(builder), &decoded(parts.source)))?;
            if let (Vacant(slot), "portal") = (self.locators.entry(at), parts.protocol) {
                slot.insert(locator);
                self.portals.push((at, edges(block)));
            }
            at
        } else {
            let mut entry = self.archive(builder, locator)?;
            (entry.key, entry.bin, entry.edges) = (locator.into(), block["bin"].clone(), edges(block));
            for condition in block["conditions"].as_str().unwrap_or_default().split(['&', '|', '(', ')', ' ']) {
                let (sign, condition) = condition.strip_prefix('!').map_or(("", condition), |rest| ("!", rest));
                match condition.split_once('=') {
                    Some(("os", word)) => entry.demands.os.push([sign, word].concat()),
                    Some(("cpu", word)) => entry.demands.cpu.push([sign, word].concat()),
                    Some(("libc", word)) => entry.demands.libc.push([sign, word].concat()),
                    _ => {}
                }
            }
            // The lock may be of a Yarn with other extensions.
            let is_locked = |edge: &Edge| self.descriptors.contains_key(&descriptor(&edge.name, &edge.spec, None));
            self.extensions.apply(&mut entry, is_locked);
            builder.add(entry)
        };
        Ok(*self.added.entry(locator).or_insert(at))
    }

    /// Where a package's files come from, and what they are checked by.
    fn archive(&self, builder: &GraphBuilder<'_>, locator: &str) -> Result<Entry> {
        let invalid = |why: &str| {
            let locator = crate::registry::address::without_password(locator);
            let message = format!("the entry `{locator}` of {} cannot be installed", self.setup.lock.path.display());
            Error::new(Code::NpmLockUnreadable, message).detail(why).hint(RELOCK)
        };
        let (mut inner, mut patches) = (locator.to_owned(), Vec::new());
        while let parts @ Parts { protocol: "patch", .. } = Parts::of(split_spec(&inner).1) {
            for path in parts.selector.split('&').map(decoded).rev() {
                let path = path.rsplit('!').next().unwrap_or(&path);
                if path.contains("builtin<") {
                    let version = parts.parameter("version").or_else(|| as_text(&self.blocks[locator]["version"]));
                    patches.extend(self.builtins.patch(path, version.as_deref()));
                    continue;
                }
                let file = path
                    .strip_prefix("~/")
                    .map_or_else(|| builder.path_from_root(&parts.base(builder), path), str::to_owned);
                patches.push(Patch::load(&self.setup.config.root, &file, split_spec(locator).0)?);
            }
            inner = decoded(parts.source);
        }
        let ((name, reference), block) =
            (split_spec(&inner), self.blocks.get(inner.as_str()).copied().unwrap_or(&Value::Null));
        let parts = Parts::of(reference);
        let commit = url::form_urlencoded::parse(parts.selector.as_bytes()).find(|it| it.0 == "commit").map(|it| it.1);
        let resolved = match (parts.protocol, commit) {
            ("npm" | "jsr", _) => parts.parameter("__archiveUrl"),
            ("file", _) => {
                Some(format!("file:{}", builder.path_from_root(&parts.base(builder), &decoded(parts.source))))
            }
            (_, Some(_)) if parts.selector.contains("workspace=") => {
                return Err(invalid("it is a folder inside a repository, which mochi does not install").only_ours());
            }
            (protocol, Some(commit)) if protocol.starts_with("git@") => {
                Some(format!("git+ssh://{protocol}/{}#{commit}", parts.source))
            }
            (protocol, Some(commit)) => {
                Some(format!("git+{}:{}#{commit}", protocol.trim_start_matches("git+"), parts.source))
            }
            ("http" | "https", _) => Some(reference.into()),
            (other, _) => return Err(invalid(&format!("mochi does not know the protocol `{other}:`")).only_ours()),
        };
        let mut entry = Entry {
            name: Some(if parts.protocol == "jsr" { name_in_jsr(name) } else { name.into() }),
            version: if matches!(parts.protocol, "npm" | "jsr") {
                Some(parts.source.into())
            } else {
                as_text(&block["version"])
            },
            resolved,
            packing: Packing::Whole,
            patches: patches.into_iter().rev().map(Into::into).collect(),
            ..Entry::default()
        };
        if let (Some(text), Origin::Registry | Origin::Url(_)) = (as_text(&block["checksum"]), entry.origin()) {
            let usual = as_text(&self.file["__metadata"]["cacheKey"]).unwrap_or_default();
            let (key, hash) = text.split_once('/').unwrap_or((&usual, &text));
            entry.checksum = Checksum::new(key, hash).map_err(invalid)?;
            let in_cache = entry.checksum.and_then(|_| self.cache.get(hash.get(..CHECKSUM_IN_NAME)?));
            entry.mirrored = in_cache.filter(|path| read_set::is_file(path)).cloned();
        }
        Ok(entry)
    }

    /// With no Yarn to ask for its own extensions, what they add is locked with no edge that leads to it.
    /// It is put where every package finds it.
    fn adopt_orphans(&mut self, builder: &mut GraphBuilder<'_>) -> Result<()> {
        let mut needed = HashSet::<_>::from_iter(builder.graph.packages.iter().filter_map(|entry| entry.name.clone()));
        let mut orphans = Vec::from_iter(self.blocks.keys().copied().filter(|it| split_spec(it).1.starts_with("npm:")));
        orphans.sort_unstable();
        for locator in orphans.into_iter().filter(|it| needed.insert(split_spec(it).0.into())) {
            let next = builder.graph.packages.len();
            let to = self.entry(builder, locator)?;
            builder.resolve_edges(next, |builder, from, edge| self.resolve(builder, from, edge))?;
            builder.graph.packages[ROOT].edges.push(Edge::new(split_spec(locator).0, Need::Optional, Some(to)));
        }
        Ok(())
    }
}
