use super::change::{self, ChangeArgs};
use crate::error::Result;
use crate::install::Context;
use crate::name::Name;
use crate::project::resolve::Unlock;

/// Move locked packages to the newest versions that their ranges allow
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Only these; others move only if they must
    #[arg(value_name = "PACKAGE")]
    packages: Vec<Name>,
    #[command(flatten)]
    change: ChangeArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let unlock = if args.packages.is_empty() { Unlock::Everything } else { Unlock::These(&args.packages) };
    change::apply(&args.change, context, unlock, |_, old| {
        match old.and_then(|old| Some((old, args.packages.iter().find(|name| old.named(name).is_empty())?))) {
            Some((old, name)) => Err(super::not_among(
                format!("`{name}` is not in the lock"),
                name,
                old.packages.iter().map(|package| &package.name),
            )),
            None => Ok(None),
        }
    })
}
