//! Binds peers for the isolated layout. A peer is what the nearest of a package's dependents has of
//! that name, on the way by which bun reaches it.

use std::collections::hash_map::Entry::Vacant;
use std::collections::{BTreeSet, HashMap, HashSet};

use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::graph::{Graph, MOST_ENTRIES, ROOT};

/// A name, and the entry that it means.
type Binding<'a> = (&'a str, usize);

/// A package, as one way reaches it.
struct Visit<'a> {
    own: Binding<'a>,
    /// Its edges by number, each with its entry, and later with its visit.
    edges: Vec<(usize, usize)>,
    /// What it and all below it take from above. Visits that agree in this share a folder.
    taken: BTreeSet<Binding<'a>>,
}

struct Walk<'a> {
    graph: &'a Graph,
    wanted: Vec<BTreeSet<&'a str>>,
    visits: Vec<Visit<'a>>,
    /// For each name, what the visits that are under way have of it, nearest last.
    supplies: HashMap<&'a str, Vec<usize>>,
    under_way: HashMap<Binding<'a>, usize>,
    /// By what was on offer for each name that it may want.
    done: HashMap<(Binding<'a>, Vec<Option<usize>>), usize>,
    size: usize,
}

/// The numbers of an entry's edges, in bun's order.
fn ordered(entry: &Entry) -> Vec<usize> {
    let mut numbers = Vec::from_iter(0..entry.edges.len());
    let sections = [Need::Workspace, Need::Dev, Need::Optional, Need::Prod];
    numbers.sort_by_key(|&number| sections.map(|need| entry.edges[number].need != need));
    numbers
}

/// For each entry, the names that it or anything below it may take from above.
fn wanted(graph: &Graph) -> Vec<BTreeSet<&str>> {
    let edges = || graph.packages.iter().enumerate().flat_map(|(at, it)| it.edges.iter().map(move |edge| (at, edge)));
    let (mut takers, mut names) = (HashMap::<_, Vec<_>>::new(), vec![BTreeSet::new(); graph.packages.len()]);
    let (mut stack, mut dependents) = (Vec::new(), vec![Vec::new(); names.len()]);
    for (at, Edge { name, need, to, .. }) in edges() {
        to.iter().for_each(|&to| _ = names[to].insert(name.as_str()));
        if need.is_peer() {
            takers.entry(name.as_str()).or_default().push(at);
            stack.push((at, name.as_str()));
        } else {
            to.iter().for_each(|&to| dependents[to].push(at));
        }
    }
    let (mut wanted, supplied) = (vec![BTreeSet::new(); names.len()], edges().filter(|it| !it.1.need.is_peer()));
    let supplied = HashSet::<_>::from_iter(supplied.map(|(at, edge)| (at, edge.name.as_str())));
    while let Some((at, name)) = stack.pop() {
        if !supplied.contains(&(at, name)) && wanted[at].insert(name) {
            // As a peer, it may be given to any that takes one of its names.
            let takers = names[at].iter().filter_map(|own| takers.get(own)).flatten();
            stack.extend(dependents[at].iter().chain(takers).map(|&above| (above, name)));
        }
    }
    wanted
}

impl<'a> Walk<'a> {
    fn supply(&self, name: &str) -> Option<usize> {
        self.supplies.get(name)?.last().copied()
    }

    /// A peer that nobody supplies stays where its edge led.
    fn enter(&mut self, own: Binding<'a>) -> usize {
        let (entry, mut visit) =
            (&self.graph.packages[own.1], Visit { own, edges: Vec::new(), taken: BTreeSet::new() });
        for (number, edge) in ordered(entry).into_iter().map(|number| (number, &entry.edges[number])) {
            let Some(to) = self.supply(&edge.name).filter(|_| edge.need.is_peer()).or(edge.to) else { continue };
            visit.taken.extend(edge.need.is_peer().then_some((edge.name.as_str(), to)));
            visit.edges.push((number, to));
            self.supplies.entry(&edge.name).or_default().push(to);
        }
        self.under_way.insert(own, self.visits.len());
        self.visits.push(visit);
        self.visits.len() - 1
    }

    fn leave(&mut self, at: usize) {
        let Visit { own, edges, .. } = &self.visits[at];
        for (number, _) in edges {
            self.supplies.get_mut(self.graph.packages[own.1].edges[*number].name.as_str()).and_then(Vec::pop);
        }
        self.under_way.remove(own);
    }

    /// Has a visit take what its dependency takes, unless it supplies that.
    fn inherit(&mut self, at: usize, below: usize) {
        let (own, edges) = (&self.visits[at], &self.graph.packages[self.visits[at].own.1].edges);
        let lacks = |name: &str| own.edges.iter().all(|it| edges[it.0].name != name);
        let taken = Vec::from_iter(self.visits[below].taken.iter().copied().filter(|it| lacks(it.0)));
        self.visits[at].taken.extend(taken);
    }

