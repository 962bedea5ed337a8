//! `mochi pkg why` draws the packages that need a given one, up to the workspace's members.

use super::tree::{Edges, Graph};
use crate::basics::name::Name;
use crate::cli::args::SourceArgs;
use crate::cli::output;
use crate::error::Result;
use crate::install::Context;

/// Print what needs a package, up to the workspace's members
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    package: Name,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let graph = Graph::load(&args.source, context)?;
    let roots: Vec<_> = graph.lock.positions(&args.package).collect();
    if roots.is_empty() {
        return Err(super::not_among(
            format!("`{}` is not in the lock", args.package),
            &args.package,
            graph.lock.packages.iter().map(|package| &package.name),
        ));
    }
    let mut dependents: Edges = vec![Vec::new(); graph.edges.len()];
    for (from, edges) in graph.edges.iter().enumerate() {
        for (to, note) in edges {
            dependents[*to].push((from, note.clone()));
        }
    }
    output::lines(graph.draw(roots, &dependents, usize::MAX))
}
