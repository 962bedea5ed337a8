//! Reads the lock of Yarn 2 and later into a graph, by following edges from the manifests.
//!
//! In Yarn's words, a *descriptor* is a name with a range, and a *locator* is a name with a reference to one exact
//! package. A block's key lists the descriptors that it answers, and its `resolution` is the locator of the answer.

use std::collections::hash_map::Entry::Vacant;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::builtins::Builtins;
use super::extensions::{Extensions, edges_of};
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
/// How many digits of its checksum a zip has in its name in Yarn's cache.
const CHECKSUM_IN_NAME: usize = 10;
const NEWEST_VERSION: u64 = 10;
/// A limit in bytes, which also bounds the nesting: one locator can hold another, which can hold a third.
const LONGEST_LOCATOR: usize = 4096;

/// The parts of a reference or a range: `protocol:source#selector::parameters`.
struct Reference<'a> {
    protocol: &'a str,
    source: &'a str,
    selector: &'a str,
    parameters: &'a str,
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// The value of `name` in a query such as `a=1&b=2`.
fn query_value(query: &str, name: &str) -> Option<String> {
    url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

impl<'a> Reference<'a> {
    fn parse(range: &'a str) -> Self {
        let (rest, parameters) = range.split_once("::").unwrap_or((range, ""));
        let (rest, selector) = rest.split_once('#').unwrap_or((rest, ""));
        let (protocol, source) = rest.split_once(':').unwrap_or(("npm", rest));
        Self { protocol, source, selector, parameters }
    }

    fn parameter(&self, name: &str) -> Option<String> {
        query_value(self.parameters, name)
    }

    /// The folder that the reference's paths are relative to: that of the package in its `locator` parameter, or else
    /// the root.
    fn base(&self, builder: &GraphBuilder<'_>) -> String {
        let Some(locator) = self.parameter("locator") else { return String::new() };
        let dependent = Reference::parse(split_spec(&locator).1);
        builder.path_from_root(&dependent.base(builder), &decoded(dependent.source))
    }
}

/// A dependency as it is asked for, in the form that the lock's blocks are looked up by.
#[derive(PartialEq, Eq, Hash)]
struct Descriptor {
    name: String,
    /// The range, in the spelling of [`normalized`].
    range: String,
    /// For a range that has a relative path, the locator of the package that asks for it.
    dependent: Option<String>,
}

impl Descriptor {
    fn new(name: &str, range: &str, dependent: Option<String>) -> Self {
        Self { name: name.into(), range: normalized(range), dependent }
    }
}

/// A range in one spelling: decoded, and without its parameters or `npm:`.
fn normalized(range: &str) -> String {
    let range = decoded(range.split("::").next().unwrap_or(range));
    range.strip_prefix("npm:").unwrap_or(&range).into()
}

/// Adds to an entry the platforms that a block's `conditions` name, as in `os=linux & !cpu=arm`.
fn add_conditions(entry: &mut Entry, conditions: &str) {
    for condition in conditions.split(['&', '|', '(', ')', ' ']) {
        let (sign, condition) = condition.strip_prefix('!').map_or(("", condition), |rest| ("!", rest));
        match condition.split_once('=') {
            Some(("os", word)) => entry.demands.os.push([sign, word].concat()),
            Some(("cpu", word)) => entry.demands.cpu.push([sign, word].concat()),
            Some(("libc", word)) => entry.demands.libc.push([sign, word].concat()),
            _ => {}
        }
    }
}

/// What JSR's registry calls one of its packages: `@a/b` is `@jsr/a__b`.
fn name_in_jsr(name: &str) -> String {
    format!("@jsr/{}", name.trim_start_matches('@').replace('/', "__"))
}

/// The zips in the cache that the project keeps, by the start of their checksums. Each zip's name ends with that.
fn project_cache(setup: &Setup) -> HashMap<String, PathBuf> {
    let folder = setup.config.resolve("", settings::of(setup)["cacheFolder"].as_str().unwrap_or(".yarn/cache"));
    let by_checksum = |path: PathBuf| {
        Some((path.file_name()?.to_str()?.strip_suffix(".zip")?.rsplit('-').next()?.into(), path.clone()))
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().filter_map(|entry| by_checksum(entry.path())).collect()
}

/// The lock's indices, and how far the graph has been built from it.
struct Reader<'a> {
    setup: &'a Setup,
    file: &'a Value,
    resolutions: Resolutions<'a>,
    builtins: &'a Builtins,
    extensions: Extensions<'a>,
    /// The locator that answers each descriptor.
    descriptors: HashMap<Descriptor, &'a str>,
    /// The zips of a cache that the project keeps, by the start of their checksums.
    cache: HashMap<String, PathBuf>,
    /// The lock's blocks, by locator.
    blocks: HashMap<&'a str, &'a Value>,
    /// The index of each entry that has been added, by locator.
    added: HashMap<&'a str, usize>,
    /// The locators of the workspaces and the portals, by the index of their entries.
    locators: HashMap<usize, &'a str>,
    /// Each portal's entry, with the edges that have yet to be followed. A portal is a link that brings its folder's
    /// dependencies. The edges wait here since the builder may have passed that entry already, as a plain link.
    portals: Vec<(usize, Vec<Edge>)>,
}

/// Builds the graph. Refuses a lock that was made for other manifests.
pub(super) fn graph(setup: &Setup, members: &[Member], builtins: &Builtins) -> Result<Graph> {
    let path = &setup.lock.path;
    let file = &yaml::parse(path, &json::read_text(path, text::MAX_LOCK)?.unwrap_or_default(), RELOCK)?;
    if let Some(version) = file["__metadata"]["version"].as_u64().filter(|&version| version > NEWEST_VERSION) {
        let message = format!("{} has version {version}, and this mochi reads up to {NEWEST_VERSION}", path.display());
        return Err(Error::new(Code::NodeUnsupported, message).delegable().hint("upgrade mochi"));
    }
    let mut reader = Reader {
        setup,
        file,
        resolutions: Resolutions::new(&setup.manifest.0),
        builtins,
        extensions: Extensions::new(setup, builtins),
        descriptors: HashMap::new(),
        cache: project_cache(setup),
        blocks: HashMap::new(),
        added: HashMap::new(),
        locators: HashMap::new(),
        portals: Vec::new(),
    };
    reader.index_blocks()?;
    reader.prefer_builtin_patches();
    let mut builder = GraphBuilder::new(setup, members, RELOCK)?;
    reader.check_projects(&mut builder)?;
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
    /// Fills in `blocks` and `descriptors`. Refuses a block that mochi cannot read.
    fn index_blocks(&mut self) -> Result<()> {
        for (keys, block) in entries(self.file) {
            let Some(locator) = block["resolution"].as_str() else { continue };
            refuse_unknown_keys(self.setup, block, table::BLOCK)?;
            if locator.len() > LONGEST_LOCATOR {
                let path = self.setup.lock.path.display();
                let message = format!("{path} has a resolution of more than {LONGEST_LOCATOR} bytes");
                return Err(Error::new(Code::NodeLockUnreadable, message).hint(RELOCK));
            }
            self.blocks.insert(locator, block);
            for (name, range) in keys.split(", ").map(split_spec) {
                let dependent = Reference::parse(range).parameter("locator");
                self.descriptors.insert(Descriptor::new(name, range, dependent), locator);
            }
        }
        Ok(())
    }

    /// Leads each descriptor that a built-in patch wraps to the patched package. Yarn puts that package in the place
    /// of what was asked for.
    fn prefer_builtin_patches(&mut self) {
        let mut patched = Vec::new();
        for (Descriptor { name, range, .. }, &locator) in &self.descriptors {
            if range.contains("builtin<")
                && let Some(patch) = range.strip_prefix("patch:")
                && let Some((wrapped, _)) = patch.rsplit_once('#')
            {
                let (_, wrapped_range) = split_spec(wrapped);
                let dependent = Reference::parse(wrapped_range).parameter("locator");
                patched.push((Descriptor::new(name, wrapped_range, dependent), locator));
            }
        }
        self.descriptors.extend(patched);
    }

    /// Refuses a lock whose workspaces or their dependencies are not those of the manifests. Gives each workspace its
    /// locator and its extensions, and its edges the specs that the lock has.
    fn check_projects(&mut self, builder: &mut GraphBuilder<'_>) -> Result<()> {
        let with_folder = |&locator: &&'a str| Some((split_spec(locator).1.strip_prefix("workspace:")?, locator));
        let mut locked = HashMap::<_, _>::from_iter(self.blocks.keys().filter_map(with_folder));
        let out_of_sync = |message: String| Error::new(Code::NodeOutOfSync, message).hint(RELOCK);
        for at in 0..builder.graph.packages.len() {
            let project = &builder.graph.packages[at];
            let folder = if at == ROOT { "." } else { &project.folder };
            let locator =
                locked.remove(folder).ok_or_else(|| out_of_sync(format!("the lock lacks the workspace {folder}")))?;
            let mut specs = Vec::new();
            let mut unmatched = HashMap::<_, _>::from_iter(entries(&self.blocks[locator]["dependencies"]));
            for edge in project.edges.iter().filter(|edge| !edge.need.is_peer()) {
                let locked_spec = unmatched.remove(&edge.name).and_then(as_text);
                let is_as_locked =
                    |spec: &str| locked_spec.as_deref().is_some_and(|locked| normalized(locked) == normalized(spec));
                // Where a name is in two sections, Yarn goes by `devDependencies`.
                let dev_spec =
                    || Manifest::load(&self.setup.config.root.join(folder)).ok()?.wanted(&edge.name).map(str::to_owned);
                if !is_as_locked(&edge.spec) && !dev_spec().is_some_and(|spec| is_as_locked(&spec)) {
                    return Err(builder.out_of_sync(at, edge, locked_spec.as_deref().unwrap_or("nothing for it")));
                }
                specs.push(locked_spec.unwrap_or_default());
            }
            if let Some(name) = unmatched.keys().min() {
                let message = format!("the lock has `{name}` for the workspace {folder}, which no longer needs it");
                return Err(out_of_sync(message));
            }
            self.added.insert(locator, at);
            self.locators.insert(at, locator);
            let project = &mut builder.graph.packages[at];
            let mut specs = specs.into_iter();
            for edge in &mut project.edges {
                edge.spec = if edge.need.is_peer() { String::new() } else { specs.next().unwrap_or_default() };
            }
            self.extensions.apply(project, |_| false);
        }
        match locked.keys().min() {
            Some(folder) => Err(out_of_sync(format!("the lock has {folder}, which is no workspace"))),
            None => Ok(()),
        }
    }

    /// Finds the entry that an edge of the entry `from` leads to. Returns `None` for a peer that has no default.
    fn resolve(&mut self, builder: &mut GraphBuilder<'_>, from: usize, edge: &mut Edge) -> Result<Option<usize>> {
        let dependent = &builder.graph.packages[from];
        if edge.spec.is_empty() && edge.need.is_peer() {
            return Ok(None);
        }
        let overriding = self.resolutions.replacement(dependent, edge, true);
        let all = settings::of(self.setup);
        let spec = overriding.unwrap_or(&edge.spec);
        let from_catalog = match spec.strip_prefix("catalog:") {
            Some("") => as_text(&all["catalog"][&edge.name]),
            Some(catalog) => as_text(&all["catalogs"][catalog][&edge.name]),
            None => None,
        };
        edge.spec = from_catalog.unwrap_or_else(|| spec.into());
        // A path belongs to the package that asks for it, and a path in `resolutions` to the root.
        let owner_at = if overriding.is_some() { ROOT } else { from };
        let owner = self.locators.get(&owner_at).copied().unwrap_or(&dependent.key);
        let find = |dependent: Option<&str>| {
            self.descriptors.get(&Descriptor::new(&edge.name, &edge.spec, dependent.map(str::to_owned)))
        };
        let locator = *find(None)
            .or_else(|| find(Some(owner)))
            .ok_or_else(|| builder.out_of_sync(from, edge, "nothing for it"))?;
        let to = self.entry(builder, locator)?;
        // The edge gets the spec that npm would have, since the rules for scripts go by that.
        let found = &builder.graph.packages[to];
        edge.spec =
            found.resolved.clone().unwrap_or_else(|| format!("npm:{}", found.name.as_deref().unwrap_or_default()));
        Ok(Some(to))
    }

    /// Returns the index of a locator's entry, which is added if the locator is new.
    fn entry(&mut self, builder: &mut GraphBuilder<'_>, locator: &'a str) -> Result<usize> {
        if let Some(&at) = self.added.get(locator) {
            return Ok(at);
        }
        let block = self.blocks[locator];
        let parts = Reference::parse(split_spec(locator).1);
        let at = if matches!(parts.protocol, "link" | "portal") {
            let at = builder.source_entry(builder.path_from_root(&parts.base(builder), &decoded(parts.source)))?;
            if parts.protocol == "portal"
                && let Vacant(slot) = self.locators.entry(at)
            {
                slot.insert(locator);
                self.portals.push((at, edges_of(block)));
            }
            at
        } else {
            let mut entry = self.archive(builder, locator)?;
            entry.key = locator.into();
            entry.bin = block["bin"].clone();
            entry.edges = edges_of(block);
            add_conditions(&mut entry, block["conditions"].as_str().unwrap_or_default());
            // The lock may have been written by a Yarn with other built-in extensions.
            let is_locked = |edge: &Edge| self.descriptors.contains_key(&Descriptor::new(&edge.name, &edge.spec, None));
            self.extensions.apply(&mut entry, is_locked);
            builder.add(entry)
        };
        self.added.insert(locator, at);
        Ok(at)
    }

    /// Takes the `patch:` layers off a locator. Returns the locator of the package inside them, and the patches in the
    /// order in which they apply.
    fn unwrap_patches(&self, builder: &GraphBuilder<'_>, locator: &str) -> Result<(String, Vec<Patch>)> {
        let mut inner = locator.to_owned();
        let mut patches = Vec::new();
        while let parts @ Reference { protocol: "patch", .. } = Reference::parse(split_spec(&inner).1) {
            for path in parts.selector.split('&').map(decoded).rev() {
                // Flags such as `optional!` may come before the path.
                let path = path.rsplit('!').next().unwrap_or(&path);
                if path.contains("builtin<") {
                    let version = parts.parameter("version").or_else(|| as_text(&self.blocks[locator]["version"]));
                    if let Some(patch) = self.builtins.patch(path, version.as_deref()) {
                        patches.push(patch);
                    }
                    continue;
                }
                let file = match path.strip_prefix("~/") {
                    Some(from_root) => from_root.to_owned(),
                    None => builder.path_from_root(&parts.base(builder), path),
                };
                patches.push(Patch::load(&self.setup.config.root, &file, split_spec(locator).0)?);
            }
            inner = decoded(parts.source);
        }
        patches.reverse();
        Ok((inner, patches))
    }

    /// Makes an entry that says where a package's files come from, how they are patched, and what they are checked by.
    fn archive(&self, builder: &GraphBuilder<'_>, locator: &str) -> Result<Entry> {
        let invalid = |why: &str| {
            let locator = crate::registry::address::without_password(locator);
            let message = format!("the entry `{locator}` of {} cannot be installed", self.setup.lock.path.display());
            Error::new(Code::NodeLockUnreadable, message).detail(why).hint(RELOCK)
        };
        let (inner, patches) = self.unwrap_patches(builder, locator)?;
        let (name, reference) = split_spec(&inner);
        let block = self.blocks.get(inner.as_str()).copied().unwrap_or(&Value::Null);
        let parts = Reference::parse(reference);
        let commit = query_value(parts.selector, "commit");
        let resolved = match (parts.protocol, commit) {
            ("npm" | "jsr", _) => parts.parameter("__archiveUrl"),
            ("file", _) => {
                Some(format!("file:{}", builder.path_from_root(&parts.base(builder), &decoded(parts.source))))
            }
            (_, Some(_)) if parts.selector.contains("workspace=") => {
                return Err(invalid("it is a folder inside a repository, which mochi does not install").delegable());
            }
            (protocol, Some(commit)) if protocol.starts_with("git@") => {
                Some(format!("git+ssh://{protocol}/{}#{commit}", parts.source))
            }
            (protocol, Some(commit)) => {
                Some(format!("git+{}:{}#{commit}", protocol.trim_start_matches("git+"), parts.source))
            }
            ("http" | "https", _) => Some(reference.into()),
            (other, _) => return Err(invalid(&format!("mochi does not know the protocol `{other}:`")).delegable()),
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
            patches: patches.into_iter().map(Into::into).collect(),
            ..Entry::default()
        };
        if let (Some(text), Origin::Registry | Origin::Url(_)) = (as_text(&block["checksum"]), entry.origin()) {
            // A checksum may start with a cache key of its own, in the place of the lock's.
            let default_key = as_text(&self.file["__metadata"]["cacheKey"]).unwrap_or_default();
            let (key, hash) = text.split_once('/').unwrap_or((&default_key, &text));
            entry.checksum = Checksum::new(key, hash).map_err(invalid)?;
            if entry.checksum.is_some() {
                let in_cache = hash.get(..CHECKSUM_IN_NAME).and_then(|start| self.cache.get(start));
                entry.mirrored = in_cache.filter(|path| read_set::is_file(path)).cloned();
            }
        }
        Ok(entry)
    }

    /// Makes each locked package whose name is not in the graph an optional dependency of the root, where every package
    /// finds it. With no Yarn to ask for its built-in extensions, no edge leads to the packages that those add.
    fn adopt_orphans(&mut self, builder: &mut GraphBuilder<'_>) -> Result<()> {
        let mut names = HashSet::<_>::from_iter(builder.graph.packages.iter().filter_map(|entry| entry.name.clone()));
        let mut locators =
            Vec::from_iter(self.blocks.keys().copied().filter(|locator| split_spec(locator).1.starts_with("npm:")));
        locators.sort_unstable();
        for locator in locators {
            let (name, _) = split_spec(locator);
            if !names.insert(name.into()) {
                continue;
            }
            let next = builder.graph.packages.len();
            let to = self.entry(builder, locator)?;
            builder.resolve_edges(next, |builder, from, edge| self.resolve(builder, from, edge))?;
            builder.graph.packages[ROOT].edges.push(Edge::new(name, Need::Optional, Some(to)));
        }
        Ok(())
    }
}
