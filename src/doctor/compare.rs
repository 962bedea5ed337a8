//! Has the project's own tool install into a scratch copy, and compares the result with mochi's install.

use std::path::Path;

use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Difference, NativeTool};
use crate::error::{Error, Result};
use crate::install::{self, Checkout, Context, InstallKind, Options, Progress, State, ecosystems};
use crate::platform;

/// Returns the tools' names and each difference. The tool runs no script, so what scripts have built is among those.
pub(crate) fn compare(
    context: &Context,
    project: &ProjectDir,
    progress: Progress<'_>,
) -> Result<(String, Vec<Difference>)> {
    install::check_store(&context.store.root)?;
    let is_ours = |state: &State| matches!(state.kind, InstallKind::Mount | InstallKind::Eager);
    let state = State::load(project).filter(is_ours).ok_or_else(|| {
        Error::other("there is no install of mochi's here to compare").hint("run `mochi install` first")
    })?;
    let options = Options { frozen: true, offline: false, ..state.options };
    let plan = Checkout::load(context, project, &options)?.plan;
    if state.finished != Some(plan.fingerprint()) {
        return Err(Error::other("the install is not that of the current lock").hint("run `mochi install` first"));
    }

    let scratch = context.store.temp()?;
    let copy = ProjectDir(scratch.0.join(project.root().file_name().unwrap_or("project".as_ref())));
    copy_sources(project.root(), copy.root())?;
    let without_scripts = Options { ignore_scripts: true, ..options.clone() };
    let present = context.ecosystems_in(project.root()).into_iter();
    let tools = Vec::from_iter(present.filter_map(|ecosystem| ecosystem.native_tool(context, &copy, &without_scripts)));
    if tools.is_empty() {
        return Err(Error::other("no other tool installs this project")
            .hint("`mochi pkg audit blobs` checks it against its lock"));
    }
    for tool in &tools {
        install_with(&**tool)?;
    }

    install::daemon(context, project)?;
    context.materialize(&plan, context.settings_for(&options), &Vec::from_iter(plan.ids()), progress)?;
    let mut differences = Vec::new();
    for tool in &tools {
        differences.extend(tool.compare_with(project.root())?);
    }
    Ok((Vec::from_iter(tools.iter().map(|tool| tool.name())).join(" and "), differences))
}

fn install_with(tool: &dyn NativeTool) -> Result<()> {
    if !tool.is_on_path() {
        return Err(Error::other(format!("{} is not on PATH", tool.name())).hint("install it"));
    }
    let install = tool.prepare_install().ok_or_else(|| {
        Error::other(format!("{} has nothing like the flags of the last install", tool.name()))
            .hint("run `mochi install` without them")
    })?;
    tracing::info!("having {} install a copy of the project, with no scripts", tool.name());
    (install.run)()
}

/// Copies the project's own files: those that git does not ignore, and all at its top, where settings may be ignored.
fn copy_sources(from: &Path, to: &Path) -> Result<()> {
    let walk = |is_deep: bool| {
        let mut builder = ignore::WalkBuilder::new(from);
        builder.standard_filters(is_deep).hidden(false).max_depth((!is_deep).then_some(1));
        builder.filter_entry(|entry| {
            let name = entry.file_name();
            name != ".git" && name != ".mochi" && !ecosystems::is_writable_root(entry.path())
        });
        builder.build()
    };
    for entry in walk(true).chain(walk(false)) {
        let entry = entry.map_err(|error| Error::other(format!("the project cannot be copied: {error}")))?;
        let copy = to.join(entry.path().strip_prefix(from).unwrap_or(entry.path()));
        let Some(kind) = entry.file_type().filter(|_| copy.symlink_metadata().is_err()) else { continue };
        if kind.is_dir() {
            fs_err::create_dir_all(&copy)?;
        } else if kind.is_symlink() {
            platform::link(&fs_err::read_link(entry.path())?.to_string_lossy(), &copy, &copy)?;
        } else if kind.is_file() {
            disk::in_folder(to, || fs_err::copy(entry.path(), &copy))?;
        }
    }
    Ok(())
}
