//! Writes the files by which `yarn run` finds the commands of a project's dependencies.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};

use serde_json::{Value, json};
use sha2::Digest;

use super::settings;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::error::{Error, Result};
use crate::node::entry::{Edge, Entry, Need};
use crate::node::graph::Graph;
use crate::node::layout::PostInstallHook;
use crate::node::locks::Setup;
use crate::node::origin::split_spec;
use crate::plan::Note;

/// The most names that one package is listed under.
const MOST_ALIASES: usize = 1024;

impl Entry {
    /// Yarn's locator for the entry, which for a package is its key.
    fn locator(&self) -> Option<&str> {
        if self.key.is_empty() { self.locator.as_deref() } else { Some(&self.key) }
    }
}

/// The hash by which Yarn identifies a locator.
fn locator_hash(locator: &str) -> String {
    let sha = |text: &str| hex::encode(sha2::Sha512::digest(text));
    let (name, reference) = split_spec(locator);
    sha(&(sha(&name.trim_start_matches('@').replacen('/', "", 1)) + reference))
}

/// All the locators that Yarn may have for an entry. A package with peers is *virtual*, and is named after the first of
/// the dependents that give it the same peers. Only Yarn's own lists say which dependent that is and who has peers, so
/// every candidate is included.
fn possible_names(graph: &Graph, dependents: &[Vec<(usize, &Edge)>], at: usize) -> BTreeSet<String> {
    // Each chain starts at the entry, and goes up through its dependents.
    let mut chains = vec![vec![at]];
    let mut names = BTreeSet::new();
    for next in 0..MOST_ALIASES {
        let Some(chain) = chains.get(next).cloned() else { break };
        names.insert(virtual_locator(graph, &chain));
        let top = chain[chain.len() - 1];
        let Entry { key, edges, .. } = &graph.packages[top];
        let may_be_virtual = top == at || key.is_empty() || edges.iter().any(|edge| edge.need.is_peer());
        if may_be_virtual {
            let above =
                dependents[top].iter().filter(|(from, edge)| edge.need != Need::Workspace && !chain.contains(from));
            for &(from, _) in above.take(MOST_ALIASES.saturating_sub(chains.len())) {
                chains.push([&chain[..], &[from]].concat());
            }
        }
    }
    names
}

/// The locator of a chain's first entry, if each entry but the last is virtual and is named after the next.
fn virtual_locator(graph: &Graph, chain: &[usize]) -> String {
    let mut locators = chain.iter().rev().filter_map(|&at| graph.packages[at].locator());
    let top = locators.next().unwrap_or_default().to_owned();
    locators.fold(top, |dependent, locator| {
        let (name, reference) = split_spec(locator);
        format!("{name}@virtual:{}#{reference}", locator_hash(&dependent))
    })
}

/// Each installed entry and each workspace, with the locators to list it under. Only an entry whose commands a project
/// can run needs all of its [`possible_names`].
fn installed_names<'a>(graph: &'a Graph, present: &[bool]) -> Vec<(&'a Entry, BTreeSet<String>)> {
    // For each entry, the one that stands for it: links are followed, and all folders of one copy count as its first.
    let mut firsts = BTreeMap::new();
    let mut canonical = Vec::new();
    for at in 0..present.len() {
        let at = graph.packages[at].target.unwrap_or(at);
        let entry = &graph.packages[at];
        canonical.push(*firsts.entry((entry.locator(), &entry.peers)).or_insert(at));
    }
    let mut dependents = vec![Vec::new(); present.len()];
    for (to, edges) in graph.dependents().into_iter().enumerate() {
        dependents[canonical[to]].extend(edges.into_iter().filter(|&(from, _)| canonical[from] == from));
    }
    let describe = |at: usize| {
        let entry = &graph.packages[at];
        let locator = entry.locator()?;
        let is_run = !entry.bin.is_null() && dependents[canonical[at]].iter().any(|&(from, _)| graph.is_project(from));
        let names = if is_run {
            possible_names(graph, &dependents, canonical[at])
        } else {
            BTreeSet::from([locator.to_owned()])
        };
        Some((entry, names))
    };
    (0..present.len()).filter(|&at| present[at] || graph.is_project(at)).filter_map(describe).collect()
}

