//! Gives each package of a graph a folder, as high up as it can go while every package still
//! finds what its edges lead to.

use std::collections::{HashMap, HashSet};

use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder::{self, is_outside};
use crate::node::graph::{Graph, MOST_ENTRIES, ROOT};
use crate::plan::path::MAX_DEPTH;

/// Whether a package that is in sight will do for a copy of it that has other peers.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Copies {
    Shared,
    Apart,
}

/// What a package must stay inside.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum Limit {
    Project,
    /// The project's own dependency that brought it.
    Dependency,
}

impl Limit {
    /// From the words of pnpm's and Yarn's settings.
    pub(in crate::node) fn named(word: &serde_json::Value) -> Option<Self> {
        [("workspaces", Self::Project), ("dependencies", Self::Dependency)]
            .into_iter()
            .find(|it| word == it.0)
            .map(|it| it.1)
    }
}

/// Takes a project, and the names that lead from it to a package.
pub(in crate::node) type Limits<'a> = &'a dyn Fn(&Entry, &[&str]) -> Option<Limit>;

/// A folder. The first are the sources, which are where they are.
#[derive(Default)]
struct Spot<'a> {
    entry: usize,
    name: &'a str,
    /// Where Node looks next.
    above: Option<usize>,
    /// The one whose edge made it.
    asker: Option<usize>,
    /// If it is a link.
    target: Option<usize>,
    inside: HashMap<&'a str, usize>,
    /// What is found further up from here, and so must not be put here.
    passing: HashSet<&'a str>,
}

struct Hoister<'a> {
    graph: &'a Graph,
    copies: Copies,
    limits: Option<Limits<'a>>,
    /// For each name, the key of the package that the root's folder is kept for.
    favourites: &'a HashMap<&'a str, &'a str>,
    spots: Vec<Spot<'a>>,
    /// The spots of the entries that are source code.
    sources: HashMap<usize, usize>,
}

/// An entry with no key is source code. Entries with one key are copies of a package with other peers.
pub(in crate::node) fn hoist(graph: Graph, copies: Copies, limits: Option<Limits<'_>>) -> Result<Graph> {
    let mut favourites = favourites(&graph);
    // A favourite that its peers hold down must not keep the top from every other version.
    let packages = loop {
        let mut hoister = Hoister {
            graph: &graph,
            copies,
            limits,
            favourites: &favourites,
            spots: Vec::new(),
            sources: HashMap::new(),
        };
        hoister.run()?;
        let denied = hoister.spots.iter().filter(|spot| {
            let key = graph.packages[spot.entry].key.as_str();
            !hoister.spots[ROOT].inside.contains_key(spot.name)
                && favourites.get(spot.name).is_some_and(|it| *it != key)
        });
        let denied = HashSet::<_>::from_iter(denied.map(|spot| spot.name.to_owned()));
        if denied.is_empty() {
            break hoister.entries();
        }
        favourites.retain(|name, _| !denied.contains(*name));
    };
    Ok(Graph { packages, ..graph }.sorted())
}

/// Of each name, the version that most packages need; of those, the nearest to the projects.
fn favourites(graph: &Graph) -> HashMap<&str, &str> {
    let mut queue = Vec::from_iter((0..graph.packages.len()).filter(|&at| graph.packages[at].key.is_empty()));
    let (mut seen, mut votes, mut order) =
        (HashSet::<_>::from_iter(queue.clone()), HashMap::<_, HashSet<_>>::new(), Vec::new());
    let mut next = 0;
    while let Some(entry) = queue.get(next).map(|&at| &graph.packages[at]) {
        for (name, to) in entry.edges.iter().filter_map(|edge| Some((edge.name.as_str(), edge.to?))) {
            let choice = (name, graph.packages[to].key.as_str());
            order.push(choice);
            votes.entry(choice).or_default().insert(if entry.key.is_empty() { &entry.folder } else { &entry.key });
            queue.extend(seen.insert(to).then_some(to));
        }
        next += 1;
    }
    order.reverse();
    order.sort_by_cached_key(|choice| votes[choice].len());
    order.into_iter().collect()
}

