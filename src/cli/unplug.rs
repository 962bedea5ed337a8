//! `mochi unplug`: notes that packages are to be whole copies, and installs.

use super::args::repeated;
use crate::basics::name::AnyName;
use crate::error::{Code, Error, Result};
use crate::install::ecosystems::is_named;
use crate::install::{self, Checkout, Context, Ledger};

/// Give packages a whole private copy, which needs no store and is safe to edit in either mode
#[derive(clap::Args)]
pub(super) struct Args {
    #[arg(required = true, value_name = "PACKAGE")]
    packages: Vec<AnyName>,
    /// Go back to the shared copy; an edited one is set aside
    #[arg(long)]
    undo: bool,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let mut options = repeated(context, &project)?;
    let turn = install::lock(&project)?;
    let plan = Checkout::load(context, &project, &options)?.plan;
    let mut ledger = Ledger::load(&project);
    let names = &mut ledger.unplugged;
    for name in args.packages.iter().map(AnyName::as_str) {
        let is_known = names.iter().any(|other| other == name);
        if args.undo && !is_known {
            return Err(Error::new(Code::NoSuchPackage, format!("`{name}` was not unplugged by hand"))
                .hint("`mochi status` lists the unplugged packages"));
        }
        if !args.undo && !plan.places.iter().any(|place| is_named(&plan, place, name)) {
            return Err(install::selection::no_such_package(&plan, name));
        }
        let places = plan.places.iter().filter(|place| args.undo && is_named(&plan, place, name));
        options.undo.paths.extend(places.map(|place| place.path.to_string()));
        names.retain(|other| other != name);
        if !args.undo {
            names.push(name.to_owned());
        }
    }
    ledger.save(&project)?;
    drop(turn);
    super::install::and_report(context, &project, &options).map(drop)
}
