use std::collections::HashSet;

use crate::cli::args::SourceArgs;
use crate::cli::output;
use crate::error::Result;
use crate::install::Context;
use crate::mochi::Workspace;
use crate::mochi::lock::{Lock, Source};

/// Print the locked dependencies as a tree
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Go at most N levels down
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let graph = Graph::load(&args.source, context)?;
    let members =
        (0..graph.lock.packages.len()).filter(|&position| graph.lock.packages[position].source == Source::Workspace);
    output::lines(graph.draw(members.collect(), &graph.edges, args.depth.unwrap_or(usize::MAX)))
}

/// By position in the lock: each neighbour, and a note on the dependency between the two.
pub(super) type Edges = Vec<Vec<(usize, String)>>;

pub(super) struct Graph {
    pub(super) lock: Lock,
    pub(super) edges: Edges,
}

impl Graph {
    pub(super) fn load(source: &SourceArgs, context: &Context) -> Result<Self> {
        let (project, workspace) = super::workspace(context)?;
        let options = source.options(context, &project)?;
        let registries = context.registries(&workspace, options.registry.clone())?;
        let resolver = || context.resolver(&workspace, &registries, options.offline);
        let lock = crate::mochi::fresh_lock(&workspace, options.frozen, resolver)?;
        Ok(Self { edges: edges(&lock, &workspace), lock })
    }

    /// A package's neighbours are drawn once; `(*)` marks where it comes again.
    pub(super) fn draw(&self, tops: Vec<usize>, edges: &Edges, max_depth: usize) -> Vec<String> {
        let (mut lines, mut drawn) = (Vec::new(), HashSet::new());
        let mut stack: Vec<_> = tops.into_iter().rev().map(|top| (top, "", String::new(), String::new(), 0)).collect();
        while let Some((position, note, lead, indent, depth)) = stack.pop() {
            let (package, below) = (&self.lock.packages[position], &edges[position]);
            let opens = depth < max_depth && !below.is_empty();
            let is_repeat = opens && !drawn.insert(position) && depth > 0;
            let label = if package.source == Source::Workspace { package.version.to_string() } else { package.label() };
            lines.push(format!("{lead}{} {label}{note}{}", package.name, if is_repeat { " (*)" } else { "" }));
            for (index, (next, note)) in below.iter().rev().enumerate().filter(|_| opens && !is_repeat) {
                let (branch, rail) = if index == 0 { ("└── ", "    ") } else { ("├── ", "│   ") };
                stack.push((*next, note, format!("{indent}{branch}"), format!("{indent}{rail}"), depth + 1));
            }
        }
        lines
    }
}

fn edges(lock: &Lock, workspace: &Workspace) -> Edges {
    let of = |package: &crate::mochi::lock::Locked| {
        let manifest = workspace.locals.get(&package.name).filter(|local| local.is_member).map(|local| &local.manifest);
        let note = |name| match manifest.map(|manifest| manifest.dependencies.get(name)) {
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
    lock.packages.iter().map(of).collect()
}
