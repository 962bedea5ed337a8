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
    let tops: Vec<_> = graph.lock.positions(&args.package).collect();
    if tops.is_empty() {
        return Err(super::not_among(
            format!("`{}` is not in the lock", args.package),
            &args.package,
            graph.lock.packages.iter().map(|package| &package.name),
        ));
    }
    let mut dependents: Edges = vec![Vec::new(); graph.edges.len()];
    for (from, edges) in graph.edges.iter().enumerate() {
        edges.iter().for_each(|(to, note)| dependents[*to].push((from, note.clone())));
    }
    output::lines(graph.draw(tops, &dependents, usize::MAX))
}
