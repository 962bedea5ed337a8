//! Every package in a cell of its own, with links to just what it depends on.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::bins::{self, Offer};
use super::{Placement, place};
use crate::basics::digest::Blake3;
use crate::basics::name::AnyName;
use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder::{self, is_outside};
use crate::node::graph::{Graph, ROOT};
use crate::plan::{Link, PackageId, Place, Target};

/// Which names are also linked where any package finds them, and where the project does.
#[derive(Default)]
pub(in crate::node) struct Hoisting {
    /// Who has the first claim to a name, where that is not as pnpm has it.
    pub(in crate::node) order: Option<Vec<(String, usize)>>,
    pub(in crate::node) private: Vec<String>,
    pub(in crate::node) public: Vec<String>,
    pub(in crate::node) has_members: bool,
    /// Commands are scripts that set `NODE_PATH`, and a package's `.bin` is inside it, as pnpm has it.
    pub(in crate::node) has_scripts: bool,
    /// A `.bin` also has its own package's commands; a project's has those of its dependencies' peers.
    pub(in crate::node) has_own_commands: bool,
    pub(in crate::node) has_peers_commands: bool,
}

pub(in crate::node) struct Placed {
    pub(in crate::node) present: Vec<bool>,
    /// Each name with its entry, and whether it is public.
    pub(in crate::node) hoisted: Vec<(String, usize, bool)>,
}

/// The last pattern that fits decides. `*` is any text, and `!` refuses.
pub(in crate::node) fn matches(patterns: &[String], name: &str) -> bool {
    let fits = |pattern: &str| {
        let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
        let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
        let inside = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
        inside
            .and_then(|inside| middle.split('*').try_fold(inside, |rest, part| Some(rest.split_once(part)?.1)))
            .is_some()
    };
    let last = patterns.iter().rev().find(|pattern| fits(pattern.trim_start_matches('!')));
    last.map_or(!patterns.is_empty() && patterns.iter().all(|it| it.starts_with('!')), |it| !it.starts_with('!'))
}

struct Layout<'a, 's, 'r> {
    placement: &'a mut Placement<'s, 'r>,
    graph: &'a Graph,
    hoisting: &'a Hoisting,
    /// The folder of privately hoisted packages.
    shared: String,
    ids: Vec<Option<PackageId>>,
}

/// `store` is the folder of the cells, which the entries' folders are in.
pub(in crate::node) fn add(
    placement: &mut Placement<'_, '_>,
    graph: &Graph,
    store: &str,
    hoisting: &Hoisting,
) -> Result<Placed> {
    let present = Vec::from_iter(graph.packages.iter().map(|entry| entry.is_chosen));
    let mut layout =
        Layout { placement, graph, hoisting, shared: folder::modules(store), ids: vec![None; present.len()] };
    for at in (0..present.len()).filter(|&at| present[at] && !graph.packages[at].key.is_empty()) {
        layout.ids[at] = Some(layout.placement.package(graph, &graph.packages[at])?);
    }
    let hoisted = layout.hoist();
    let fallbacks = HashMap::<_, _>::from_iter(
        layout.needs(ROOT).into_iter().chain(hoisted.iter().map(|(name, at, _)| (name.as_str(), *at))),
    );
    for (at, entry) in graph.packages.iter().enumerate().filter(|(at, _)| present[*at] || *at == ROOT) {
        let mut needs =
            Vec::from_iter(layout.needs(at).into_iter().filter(|_| present[at]).map(|(name, to)| (name, to, true)));
        if let Some(id) = layout.ids[at] {
            let name = entry.name.as_deref().unwrap_or_default();
            needs.retain(|(other, ..)| *other != name);
            layout.cell(at, id, &needs, &fallbacks)?;
            continue;
        }
        needs.extend(hoisted.iter().filter(|it| it.2 && at == ROOT).map(|(name, to, _)| (name.as_str(), *to, false)));
        if at == ROOT || (!needs.is_empty() && (entry.is_workspace || !is_outside(&entry.folder))) {
            if is_outside(&entry.folder) {
                return Err(graph.invalid(entry, "it is outside the project"));
            }
            let modules = folder::modules(&entry.folder);
            layout
                .placement
                .builder
                .plan
                .roots
                .insert(modules.parse().map_err(|why: String| graph.invalid(entry, why))?);
            layout.link(&modules, &needs)?;
            layout.commands(&modules, &layout.with_peers(&needs))?;
        }
    }
    let private = Vec::from_iter(hoisted.iter().filter(|it| !it.2).map(|(name, to, _)| (name.as_str(), *to, true)));
    let shared = layout.shared.clone();
    layout.link(&shared, &private)?;
    layout.commands(&shared, &Vec::from_iter(private.into_iter().filter(|it| layout.ids[it.1].is_some())))?;
    Ok(Placed { present, hoisted })
}

