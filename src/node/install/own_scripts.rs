//! The scripts that the project and its members run at an install, in the order of the project's tool.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::ecosystem::{Context, INSIDE};
use crate::error::{Code, Error, Result};
use crate::node::locks::{Hooks, ScriptOwner, Setup};
use crate::node::{Linked, Manifest, Omit, Shell};

pub(super) struct OwnScripts<'a> {
    pub(super) context: &'a Context,
    pub(super) setup: &'a Setup,
    pub(super) omit: Omit,
}

pub(super) struct Script {
    /// From the root, and empty for that.
    pub(super) folder: String,
    event: &'static str,
    manifest: std::sync::Arc<Manifest>,
}

impl OwnScripts<'_> {
    fn path(&self, folder: &str) -> PathBuf {
        let root = &self.setup.config.root;
        if folder.is_empty() { root.clone() } else { root.join(folder) }
    }

    /// `linked` has each folder after those that it needs.
    pub(super) fn find(&self, linked: &[Linked]) -> Result<Vec<Script>> {
        let mut scripts = Vec::new();
        for &(whose, events) in self.setup.lock.format.script_conventions(self.setup, self.omit).lifecycle {
            let folders = match whose {
                ScriptOwner::Root => vec![""],
                ScriptOwner::Members => linked.iter().filter(|it| it.is_member).map(|it| it.folder.as_str()).collect(),
                ScriptOwner::Linked => linked.iter().map(|it| it.folder.as_str()).collect(),
            };
            for folder in folders {
                let path = self.path(folder);
                let manifest = std::sync::Arc::new(Manifest::load(&path)?);
                let has = |event: &&&str| manifest.script(event, |file| path.join(file).is_file()).is_some();
                for event in events.iter().filter(has) {
                    scripts.push(Script { folder: folder.into(), event, manifest: manifest.clone() });
                }
            }
        }
        Ok(scripts)
    }

    pub(super) fn run(&self, Script { folder, event, manifest }: &Script) -> Result<()> {
        let path = self.path(folder);
        let has_hooks = ["pre", "post"].iter().any(|hook| manifest.declared(&format!("{hook}{event}")).is_some());
        let hooks = if has_hooks { Hooks::LeftOut } else { Hooks::AsUsual };
        // The tool's `run` does not know the script that a `binding.gyp` implies.
        let by_tool =
            manifest.declared(event).and_then(|_| self.setup.run_script(&self.context.home, &path, event, hooks));
        let by_us =
            || Shell::new(&self.setup.config, self.omit, &self.context.cwd, "ci").script(&path, manifest, event, &[]);
        let Some(command) = by_tool.or_else(by_us) else { return Ok(()) };
        wait(command, &self.setup.config.root, event, if folder.is_empty() { "the project" } else { folder })
    }
}

pub(super) fn wait(mut command: Command, root: &Path, event: &str, whose: &str) -> Result<()> {
    tracing::info!("running the {event} script of {whose}");
    let why = match command.env(INSIDE, root).status() {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Error::new(Code::NpmScriptFailed, format!("the {event} script of {whose} failed ({why})"))
        .hint("mend the cause, and run `mochi install` again"))
}
