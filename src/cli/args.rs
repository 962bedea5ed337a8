//! Arguments that several commands share, and the variables that stand in for them. A flag beats
//! its variable, which beats what the last install was told.

use std::num::NonZeroU64;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;
use url::Url;

use super::Global;
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Error, Result};
use crate::fetch::Settings;
use crate::install::{Context, Options, State};
use crate::mochi::Registries;
use crate::node;
use crate::plan::path::relative;
use crate::registry::address;

/// An empty variable counts as unset.
fn text(name: &str) -> Option<String> {
    std::env::var_os(name).map(|value| value.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}

fn variable<T>(name: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
    let invalid = |value: &str| Error::usage(format!("{name} is `{value}`")).hint(format!("set it to {expected}"));
    text(name).map(|value| parse(&value).ok_or_else(|| invalid(&value))).transpose()
}

fn switch(name: &str) -> Result<Option<bool>> {
    variable(name, "1 or 0", |value| match value.to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Some(true),
        "0" | "false" | "no" | "off" => Some(false),
        _ => None,
    })
}

/// The flag's value, or else its variable's.
pub(super) fn choice<T: ValueEnum>(flag: Option<T>, name: &str) -> Result<Option<T>> {
    if flag.is_some() {
        return Ok(flag);
    }
    let words: Vec<_> = T::value_variants()
        .iter()
        .filter_map(|variant| Some(variant.to_possible_value()?.get_name().to_owned()))
        .collect();
    variable(name, &format!("one of: {}", words.join(", ")), |value| T::from_str(value, true).ok())
}

pub(super) fn context(global: &Global) -> Result<Context> {
    let start = global.directory.clone().unwrap_or_else(|| ".".into());
    let cwd = crate::platform::canonicalize(&start).map_err(|error| {
        Error::from(error).context("the working folder cannot be used").hint("change to a folder that exists")
    })?;
    let seconds = |value: &str| Duration::try_from_secs_f64(value.parse().ok()?).ok().filter(|time| !time.is_zero());
    let remote_cache =
        text("MOCHI_REMOTE_CACHE").map(|text| address::parse(&text, &cwd)).transpose().unwrap_or_else(|error| {
            tracing::warn!("going on without MOCHI_REMOTE_CACHE: {}", error.summary());
            None
        });
    let defaults = Settings::default();
    let settings = Settings {
        parallelism: match global.parallelism {
            None => variable("MOCHI_PARALLELISM", "a number above 0", |value| value.parse().ok())?,
            flag => flag,
        },
        timeout: variable("MOCHI_FETCH_TIMEOUT", "a number of seconds above 0", seconds)?
            .unwrap_or(defaults.timeout)
            .min(Duration::from_secs(86_400)),
        cap: variable("MOCHI_CACHE_MAX_BYTES", "a size such as 5000000 or 5GB", |value| {
            bytesize::ByteSize::from_str(value).ok()
        })?
        .and_then(|size| NonZeroU64::new(size.0)),
        remote_cache,
        ..defaults
    };
    Ok(crate::install::context(cwd, Home::from_env()?, settings, switch("MOCHI_STATUS_CACHE")?.unwrap_or(true)))
}

#[derive(clap::Args, Default)]
pub(super) struct RegistryArg {
    /// Use this registry in place of the default one [env: MOCHI_REGISTRY]
    #[arg(long, value_name = "URL")]
    pub(super) registry: Option<String>,
}

impl RegistryArg {
    pub(super) fn url(&self, context: &Context) -> Result<Option<Url>> {
        self.registry
            .clone()
            .or_else(|| text("MOCHI_REGISTRY"))
            .map(|text| address::parse(&text, &context.cwd))
            .transpose()
    }

