//! `mochi pkg audit` hashes the stored archives of a project's packages, and compares them with its lock. It fetches
//! nothing.

use serde_json::json;

use crate::basics::text::count;
use crate::cli::args::SourceArgs;
use crate::cli::output;
use crate::error::{Code, Error, Result};
use crate::install::{self, Checkout, Context, Options};
use crate::store::audit::AuditResult;

/// Check the store against this project's lock
#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Hash each stored archive; exit 1 if one is not the locked one
    Blobs {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub(super) fn run(Command::Blobs { json }: Command, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let options = Options { frozen: true, offline: true, ..SourceArgs::default().options(context, &project)? };
    let plan = Checkout::load(context, &project, &options).map_err(crate::mochi::reword_frozen_error)?.plan;
    let archives = Vec::from_iter(plan.archives());
    let results = crate::basics::parallel::map(&archives, |package| context.store.audit(package));
    let mut sound = 0;
    let mut not_fetched = Vec::new();
    let mut damaged = Vec::new();
    for (package, result) in archives.iter().zip(results) {
        let name = format!("{}@{}", package.name, package.version);
        match result? {
            AuditResult::Sound => sound += 1,
            AuditResult::NotFetched => not_fetched.push(name),
            AuditResult::Damaged(cause) => damaged.push((name, cause)),
        }
    }
    if json {
        let damaged: Vec<_> =
            damaged.iter().map(|(package, cause)| json!({ "package": package, "cause": cause })).collect();
        output::json(&json!({ "sound": sound, "not_fetched": not_fetched, "damaged": damaged }))?;
    } else {
        let total = format!("{sound} sound, {} not fetched yet, {} damaged", not_fetched.len(), damaged.len());
        output::lines(damaged.iter().map(|(name, cause)| format!("damaged: {name}: {cause}")).chain([total]))?;
    }
    if damaged.is_empty() {
        return Ok(());
    }
    let message = format!("the lock does not match {} in the store", count(damaged.len(), "archive"));
    Err(Error::new(Code::BlobMismatch, message)
        .hint("`mochi pkg cache verify --repair` removes damaged archives; if it finds none, check the lock's history"))
}
