use super::args::repeated;
use crate::basics::name::AnyName;
use crate::error::{Code, Error, Result};
use crate::install::{self, Checkout, Context, ledger};
use crate::npm::private::is_named;

/// Give npm packages a private, writable copy in node_modules, which installs leave alone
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
    let options = repeated(context, &project)?;
    let turn = install::lock(&project)?;
    let plan = Checkout::load(context, &project, &options)?.plan;
    let mut names = ledger::by_hand(&project)?;
    for name in args.packages.iter().map(AnyName::as_str) {
        let is_known = names.iter().any(|other| other == name);
        if args.undo && !is_known {
            return Err(Error::new(Code::NoSuchPackage, format!("`{name}` was not unplugged by hand"))
                .hint("`mochi status` lists the unplugged packages"));
        }
        if !args.undo && !plan.places.iter().any(|place| is_named(&plan, place, name)) {
            let nearest = crate::basics::text::nearest(name, plan.packages.iter().map(|package| package.name.as_str()));
            let hint = nearest.filter(|nearest| *nearest != name).map(|nearest| format!("did you mean `{nearest}`?"));
            return Err(Error::new(Code::NoSuchPackage, format!("`{name}` is no npm package of this project"))
                .hint(hint.unwrap_or("to edit a Mochi package, copy it and depend on it by `path`".into())));
        }
        names.retain(|other| other != name);
        names.extend((!args.undo).then(|| name.to_owned()));
    }
    ledger::save_by_hand(&project, &names)?;
    drop(turn);
    super::install::and_report(context, &project, &options).map(drop)
}
