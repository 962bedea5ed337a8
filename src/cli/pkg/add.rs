//! `mochi pkg add` writes dependencies into the current member's manifest, and then updates the lock and the install.
//! In a project of another package manager, that tool makes the change.

use std::path::Path;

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
    /// Without a range, the newest version and those compatible with it. In a Node project, flags that mochi does not
    /// know go to the project's own tool, such as --filter and --exact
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
    if let Some(lock) = super::node::meant(context, &args.packages)? {
        if args.path.is_some() || args.git.is_some() || args.from.is_some() {
            return Err(Error::usage("`--path`, `--git` and `--from` are for Mochi projects")
                .hint(super::node::GIVE_AS_THE_PACKAGE));
        }
        let kind = if args.dev {
            Change::AddDev
        } else if args.optional {
            Change::AddOptional
        } else {
            Change::Add
        };
        return super::node::change(&lock, kind, &args.packages, &args.change, context);
    }
    let packages = args.packages.iter().map(|text| parse_package(text)).collect::<Result<Vec<_>>>()?;
    change::apply(&args.change, context, Unlock::Nothing, |resolver, _| {
        let member = resolver.workspace.member_at(&context.cwd)?;
        let mut editor = Editor::new(&Manifest::source(&member.manifest.path)?.unwrap_or_default())?;
        let section = if args.dev { DEV_DEPENDENCIES } else { DEPENDENCIES };
        for (name, range) in &packages {
            let keys = dependency_keys(args, context, resolver, member, name, *range)?;
            editor.set(section, name, &keys);
        }
        // A registry that was given for this command is written down, unless some manifest names a default.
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

/// Splits `NAME[@RANGE]`, and checks both parts. The range is returned as it was typed.
fn parse_package(text: &str) -> Result<(Name, Option<&str>)> {
    let (name, range) = match text.rsplit_once('@') {
        // An `@` at the very start begins a scope, not a range.
        Some((name, range)) if !name.is_empty() => (name, Some(range)),
        _ => (text, None),
    };
    let name = super::parse_name(name)?;
    if let Some(range) = range
        && let Err(error) = range.parse::<VersionReq>()
    {
        return Err(Error::new(Code::ManifestRange, format!("`{range}` is not a version range: {error}"))
            .hint(format!("write it like {name}@1.2")));
    }
    Ok((name, range))
}

/// Works out the keys to write in the manifest for one dependency. A dependency that is there already keeps its other
/// keys.
fn dependency_keys(
    args: &Args,
    context: &Context,
    resolver: &Resolver<'_>,
    member: &Local,
    name: &Name,
    range: Option<&str>,
) -> Result<Vec<(&'static str, Value)>> {
    let path = args.path.as_ref().map(|path| path_from(member, &context.cwd.join(path)));
    let given = [
        ("path", &path),
        ("git", &args.git),
        ("branch", &args.branch),
        ("tag", &args.tag),
        ("rev", &args.rev),
        ("registry", &args.from),
    ];
    let mut keys: Vec<(_, Value)> = Vec::new();
    if let Some(range) = range {
        keys.push(("version", range.into()));
    }
    for (key, value) in given {
        if let Some(value) = value {
            keys.push((key, value.as_str().into()));
        }
    }
    let section = if args.dev { &member.manifest.dev_dependencies } else { &member.manifest.dependencies };
    if keys.is_empty() && !section.contains_key(name) {
        keys.push(default_key(resolver, member, name)?);
    } else if args.from.is_some() && range.is_none() {
        keys.insert(0, ("version", resolver.newest(name, args.from.as_deref())?.to_string().into()));
    }
    if args.optional {
        keys.push(("optional", true.into()));
    }
    Ok(keys)
}

/// Chooses the key for a new dependency that was given by its name alone. It inherits the workspace's dependency if
/// there is one, or else points at a local package of that name, or else asks for the registry's newest version.
fn default_key(resolver: &Resolver<'_>, member: &Local, name: &Name) -> Result<(&'static str, Value)> {
    let workspace = resolver.workspace;
    if workspace.manifest.workspace.as_ref().is_some_and(|info| info.dependencies.contains_key(name)) {
        return Ok(("workspace", true.into()));
    }
    if let Some(local) = workspace.locals.get(name) {
        return Ok(("path", path_from(member, local.manifest.folder()).into()));
    }
    // A name has one registry in the whole workspace.
    let mut declared = workspace.members().flat_map(Local::declared);
    let alternate = declared.find_map(|(other, dependency)| match &dependency.origin {
        Origin::Registry(registry) if other == name => registry.as_deref(),
        _ => None,
    });
    Ok(("version", resolver.newest(name, alternate)?.to_string().into()))
}

/// Spells `folder` as the `path` of a dependency in the member's manifest.
fn path_from(member: &Local, folder: &Path) -> String {
    let path = relative(member.manifest.folder(), folder);
    if path.is_empty() { ".".into() } else { path }
}