/// A name, its entry, and whether it is there by right and not by hoisting.
type Needed<'a> = (&'a str, usize, bool);

impl<'a> Layout<'a, '_, '_> {
    /// The edges that get a link.
    fn needs(&self, at: usize) -> Vec<(&'a str, usize)> {
        let (omit, graph) = (self.placement.omit, self.graph);
        let linked = |edge: &'a Edge| match edge.need {
            Need::Workspace => None,
            Need::Dev if omit.dev => None,
            Need::Optional if omit.optional => None,
            _ => Some((edge.name.as_str(), edge.to.filter(|&to| graph.packages[to].is_chosen || to == ROOT)?)),
        };
        graph.packages[at].edges.iter().filter_map(linked).collect()
    }

    fn cell(&mut self, at: usize, id: PackageId, needs: &[Needed<'a>], fallbacks: &HashMap<&str, usize>) -> Result<()> {
        let entry = &self.graph.packages[at];
        let hidden = needs
            .iter()
            .filter(|(name, to, _)| fallbacks.get(name).is_some_and(|other| self.ids[*other] != self.ids[*to]));
        let companions =
            hidden.filter_map(|it| Some(self.placement.builder.plan.package(self.ids[it.1]?).clone())).collect();
        self.placement.builder.plan.places.push(Place { companions, ..place(self.graph, entry, id)? });
        needs.iter().filter_map(|it| self.ids[it.1]).for_each(|needed| self.placement.builder.depend(id, needed));
        let beside = folder::modules(folder::split(&entry.folder).unwrap_or_default().0);
        self.link(&beside, needs)?;
        if !self.hoisting.has_scripts {
            return self.commands(&beside, needs);
        }
        let own = self.hoisting.has_own_commands.then_some(("", at, true));
        self.commands(&folder::modules(&entry.folder), &Vec::from_iter(needs.iter().copied().chain(own)))
    }

    fn with_peers(&self, needs: &[Needed<'a>]) -> Vec<Needed<'a>> {
        let direct = needs.iter().filter(|it| it.2 && self.hoisting.has_peers_commands);
        let peers = direct.flat_map(|it| &self.graph.packages[it.1].edges).filter(|edge| edge.need == Need::Peer);
        let peers =
            peers.filter_map(|edge| Some((edge.name.as_str(), edge.to.filter(|&to| self.ids[to].is_some())?, false)));
        let mut seen = HashSet::new();
        needs.iter().copied().chain(peers).filter(|it| seen.insert(it.1)).collect()
    }

    fn link(&mut self, modules: &str, needs: &[Needed<'_>]) -> Result<()> {
        for &(name, to, _) in needs {
            let entry = &self.graph.packages[to];
            let invalid = |why: String| self.graph.invalid(entry, why);
            if name.parse::<AnyName>().is_err() || name.starts_with('.') {
                return Err(invalid(format!("`{name}` is no name for a package")));
            }
            let target = match self.ids[to] {
                Some(_) => Target::Planned(entry.folder.parse().map_err(invalid)?),
                None => Target::Project(entry.folder.clone()),
            };
            self.placement
                .builder
                .plan
                .links
                .push(Link { path: format!("{modules}/{name}").parse().map_err(invalid)?, target });
        }
        Ok(())
    }

    /// Gives `modules` a `.bin`, if any of these has commands.
    fn commands(&mut self, modules: &str, needs: &[Needed<'_>]) -> Result<()> {
        let offers =
            needs.iter().filter(|it| self.graph.packages[it.1].has_commands()).map(|&(alias, at, is_direct)| {
                let (entry, package) = (&self.graph.packages[at], self.ids[at]);
                Offer {
                    entry,
                    package,
                    alias,
                    way: format!("{modules}/{alias}"),
                    is_link: package.is_none(),
                    is_direct,
                }
            });
        let search = |entry: &Entry| {
            let cell = folder::split(&entry.folder).map(|it| it.0);
            let own = cell.into_iter().flat_map(|cell| [&entry.folder, cell].map(folder::modules));
            own.chain([self.shared.clone()]).collect()
        };
        match self.hoisting.has_scripts {
            true => bins::scripts(self.placement.builder, modules, &Vec::from_iter(offers), search),
            false => bins::add(self.placement.builder, self.graph, modules, &Vec::from_iter(offers)),
        }
    }

    /// A project's own packages. One that is skipped for its platform still counts, unless pnpm has
    /// filtered the lock.
    fn direct(&self, at: usize) -> impl Iterator<Item = (&'a str, usize)> {
        let (graph, omit) = (self.graph, self.placement.omit);
        let optional = graph.packages[at]
            .edges
            .iter()
            .filter(move |edge| edge.need == Need::Optional && !omit.optional && (at == ROOT || !omit.dev));
        let skipped = optional
            .filter_map(|edge| Some((edge.name.as_str(), edge.to.filter(|&to| !graph.packages[to].is_chosen)?)));
        self.needs(at).into_iter().filter(|need| self.ids[need.1].is_some()).chain(skipped)
    }

    /// pnpm's order: the packages nearest to the projects come first.
    fn by_nearness(&self) -> Vec<(&'a str, usize)> {
        let (graph, hoisting) = (self.graph, self.hoisting);
        let projects = (0..graph.packages.len()).filter(|&at| graph.is_project(at) && graph.packages[at].is_chosen);
        let is_package = |need: &(&str, usize)| self.ids[need.1].is_some();
        let mut candidates = Vec::from_iter(projects.flat_map(|at| self.direct(at)));
        let mut level = BTreeMap::from_iter(
            candidates.iter().filter(|it| is_package(it)).map(|&(_, at)| (&graph.packages[at].key, at)),
        );
        // Of the projects' own dependencies, only the first of each name stands.
        let mut names = HashSet::new();
        candidates.retain(|it| names.insert(it.0) && is_package(it));
        let members =
            graph.packages[ROOT].edges.iter().filter(|edge| edge.need == Need::Workspace && hoisting.has_members);
        candidates.extend(
            members
                .filter_map(|edge| Some((graph.packages[edge.to?].name.as_deref()?, edge.to?)))
                .filter(|it| it.0.parse::<AnyName>().is_ok()),
        );
        let mut seen = HashSet::<usize>::from_iter(level.values().copied());
        while !level.is_empty() {
            // An omitted edge counts, if its package is installed for another.
            let edges = level.values().flat_map(|&at| &graph.packages[at].edges);
            let needs =
                Vec::from_iter(edges.filter_map(|edge| Some((edge.name.as_str(), edge.to?))).filter(is_package));
            level = needs.iter().filter(|it| seen.insert(it.1)).map(|&(_, at)| (&graph.packages[at].key, at)).collect();
            candidates.extend(needs);
        }
        candidates
    }

    /// Of the packages of one name, the first in the order is hoisted.
    fn hoist(&self) -> Vec<(String, usize, bool)> {
        let (graph, hoisting) = (self.graph, self.hoisting);
        let candidates = match &hoisting.order {
            Some(order) => {
                order.iter().filter(|it| self.ids[it.1].is_some()).map(|(name, at)| (name.as_str(), *at)).collect()
            }
            None => self.by_nearness(),
        };
        let own = self.needs(ROOT);
        let mut taken = HashSet::<_>::from_iter(self.direct(ROOT).map(|it| it.0.to_lowercase()));
        let hoist = |(name, at): (&str, usize)| {
            let is_public = matches(&hoisting.public, name);
            let is_free = !is_public || own.iter().all(|other| other.0 != name);
            ((is_public || matches(&hoisting.private, name)) && is_free && taken.insert(name.to_lowercase()))
                .then(|| (name.into(), at, is_public))
        };
        candidates.into_iter().filter_map(hoist).filter(|it| graph.packages[it.1].is_chosen).collect()
    }
}

/// Gives each package a cell in `store`, for a tool whose names for them follow from nothing in its lock.
pub(in crate::node) fn name_cells(mut graph: Graph, store: &str) -> Graph {
    for entry in graph.packages.iter_mut().filter(|entry| !entry.key.is_empty()) {
        let name = entry.name.as_deref().unwrap_or_default();
        let plain = format!("{name}@{}", entry.version.as_deref().unwrap_or_default());
        let is_safe = |c: char| c.is_ascii_alphanumeric() || "@.-_".contains(c);
        let mut cell = String::from_iter(plain.chars().take(100).map(|c| if is_safe(c) { c } else { '+' }));
        if entry.key != plain || !entry.peers.is_empty() || plain.len() > 100 || plain != plain.to_lowercase() {
            cell += &format!("+{:.16}", Blake3::of([&*entry.key, &entry.peers].concat().as_bytes()).to_string());
        }
        entry.folder = format!("{store}/{cell}/node_modules/{name}");
    }
    graph.sorted()
}
