//! `mochi pkg remove` takes dependencies out of the current member's manifest and its features, and then updates the
//! lock and the install. In a project of another package manager, that tool makes the change.

use super::change::{self, ChangeArgs};
use crate::error::Result;
use crate::install::Context;
use crate::mochi::manifest::Manifest;
use crate::mochi::manifest::edit::{DEPENDENCIES, DEV_DEPENDENCIES, Editor};
use crate::mochi::resolve::Unlock;
use crate::node::locks::Change;

/// Remove dependencies from the manifest, and bring the lock and the install up to date
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// In a Node project, flags that mochi does not know go to the project's own tool, such as --filter
    #[arg(required = true, value_name = "NAME")]
    packages: Vec<String>,
    /// Remove them from [dev-dependencies] only
    #[arg(long, short = 'D')]
    dev: bool,
    #[command(flatten)]
    change: ChangeArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    if let Some(lock) = super::node::meant(context, &args.packages)? {
        return super::node::change(&lock, Change::Remove, &args.packages, &args.change, context);
    }
    let names = args.packages.iter().map(|text| super::parse_name(text)).collect::<Result<Vec<_>>>()?;
    change::apply(&args.change, context, Unlock::Nothing, |resolver, _| {
        let member = resolver.workspace.member_at(&context.cwd)?;
        let manifest = &member.manifest;
        let mut editor = Editor::new(&Manifest::source(&manifest.path)?.unwrap_or_default())?;
        for name in &names {
            let was_normal = !args.dev && editor.remove(DEPENDENCIES, name);
            let was_dev = editor.remove(DEV_DEPENDENCIES, name);
            if !was_normal && !was_dev {
                return Err(super::not_among(
                    format!("`{}` does not depend on `{name}`", member.package.name),
                    name,
                    member.declared().map(|(name, _)| name),
                ));
            }
            if was_normal {
                editor.remove_from_features(|word| {
                    !manifest.features.contains_key(word) && manifest.dependency_named_by(word) == Some(name)
                });
            }
        }
        Ok(Some((manifest.path.clone(), editor.finish())))
    })
}
