//! `mochi pkg cache` inspects, verifies and shrinks the store. `gc`, `prune` and `clean` are one collection under three
//! policies.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;

use crate::basics::text::count;
use crate::cli::output::{self, size};
use crate::eager::cache::{self, StatusCache};
use crate::error::{Code, Error, Result};
use crate::install::{self, Context};
use crate::store::gc::{Collected, Policy};

/// Inspect and shrink the store
#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Print how much disk the store takes
    Size(Format),
    /// Print where the store is, and this project's status cache
    Show(Format),
    /// Hash every archive and file in the store; exit 1 on damage
    Verify {
        /// Remove what is damaged, to be restored when it is next needed
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Evict the least recently used packages until the store fits a size
    Gc {
        /// Never evict what was used within this time
        #[arg(long, default_value = "14d", value_name = "TIME", value_parser = time)]
        keep_recent: Duration,
        /// The size to get down to
        #[arg(long, default_value = "10GB", value_name = "SIZE")]
        max_size: ByteSize,
        /// Also remove trees whose archive or record is gone, however recent
        #[arg(long)]
        prune_orphans: bool,
        #[command(flatten)]
        removal: Removal,
    },
    /// Evict every package that has not been used for a time
    Prune {
        /// How long a package must have lain unused
        #[arg(long, default_value = "30d", value_name = "TIME", value_parser = time)]
        older_than: Duration,
        #[command(flatten)]
        removal: Removal,
    },
    /// Empty the store and the cached index; mounts and installs keep working
    Clean(Removal),
}

#[derive(clap::Args)]
pub(in crate::cli) struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Removal {
    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

fn time(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 30d, 12h or 0s"))
}

pub(super) fn run(command: Command, context: &Context) -> Result<()> {
    let evict_all = Policy { keep_recent: Duration::ZERO, max_size: 0, prune_orphans: false, dry_run: false };
    match command {
        Command::Size(format) => {
            let entries = context.store.inventory()?;
            let packages = entries.iter().filter(|entry| entry.is_package()).count();
            let bytes = entries.iter().map(|entry| entry.bytes).sum::<u64>() + context.store.size_of_notes();
            format.print(
                &json!({ "packages": packages, "bytes": bytes }),
                [format!("{} in {}", size(bytes), count(packages, "package"))],
            )
        }
        Command::Show(format) => show(&format, context),
        Command::Verify { repair, format } => verify(repair, &format, context),
        Command::Gc { keep_recent, max_size, prune_orphans, removal } => {
            let done =
                collect(Policy { keep_recent, max_size: max_size.0, prune_orphans, ..evict_all }, &removal, context)?;
            if done.remaining_bytes > max_size.0 {
                let recent = count(done.recent, "package");
                let period = humantime::format_duration(keep_recent);
                tracing::warn!(
                    "the store is still over its budget of {}: {recent} used within {period}, {} in use",
                    size(max_size.0),
                    done.in_use
                );
            }
            Ok(())
        }
        Command::Prune { older_than, removal } => {
            collect(Policy { keep_recent: older_than, ..evict_all }, &removal, context)?;
            Ok(())
        }
        Command::Clean(removal) => {
            collect(evict_all, &removal, context)?;
            if !removal.dry_run {
                crate::registry::index::forget_all(&context.home)?;
                context.store.forget_facts()?;
            }
            Ok(())
        }
    }
}

impl Format {
    /// Prints `json` if `--json` was given, and otherwise `lines`.
    fn print(&self, json: &impl serde::Serialize, lines: impl IntoIterator<Item = String>) -> Result<()> {
        if self.json { output::json(json) } else { output::lines(lines) }
    }
}

/// Evicts packages under `policy`, or only counts them on a dry run, and prints the result.
fn collect(policy: Policy, removal: &Removal, context: &Context) -> Result<Collected> {
    let done = context.store.collect(Policy { dry_run: removal.dry_run, ..policy })?;
    let verb = if removal.dry_run { "would evict" } else { "evicted" };
    let line = format!(
        "{verb} {} ({}), leaving {} ({})",
        count(done.evicted, "package"),
        size(done.freed_bytes),
        done.remaining,
        size(done.remaining_bytes)
    );
    removal.format.print(&done, [line])?;
    if done.in_use > 0 {
        tracing::warn!(code = %Code::GcMetAUser, "skipped {} that another process is using", count(done.in_use, "package"));
    }
    Ok(done)
}

fn verify(repair: bool, format: &Format, context: &Context) -> Result<()> {
    let (checked, damaged) = context.store.verify(repair)?;
    let lines = damaged
        .iter()
        .map(|damage| format!("{}: {}", if damage.removed { "removed" } else { "damaged" }, damage.cause));
    format.print(
        &json!({ "checked": checked, "damaged": damaged }),
        lines.chain([format!("{checked} checked, {} damaged", damaged.len())]),
    )?;
    match damaged.iter().filter(|damage| !damage.removed).count() {
        0 => Ok(()),
        number => Err(Error::new(Code::StoreDamaged, format!("the store has {}", count(number, "damaged package")))
            .hint("nothing damaged is served or linked; `mochi pkg cache verify --repair` removes it now")),
    }
}

fn show(format: &Format, context: &Context) -> Result<()> {
    let status = install::locate(&context.cwd).ok().and_then(|project| StatusCache::load(&project));
    let cap = context.settings.cap.map(u64::from);
    let mut lines = vec![
        format!("store         {}", context.store.root.display()),
        format!("cap           {}", cap.map_or("none".into(), |cap| size(cap).to_string())),
    ];
    let mut details = serde_json::Value::Null;
    match &status {
        None if context.uses_status_cache => lines.push("status cache  none here; an eager install writes one".into()),
        None => lines.push("status cache  turned off by MOCHI_STATUS_CACHE".into()),
        Some(status) => {
            let nanos = |time: &std::time::SystemTime| {
                time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_nanos().to_string()
            };
            let mut folders = BTreeMap::new();
            for (path, package) in &status.packages {
                for (prefix, mtime) in &package.folders {
                    folders.insert(format!("{path}/{prefix}"), nanos(mtime));
                }
            }
            lines.push(format!(
                "status cache  version {}, plan {}, filesystem {:x}, {}",
                cache::VERSION,
                status.plan,
                status.filesystem,
                count(folders.len(), "folder")
            ));
            lines.extend(folders.iter().map(|(path, nanos)| format!("  {nanos:>19} {path}")));
            details = json!({
                "version": cache::VERSION,
                "plan": status.plan,
                "filesystem": format!("{:x}", status.filesystem),
                "folders": folders,
            });
        }
    }
    format.print(
        &json!({ "store": context.store.root.to_string_lossy(), "cap_bytes": cap, "status_cache": details }),
        lines,
    )
}
