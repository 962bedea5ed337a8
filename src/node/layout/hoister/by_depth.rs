//! Yarn 1's order: what is nearer to the projects chooses first, and goes as high as it can.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Folders, Limits, Needed, Package};
use crate::error::Result;
use crate::node::entry::{Edge, Need};
use crate::node::graph::ROOT;

struct Placer<'f, 'a> {
    folders: &'f mut Folders<'a>,
    limits: Option<Limits<'f>>,
    /// For each spot, the one whose edge made it.
    askers: HashMap<usize, usize>,
    /// What a name must mean at a spot, since something there or below relies on it.
    claims: HashMap<(usize, &'a str), Package>,
}

pub(super) fn arrange(folders: &mut Folders<'_>, limits: Option<Limits<'_>>) -> Result<()> {
    let mut placer =
        Placer { folders, limits: limits.map(|it| it as _), askers: HashMap::new(), claims: HashMap::new() };
    let mut askers = Vec::new();
    for (edge, to) in favourites(placer.folders).into_iter().chain(placer.folders.needs(ROOT)) {
        askers.extend(placer.place(ROOT, &edge.name, to)?);
    }
    askers.extend(1..placer.folders.sources.len());
    while !askers.is_empty() {
        let (folders, mut due) = (&*placer.folders, Vec::new());
        for asker in askers.drain(..).filter(|&it| folders.spots[it].target.is_none()) {
            due.extend(folders.needs(folders.spots[asker].entry).map(|needed| (asker, needed)));
        }
        due.sort_by_cached_key(|&(_, needed)| (peers(folders, needed.1).next().is_some(), pattern(folders, needed)));
        for (asker, (edge, to)) in due {
            askers.extend(placer.place(asker, &edge.name, to)?);
        }
    }
    Ok(())
}

fn peers<'a>(folders: &Folders<'a>, entry: usize) -> impl Iterator<Item = &'a Edge> + use<'a> {
    folders.graph.packages[entry].edges.iter().filter(|edge| edge.need.is_peer())
}

/// `name@range`. A peer goes by the first in its package's key.
fn pattern(folders: &Folders<'_>, (edge, to): Needed<'_>) -> String {
    let first = folders.graph.packages[to].key.split(", ").next().filter(|_| edge.need.is_peer());
    first.map_or_else(|| format!("{}@{}", edge.name, edge.spec), str::to_owned)
}

/// Where several versions want the top, it goes to the one that most packages need, if two do.
fn favourites<'a>(folders: &Folders<'a>) -> Vec<Needed<'a>> {
    enum Step<'a> {
        Enter(usize, Needed<'a>),
        Leave(usize),
    }
    let mut own = Vec::from_iter(folders.needs(ROOT));
    own.sort_by_cached_key(|&needed| Reverse(pattern(folders, needed)));
    let (mut steps, mut way, mut seen) =
        (Vec::from_iter(own.iter().map(|&it| Step::Enter(ROOT, it))), HashSet::new(), HashSet::new());
    let mut votes = BTreeMap::<&str, BTreeMap<_, (Needed<'a>, HashSet<usize>)>>::new();
    while let Some(step) = steps.pop() {
        match step {
            Step::Leave(at) => drop(way.remove(&at)),
            Step::Enter(_, (_, to)) if way.contains(&to) => {}
            Step::Enter(from, needed @ (edge, to)) => {
                let version = votes.entry(&edge.name).or_default().entry(&folders.graph.packages[to].version);
                version.or_insert((needed, HashSet::new())).1.insert(from);
                if seen.insert(pattern(folders, needed)) {
                    let mut needs = Vec::from_iter(folders.needs(to));
                    needs.sort_by_key(|it| [Need::Prod, Need::Optional, Need::Dev].map(|need| it.0.need != need));
                    way.insert(to);
                    steps.push(Step::Leave(to));
                    steps.extend(needs.into_iter().rev().map(|it| Step::Enter(to, it)));
                }
            }
        }
    }
    own.iter().for_each(|(edge, _)| drop(votes.remove(edge.name.as_str())));
    let contested = votes.into_values().filter(|versions| versions.len() > 1);
    let winners = contested.filter_map(|versions| versions.into_values().min_by_key(|it| Reverse(it.1.len())));
    winners.filter(|it| it.1.len() > 1).map(|it| it.0).collect()
}

impl<'a> Placer<'_, 'a> {
    /// The spots that may hold what `asker` needs, lowest first.
    fn levels(&self, asker: usize, name: &'a str) -> Vec<usize> {
        let project = self.limits.and_then(|limits| {
            let way = Vec::from_iter(std::iter::successors(Some(asker), |spot| self.askers.get(spot).copied()));
            let (&project, between) = way.split_last()?;
            let names = between.iter().rev().map(|&spot| self.folders.spots[spot].name).chain([name]);
            limits(self.folders.entry(project), &Vec::from_iter(names)).map(|_| project)
        });
        let mut levels = Vec::from_iter(self.folders.chain(asker));
        levels.truncate(levels.iter().position(|&it| Some(it) == project).map_or(usize::MAX, |at| at + 1));
        levels
    }

    /// Returns the new spot, if its own edges are to be followed.
    fn place(&mut self, asker: usize, name: &'a str, to: usize) -> Result<Option<usize>> {
        let (folders, levels) = (&*self.folders, self.levels(asker, name));
        let package = folders.packages[to];
        let claim = |at: usize| self.claims.get(&(levels[at], name));
        let is_free = |&at: &usize| claim(at).is_none_or(|it| *it == package);
        let is_there = |&at: &usize| folders.held(levels[at], name) == Some(package);
        let highest = || {
            let has_peer = |at: usize| peers(folders, to).any(|it| folders.held(levels[at], &it.name).is_some());
            let top = levels.len() - 1;
            let stop = (0..top).find(|&at| has_peer(at) || (at > 0 && claim(at).is_some())).unwrap_or(top);
            let is_barred = stop < top && !has_peer(stop);
            (0..=stop - usize::from(is_barred)).rfind(is_free).unwrap_or(0)
        };
        let at = (1..levels.len()).take_while(is_free).find(is_there).unwrap_or_else(highest);
        let is_new = !is_there(&at);
        levels[..=at].iter().for_each(|&level| _ = self.claims.entry((level, name)).or_insert(package));
        if !is_new {
            return Ok(None);
        }
        let new = self.folders.add(levels[at], name, to)?;
        self.askers.insert(new, asker);
        // Yarn would never end a cycle of versions.
        Ok(Some(new).filter(|_| self.folders.chain(new).filter(|&it| self.folders.package(it) == package).count() < 3))
    }
}
