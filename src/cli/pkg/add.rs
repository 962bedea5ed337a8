use semver::VersionReq;
use toml_edit::Value;

use super::change::{self, ChangeArgs};
use crate::basics::name::Name;
use crate::error::{Code, Error, Result};
use crate::install::Context;
use crate::mochi::Local;
use crate::mochi::manifest::edit::{DEPENDENCIES, DEV_DEPENDENCIES, Editor};
use crate::mochi::manifest::{Manifest, Origin};
use crate::mochi::resolve::{Resolver, Unlock};
use crate::node::locks::Change;
use crate::plan::path::relative;

/// Add dependencies to the manifest, and bring the lock and the install up to date
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("origin"), group = clap::ArgGroup::new("reference").requires("git"))]
pub(in crate::cli) struct Args {
    /// Without a range, the newest version and those compatible with it
    #[arg(required = true, value_name = "NAME[@RANGE]")]
    packages: Vec<String>,
    /// Add to [dev-dependencies]
    #[arg(long, short = 'D', conflicts_with = "optional")]
    dev: bool,
    /// Install it only when a feature asks for it
    #[arg(long)]
    optional: bool,
    /// Take it from this folder
    #[arg(long, group = "origin", value_name = "DIR")]
    path: Option<String>,
    /// Take it from this git repository
    #[arg(long, group = "origin", value_name = "URL")]
    git: Option<String>,
    /// With --git: follow this branch
    #[arg(long, group = "reference")]
    branch: Option<String>,
    /// With --git: use this tag
    #[arg(long, group = "reference")]
    tag: Option<String>,
    /// With --git: use this commit
    #[arg(long, group = "reference")]
    rev: Option<String>,
    /// Take it from the alternate registry of this name
    #[arg(long, group = "origin", value_name = "NAME")]
    from: Option<String>,
    #[command(flatten)]
    change: ChangeArgs,
}

pub(super) fn run(args: &Args, context: &Context) -> Result<()> {
    if let Some(lock) = super::node::meant(context)? {
        if args.path.is_some() || args.git.is_some() || args.from.is_some() {
            return Err(Error::usage("`--path`, `--git` and `--from` are for Mochi projects")
                .hint("give the folder or URL as the package, as you would to npm"));
        }
        let kind = [(args.dev, Change::AddDev), (args.optional, Change::AddOptional)];
        let kind = kind.into_iter().find_map(|(is_given, kind)| is_given.then_some(kind)).unwrap_or(Change::Add);
        return super::node::change(&lock, kind, &args.packages, &args.change, context);
    }
    let packages = args.packages.iter().map(|text| parse(text)).collect::<Result<Vec<_>>>()?;
    change::apply(&args.change, context, Unlock::Nothing, |resolver, _| {
        let member = resolver.workspace.member_at(&context.cwd)?;
        let mut editor = Editor::new(&Manifest::source(&member.manifest.path)?.unwrap_or_default())?;
        for (name, range) in &packages {
            editor.set(
                if args.dev { DEV_DEPENDENCIES } else { DEPENDENCIES },
                name,
                &keys(args, context, resolver, member, name, *range)?,
            );
        }
        let mut manifests =
            resolver.workspace.members().map(|local| &local.manifest).chain([&resolver.workspace.manifest]);
        if !manifests.any(|manifest| manifest.registries.contains_key(&None))
            && let Some(address) = args.change.source.registry.for_manifest(context, member.manifest.folder())?
        {
            editor.set_default_registry(&address);
        }
        Ok(Some((member.manifest.path.clone(), editor.finish())))
    })
}

fn parse(text: &str) -> Result<(Name, Option<&str>)> {
    let (name, range) = text
        .rsplit_once('@')
        .filter(|(name, _)| !name.is_empty())
        .map_or((text, None), |(name, range)| (name, Some(range)));
    let name = super::parse_name(name)?;
    if let Some((range, Err(error))) = range.map(|range| (range, range.parse::<VersionReq>())) {
        return Err(Error::new(Code::ManifestRange, format!("`{range}` is not a version range: {error}"))
            .hint(format!("write it like {name}@1.2")));
    }
    Ok((name, range))
}

fn keys(
    args: &Args,
    context: &Context,
    resolver: &Resolver<'_>,
    member: &Local,
    name: &Name,
    range: Option<&str>,
) -> Result<Vec<(&'static str, Value)>> {
    let workspace = resolver.workspace;
    let from_member = |folder: &std::path::Path| {
        Some(relative(member.manifest.folder(), folder)).filter(|path| !path.is_empty()).unwrap_or_else(|| ".".into())
    };
    let path = args.path.as_ref().map(|path| from_member(&context.cwd.join(path)));
    let given = [
        ("path", &path),
        ("git", &args.git),
        ("branch", &args.branch),
        ("tag", &args.tag),
        ("rev", &args.rev),
        ("registry", &args.from),
    ];
    let mut keys: Vec<(_, Value)> = range.map(|range| ("version", range.into())).into_iter().collect();
    keys.extend(given.into_iter().filter_map(|(key, value)| Some((key, value.as_deref()?.into()))));
    let section = if args.dev { &member.manifest.dev_dependencies } else { &member.manifest.dependencies };
    if keys.is_empty() && !section.contains_key(name) {
        keys.push(
            match (
                workspace.manifest.workspace.as_ref().filter(|info| info.dependencies.contains_key(name)),
                workspace.locals.get(name),
            ) {
                (Some(_), _) => ("workspace", true.into()),
                (None, Some(local)) => ("path", from_member(local.manifest.folder()).into()),
                (None, None) => {
                    // A name has one registry in the whole workspace.
                    let alternate =
                        workspace.members().flat_map(Local::declared).find_map(|(other, dependency)| match &dependency
                            .origin
                        {
                            Origin::Registry(registry) if other == name => registry.as_deref(),
                            _ => None,
                        });
                    ("version", resolver.newest(name, alternate)?.to_string().into())
                }
            },
        );
    } else if args.from.is_some() && range.is_none() {
        keys.insert(0, ("version", resolver.newest(name, args.from.as_deref())?.to_string().into()));
    }
    keys.extend(args.optional.then(|| ("optional", true.into())));
    Ok(keys)
}
