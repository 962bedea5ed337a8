//! Finds and runs the scripts that the project and its members have for an install, in the order of the project's tool.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use crate::ecosystem::{Context, INSIDE};
use crate::error::{Code, Error, Result};
use crate::node::locks::{Hooks, ScriptOwner, Setup};
use crate::node::{Linked, Manifest, Omit, Shell};

/// The install scripts of a project's own code: the root, the members and the linked folders.
pub(super) struct OwnScripts<'a> {
    pub(super) context: &'a Context,
    pub(super) setup: &'a Setup,
    pub(super) omit: Omit,
}

/// One script of one folder.
pub(super) struct Script {
    /// The folder's path from the project's root. That of the root itself is `""`.
    pub(super) folder: String,
    /// The script's name, such as `postinstall`.
    pub(super) event: &'static str,
    manifest: Arc<Manifest>,
}

impl OwnScripts<'_> {
    fn full_path(&self, folder: &str) -> PathBuf {
        let root = &self.setup.config.root;
        if folder.is_empty() { root.clone() } else { root.join(folder) }
    }

    /// Lists the scripts in the order in which they run. `linked` must have each folder after those that it needs.
    pub(super) fn find(&self, linked: &[Linked]) -> Result<Vec<Script>> {
        let mut scripts = Vec::new();
        for &(owner, events) in self.setup.lock.format.script_conventions(self.setup, self.omit).lifecycle {
            let folders = match owner {
                ScriptOwner::Root => vec![""],
                ScriptOwner::Members => {
                    linked.iter().filter(|linked| linked.is_member).map(|member| member.folder.as_str()).collect()
                }
                ScriptOwner::Linked => linked.iter().map(|linked| linked.folder.as_str()).collect(),
            };
            for folder in folders {
                let path = self.full_path(folder);
                let manifest = Arc::new(Manifest::load(&path)?);
                for &event in events {
                    if manifest.script(event, |file| path.join(file).is_file()).is_some() {
                        scripts.push(Script { folder: folder.into(), event, manifest: manifest.clone() });
                    }
                }
            }
        }
        Ok(scripts)
    }

    /// Runs one script without its `pre` and `post` hooks, through the project's tool where that can do so.
    pub(super) fn run(&self, Script { folder, event, manifest }: &Script) -> Result<()> {
        let Self { context, setup, omit } = *self;
        let path = self.full_path(folder);
        let has_hooks = ["pre", "post"].iter().any(|hook| manifest.declared(&format!("{hook}{event}")).is_some());
        let hooks = if has_hooks { Hooks::LeftOut } else { Hooks::AsUsual };
        // The tool's `run` does not know the script that a `binding.gyp` implies.
        let is_declared = manifest.declared(event).is_some();
        let by_tool = if is_declared { setup.run_script(&context.home, &path, event, hooks) } else { None };
        let by_mochi = || Shell::new(&setup.config, omit, &context.cwd, "ci").script(&path, manifest, event, &[]);
        let Some(command) = by_tool.or_else(by_mochi) else { return Ok(()) };
        let owner = if folder.is_empty() { "the project" } else { folder };
        run_and_wait(command, &setup.config.root, event, owner)
    }
}

/// Runs a script's command as a part of the install in `root`, and fails if the script does. `event` and `owner` name
/// the script in messages.
pub(super) fn run_and_wait(mut command: Command, root: &Path, event: &str, owner: &str) -> Result<()> {
    tracing::info!("running the {event} script of {owner}");
    let why = match command.env(INSIDE, root).status() {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Error::new(Code::NodeScriptFailed, format!("the {event} script of {owner} failed ({why})"))
        .hint("mend the cause, and run `mochi install` again"))
}
