//! `mochi install`, and the report that every command gives when it has installed something.

use std::time::Instant;

use super::args::{MemberArgs, SourceArgs, choice};
use super::output::{self, size};
use super::uv_flags::UvArgs;
use crate::basics::home::ProjectDir;
use crate::basics::text::count;
use crate::eager::LinkMode;
use crate::ecosystem::{Choice, DependencyKind};
use crate::error::Result;
use crate::fetch::Prefetch;
use crate::fetch::profile::ProfileName;
use crate::install::{self, Context, Installed, Mode, Options};

/// Make the project's dependencies available, without downloading them
#[derive(clap::Args)]
pub(super) struct Args {
    /// How to install [default: auto] [env: MOCHI_MODE]
    #[arg(long)]
    mode: Option<Mode>,
    /// Fail if mochi.lock would have to change
    #[arg(long)]
    frozen: bool,
    #[command(flatten)]
    source: SourceArgs,
    /// What to fetch ahead of readers [default: deps] [env: MOCHI_PREFETCH]
    #[arg(long)]
    prefetch: Option<Prefetch>,
    /// Prefetch this profile in place of `default`
    #[arg(long, value_name = "NAME")]
    profile: Option<ProfileName>,
    /// How an eager install gets files from the store [default: clone, or else hardlink]
    #[arg(long)]
    link_mode: Option<LinkMode>,
    /// Turn on these features, separated by commas
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    features: Vec<String>,
    /// Leave the `default` feature off
    #[arg(long)]
    no_default_features: bool,
    /// Leave out a kind of dependency
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    omit: Vec<DependencyKind>,
    /// Install a kind of npm dependency, whatever --omit, .npmrc or NODE_ENV say
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    include: Vec<DependencyKind>,
    /// Let other users read the mount (needs user_allow_other in /etc/fuse.conf)
    #[arg(long)]
    allow_other: bool,
    /// Run no scripts and build nothing, not even the project's own
    #[arg(long)]
    ignore_scripts: bool,
    /// Let these npm packages run their install scripts, beside those in `allowScripts`
    #[arg(long, value_name = "LIST", value_delimiter = ',', conflicts_with = "ignore_scripts")]
    allow_scripts: Vec<String>,
    #[command(flatten)]
    members: MemberArgs,
    /// Ignore peer dependencies, for a lock that npm made so
    #[arg(long)]
    legacy_peer_deps: bool,
    /// Install in spite of conflicting peers, and of the platforms and engines that packages ask for
    #[arg(long)]
    force: bool,
    /// Choose optional npm packages for this system, such as darwin
    #[arg(long)]
    os: Option<String>,
    /// Choose them for this processor, such as arm64
    #[arg(long)]
    cpu: Option<String>,
    /// Choose them for this C library, glibc or musl
    #[arg(long)]
    libc: Option<String>,
    #[command(flatten)]
    uv: UvArgs,
}

pub(super) fn run(args: Args, context: &Context) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let mut tool_settings = args.members.settings(project.root(), &context.cwd)?;
    let on = |is_on: bool| is_on.then(|| "true".to_owned());
    let flags = [
        ("os", args.os),
        ("cpu", args.cpu),
        ("libc", args.libc),
        ("legacy-peer-deps", on(args.legacy_peer_deps)),
        ("force", on(args.force)),
    ];
    tool_settings.extend(flags.into_iter().filter_map(|(key, value)| Some((key.into(), vec![value?]))));
    let mut options = Options {
        mode: choice(args.mode, "MOCHI_MODE")?.unwrap_or_default(),
        frozen: args.frozen,
        offline: args.source.offline()?.unwrap_or(false),
        registry: args.source.registry.url(context)?,
        prefetch: choice(args.prefetch, "MOCHI_PREFETCH")?.unwrap_or_default(),
        profile: args.profile,
        link_mode: args.link_mode,
        choice: Choice {
            features: args.features.iter().flat_map(|list| list.split_whitespace()).map(str::to_owned).collect(),
            no_default_features: args.no_default_features,
            omit_dev: args.omit.contains(&DependencyKind::Dev),
            omit_optional: args.omit.contains(&DependencyKind::Optional),
        },
        allow_other: args.allow_other,
        ignore_scripts: args.ignore_scripts,
        allow_scripts: args.allow_scripts,
        omit: args.omit,
        include: args.include,
        tool_settings,
        uv_flags: args.uv.into_flags(&context.cwd),
        production: None,
        network_access: None,
        is_following: false,
        is_explicit: true,
        undo: Default::default(),
        parallelism: context.settings.parallelism,
    };
    for ecosystem in context.ecosystems_in(project.root()) {
        ecosystem.record_folder(project.root(), &context.cwd, &mut options);
    }
    // The daemon would say this only to its log.
    if context.settings.remote_cache.iter().chain(&options.registry).any(|url| url.scheme() == "s3") {
        crate::registry::net::bucket::warn_of_unused_profile();
    }
    let installed = and_report(context, &project, &options)?;
    match installed.delegated_to {
        _ if installed.is_changed => {}
        Some(tool) => tracing::info!("up to date, as {tool} has installed it"),
        None => tracing::info!("up to date: {}", count(installed.packages, "package")),
    }
    Ok(())
}

/// Installs, and says so if that changed anything.
pub(super) fn and_report(context: &Context, project: &ProjectDir, options: &Options) -> Result<Installed> {
    let start = Instant::now();
    let installed = output::with_progress(|progress| install::install(context, project, options, progress))?;
    let packages = count(installed.packages, "package");
    let time = start.elapsed().as_millis();
    match installed.eager.as_ref().map(|eager| eager.link_mode) {
        _ if !installed.is_changed || installed.delegated_to.is_some() => {}
        None => tracing::info!("mounted {packages} in {time} ms"),
        Some(link_mode) => {
            let how = link_mode.map_or("", |mode| match mode {
                LinkMode::Hardlink => " with hardlinks",
                LinkMode::Clone => " as clones",
                LinkMode::Copy => " as copies",
            });
            tracing::info!("installed {packages}{how} in {time} ms ({} downloaded)", size(installed.downloaded));
        }
    }
    Ok(installed)
}