impl<'a> Hoister<'a> {
    fn entry(&self, spot: usize) -> &'a Entry {
        &self.graph.packages[self.spots[spot].entry]
    }

    fn meets(&self, spot: usize, to: usize) -> bool {
        let key = &self.graph.packages[to].key;
        self.spots[spot].entry == to
            || (self.copies == Copies::Shared && !key.is_empty() && self.entry(spot).key == *key)
    }

    fn chain(&self, spot: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(spot), |&spot| self.spots[spot].above)
    }

    fn visible(&self, from: usize, name: &str) -> Option<usize> {
        self.chain(from).find_map(|level| self.spots[level].inside.get(name).copied())
    }

    fn run(&mut self) -> Result<()> {
        let mut sources = Vec::from_iter(self.graph.packages.iter().enumerate().filter(|(_, it)| it.key.is_empty()));
        sources.sort_by_key(|(_, entry)| &entry.folder);
        let mut by_folder = HashMap::new();
        for (spot, (at, entry)) in sources.into_iter().enumerate() {
            let mut outer = std::iter::successors(folder::above(&entry.folder), |outer| folder::above(outer));
            let above = outer.find_map(|outer| by_folder.get(outer).copied());
            self.spots.push(Spot { entry: at, above, ..Spot::default() });
            self.sources.insert(at, spot);
            by_folder.insert(entry.folder.as_str(), spot);
        }
        let mut next = 0;
        while next < self.spots.len() {
            if self.spots.len() > MOST_ENTRIES || self.chain(next).count() > MAX_DEPTH {
                return Err(self.graph.too_large());
            }
            if self.spots[next].target.is_none() {
                self.provide(next);
            }
            next += 1;
        }
        Ok(())
    }

    /// Meets a spot's edges, each after those that it has as peers.
    fn provide(&mut self, spot: usize) {
        let entry = self.entry(spot);
        // Of two with one name, a dependency beats a member.
        let edges = entry
            .edges
            .iter()
            .rev()
            .filter(|edge| edge.need == Need::Workspace)
            .chain(entry.edges.iter().filter(|edge| edge.need != Need::Workspace));
        let mut due = HashMap::<_, _>::from_iter(edges.filter_map(|edge| Some((edge.name.as_str(), edge.to?))));
        let mut stack = Vec::from_iter(entry.edges.iter().rev().map(|edge| (edge.name.as_str(), None)));
        while let Some((name, ready)) = stack.pop() {
            if let Some(to) = ready {
                self.place(spot, name, to);
            } else if let Some(to) = due.remove(name) {
                stack.push((name, Some(to)));
                stack.extend(self.peers(to).map(|peer| (peer.name.as_str(), None)));
            }
        }
    }

    fn peers(&self, entry: usize) -> impl Iterator<Item = &'a Edge> + use<'a> {
        let entry = &self.graph.packages[entry];
        entry.edges.iter().filter(|edge| edge.need.is_peer() && !entry.key.is_empty())
    }

    /// The highest spot that may hold what `asker` needs.
    fn ceiling(&self, asker: usize, name: &'a str) -> Option<usize> {
        let limits = self.limits?;
        let mut askers = Vec::from_iter(std::iter::successors(Some(asker), |&spot| self.spots[spot].asker));
        askers.reverse();
        let names = Vec::from_iter(askers[1..].iter().map(|&spot| self.spots[spot].name).chain([name]));
        let is_nested = limits(self.entry(askers[0]), &names)? == Limit::Dependency && askers.len() > 1;
        Some(askers[usize::from(is_nested)])
    }

    fn place(&mut self, asker: usize, name: &'a str, to: usize) {
        let is_peer = self.peers(self.spots[asker].entry).any(|peer| peer.name == name);
        let ceiling = self.ceiling(asker, name).filter(|_| !is_peer);
        let mut levels = Vec::new();
        for level in Vec::from_iter(self.chain(asker)) {
            match self.spots[level].inside.get(name) {
                Some(&found) if self.meets(found, to) => return self.rely(asker, name),
                Some(_) => break,
                None => levels.push(level),
            }
            if Some(level) == ceiling {
                break;
            }
        }
        // It stays at or below the peers that its asker has for it.
        let peers = self.peers(to).filter_map(|peer| {
            Some((
                peer.name.as_str(),
                self.visible(asker, &peer.name).filter(|&it| peer.to.is_some_and(|to| self.meets(it, to)))?,
            ))
        });
        let peers = Vec::from_iter(peers);
        let is_favourite = self.favourites.get(name).is_none_or(|key| *key == self.graph.packages[to].key);
        let suits = |&&level: &&usize| {
            !self.spots[level].passing.contains(name)
                && (level != ROOT || is_favourite || is_outside(&self.entry(asker).folder))
                && peers.iter().all(|&(peer, found)| self.visible(level, peer) == Some(found))
        };
        let level = levels.iter().rfind(suits).copied().unwrap_or(asker);
        // Two versions that need each other would nest for ever.
        let outer = || self.chain(level).find(|&outer| self.meets(outer, to));
        let (target, new) = (self.sources.get(&to).copied().or_else(outer), self.spots.len());
        self.spots.push(Spot { entry: to, name, above: Some(level), asker: Some(asker), target, ..Spot::default() });
        self.spots[level].inside.insert(name, new);
        self.rely(asker, name);
        peers.into_iter().for_each(|(peer, _)| self.rely(level, peer));
    }

    /// Keeps the way free from a spot up to where it finds `name`.
    fn rely(&mut self, from: usize, name: &'a str) {
        let mut level = Some(from);
        while let Some(spot) = level.map(|at| &mut self.spots[at]).filter(|spot| !spot.inside.contains_key(name)) {
            spot.passing.insert(name);
            level = spot.above;
        }
    }

    fn entries(&self) -> Vec<Entry> {
        let mut all = Vec::<Entry>::with_capacity(self.spots.len());
        for (at, spot) in self.spots.iter().enumerate() {
            let holder = spot.above.filter(|_| spot.asker.is_some()).map(|above| folder::modules(&all[above].folder));
            let folder =
                holder.map_or_else(|| self.entry(at).folder.clone(), |holder| format!("{holder}/{}", spot.name));
            let mut entry = match spot.target {
                Some(target) => Entry {
                    name: all[target].name.clone(),
                    resolved: Some(all[target].folder.clone()),
                    link: true,
                    target: Some(target),
                    ..Entry::default()
                },
                None => self.entry(at).clone(),
            };
            for edge in &mut entry.edges {
                let found =
                    self.visible(at, &edge.name).filter(|&found| edge.to.is_some_and(|to| self.meets(found, to)));
                edge.to = found.or_else(|| self.sources.get(&edge.to?).copied());
            }
            all.push(Entry { folder, ..entry });
        }
        all
    }
}