    fn run(&mut self) -> Result<()> {
        let (graph, mut sources) = (self.graph, Vec::new());
        let mut stack = vec![(self.enter(("", ROOT)), 0)];
        while let Some((at, next)) = stack.pop() {
            let Some(&(number, to)) = self.visits[at].edges.get(next) else {
                self.leave(at);
                stack.last().iter().for_each(|&&(above, _)| self.inherit(above, at));
                continue;
            };
            stack.push((at, next + 1));
            let edge = &graph.packages[self.visits[at].own.1].edges[number];
            let own = (edge.name.as_str(), to);
            if graph.packages[to].key.is_empty() && edge.need != Need::Workspace {
                sources.push((at, next));
                continue;
            }
            let offered = (own, Vec::from_iter(self.wanted[to].iter().map(|name| self.supply(name))));
            self.visits[at].edges[next].1 = if let Some(&outer) = self.under_way.get(&own) {
                outer
            } else if let Some(&alike) = self.done.get(&offered) {
                self.inherit(at, alike);
                alike
            } else {
                self.size += 1 + offered.1.len() / 16;
                let new = self.enter(own);
                self.done.insert(offered, new);
                stack.push((new, 0));
                new
            };
            if self.size > 4 * MOST_ENTRIES {
                return Err(graph.too_large());
            }
        }
        // Source code has one folder, whoever asks.
        let mut visited = HashMap::<_, _>::from_iter(self.visits.iter().enumerate().map(|(at, it)| (it.own.1, at)));
        for (at, next) in sources {
            let to = self.visits[at].edges[next].1;
            self.visits[at].edges[next].1 = *visited.entry(to).or_insert_with(|| {
                self.visits.push(Visit { own: ("", to), edges: Vec::new(), taken: BTreeSet::new() });
                self.visits.len() - 1
            });
        }
        Ok(())
    }
}

/// Makes a copy of a package for each choice of peers.
pub(super) fn multiply(graph: Graph) -> Result<Graph> {
    let (visits, supplies, under_way, done) = Default::default();
    let mut walk = Walk { graph: &graph, wanted: wanted(&graph), visits, supplies, under_way, done, size: 0 };
    walk.run()?;
    let taken = |at: usize| {
        let Visit { own, taken, .. } = &walk.visits[at];
        Vec::from_iter(taken.iter().filter(|it| it.1 != own.1 && !graph.packages[own.1].key.is_empty()))
    };
    let (mut firsts, mut numbers) = (vec![ROOT], HashMap::from([((ROOT, Vec::new()), ROOT)]));
    let mut packages = Vec::new();
    while let Some(&at) = firsts.get(packages.len()) {
        let mut entry = graph.packages[walk.visits[at].own.1].clone();
        entry.edges.iter_mut().for_each(|edge| edge.to = None);
        for &(number, below) in &walk.visits[at].edges {
            let copy = (walk.visits[below].own.1, taken(below));
            if let Vacant(slot) = numbers.entry(copy.clone()) {
                slot.insert(firsts.len());
                firsts.push(below);
            }
            let (edge, Entry { flags, demands, .. }) = (&mut entry.edges[number], &graph.packages[copy.0]);
            edge.to = Some(numbers[&copy]);
            // This copy may have no other dependent. It is installed wherever the package is.
            let is_everywhere = demands.os.is_empty() && demands.cpu.is_empty() && (!flags.dev || entry.flags.dev);
            if edge.need == Need::OptionalPeer && is_everywhere {
                edge.need = Need::Peer;
            }
        }
        entry.peers = taken(at).iter().map(|(name, peer)| format!("({name} {})", graph.packages[*peer].key)).collect();
        packages.push(entry);
    }
    if packages.len() > MOST_ENTRIES { Err(graph.too_large()) } else { Ok(Graph { packages, ..graph }) }
}

/// What each edge leads to, those nearest to the root first.
pub(super) fn by_nearness(graph: &Graph) -> Vec<(String, usize)> {
    let (mut all, mut seen, mut next) = (vec![("", ROOT)], HashSet::new(), 0);
    while let Some(&(_, at)) = all.get(next) {
        let entry = &graph.packages[at];
        let edges =
            ordered(entry).into_iter().filter_map(|it| Some((entry.edges[it].name.as_str(), entry.edges[it].to?)));
        all.extend(edges.filter(|it| graph.packages[it.1].is_chosen && seen.insert(*it)));
        next += 1;
    }
    all.into_iter().map(|(name, at)| (name.into(), at)).collect()
}
