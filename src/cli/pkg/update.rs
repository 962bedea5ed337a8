//! `mochi pkg update` solves again with some or all of the locked versions free to move, and changes no manifest. In a
//! project of another package manager, that tool makes the change.

use super::change::{self, ChangeArgs};
use crate::error::Result;
use crate::install::Context;
use crate::mochi::resolve::Unlock;
use crate::node::locks::Change;

/// Move locked packages to the newest versions that their ranges allow
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Only these; others move only if they must. In a Node project, flags that mochi does not know go to the
    /// project's own tool, such as --filter and --latest
    #[arg(value_name = "PACKAGE")]
    packages: Vec<String>,
    #[command(flatten)]
    change: ChangeArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    if let Some(lock) = super::node::meant(context, &args.packages)? {
        return super::node::change(&lock, Change::Update, &args.packages, &args.change, context);
    }
    let names = args.packages.iter().map(|text| super::parse_name(text)).collect::<Result<Vec<_>>>()?;
    let unlock = if names.is_empty() { Unlock::Everything } else { Unlock::These(&names) };
    change::apply(&args.change, context, unlock, |_, old| {
        if let Some(old) = old
            && let Some(name) = names.iter().find(|name| old.named(name).is_empty())
        {
            let locked_names = old.packages.iter().map(|package| &package.name);
            return Err(super::not_among(format!("`{name}` is not in the lock"), name, locked_names));
        }
        Ok(None)
    })
}
