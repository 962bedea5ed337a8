//! Finds a project's lock, and the folders of source code that the lock was made from.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use globset::{GlobBuilder, GlobSet};

use super::settings::{self, Manifest, Settings, one_or_many};
use super::venv_files::special_flags;
use super::{MANIFEST, VENV};
use crate::basics::environment;
use crate::ecosystem::{Options, ToolSettings};
use crate::error::{Code, Error, Result};
use crate::plan::path::relative;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lock {
    Uv,
    /// The standard's `pylock.toml`.
    Standard,
}

impl Lock {
    /// In the order in which they are preferred. A `pylock.toml` beside a `uv.lock` is an export of that.
    pub(super) const ALL: [Self; 2] = [Self::Uv, Self::Standard];

    pub(super) fn file_name(self) -> &'static str {
        match self {
            Self::Uv => "uv.lock",
            Self::Standard => "pylock.toml",
        }
    }

    /// Where the lock's own tool would put the environment of the project at `root`.
    pub(super) fn environment(self, root: &Path) -> PathBuf {
        let elsewhere = environment::get("UV_PROJECT_ENVIRONMENT").filter(|path| !path.is_empty() && self == Self::Uv);
        root.join(elsewhere.unwrap_or(VENV.into()))
    }

    pub(super) fn find(folder: &Path) -> Option<Self> {
        Self::ALL.into_iter().find(|lock| folder.join(lock.file_name()).is_file())
    }
}

/// A project, with the flags that it is to be installed by.
pub(super) struct Setup {
    pub(super) root: PathBuf,
    pub(super) lock: Lock,
    pub(super) settings: Settings,
    /// uv's flags, by their names. A switch has no values.
    pub(super) flags: ToolSettings,
    pub(super) options: Options,
}

impl Setup {
    /// Returns `None` if the folder has no lock.
    pub(super) fn load(root: &Path, options: &Options) -> Result<Option<Self>> {
        let Some(lock) = Lock::find(root) else { return Ok(None) };
        let mut flags = options.uv_flags.clone();
        if options.choice.omit_dev {
            flags.insert("no-dev".into(), Vec::new());
        }
        Ok(Some(Self { root: root.into(), lock, settings: Settings::load(root)?, flags, options: options.clone() }))
    }

    pub(super) fn lock_path(&self) -> PathBuf {
        self.root.join(self.lock.file_name())
    }

    pub(super) fn venv(&self) -> PathBuf {
        self.root.join(VENV)
    }

    /// The flag that names the environment in a shell's prompt, as uv names it.
    pub(super) fn prompt_flag(&self) -> String {
        let of_folder = || self.root.file_name().unwrap_or_default().display().to_string();
        format!("--prompt={}", self.settings.project_name().map_or_else(of_folder, ToString::to_string))
    }

    pub(super) fn has_flag(&self, name: &str) -> bool {
        self.flags.contains_key(name)
    }

    pub(super) fn values_of(&self, flag: &str) -> &[String] {
        self.flags.get(flag).map_or(&[], Vec::as_slice)
    }

    /// Fails, so that the project is handed over, where the environment cannot be a folder of mochi's at `.venv`.
    pub(super) fn refuse_unsupported(&self) -> Result<()> {
        let obstacle = if cfg!(windows) {
            "mochi makes no Python environments on Windows"
        } else if self.lock.environment(&self.root) != self.venv() {
            "UV_PROJECT_ENVIRONMENT puts the environment elsewhere than at .venv"
        } else if self.root.to_str().is_none() {
            "the project's path is not UTF-8"
        } else if std::fs::symlink_metadata(self.venv()).is_ok_and(|found| !found.is_dir()) {
            ".venv is a link or a file"
        } else if !special_flags(&self.venv()).is_empty() {
            ".venv was made with `--system-site-packages` or `--relocatable`"
        } else {
            return Ok(());
        };
        Err(Error::new(Code::PythonUnsupported, obstacle).hint("install with uv").delegable())
    }

    /// The root, the members of its workspace, and the folders that those depend on by path. Each has its manifest.
    pub(super) fn source_folders(&self) -> Result<Vec<(PathBuf, Manifest)>> {
        let mut pending = members(&self.root, &self.settings.manifest)?;
        pending.push(self.root.clone());
        let mut seen = BTreeSet::new();
        let mut folders = Vec::new();
        while let Some(folder) = pending.pop() {
            let Ok(folder) = crate::platform::canonicalize(&folder) else { continue };
            if !folder.is_dir() || !seen.insert(folder.clone()) {
                continue;
            }
            let manifest: Manifest = settings::read(&folder.join(MANIFEST))?;
            let sources = manifest.tool.uv.sources.values().flat_map(one_or_many);
            pending.extend(sources.filter_map(|source| Some(folder.join(source.get("path")?.as_str()?))));
            folders.push((folder, manifest));
        }
        Ok(folders)
    }
}

/// The folders that have a manifest and that the workspace's patterns select.
pub(super) fn members(root: &Path, manifest: &Manifest) -> Result<Vec<PathBuf>> {
    let invalid = |error: globset::Error| {
        Error::new(Code::PythonUnreadable, format!("`tool.uv.workspace` has a faulty pattern: {error}")).hint("mend it")
    };
    let glob =
        |pattern: &str| GlobBuilder::new(pattern.trim_matches('/')).literal_separator(true).build().map_err(invalid);
    let workspace = &manifest.tool.uv.workspace;
    let excluded = workspace.exclude.iter().map(|pattern| glob(pattern.trim_start_matches("./")));
    let excluded = GlobSet::new(excluded.collect::<Result<Vec<_>>>()?).map_err(invalid)?;
    let mut members = Vec::new();
    for pattern in &workspace.members {
        let mut folders = BTreeSet::from([root.to_owned()]);
        for part in pattern.split('/').filter(|part| !["", "."].contains(part)) {
            let matcher = glob(part)?.compile_matcher();
            let step = |folder: &PathBuf| {
                if !part.contains(['*', '?', '[']) {
                    return vec![folder.join(part)];
                }
                let (least, most) = if part == "**" { (0, None) } else { (1, Some(1)) };
                let walk = ignore::WalkBuilder::new(folder)
                    .standard_filters(false)
                    .filter_entry(|entry| ![".git", ".mochi", VENV].iter().any(|name| entry.file_name() == *name))
                    .max_depth(most)
                    .build();
                let found =
                    walk.flatten().filter(|entry| entry.depth() >= least && matcher.is_match(entry.file_name()));
                found.map(ignore::DirEntry::into_path).filter(|path| path.is_dir()).collect()
            };
            folders = folders.iter().flat_map(step).collect();
        }
        folders.retain(|folder| folder.join(MANIFEST).is_file() && !excluded.is_match(relative(root, folder)));
        members.extend(folders);
    }
    members.sort();
    Ok(members)
}
