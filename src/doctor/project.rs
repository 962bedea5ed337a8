//! Checks one project: its tools, its lock, its registries, and whether git keeps it installed.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use url::Url;

use crate::basics::digest::Digest;
use crate::basics::environment;
use crate::basics::home::ProjectDir;
use crate::basics::text::count;
use crate::ecosystem::Check;
use crate::error::{Code, Error, Result};
use crate::follow;
use crate::install::{Checkout, Context, Options, State};
use crate::plan::{ArchiveFormat, Package, Plan, Source};
use crate::registry::address;
use crate::registry::net::{Download, RetryPolicy, bucket};

/// The most packages that are asked for. Each gets one byte.
const MOST_SAMPLES: usize = 200;

pub(super) fn examine(context: &Context, project: &ProjectDir, options: &Options) -> Vec<Check> {
    let mut checks = Vec::new();
    for ecosystem in context.ecosystems_in(project.root()) {
        checks.extend(ecosystem.diagnose(context, project.root()));
    }
    match Checkout::load(context, project, options) {
        Ok(Checkout { plan, .. }) => {
            checks.push(Check::ok("lock", format!("mochi serves its {}", count(plan.archives().count(), "package"))));
            checks.push(match State::load(project) {
                Some(state) if state.finished == Some(plan.fingerprint()) => {
                    Check::ok("install", "it is that of the lock")
                }
                Some(_) => Check::warning("install", "it is not that of the current lock", "run `mochi install`"),
                None => Check::warning("install", "mochi has installed nothing here", "run `mochi install`"),
            });
            checks.extend(registries(context, &plan).unwrap_or_else(|error| vec![Check::of_error("registry", &error)]));
        }
        Err(error) if error.is_delegable() => {
            let finding = format!("the project's own tool installs it, and not lazily: {}", error.summary());
            checks.push(Check { finding, ..Check::of_error("lock", &error).into_warning() });
        }
        Err(error) if error.is(Code::FrozenDrift) => {
            checks.push(Check::warning("lock", "it is missing, or older than the manifests", "run `mochi install`"));
        }
        Err(error) => checks.push(Check::of_error("lock", &error)),
    }
    for name in environment::missing() {
        checks.push(Check::warning("variable", format!("the settings refer to {name}, which is unset"), "export it"));
    }
    if context.settings.remote_cache.iter().chain(&options.registry).any(|url| url.scheme() == "s3")
        && let Some(error) = bucket::unused_profile()
    {
        checks.push(Check::of_error("s3", &error).into_warning());
    }
    checks.push(if follow::is_followed(project) {
        Check::ok("follow", "on; git tells mochi when it changes the lock")
    } else {
        Check::ok("follow", "off; after `mochi follow`, git would keep the dependencies right")
    });
    checks
}

/// Where a package's archive is first looked for.
fn archive_url(package: &Package) -> Option<Url> {
    match (&package.source, &package.digest) {
        (Source::Url(url), _) => Some(url.clone()),
        (Source::Blobs(folders), Digest::Mochi { blake3, .. }) => {
            Some(address::join(folders.first()?, &blake3.sharded()))
        }
        _ => None,
    }
}

/// Asks each host for one package of each scope, since credentials and rights go by those. Returns a check for each host.
fn registries(context: &Context, plan: &Plan) -> Result<Vec<Check>> {
    let mut samples = BTreeMap::new();
    for package in plan.archives() {
        if let Some(url) = archive_url(package) {
            let host = format!("{}://{}", url.scheme(), &url[url::Position::BeforeHost..url::Position::AfterPort]);
            let scope = package.name.as_str().split_once('/').map(|(scope, _)| scope);
            samples.entry((host, scope, package.format == ArchiveFormat::Wheel)).or_insert((package, url));
        }
    }
    let wheel_client = context.wheel_downloader();
    let ask = async |(package, url): &(&std::sync::Arc<Package>, Url)| {
        let client = if package.format == ArchiveFormat::Wheel { &wheel_client } else { context.downloader() };
        let mut download = Download::new(client, url.clone(), RetryPolicy::brief(client.timeout));
        download.only(0..1);
        if download.start().await? {
            return Ok(());
        }
        let absent = Error::other(format!("{} does not have {package}, or hides it", address::Redacted(url)));
        Err(absent.hint("check the registry's address, and for a private package the token"))
    };
    let answers = context.runtime()?.block_on(join_all(samples.values().take(MOST_SAMPLES).map(ask)));
    let mut by_host = BTreeMap::<&str, Vec<Result<()>>>::new();
    for ((host, ..), answer) in samples.keys().zip(answers) {
        by_host.entry(host).or_default().push(answer);
    }
    let check = |(host, answers): (&str, Vec<Result<()>>)| match answers.iter().find_map(|answer| answer.as_ref().err())
    {
        Some(error) => Check::of_error("registry", error),
        None => {
            Check::ok("registry", format!("{host} has let us fetch a sample of {}", count(answers.len(), "package")))
        }
    };
    Ok(by_host.into_iter().map(check).collect())
}
