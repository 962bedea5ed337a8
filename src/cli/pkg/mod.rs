//! `mochi pkg`: manifests, the lock, registries and the store.

mod add;
mod audit;
mod bench;
mod cache;
mod change;
mod init;
mod lock;
mod node;
mod publish;
mod registry;
mod remove;
mod tool_flags;
mod tree;
mod update;
mod why;
mod yank;

use crate::basics::home::ProjectDir;
use crate::ecosystem::Ecosystem;
use crate::error::{Code, Error, Result};
use crate::install::{self, Context};
use crate::mochi::Workspace;
use crate::python::Python;
pub(super) use tool_flags::set_tool_flags_apart;

/// Manage dependencies, the lock, registries and the store
#[derive(clap::Subcommand)]
pub(super) enum Command {
    Init(init::Args),
    Add(add::Args),
    Remove(remove::Args),
    Lock(lock::Args),
    Update(update::Args),
    Tree(tree::Args),
    Why(why::Args),
    Publish(publish::Args),
    Yank(yank::Args),
    #[command(subcommand)]
    Registry(registry::Command),
    #[command(subcommand)]
    Cache(cache::Command),
    #[command(subcommand)]
    Audit(audit::Command),
    #[command(subcommand)]
    Bench(bench::Command),
}

pub(super) fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Init(args) => init::run(args, context),
        Command::Add(args) => add::run(&args, context),
        Command::Remove(args) => remove::run(&args, context),
        Command::Lock(args) => lock::run(&args, context),
        Command::Update(args) => update::run(&args, context),
        Command::Tree(args) => tree::run(&args, context),
        Command::Why(args) => why::run(&args, context),
        Command::Publish(args) => publish::run(&args, context),
        Command::Yank(args) => yank::run(&args, context),
        Command::Registry(command) => registry::run(command, context),
        Command::Cache(command) => cache::run(command, context),
        Command::Bench(command) => bench::run(command, context),
        Command::Audit(command) => audit::run(command, context),
    }
}

pub(super) fn workspace(context: &Context) -> Result<(ProjectDir, Workspace)> {
    let project = install::locate(&context.cwd)?;
    let workspace = Workspace::load(project.root(), None)?.ok_or_else(|| {
        let is_python = Python.has_project(project.root());
        let hint = if is_python { "in a Python project, use uv for this, as in `uv add`" } else { node::USE_ITS_TOOL };
        Error::new(Code::NoManifest, format!("{} has no mochi.toml", project.root().display())).hint(hint)
    })?;
    workspace.warn();
    Ok((project, workspace))
}

fn parse_name(text: &str) -> Result<crate::basics::name::Name> {
    text.parse()
        .map_err(|rule| Error::new(Code::ManifestIdentity, format!("`{text}` is not a package name")).hint(rule))
}

/// For a name that is not in `known`.
fn not_among<'a>(
    message: String,
    name: &crate::basics::name::Name,
    known: impl IntoIterator<Item = &'a crate::basics::name::Name>,
) -> Error {
    let nearest = crate::basics::text::nearest(name.as_str(), known.into_iter().map(|name| name.as_str()));
    Error::new(Code::NoSuchPackage, message).hint(
        nearest
            .map_or("`mochi pkg tree` lists the dependencies".into(), |nearest| format!("did you mean `{nearest}`?")),
    )
}
