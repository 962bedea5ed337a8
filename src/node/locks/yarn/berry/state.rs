//! The files by which `yarn run` finds the commands of a project's dependencies.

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
use crate::node::layout::Afterwards;
use crate::node::locks::Setup;
use crate::node::origin::split_spec;
use crate::plan::Note;

/// Of the names that one package is listed under.
const MOST_ALIASES: usize = 1024;

impl Entry {
    fn locator(&self) -> Option<&str> {
        Some(self.key.as_str()).filter(|key| !key.is_empty()).or(self.locator.as_deref())
    }
}

fn hash(locator: &str) -> String {
    let sha = |text: &str| hex::encode(sha2::Sha512::digest(text));
    let (name, reference) = split_spec(locator);
    sha(&(sha(&name.trim_start_matches('@').replacen('/', "", 1)) + reference))
}

/// What Yarn may call an entry. A package with peers is *virtual*, and named after the first of
/// those that give it the same peers. Which that is, and who has peers, is for Yarn's own lists to
/// say, so this has all that it could be.
fn names(graph: &Graph, dependents: &[Vec<(usize, &Edge)>], at: usize) -> BTreeSet<String> {
    let (mut ways, mut names, mut next) = (vec![vec![at]], BTreeSet::new(), 0);
    while let Some(way) = ways.get(next).cloned().filter(|_| next < MOST_ALIASES) {
        let mut locators = way.iter().rev().filter_map(|&at| graph.packages[at].locator());
        let first = locators.next().unwrap_or_default().to_owned();
        names.insert(locators.fold(first, |asker, own| {
            let (name, reference) = split_spec(own);
            format!("{name}@virtual:{}#{reference}", hash(&asker))
        }));
        let outer = way[way.len() - 1];
        let Entry { key, edges, .. } = &graph.packages[outer];
        if outer == at || key.is_empty() || edges.iter().any(|edge| edge.need.is_peer()) {
            let askers =
                dependents[outer].iter().filter(|(from, edge)| edge.need != Need::Workspace && !way.contains(from));
            ways.extend(askers.take(MOST_ALIASES.saturating_sub(ways.len())).map(|it| [&way[..], &[it.0]].concat()));
        }
        next += 1;
    }
    names
}

/// Each installed entry with its names. Only those whose commands a project has need them all.
fn listed<'a>(graph: &'a Graph, present: &[bool]) -> Vec<(&'a Entry, BTreeSet<String>)> {
    // Past links, and with all places of one copy counted as its first.
    let (mut firsts, mut dependents) = (BTreeMap::new(), vec![Vec::new(); present.len()]);
    let meant = (0..present.len()).map(|at| graph.packages[at].target.unwrap_or(at));
    let meant = Vec::from_iter(
        meant.map(|at| *firsts.entry((graph.packages[at].locator(), &graph.packages[at].peers)).or_insert(at)),
    );
    for (to, askers) in graph.dependents().into_iter().enumerate() {
        dependents[meant[to]].extend(askers.into_iter().filter(|it| meant[it.0] == it.0));
    }
    let describe = |at: usize| {
        let entry = &graph.packages[at];
        let is_run = !entry.bin.is_null() && dependents[meant[at]].iter().any(|it| graph.is_project(it.0));
        let own = entry.locator()?.to_owned();
        Some((entry, if is_run { names(graph, &dependents, meant[at]) } else { BTreeSet::from([own]) }))
    };
    (0..present.len()).filter(|&at| present[at] || graph.is_project(at)).filter_map(describe).collect()
}

/// For `nodeLinker: node-modules`.
pub(super) fn of_folders(graph: &Graph, present: &[bool]) -> Result<Note> {
    let mut all = BTreeMap::<_, (Vec<_>, BTreeSet<_>)>::new();
    for (entry, mut names) in
        listed(graph, present).into_iter().filter(|it| !it.0.key.is_empty() || it.0.folder.is_empty())
    {
        // A plain name sorts first.
        let own = if entry.peers.is_empty() { names.pop_first() } else { names.pop_last() };
        let (locations, aliases) = all.entry(own.unwrap_or_default()).or_default();
        locations.push(&entry.folder);
        aliases.extend(names.iter().map(|name| split_spec(name).1.to_owned()));
    }
    let mut text = String::from("__metadata:\n  version: 1\n  nmMode: classic\n");
    for (locator, (locations, aliases)) in all {
        text += &format!("\n{}:\n  locations: {}\n", json!(locator), json!(locations));
        text.extend((!aliases.is_empty()).then(|| format!("  aliases: {}\n", json!(aliases))));
    }
    Ok(Note { path: "node_modules/.yarn-state.yml".parse().map_err(Error::other)?, text, is_first_draft: false })
}

/// For `nodeLinker: pnpm`, which keeps the paths in a file of V8's serialization. Yarn adds to it,
/// so it is written only if it lacks the mark of these very paths.
pub(super) fn of_cells(setup: &Setup, graph: &Graph, present: &[bool]) -> Afterwards {
    let mut paths = BTreeMap::new();
    for (entry, names) in listed(graph, present).into_iter().filter(|it| !it.0.bin.is_null()) {
        let folder = setup.config.resolve("", &entry.folder).display().to_string();
        let folder = if cfg!(windows) { format!("/{}", folder.replace('\\', "/")) } else { folder };
        paths.extend(names.iter().map(|name| (hash(name), pairs(OBJECT, [("packageLocation", string(&folder))]))));
    }
    let paths = pairs(MAP, paths);
    let mark = Blake3::of(&paths).to_string();
    let own =
        pairs(OBJECT, [("pathsByLocator", paths), ("locatorByPath", pairs::<&str>(MAP, [])), ("mark", string(&mark))]);
    let data = pairs(MAP, [(r#"{"name":"PnpmLinker","version":3}"#, own)]);
    let bytes = [vec![0xff, 13], pairs(OBJECT, [("linkersCustomData", data)])].concat();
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

/// The tags that open and close one, and what a pair counts as at its end.
type Kind = (u8, u8, usize);
const OBJECT: Kind = (b'o', b'{', 1);
const MAP: Kind = (b';', b':', 2);

fn number(tag: u8, mut number: usize) -> Vec<u8> {
    let mut bytes = vec![tag];
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    [bytes, vec![number as u8]].concat()
}

fn string(text: &str) -> Vec<u8> {
    [&number(b'S', text.len()), text.as_bytes()].concat()
}

fn pairs<K: AsRef<str>>((open, close, weight): Kind, pairs: impl IntoIterator<Item = (K, Vec<u8>)>) -> Vec<u8> {
    let pairs = Vec::from_iter(pairs.into_iter().map(|(key, value)| [string(key.as_ref()), value].concat()));
    [vec![open], pairs.concat(), number(close, pairs.len() * weight)].concat()
}
