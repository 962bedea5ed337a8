//! The order of Yarn 2 and later, and of pnpm. Each package starts inside its dependent. The root
//! draws up all that it can, and then so does each folder in it.

use std::cmp::Reverse;
use std::collections::hash_map::Entry::Vacant;
use std::collections::{HashMap, HashSet, VecDeque};

use indexmap::IndexMap;

use super::{Folders, Limit, Limits, Manner, Needed, Package};
use crate::error::Result;
use crate::node::entry::{Edge, Need};
use crate::node::folder::is_outside;
use crate::node::graph::ROOT;

struct Lifter<'f, 'a> {
    folders: &'f mut Folders<'a>,
    manner: Manner,
    /// The spots that have been given their dependencies, each with those that have gone up since.
    opened: HashMap<usize, Vec<(&'a str, Package)>>,
    /// For each source, the sources that it is next above.
    members: Vec<Vec<usize>>,
    /// Those that nothing may leave.
    borders: HashSet<usize>,
    /// The entries that source code needs.
    direct: HashSet<usize>,
    has_moved: bool,
}

/// A spot that is drawing packages up.
struct Level<'a> {
    spot: usize,
    /// For each name, the versions that are still to be tried. It is the first's turn.
    choices: HashMap<&'a str, VecDeque<Package>>,
    /// The names that something in it finds further up.
    passing: HashSet<&'a str>,
}

pub(super) fn arrange(folders: &mut Folders<'_>, manner: Manner, limits: Option<Limits<'_>>) -> Result<()> {
    let (count, opened, borders, direct) = (folders.sources.len(), HashMap::new(), HashSet::new(), HashSet::new());
    let mut lifter =
        Lifter { folders, manner, opened, members: vec![Vec::new(); count], borders, direct, has_moved: true };
    for source in 0..count {
        lifter.open(source)?;
        let spot = &lifter.folders.spots[source];
        spot.above.into_iter().for_each(|above| lifter.members[above].push(source));
        lifter.direct.extend(lifter.folders.needs(spot.entry).map(|it| it.1).filter(|_| manner != Manner::Pnpm));
        if let Some(limit) = limits.and_then(|limits| limits(lifter.folders.entry(source), &[])) {
            lifter.borders.extend(spot.inside.values().filter(|_| limit == Limit::Dependency).chain([&source]));
        }
    }
    // What has left a folder may have been in another's way.
    while std::mem::take(&mut lifter.has_moved) {
        let mut stack = vec![ROOT];
        while let Some(spot) = stack.pop() {
            lifter.fill(spot)?;
            stack.extend(lifter.children(spot).into_iter().rev().filter(|&it| lifter.has_contents(it)));
        }
    }
    Ok(())
}