/// Makes `.yarn-state.yml`, which lists the folders of each package under `nodeLinker: node-modules`.
pub(super) fn node_modules_state(graph: &Graph, present: &[bool]) -> Result<Note> {
    let mut all = BTreeMap::<_, (Vec<_>, BTreeSet<_>)>::new();
    for (entry, mut names) in installed_names(graph, present) {
        // Of the source code, only the root is listed.
        if entry.key.is_empty() && !entry.folder.is_empty() {
            continue;
        }
        // A plain locator sorts before the virtual ones.
        let own = if entry.peers.is_empty() { names.pop_first() } else { names.pop_last() };
        let (locations, aliases) = all.entry(own.unwrap_or_default()).or_default();
        locations.push(&entry.folder);
        aliases.extend(names.iter().map(|name| split_spec(name).1.to_owned()));
    }
    let mut text = String::from("__metadata:\n  version: 1\n  nmMode: classic\n");
    for (locator, (locations, aliases)) in all {
        text += &format!("\n{}:\n  locations: {}\n", json!(locator), json!(locations));
        if !aliases.is_empty() {
            text += &format!("  aliases: {}\n", json!(aliases));
        }
    }
    Ok(Note { path: "node_modules/.yarn-state.yml".parse().map_err(Error::other)?, text, is_first_draft: false })
}

/// Returns the step that writes `install-state.gz`, in which `nodeLinker: pnpm` keeps the packages' paths in V8's
/// serialization. Yarn adds to that file, so it is written only if it lacks the mark of these very paths.
pub(super) fn install_state(setup: &Setup, graph: &Graph, present: &[bool]) -> PostInstallHook {
    let mut paths = BTreeMap::new();
    for (entry, names) in installed_names(graph, present).into_iter().filter(|(entry, _)| !entry.bin.is_null()) {
        let folder = setup.config.resolve("", &entry.folder).display().to_string();
        let folder = if cfg!(windows) { format!("/{}", folder.replace('\\', "/")) } else { folder };
        for name in &names {
            paths.insert(locator_hash(name), v8_pairs(OBJECT, [("packageLocation", v8_string(&folder))]));
        }
    }
    let paths = v8_pairs(MAP, paths);
    let mark = Blake3::of(&paths).to_string();
    let own = v8_pairs(
        OBJECT,
        [("pathsByLocator", paths), ("locatorByPath", v8_pairs::<&str>(MAP, [])), ("mark", v8_string(&mark))],
    );
    let data = v8_pairs(MAP, [(r#"{"name":"PnpmLinker","version":3}"#, own)]);
    let bytes = [V8_HEADER.to_vec(), v8_pairs(OBJECT, [("linkersCustomData", data)])].concat();
    let path = settings::of(setup).get("installStatePath").and_then(Value::as_str);
    let path = setup.config.resolve("", path.unwrap_or(".yarn/install-state.gz"));
    Box::new(move || {
        let mut old = Vec::new();
        let _ = disk::open_regular(&path)
            .and_then(|file| flate2::read::GzDecoder::new(file).take(1 << 28).read_to_end(&mut old));
        if old.windows(mark.len()).any(|window| window == mark.as_bytes()) {
            return Ok(());
        }
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(&bytes)?;
        Ok(disk::replace(&path, &packed.finish()?, Audience::Private)?)
    })
}

/// How V8 serializes one kind of collection of keys and values.
struct Collection {
    open_tag: u8,
    close_tag: u8,
    /// What each pair adds to the count that follows the closing tag.
    count_per_pair: usize,
}

const OBJECT: Collection = Collection { open_tag: b'o', close_tag: b'{', count_per_pair: 1 };
const MAP: Collection = Collection { open_tag: b';', close_tag: b':', count_per_pair: 2 };
/// The start of what V8 serializes, with the version of the format.
const V8_HEADER: [u8; 2] = [0xff, 13];

/// Serializes a tag and a number, seven bits to a byte.
fn v8_number(tag: u8, mut number: usize) -> Vec<u8> {
    let mut bytes = vec![tag];
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    [bytes, vec![number as u8]].concat()
}

fn v8_string(text: &str) -> Vec<u8> {
    [&v8_number(b'S', text.len()), text.as_bytes()].concat()
}

/// Serializes an object or a map, whose values are serialized already.
fn v8_pairs<K: AsRef<str>>(kind: Collection, pairs: impl IntoIterator<Item = (K, Vec<u8>)>) -> Vec<u8> {
    let pairs = Vec::from_iter(pairs.into_iter().map(|(key, value)| [v8_string(key.as_ref()), value].concat()));
    [vec![kind.open_tag], pairs.concat(), v8_number(kind.close_tag, pairs.len() * kind.count_per_pair)].concat()
}