    /// The flag's address as a manifest in `folder` may have it: with no secret, and a path still relative.
    pub(super) fn for_manifest(&self, context: &Context, folder: &std::path::Path) -> Result<Option<String>> {
        let Some(text) = &self.registry else { return Ok(None) };
        address::refuse_bare_host(text, &context.cwd)?;
        let url = address::require_trusted(address::parse(text, &context.cwd)?)?;
        let is_relative = !text.contains("://") && std::path::Path::new(text).is_relative();
        Ok(Some(match address::local_path(&url) {
            Some(path) if is_relative => {
                Some(relative(folder, &path)).filter(|it| !it.is_empty()).unwrap_or(".".into())
            }
            Some(_) => text.trim().into(),
            None => address::Redacted(&url).to_string(),
        }))
    }

    /// The registry to write to. Here the flag may also be an alternate's name.
    pub(super) fn target(&self, context: &Context, registries: &Registries<'_>) -> Result<Url> {
        if let Some(alternate) = self.registry.as_deref().map(|name| registries.get(Some(name))).transpose()?.flatten()
        {
            return Ok(alternate.url);
        }
        if let Some(address) = self.registry.clone().or_else(|| text("MOCHI_REGISTRY")) {
            address::refuse_bare_host(&address, &context.cwd)?;
        }
        self.url(context)?.map_or_else(|| Ok(registries.require(None)?.url), Ok)
    }
}

#[derive(clap::Args, Default)]
pub(super) struct SourceArgs {
    #[command(flatten)]
    pub(super) registry: RegistryArg,
    /// Use only the store and the cached index [env: MOCHI_OFFLINE]
    #[arg(long)]
    offline: bool,
}

impl SourceArgs {
    pub(super) fn offline(&self) -> Result<Option<bool>> {
        if self.offline { Ok(Some(true)) } else { switch("MOCHI_OFFLINE") }
    }

    /// The last install's registry and choice of packages, under these arguments.
    pub(super) fn options(&self, context: &Context, project: &ProjectDir) -> Result<Options> {
        let last = State::load(project).map(|state| state.options).unwrap_or_default();
        Ok(Options {
            registry: self.registry.url(context)?.or(last.registry),
            offline: self.offline()?.unwrap_or(false),
            frozen: false,
            ..last
        })
    }
}

/// The options for a command that installs on its own account. They are as last time, unless a variable says otherwise.
/// The mode and the registry stay, since running a command should not rebuild the tree.
pub(super) fn repeated(context: &Context, project: &ProjectDir) -> Result<Options> {
    let last = State::load(project).map(|state| state.options).unwrap_or_default();
    Ok(Options {
        mode: choice(None, "MOCHI_MODE")?.filter(|_| State::load(project).is_none()).unwrap_or(last.mode),
        prefetch: choice(None, "MOCHI_PREFETCH")?.unwrap_or(last.prefetch),
        offline: SourceArgs::default().offline()?.unwrap_or(last.offline),
        registry: last.registry.or(RegistryArg::default().url(context)?),
        ..last
    })
}

// The flags that choose among a project's members. A doc comment here would become a command's help.
#[derive(clap::Args)]
pub(super) struct MemberArgs {
    /// Only this workspace, by its name, its folder or the folder above; may be repeated
    #[arg(long, short, visible_alias = "filter", value_name = "NAME")]
    workspace: Vec<String>,
    /// Every workspace, without the root
    #[arg(long)]
    workspaces: bool,
    /// The root as well as the chosen workspaces
    #[arg(long)]
    include_workspace_root: bool,
}

impl MemberArgs {
    /// The flags as the package manager's settings. Folders become names, which mean the same from anywhere.
    pub(super) fn settings(&self, root: &Path, cwd: &Path) -> Result<node::Values> {
        let flags = [("workspaces", self.workspaces), ("include-workspace-root", self.include_workspace_root)];
        let mut settings =
            node::Values::from_iter(flags.iter().filter(|it| it.1).map(|it| (it.0.into(), vec!["true".into()])));
        if !self.workspace.is_empty() {
            let setup = node::locks::settings(root, &[("workspace".into(), self.workspace.clone())].into())?;
            let members = setup.members()?;
            let chosen = node::workspaces::chosen(&members, &setup.config, cwd)?.unwrap_or_default();
            settings.insert("workspace".into(), chosen.iter().map(|member| member.name.clone()).collect());
        }
        Ok(settings)
    }
}
