//! A project as it was at a git revision, in a folder of its own.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::store::{Store, Temp};

pub(crate) struct Revision {
    pub(crate) project: ProjectDir,
    _folder: Temp,
}

impl Revision {
    /// Writes out the whole repository at `rev`, since a project may depend on folders beside it.
    pub(crate) fn of(project: &ProjectDir, rev: &str, store: &Store) -> Result<Self> {
        let folder = store.temp()?;
        let index = store.temp()?;
        let git = |from: &Path, words: &[&str]| {
            let mut git = Command::new("git");
            git.args(words).current_dir(from).env("GIT_INDEX_FILE", &index.0).env("GIT_LFS_SKIP_SMUDGE", "1");
            let output = git.stdin(Stdio::null()).output();
            let output =
                output.map_err(|error| Error::other(format!("git could not be run: {error}")).hint("install git"))?;
            if !output.status.success() {
                return Err(Error::other(format!("git cannot show the project at `{rev}`"))
                    .last_lines(&String::from_utf8_lossy(&output.stderr))
                    .hint("name a branch, a tag or a commit of the project's repository"));
            }
            Ok(String::from_utf8_lossy(&output.stdout).trim_end_matches('\n').to_owned())
        };
        let tree = git(project.root(), &["rev-parse", "--verify", "--end-of-options", &format!("{rev}^{{tree}}")])?;
        let top = git(project.root(), &["rev-parse", "--show-toplevel"])?;
        let inside = git(project.root(), &["rev-parse", "--show-prefix"])?;
        git(top.as_ref(), &["read-tree", &tree])?;
        git(top.as_ref(), &["checkout-index", "--all", &format!("--prefix={}/", folder.0.display())])?;
        Ok(Self { project: ProjectDir(folder.0.join(inside.trim_end_matches('/'))), _folder: folder })
    }
}
