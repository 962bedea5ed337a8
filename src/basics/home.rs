//! Where Mochi keeps what belongs to a user, and what belongs to a project.

use std::env;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

/// The user's folder that holds `store/`, `index/` and `config/`.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Home(pub(crate) PathBuf);

impl Home {
    /// Takes the folder that `MOCHI_HOME` names, or else `mochi` in the system's folder for a user's caches.
    pub(crate) fn from_env() -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let path = variable("MOCHI_HOME")
            .or_else(|| if cfg!(windows) { Some(variable("LOCALAPPDATA")?.join("mochi")) } else { None })
            .or_else(|| Some(variable("XDG_CACHE_HOME").filter(|path| path.is_absolute())?.join("mochi")))
            .or_else(|| Some(env::home_dir()?.join(".cache/mochi")))
            .ok_or_else(|| Error::other("there is no home folder to keep the store in").hint("set MOCHI_HOME"))?;
        Ok(Self(std::path::absolute(path)?))
    }

    pub(crate) fn config(&self, file: &str) -> PathBuf {
        self.0.join("config").join(file)
    }
}

/// A project's root folder, absolute and free of links, and the files in its `.mochi`.
#[derive(Clone, Debug)]
pub(crate) struct ProjectDir(pub(crate) PathBuf);

impl ProjectDir {
    /// The folder, relative to the project's root, that shows every package which is in no root of the plan.
    pub(crate) const DEPS: &str = ".mochi/deps";

    pub(crate) fn root(&self) -> &Path {
        &self.0
    }

    pub(crate) fn dot_mochi(&self) -> PathBuf {
        self.0.join(".mochi")
    }

    pub(crate) fn deps(&self) -> PathBuf {
        self.0.join(".mochi").join("deps")
    }

    /// The path of one of mochi's own files in `.mochi`.
    pub(crate) fn private(&self, file: &str) -> PathBuf {
        self.dot_mochi().join(file)
    }
}
