//! Adds an isolated layout to a plan, in which a package has links to just what it depends on.
//!
//! Each package has a *cell* of its own in one store folder, such as `node_modules/.pnpm`. A cell's `node_modules`
//! holds the package, and beside it a link for each dependency. Some names are also *hoisted*: a private one is linked
//! in the store's `node_modules`, where any package finds it, and a public one in the root's, where the
//! project does too.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::bins::{self, Provider};
use super::{Placement, place};
use crate::basics::digest::Blake3;
use crate::basics::name::AnyName;
use crate::error::Result;
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder::{self, is_outside};
use crate::node::graph::{Graph, ROOT};
use crate::plan::{Link, PackageId, Target};

/// A tool's settings for which names are hoisted, and for what its `.bin` folders hold.
#[derive(Default)]
pub(in crate::node) struct Hoisting {
    /// The names and entries in the order of their claims to be hoisted, where that is not pnpm's order.
    pub(in crate::node) order: Option<Vec<(String, usize)>>,
    /// The patterns of the names that are hoisted privately.
    pub(in crate::node) private: Vec<String>,
    /// The patterns of the names that are hoisted publicly.
    pub(in crate::node) public: Vec<String>,
    /// The workspace's members are hoisted too.
    pub(in crate::node) has_members: bool,
    /// Commands are scripts that set `NODE_PATH`, and a package's `.bin` is inside it, as pnpm has it.
    pub(in crate::node) has_scripts: bool,
    /// A package's `.bin` also has that package's own commands.
    pub(in crate::node) has_own_commands: bool,
    /// A project's `.bin` also has the commands of its dependencies' peers.
    pub(in crate::node) has_peers_commands: bool,
}

/// What a layout has installed.
pub(in crate::node) struct Placed {
    /// For each entry, whether it is installed.
    pub(in crate::node) present: Vec<bool>,
    pub(in crate::node) hoisted: Vec<HoistedName>,
}

/// A name that is linked where packages find it without depending on it.
pub(in crate::node) struct HoistedName {
    pub(in crate::node) name: String,
    /// The index of the entry that the name leads to.
    pub(in crate::node) to: usize,
    /// The link is in the root's `node_modules`, and not in the store's.
    pub(in crate::node) is_public: bool,
}

/// Whether a list of pnpm's patterns admits a name. The last pattern that fits decides, and one that starts with `!`
/// refuses. A list of only such patterns admits every other name.
pub(in crate::node) fn matches(patterns: &[String], name: &str) -> bool {
    let is_negated = |pattern: &String| pattern.starts_with('!');
    match patterns.iter().rev().find(|pattern| fits(pattern.trim_start_matches('!'), name)) {
        Some(pattern) => !is_negated(pattern),
        None => !patterns.is_empty() && patterns.iter().all(is_negated),
    }
}

/// Whether a name fits one pattern, in which `*` is any text.
fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let Some(mut unmatched) = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)) else { return false };
    for part in middle.split('*') {
        let Some((_, after)) = unmatched.split_once(part) else { return false };
        unmatched = after;
    }
    true
}

/// An isolated layout that is being added to a plan.
struct Layout<'a, 's, 'r> {
    placement: &'a mut Placement<'s, 'r>,
    graph: &'a Graph,
    hoisting: &'a Hoisting,
    /// The `node_modules` of the privately hoisted packages.
    private_modules: String,
    /// The plan's package for each entry. Source code and entries that are not installed have none.
    ids: Vec<Option<PackageId>>,
}

/// A name in a `node_modules`, and the entry that it leads to.
#[derive(Clone, Copy)]
struct Dependency<'a> {
    name: &'a str,
    to: usize,
    /// The name is there in its own right, and not by public hoisting or as a dependency's peer. Its commands win.
    is_direct: bool,
}

