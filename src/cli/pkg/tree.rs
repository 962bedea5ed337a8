//! `mochi pkg tree` draws the locked dependencies below each member. `why` draws the same graph with its edges
//! reversed.

use std::collections::HashSet;

use crate::cli::args::SourceArgs;
use crate::cli::output;
use crate::error::{Error, Result};
use crate::install::Context;
use crate::mochi::Workspace;
use crate::mochi::lock::{Lock, Locked, Source};

/// Print the locked dependencies as a tree
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// In a Node project its own tool answers, and gets these and the flags that mochi does not know, such as --filter
    #[arg(value_name = "ARGUMENT")]
    words: Vec<String>,
    /// Go at most N levels down
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    if let Some(lock) = super::node::meant(context, &args.words)? {
        let depth = args.depth.map(|depth| format!("--depth={depth}"));
        let words = Vec::from_iter(args.words.iter().cloned().chain(depth));
        return super::node::ask(&lock, lock.format.tree_args(), &words, &args.source, context);
    }
    if let Some(word) = args.words.first() {
        return Err(Error::usage(format!("unexpected argument `{word}`")).hint("`mochi pkg why` takes a package"));
    }
    let graph = Graph::load(&args.source, context)?;
    let members =
        (0..graph.lock.packages.len()).filter(|&position| graph.lock.packages[position].source == Source::Workspace);
    output::lines(graph.draw(members.collect(), &graph.edges, args.depth.unwrap_or(usize::MAX)))
}

/// For each position in the lock, the positions of that package's neighbours, each with a note such as ` [dev]`.
pub(super) type Edges = Vec<Vec<(usize, String)>>;

/// A lock, with the edges from each package to its dependencies.
pub(super) struct Graph {
    pub(super) lock: Lock,
    pub(super) edges: Edges,
}

/// A line of the drawing that is still to be written.
struct Row<'a> {
    /// The package's position in the lock.
    position: usize,
    /// The note on the edge that leads to the package.
    note: &'a str,
    /// The rails and the branch that precede the package's name.
    prefix: String,
    /// The rails that the rows below this one start with.
    indent: String,
    depth: usize,
}

impl Graph {
    /// Loads the workspace's lock, which is solved and written first if it is out of date.
    pub(super) fn load(source: &SourceArgs, context: &Context) -> Result<Self> {
        let (project, workspace) = super::workspace(context)?;
        let options = source.options(context, &project)?;
        let registries = context.registries(&workspace, options.registry.clone())?;
        let resolver = || context.resolver(&workspace, &registries, options.offline);
        let lock = crate::mochi::fresh_lock(&workspace, options.frozen, resolver)?;
        Ok(Self { edges: edges(&lock, &workspace), lock })
    }

    /// Draws a tree along `edges` from each of `roots`, and returns its lines. A package's neighbours are drawn once,
    /// and `(*)` marks where it comes again.
    pub(super) fn draw(&self, roots: Vec<usize>, edges: &Edges, max_depth: usize) -> Vec<String> {
        let mut lines = Vec::new();
        let mut expanded = HashSet::new();
        let root_row = |position| Row { position, note: "", prefix: String::new(), indent: String::new(), depth: 0 };
        let mut stack: Vec<_> = roots.into_iter().rev().map(root_row).collect();
        while let Some(Row { position, note, prefix, indent, depth }) = stack.pop() {
            let package = &self.lock.packages[position];
            let neighbours = &edges[position];
            let can_expand = depth < max_depth && !neighbours.is_empty();
            let was_expanded = can_expand && !expanded.insert(position);
            // A root is drawn in full even if it has appeared below an earlier root.
            let is_repeat = was_expanded && depth > 0;
            let label = if package.source == Source::Workspace { package.version.to_string() } else { package.label() };
            lines.push(format!("{prefix}{} {label}{note}{}", package.name, if is_repeat { " (*)" } else { "" }));
            if !can_expand || is_repeat {
                continue;
            }
            // The last neighbour is pushed first, so that it is drawn last.
            for (index, (neighbour, note)) in neighbours.iter().rev().enumerate() {
                let (branch, rail) = if index == 0 { ("└── ", "    ") } else { ("├── ", "│   ") };
                stack.push(Row {
                    position: *neighbour,
                    note,
                    prefix: format!("{indent}{branch}"),
                    indent: format!("{indent}{rail}"),
                    depth: depth + 1,
                });
            }
        }
        lines
    }
}

fn edges(lock: &Lock, workspace: &Workspace) -> Edges {
    let edges_of = |package: &Locked| {
        let manifest = workspace.locals.get(&package.name).filter(|local| local.is_member).map(|local| &local.manifest);
        let note = |name| match manifest.map(|manifest| manifest.dependencies.get(name)) {
            // A member's locked dependency that is not in its [dependencies] is a dev-dependency.
            Some(None) => " [dev]",
            Some(Some(dependency)) if dependency.optional => " [optional]",
            _ => "",
        };
        package
            .dependencies
            .iter()
            .filter_map(|(name, version)| Some((lock.position(name, version)?, note(name).to_owned())))
            .collect()
    };
    lock.packages.iter().map(edges_of).collect()
}
