//! `mochi pkg why` draws the packages that need a given one, up to the workspace's members.

use super::tree::{Edges, Graph};
use crate::basics::name::Name;
use crate::cli::args::SourceArgs;
use crate::cli::output;
use crate::error::{Error, Result};
use crate::install::Context;

/// Print what needs a package, up to the workspace's members
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// In a Node project its own tool answers, and gets the flags that mochi does not know, such as --filter
    #[arg(required = true, value_name = "PACKAGE")]
    words: Vec<String>,
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    if let Some(lock) = super::node::meant(context, &args.words)? {
        return super::node::ask(&lock, lock.format.why_args(), &args.words, &args.source, context);
    }
    let [word] = &args.words[..] else { return Err(Error::usage("`why` takes one package")) };
    let package: Name =
        word.parse().map_err(|rule| Error::usage(format!("`{word}` is not a package name")).hint(rule))?;
    let graph = Graph::load(&args.source, context)?;
    let roots: Vec<_> = graph.lock.positions(&package).collect();
    if roots.is_empty() {
        return Err(super::not_among(
            format!("`{package}` is not in the lock"),
            &package,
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