impl<'a> Dependency<'a> {
    fn direct((name, to): (&'a str, usize)) -> Self {
        Self { name, to, is_direct: true }
    }

    fn indirect((name, to): (&'a str, usize)) -> Self {
        Self { name, to, is_direct: false }
    }
}

/// Adds the chosen entries to the plan, with their links and commands. `store` is the folder of the cells, which
/// the entries' folders are in.
pub(in crate::node) fn add(
    placement: &mut Placement<'_, '_>,
    graph: &Graph,
    store: &str,
    hoisting: &Hoisting,
) -> Result<Placed> {
    let present = Vec::from_iter(graph.packages.iter().map(|entry| entry.is_chosen));
    let mut layout =
        Layout { placement, graph, hoisting, private_modules: folder::modules(store), ids: vec![None; present.len()] };
    for at in (0..present.len()).filter(|&at| present[at] && !graph.packages[at].key.is_empty()) {
        layout.ids[at] = Some(layout.placement.package(graph, &graph.packages[at])?);
    }
    let hoisted = layout.hoist();
    // The entry that Node would find for each name if a cell lacked its own.
    let mut fallbacks = HashMap::<_, _>::from_iter(layout.linked_edges(ROOT));
    let mut public = Vec::new();
    let mut private = Vec::new();
    for HoistedName { name, to, is_public } in &hoisted {
        fallbacks.insert(name, *to);
        if *is_public {
            public.push(Dependency::indirect((name, *to)));
        } else {
            private.push(Dependency::direct((name, *to)));
        }
    }
    for (at, entry) in graph.packages.iter().enumerate().filter(|(at, _)| present[*at] || *at == ROOT) {
        let edges = if present[at] { layout.linked_edges(at) } else { Vec::new() };
        let mut dependencies = Vec::from_iter(edges.into_iter().map(Dependency::direct));
        if let Some(id) = layout.ids[at] {
            // In a cell, the package's own name is taken by the package itself.
            let own_name = entry.name.as_deref().unwrap_or_default();
            dependencies.retain(|dependency| dependency.name != own_name);
            layout.add_cell(at, id, &dependencies, &fallbacks)?;
        } else if at == ROOT {
            dependencies.extend(&public);
            layout.add_source(entry, &dependencies)?;
        } else if !dependencies.is_empty() && (entry.is_workspace || !is_outside(&entry.folder)) {
            layout.add_source(entry, &dependencies)?;
        }
    }
    let private_modules = layout.private_modules.clone();
    layout.add_links(&private_modules, &private)?;
    private.retain(|dependency| layout.is_package(dependency.to));
    layout.add_commands(&private_modules, &private)?;
    Ok(Placed { present, hoisted })
}

impl<'a> Layout<'a, '_, '_> {
    /// Whether an entry is an installed package, and so has a cell.
    fn is_package(&self, at: usize) -> bool {
        self.ids[at].is_some()
    }

    /// The name and the target of each of an entry's edges that gets a link.
    fn linked_edges(&self, at: usize) -> Vec<(&'a str, usize)> {
        let omit = self.placement.omit;
        let graph = self.graph;
        let linked = |edge: &'a Edge| match edge.need {
            Need::Workspace => None,
            Need::Dev if omit.dev => None,
            Need::Optional if omit.optional => None,
            _ => Some((edge.name.as_str(), edge.to.filter(|&to| graph.packages[to].is_chosen || to == ROOT)?)),
        };
        graph.packages[at].edges.iter().filter_map(linked).collect()
    }

    /// Adds a package's cell: the package itself, the links beside it, and its dependencies' commands.
    fn add_cell(
        &mut self,
        at: usize,
        id: PackageId,
        dependencies: &[Dependency<'a>],
        fallbacks: &HashMap<&str, usize>,
    ) -> Result<()> {
        let entry = &self.graph.packages[at];
        let builder = &mut *self.placement.builder;
        let mut place = place(self.graph, entry, id)?;
        for dependency in dependencies {
            let Some(needed) = self.ids[dependency.to] else { continue };
            builder.depend(id, needed);
            // Were this dependency to fail later, Node would load the other version.
            if fallbacks.get(dependency.name).is_some_and(|&other| self.ids[other] != Some(needed)) {
                place.companions.push(builder.plan.package(needed).clone());
            }
        }
        builder.plan.places.push(place);

        let (cell, _) = folder::split(&entry.folder).unwrap_or_default();
        let cell_modules = folder::modules(cell);
        self.add_links(&cell_modules, dependencies)?;
        if !self.hoisting.has_scripts {
            return self.add_commands(&cell_modules, dependencies);
        }
        let mut providers = dependencies.to_vec();
        if self.hoisting.has_own_commands {
            providers.push(Dependency::direct(("", at)));
        }
        self.add_commands(&folder::modules(&entry.folder), &providers)
    }

    /// Adds the `node_modules` of the root, a member or a linked folder, as one of the plan's roots.
    fn add_source(&mut self, entry: &Entry, dependencies: &[Dependency<'a>]) -> Result<()> {
        if is_outside(&entry.folder) {
            return Err(self.graph.invalid(entry, "it is outside the project"));
        }
        let modules = folder::modules(&entry.folder);
        let root = modules.parse().map_err(|why: String| self.graph.invalid(entry, why))?;
        self.placement.builder.plan.roots.insert(root);
        self.add_links(&modules, dependencies)?;
        self.add_commands(&modules, &self.with_peers(dependencies))
    }

    /// The dependencies whose commands a project gets, with each entry only once. Where the tool has it so, these
    /// include the peers of its direct dependencies.
    fn with_peers(&self, dependencies: &[Dependency<'a>]) -> Vec<Dependency<'a>> {
        let mut all = dependencies.to_vec();
        if self.hoisting.has_peers_commands {
            let direct = dependencies.iter().filter(|dependency| dependency.is_direct);
            for edge in direct.flat_map(|dependency| &self.graph.packages[dependency.to].edges) {
                if edge.need == Need::Peer
                    && let Some(to) = edge.to
                    && self.is_package(to)
                {
                    all.push(Dependency::indirect((&edge.name, to)));
                }
            }
        }
        let mut seen = HashSet::new();
        all.retain(|dependency| seen.insert(dependency.to));
        all
    }

    /// Adds a link in the folder `modules` for each dependency.
    fn add_links(&mut self, modules: &str, dependencies: &[Dependency<'_>]) -> Result<()> {
        for &Dependency { name, to, .. } in dependencies {
            let entry = &self.graph.packages[to];
            let invalid = |why: String| self.graph.invalid(entry, why);
            if name.parse::<AnyName>().is_err() || name.starts_with('.') {
                return Err(invalid(format!("`{name}` is no name for a package")));
            }
            let target = if self.is_package(to) {
                Target::Planned(entry.folder.parse().map_err(invalid)?)
            } else {
                Target::Project(entry.folder.clone())
            };
            let path = format!("{modules}/{name}").parse().map_err(invalid)?;
            self.placement.builder.plan.links.push(Link { path, target });
        }
        Ok(())
    }

    /// Gives the folder `modules` a `.bin`, if any of the dependencies has commands.
    fn add_commands(&mut self, modules: &str, dependencies: &[Dependency<'_>]) -> Result<()> {
        let mut providers = Vec::new();
        for &Dependency { name, to, is_direct } in dependencies {
            let entry = &self.graph.packages[to];
            if entry.has_commands() {
                let package = self.ids[to];
                let folder = format!("{modules}/{name}");
                providers.push(Provider { entry, package, alias: name, folder, is_link: package.is_none(), is_direct });
            }
        }
        if !self.hoisting.has_scripts {
            return bins::add(self.placement.builder, self.graph, modules, &providers);
        }
        let node_path = |entry: &Entry| match folder::split(&entry.folder) {
            Some((cell, _)) => {
                vec![folder::modules(&entry.folder), folder::modules(cell), self.private_modules.clone()]
            }
            None => vec![self.private_modules.clone()],
        };
        bins::add_scripts(self.placement.builder, modules, &providers, node_path)
    }

    /// The packages that a project depends on directly. One that is skipped for its platform still counts, unless
    /// pnpm has filtered the lock.
    fn direct_packages(&self, project: usize) -> Vec<(&'a str, usize)> {
        let graph = self.graph;
        let omit = self.placement.omit;
        let mut direct = self.linked_edges(project);
        direct.retain(|&(_, to)| self.is_package(to));
        if !omit.optional && (project == ROOT || !omit.dev) {
            for edge in graph.packages[project].edges.iter().filter(|edge| edge.need == Need::Optional) {
                if let Some(to) = edge.to
                    && !graph.packages[to].is_chosen
                {
                    direct.push((&edge.name, to));
                }
            }
        }
        direct
    }

    /// The candidates for hoisting, each a name and an entry, in pnpm's order: the packages nearest to the projects
    /// come first.
    fn by_nearness(&self) -> Vec<(&'a str, usize)> {
        let graph = self.graph;
        let projects = (0..graph.packages.len()).filter(|&at| graph.is_project(at) && graph.packages[at].is_chosen);
        let is_package = |&(_, at): &(&str, usize)| self.is_package(at);
        let mut candidates = Vec::from_iter(projects.flat_map(|project| self.direct_packages(project)));
        // The packages at one distance from the projects, in the order of their keys.
        let mut level = BTreeMap::from_iter(
            candidates.iter().copied().filter(is_package).map(|(_, at)| (&graph.packages[at].key, at)),
        );
        // Of the projects' own dependencies, only the first of each name stands, even if that one is skipped.
        let mut names = HashSet::new();
        candidates.retain(|&(name, _)| names.insert(name));
        candidates.retain(is_package);
        if self.hoisting.has_members {
            for edge in graph.packages[ROOT].edges.iter().filter(|edge| edge.need == Need::Workspace) {
                if let Some(member) = edge.to
                    && let Some(name) = graph.packages[member].name.as_deref()
                    && name.parse::<AnyName>().is_ok()
                {
                    candidates.push((name, member));
                }
            }
        }
        let mut seen = HashSet::<usize>::from_iter(level.values().copied());
        while !level.is_empty() {
            // An omitted edge counts, if its package is installed for another.
            let edges = std::mem::take(&mut level).into_values().flat_map(|at| &graph.packages[at].edges);
            for (name, to) in edges.filter_map(|edge| Some((edge.name.as_str(), edge.to?))).filter(is_package) {
                candidates.push((name, to));
                if seen.insert(to) {
                    level.insert(&graph.packages[to].key, to);
                }
            }
        }
        candidates
    }

    /// Chooses what to hoist. Of the packages of one name, the first in the tool's order is hoisted.
    fn hoist(&self) -> Vec<HoistedName> {
        let candidates = match &self.hoisting.order {
            Some(order) => {
                order.iter().filter(|(_, at)| self.is_package(*at)).map(|(name, at)| (name.as_str(), *at)).collect()
            }
            None => self.by_nearness(),
        };
        let root_links = self.linked_edges(ROOT);
        let mut taken = HashSet::<_>::from_iter(self.direct_packages(ROOT).iter().map(|(name, _)| name.to_lowercase()));
        let mut hoisted = Vec::new();
        for (name, at) in candidates {
            let is_public = matches(&self.hoisting.public, name);
            let may_hoist = if is_public {
                root_links.iter().all(|&(linked, _)| linked != name)
            } else {
                matches(&self.hoisting.private, name)
            };
            if !may_hoist {
                continue;
            }
            // A member that is not installed takes its name all the same.
            let is_first = taken.insert(name.to_lowercase());
            if is_first && self.graph.packages[at].is_chosen {
                hoisted.push(HoistedName { name: name.into(), to: at, is_public });
            }
        }
        hoisted
    }
}

/// Gives each package a cell in `store`, for a tool whose own names for cells cannot be worked out from its lock.
/// A cell is named `name@version`, with a hash added where that might not tell it from another.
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
