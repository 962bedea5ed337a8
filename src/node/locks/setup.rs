//! Loads the [`Setup`] of a project from its [`Lock`], and answers what depends on both the setup and the format.

use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

use super::commands::Hooks;
use super::format::{Lock, Setup};
use crate::basics::home::Home;
use crate::error::Result;
use crate::node::allow::ScriptRules;
use crate::node::workspaces::{self, Member};
use crate::node::{MANIFEST, Manifest, Npmrc, Values, tool};

impl Lock {
    /// The notice for a user who may have meant the folder's other lock. Returns `None` if the choice was clear.
    pub(crate) fn ambiguity_notice(&self) -> Option<String> {
        let own = self.path.file_name()?.display();
        let rival = self.rival.as_ref()?.file_name()?.display();
        Some(format!("using {own} and not {rival}; `packageManager` in {MANIFEST} chooses between them"))
    }

    /// Whether mochi can install from this lock at all. Beside a Mochi workspace, a lock that it cannot is left to
    /// its tool.
    pub(crate) fn is_supported(&self) -> bool {
        self.clone().setup(&Values::new()).map_or(true, |setup| self.format.refuse_unsupported(&setup).is_ok())
    }

    /// Loads the project's manifest and settings. `flags` override the settings.
    pub(crate) fn setup(self, flags: &Values) -> Result<Setup> {
        let root = self.path.parent().unwrap_or(&self.path);
        let format = self.format;
        let mut setup = Setup {
            config: Npmrc::load(root)?,
            manifest: Manifest::load(root)?,
            script_rules: ScriptRules::default(),
            warnings: Vec::new(),
            unchecked: None,
            workspaces: OnceLock::new(),
            lock: self,
        };
        format.configure(&mut setup)?;
        Ok(Setup { config: setup.config.with(flags), ..setup })
    }

    /// Whether `folder`, which is relative to the project's root, is one of its workspaces.
    pub(crate) fn has_member(self, folder: &str) -> bool {
        self.setup(&Values::new()).is_ok_and(|setup| setup.workspaces().iter().any(|member| member == folder))
    }

    /// Whether the lock serves `folder`, as a workspace or as another folder that it has an entry for.
    pub(crate) fn covers(self, folder: &str) -> Result<bool> {
        let format = self.format;
        let path = self.path.clone();
        if self.has_member(folder) { Ok(true) } else { format.covers(&path, folder) }
    }
}

impl Setup {
    /// The members' folders.
    pub(crate) fn workspaces(&self) -> &[String] {
        self.workspaces.get_or_init(|| {
            let manifests = self.lock.format.manifests();
            let folders = self.manifest.workspaces(&self.config.root, manifests);
            if self.lock.format.has_nested_workspaces() {
                workspaces::with_nested(folders, &self.config, manifests)
            } else {
                folders
            }
        })
    }

    /// The members, each with the name from its manifest.
    pub(crate) fn members(&self) -> Result<Vec<Member>> {
        workspaces::read_members(&self.config.root, self.workspaces())
    }

    /// The version of the lock's tool that `packageManager` names.
    pub(in crate::node) fn pinned(&self) -> Option<&str> {
        let spec = self.manifest.0["packageManager"].as_str()?;
        spec.strip_prefix(self.lock.format.tool())?.strip_prefix('@')?.split('+').next()
    }

    /// Builds the command that has the project's own tool run a script. Returns `None` if mochi has to run the script
    /// itself, as it does for npm and where the tool does not work here.
    pub(crate) fn run_script(&self, home: &Home, folder: &Path, script: &str, hooks: Hooks) -> Option<Command> {
        let command = self.lock.format.run(folder, script, hooks)?;
        // The tool would take such a name for a flag.
        if script.starts_with('-') {
            return None;
        }
        self.lock.format.supports_version(&self.tool_version(home)?).then_some(command)
    }

    /// The version of the tool that runs in this project. Returns `None` if none does.
    pub(in crate::node) fn tool_version(&self, home: &Home) -> Option<semver::Version> {
        let yarn_path = &self.manifest.0["yarnrc"]["yarnPath"];
        let project = tool::ProjectRelease { root: &self.config.root, pinned: self.pinned(), yarn_path };
        tool::version(self.lock.format.tool(), home, Some(project))
    }
}
