//! `mochi pkg init` starts a package by writing its `mochi.toml`.

use std::io::Write;
use std::path::PathBuf;

use crate::basics::name::Name;
use crate::cli::args::RegistryArg;
use crate::error::{Code, Error, Result};
use crate::install::Context;
use crate::mochi::manifest::{MANIFEST, WORKSPACE_MANIFEST};

/// Start a package: write a mochi.toml
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Where, if not here
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
    /// The package's name [default: the folder's]
    #[arg(long)]
    name: Option<Name>,
    /// Record this as its registry
    #[arg(long, value_name = "URL")]
    registry: Option<String>,
}

pub(super) fn run(args: Args, context: &Context) -> Result<()> {
    let folder = context.cwd.join(args.folder.unwrap_or_default());
    if let Some(existing) =
        [MANIFEST, WORKSPACE_MANIFEST].iter().map(|name| folder.join(name)).find(|path| path.exists())
    {
        return Err(Error::other(format!("{} already exists", existing.display()))
            .hint("edit it, or add dependencies with `mochi pkg add`"));
    }
    let folder_name = folder.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let sanitised = folder_name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    let name = args.name.or_else(|| sanitised.trim_matches(['-', '_']).parse().ok());
    let name = name.ok_or_else(|| {
        Error::new(Code::ManifestIdentity, "the folder's name makes no package name").hint("give one with `--name`")
    })?;
    let registry = RegistryArg { registry: args.registry }.for_manifest(context, &folder)?;
    let registry = registry.map(|address| format!("[registry]\ndefault = {}\n\n", toml_edit::Value::from(address)));
    fs_err::create_dir_all(&folder)?;
    let text = format!(
        "[package]\nname = \"{name}\"\nversion = \"0.1.0\"\nedition = \"2026\"\n\n{}[dependencies]\n",
        registry.unwrap_or_default()
    );
    fs_err::File::create_new(folder.join(MANIFEST))?.write_all(text.as_bytes())?;
    tracing::info!("created `{name}` in {}", folder.join(MANIFEST).display());
    Ok(())
}
