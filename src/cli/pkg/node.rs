//! The commands of `pkg` in a Node project. Its own tool changes the lock, which mochi then installs, and answers `why` and
//! `tree`. The words that mochi does not know are passed on to the tool.

use super::change::ChangeArgs;
use crate::cli::args::SourceArgs;
use crate::error::{Error, Result};
use crate::install::{self, Context};
use crate::mochi::Workspace;
use crate::node::locks::{self, Change, Lock};
use crate::node::{Manifest, tool};

/// The hint for a command that only a Mochi workspace has.
pub(super) const USE_ITS_TOOL: &str = "in an npm project, use npm for this";
/// The hint for `add --path` and `add --git`, which only a Mochi workspace has.
pub(super) const GIVE_AS_THE_PACKAGE: &str = "give the folder or URL as the package, as you would to npm";

/// The lock that the commands mean here, unless it is Mochi's, as it is where both are.
/// Only another tool can take flags among the `words`.
pub(super) fn meant(context: &Context, words: &[String]) -> Result<Option<Lock>> {
    let project = install::locate(&context.cwd);
    if let Ok(project) = &project
        && let Some(lock) = locks::find(project.root())
        && Workspace::load(project.root(), None)?.is_none()
    {
        return Ok(Some(lock));
    }
    super::tool_flags::refuse(words)?;
    project.map(|_| None)
}

fn in_own_spelling(lock: &Lock, words: &[String]) -> Vec<String> {
    let respell = |word: &String| {
        let (flag, value) = word.split_at(word.find('=').unwrap_or(word.len()));
        format!("{}{value}", lock.format.own_spelling(flag).unwrap_or(flag))
    };
    words.iter().map(respell).collect()
}

/// Has the tool print its answer to a question about the packages, which it may need installed for that.
pub(super) fn ask(
    lock: &Lock,
    question: &[&str],
    words: &[String],
    source: &SourceArgs,
    context: &Context,
) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let options = source.options(context, &project)?;
    let scratch = context.store.temp()?;
    let folder = if lock.format.answers_from_the_lock() {
        fs_err::create_dir(&scratch.0)?;
        for file in [lock.path.clone(), Manifest::path(project.root())] {
            fs_err::copy(&file, scratch.0.join(file.file_name().unwrap_or_default()))?;
        }
        &scratch.0
    } else {
        crate::platform::keeping_file_limit(|| crate::cli::install::and_report(context, &project, &options))?;
        &context.cwd
    };
    let name = lock.format.tool();
    let mut command = tool::command(name);
    command.args(question).args(in_own_spelling(lock, words)).current_dir(folder);
    command.envs(options.registry_variable(&lock.clone().setup(&Default::default())?));
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(Error::other(format!("{name} has failed ({status}), and says why above"))),
        Err(error) => Err(Error::other(format!("{name} could not be run: {error}")).hint(format!("install {name}"))),
    }
}

pub(super) fn change(
    lock: &Lock,
    change: Change,
    packages: &[String],
    args: &ChangeArgs,
    context: &Context,
) -> Result<()> {
    let project = install::locate(&context.cwd)?;
    let turn = install::lock(&project)?;
    let options = args.source.options(context, &project)?;
    let scratch = context.store.temp()?;
    let mut command = lock.format.change(change, options.offline, &scratch.0);
    command.current_dir(&context.cwd).args(in_own_spelling(lock, packages));
    if matches!(change, Change::Update) && packages.iter().all(|word| word.starts_with('-')) {
        command.args(lock.format.update_all_args());
    }
    command.envs(options.registry_variable(&lock.clone().setup(&Default::default())?));
    tool::output(&mut command)
        .map_err(|error| error.context(format!("{} could not change the lock", lock.format.tool())))?;
    drop(turn);
    crate::cli::install::and_report(context, &project, &options)
        .map(drop)
        .map_err(|error| error.hint("package.json and the lock have changed; `mochi install` finishes the job"))
}