impl<'a> Lifter<'_, 'a> {
    /// Whether it is its dependent's to supply. pnpm has bound peers for good.
    fn is_peer(&self, edge: &Edge) -> bool {
        self.manner != Manner::Pnpm && edge.need.is_peer() && !edge.is_default
    }

    fn peers(&self, spot: usize) -> impl Iterator<Item = &'a Edge> {
        let is_link = self.folders.spots[spot].target.is_some();
        self.folders.entry(spot).edges.iter().filter(move |edge| !is_link && self.is_peer(edge))
    }

    fn needs(&self, entry: usize) -> impl Iterator<Item = Needed<'a>> + use<'a> {
        let mut needs = Vec::from_iter(self.folders.needs(entry).filter(|it| !self.is_peer(it.0)));
        if self.manner == Manner::Pnpm {
            needs.sort_by_key(|it| [Need::Workspace, Need::Optional, Need::Dev].map(|need| it.0.need == need));
        }
        needs.into_iter()
    }

    fn open(&mut self, spot: usize) -> Result<()> {
        if let Vacant(slot) = self.opened.entry(spot) {
            slot.insert(Vec::new());
            let own = (self.folders.spots[spot].name, self.folders.package(spot));
            for (edge, to) in self.needs(self.folders.spots[spot].entry) {
                if (edge.name.as_str(), self.folders.packages[to]) != own {
                    self.folders.add(spot, &edge.name, to)?;
                }
            }
        }
        Ok(())
    }

    /// Whether there may be anything inside it. A package inside itself is left as it is.
    fn has_contents(&self, spot: usize) -> bool {
        let (folders, own) = (&*self.folders, &self.folders.spots[spot]);
        let is_same = |outer: usize| match self.manner {
            Manner::Pnpm => folders.package(outer) == folders.package(spot),
            _ => folders.spots[outer].entry == own.entry,
        };
        let is_drained = own.inside.is_empty() && self.opened.contains_key(&spot) && !folders.is_source(spot);
        own.target.is_none() && !is_drained && !folders.chain(spot).skip(1).any(is_same)
    }

    /// Each after its peers, and the members last.
    fn children(&self, spot: usize) -> Vec<usize> {
        let (inside, mut seen, mut all) = (&self.folders.spots[spot].inside, HashSet::new(), Vec::new());
        let mut stack = Vec::from_iter(inside.values().rev().map(|&child| (child, false)));
        while let Some((child, is_ready)) = stack.pop() {
            if is_ready {
                all.push(child);
            } else if seen.insert(child) {
                let peers = Vec::from_iter(self.peers(child).filter_map(|peer| inside.get(peer.name.as_str())));
                stack.push((child, true));
                stack.extend(peers.into_iter().rev().map(|&peer| (peer, false)));
            }
        }
        all.extend(self.members.get(spot).into_iter().flatten());
        all
    }

    /// What a name means to a spot, if it has a say in that.
    fn meaning(&self, spot: usize, name: &str, counts_itself: bool) -> Option<Package> {
        let (folders, edges) = (&*self.folders, &self.folders.entry(spot).edges);
        let peer = || self.peers(spot).find(|it| it.name == name)?.to.map(|to| folders.packages[to]);
        let is_own = counts_itself && folders.spots[spot].name == name && edges.iter().all(|it| it.name != name);
        folders.held(spot, name).or_else(peer).or(is_own.then(|| folders.package(spot)))
    }

    /// Ranks the versions of each name: what source code needs, then what most packages do, then
    /// what is met first. Up to Yarn 3, those that take it as a peer count before all others.
    fn choices(&self, top: usize) -> HashMap<&'a str, VecDeque<Package>> {
        let (folders, mut seen) = (&*self.folders, HashSet::new());
        let mut votes = IndexMap::<_, (u8, HashSet<(_, bool)>)>::new();
        // Each with its voter, whether it is as a peer, and its spot if that is open.
        let mut stack = vec![(None, "", folders.spots[top].entry, Some(top))];
        while let Some((vote, name, entry, spot)) = stack.pop() {
            let (own, package) = (&folders.graph.packages[entry], folders.packages[entry]);
            if let Some(vote @ (_, is_peer)) = vote {
                let (rank, voters) = votes.entry((name, package)).or_default();
                let is_foreign = own.key.is_empty() && is_outside(&own.folder);
                *rank = (*rank).max(u8::from(self.direct.contains(&entry)) + u8::from(is_foreign));
                voters.insert(vote);
                if is_peer || (spot.is_none() && (own.key.is_empty() || !seen.insert(entry))) {
                    continue;
                }
            }
            let start = stack.len();
            let peers = folders.needs(entry).filter(|it| self.is_peer(it.0) && spot != Some(top));
            stack.extend(peers.map(|(edge, to)| (Some((package, true)), edge.name.as_str(), to, None)));
            let vote = Some((package, false));
            match spot {
                Some(spot) => {
                    let all = folders.spots[spot].inside.values().chain(self.members.get(spot).into_iter().flatten());
                    let open = |child: usize| self.opened.contains_key(&child).then_some(child);
                    stack.extend(all.map(|&it| (vote, folders.spots[it].name, folders.spots[it].entry, open(it))));
                }
                None => stack.extend(self.needs(entry).map(|(edge, to)| (vote, edge.name.as_str(), to, None))),
            }
            stack[start..].reverse();
        }
        let takers =
            |voters: &HashSet<(_, bool)>| voters.iter().filter(|it| it.1 && self.manner == Manner::Yarn3).count();
        votes.sort_by_cached_key(|_, (rank, voters)| Reverse((*rank, takers(voters), voters.len())));
        let mut choices = HashMap::<_, VecDeque<_>>::new();
        votes.into_keys().for_each(|(name, package)| choices.entry(name).or_default().push_back(package));
        choices
    }

    fn passing(&self, top: usize) -> HashSet<&'a str> {
        let (folders, mut stack, mut names) =
            (&*self.folders, Vec::from_iter((top != ROOT).then_some(top)), HashSet::new());
        while let Some(spot) = stack.pop() {
            let below = || folders.chain(spot).take_while(|&level| level != top);
            let gone = self.opened.get(&spot).into_iter().flatten().map(|it| it.0);
            names.extend(gone.filter(|name| below().all(|level| folders.held(level, name).is_none())));
            stack.extend(folders.spots[spot].inside.values().chain(self.members.get(spot).into_iter().flatten()));
        }
        names
    }

    fn fill(&mut self, spot: usize) -> Result<()> {
        self.open(spot)?;
        let mut level = Level { spot, choices: self.choices(spot), passing: self.passing(spot) };
        loop {
            let mut queue = VecDeque::from(self.children(spot));
            while let Some(child) = queue.pop_front() {
                let mut stack = vec![child];
                while let Some(holder) = stack.pop() {
                    if !self.borders.contains(&holder) && self.has_contents(holder) {
                        self.drain(&level, holder, &mut queue)?;
                        stack.extend(self.children(holder).into_iter().rev());
                    }
                }
            }
            // A version that could not come gives way to the next.
            let is_waiting = |name: &str| self.meaning(spot, name, true).is_none();
            let waiting = level.choices.iter_mut().filter(|(name, versions)| versions.len() > 1 && is_waiting(name));
            if waiting.map(|(_, versions)| versions.pop_front()).count() == 0 {
                return Ok(());
            }
        }
    }

    /// Moves up what can leave `holder`. What is new to the level joins the queue.
    fn drain(&mut self, level: &Level<'a>, holder: usize, queue: &mut VecDeque<usize>) -> Result<()> {
        self.open(holder)?;
        let mut leaving = self.children(holder);
        leaving.retain(|&child| !self.folders.is_source(child) && self.may_lift(level, holder, child));
        loop {
            // Peers from one folder go together or not at all.
            let (inside, all) = (&self.folders.spots[holder].inside, HashSet::<_>::from_iter(leaving.clone()));
            let stays = |peer: &Edge| inside.get(peer.name.as_str()).is_some_and(|it| !all.contains(it));
            leaving.retain(|&child| !self.peers(child).any(stays));
            if leaving.len() == all.len() {
                self.folders.spots[holder].inside.retain(|_, child| !all.contains(child));
                break;
            }
        }
        for child in leaving {
            let name = self.folders.spots[child].name;
            self.opened.entry(holder).or_default().push((name, self.folders.package(child)));
            if self.meaning(level.spot, name, true).is_none() {
                self.folders.spots[child].above = Some(level.spot);
                self.folders.spots[level.spot].inside.insert(name, child);
                queue.push_back(child);
            }
            self.has_moved = true;
        }
        Ok(())
    }

    fn may_lift(&self, level: &Level<'a>, holder: usize, child: usize) -> bool {
        let (folders, top) = (&*self.folders, level.spot);
        let (name, package) = (folders.spots[child].name, folders.package(child));
        let between = || folders.chain(holder).take_while(|&spot| spot != top);
        let turn = self.meaning(top, name, true).or_else(|| level.choices.get(name)?.front().copied());
        let is_hidden = |spot| self.meaning(spot, name, self.manner != Manner::Pnpm).is_some_and(|it| it != package);
        let has_peer_below = |peer: &Edge| {
            let passes_on = |spot| self.peers(spot).any(|it| it.name == peer.name && it.to.is_some());
            let supplier = between().find(|&spot| !passes_on(spot));
            // A package that is its own dependency's peer is in sight once it is at the level.
            let is_below =
                |spot: usize| self.meaning(spot, &peer.name, folders.spots[spot].above != Some(top)).is_some();
            supplier.is_some_and(|it| is_below(it) && !(it == holder && folders.held(it, &peer.name).is_some()))
        };
        turn == Some(package)
            && !self.peers(top).any(|peer| peer.name == name)
            && (!level.passing.contains(name) || folders.finds(top, name, package))
            && !between().any(is_hidden)
            && !self.peers(child).any(has_peer_below)
            && self.opened.get(&child).into_iter().flatten().all(|&(name, gone)| folders.finds(top, name, gone))
    }
}
