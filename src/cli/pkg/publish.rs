//! `mochi pkg publish` archives the current member and adds it to a registry. It then builds packs of the workspace's
//! dependencies there, and only warns if that fails.

use std::collections::BTreeMap;
use std::time::SystemTime;

use semver::VersionReq;

use crate::basics::digest::{Blake3, Sha256};
use crate::basics::name::Name;
use crate::basics::text::count;
use crate::cli::args::RegistryArg;
use crate::cli::output::{self, size};
use crate::error::{Code, Result};
use crate::install::Context;
use crate::mochi::archive::{self, Archive};
use crate::mochi::lock::Lock;
use crate::mochi::manifest::Origin;
use crate::mochi::select::Selection;
use crate::mochi::{self, Local, Registries, Workspace};
use crate::plan::PlanBuilder;
use crate::registry::Writer;
use crate::registry::address::{self, Redacted};
use crate::registry::index::Entry;
use crate::registry::publish::publish;

/// Publish this package to a registry folder or s3:// bucket
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    registry: RegistryArg,
    /// List what would ship, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not pack the dependencies that the store has
    #[arg(long)]
    no_packs: bool,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    let (_, workspace) = super::workspace(context)?;
    let member = workspace.member_at(&context.cwd)?;
    let (package, folder) = (&member.package, member.manifest.folder());
    let registries = Registries::load(Some(&workspace), &context.home)?;
    // A dry run needs no registry, so an error here is raised only when it is time to write.
    let target = args.registry.target(context, &registries);
    let dependencies = published_dependencies(member)?;
    let registry_folder = target.as_ref().ok().and_then(address::local_path);
    let files = archive::files(folder, &Selection::for_folder(folder, package)?, registry_folder.as_deref())?;
    if !files.secrets.is_empty() {
        tracing::warn!("left out, since they may hold secrets: {}", files.secrets.join(", "));
    }
    let Archive { bytes, listing } = Archive::of_folder(folder, &files)?;
    let entry = Entry {
        version: package.version.clone(),
        released: humantime::format_rfc3339_seconds(SystemTime::now()).to_string().into(),
        blake3: Blake3::of(&bytes),
        sha256: Sha256::of(&bytes),
        yanked: false,
        yank_reason: None,
        dependencies,
        capabilities: member.manifest.required.iter().cloned().collect(),
        targets: member.manifest.targets.iter().cloned().collect(),
        compiler: package.compiler.clone(),
        edition: package.edition.clone(),
        license: package.license.clone(),
        listing: Some(listing.hash()),
        size: Some(bytes.len() as u64),
    };
    let what = format!(
        "`{}` {} ({}, {})",
        package.name,
        package.version,
        count(files.shipped.len(), "file"),
        size(bytes.len() as u64)
    );
    if args.dry_run {
        output::lines(&files.shipped)?;
        tracing::info!("would publish {what} as {}", entry.blake3);
        return Ok(());
    }
    let writer = Writer::of_registry(&context.client(), &target?)?;
    context.runtime()?.block_on(publish(&writer, &package.name, &entry, bytes, &listing))?;
    tracing::info!("published {what} to {}", Redacted(&writer.url));
    if !args.no_packs
        && let Err(error) = build_packs(context, &workspace, &registries, &writer)
    {
        tracing::warn!("no packs were built: {}", error.summary());
    }
    Ok(())
}

/// Returns the dependencies to list in the index, and warns of what the index cannot express. It has no features, so
/// optional dependencies stay out of it.
fn published_dependencies(member: &Local) -> Result<BTreeMap<Name, VersionReq>> {
    let by_default = member.manifest.enabled_dependencies(["default"]);
    let mut ranges = BTreeMap::new();
    for (name, dependency) in &member.manifest.dependencies {
        if dependency.optional {
            if by_default.contains(name.as_str()) {
                tracing::warn!("users will not get the optional `{name}`: a registry does not resolve features");
            }
            continue;
        }
        if let Origin::Registry(Some(registry)) = &dependency.origin {
            tracing::warn!(
                "the index cannot say that `{name}` comes from `{registry}`; users must name that registry for it themselves"
            );
        }
        let range = dependency.range.clone().ok_or_else(|| {
            dependency
                .at
                .error(Code::ManifestRange, format!("`{name}` has no version, so users could not get it"))
                .hint("publish it first, and add its `version` beside `path` or `git`")
        })?;
        ranges.insert(name.clone(), range);
    }
    Ok(ranges)
}

/// Packs the locked dependencies that both the store and the registry have, if there are at least two.
fn build_packs(context: &Context, workspace: &Workspace, registries: &Registries<'_>, writer: &Writer) -> Result<()> {
    let Some(lock) = Lock::load(&workspace.root)? else { return Ok(()) };
    let mut builder = PlanBuilder::default();
    mochi::plan::add(&mut builder, workspace, &lock, registries, &Default::default())?;
    let runtime = context.runtime()?;
    // A pack holds only what this registry serves already, so that it cannot leak a private package into it.
    let is_served = |package: &crate::plan::Package| {
        context.store.has(package)
            && runtime
                .block_on(writer.size(&crate::registry::layout::archive(&package.digest)))
                .is_ok_and(|size| size.is_some())
    };
    let plan = builder.finish().only(is_served);
    if plan.packages.len() > 1 {
        crate::cli::pack::build_and_report(context, &plan, writer)?;
    }
    Ok(())
}
