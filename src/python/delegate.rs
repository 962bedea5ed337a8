//! Has uv install a project that mochi cannot serve.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::setup::{Lock, Setup};
use super::uv::run_installer;
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::encoding::hash_of;
use crate::ecosystem::{Difference, NativeTool, PreparedInstall};
use crate::error::Result;
use crate::store::Store;

pub(super) struct Delegate {
    pub(super) setup: Setup,
    pub(super) store: Arc<Store>,
}

impl Delegate {
    fn environment(&self) -> PathBuf {
        let elsewhere = std::env::var_os("UV_PROJECT_ENVIRONMENT").filter(|_| self.setup.lock == Lock::Uv);
        elsewhere.map_or(self.setup.venv(), |path| self.setup.root.join(path))
    }

    fn install(&self) -> Result<()> {
        let setup = &self.setup;
        let python = Vec::from_iter(setup.values_of("python").iter().map(|python| format!("--python={python}")));
        let mut command;
        if setup.lock == Lock::Uv {
            command = setup.uv_sync()?;
            command.args(python);
            if setup.options.ignore_scripts {
                // `--no-build` refuses an sdist, and still builds the project.
                let packages = setup.read_lock(&self.store)?.packages.into_iter();
                let unbuilt = packages.filter(|package| {
                    package.wheels.is_empty()
                        && !package.archive.as_ref().is_some_and(|file| file.file_name().ends_with(".whl"))
                });
                command.args(unbuilt.map(|package| format!("--no-install-package={}", package.name)));
            }
        } else {
            let mut make_venv = setup.uv(&["venv", "--quiet", "--allow-existing"])?;
            make_venv.args(python).args(setup.settings.project_name().map(|name| format!("--prompt={name}")));
            run_installer(make_venv, &setup.root)?;
            command = setup.uv(&["pip", "sync", "pylock.toml", "--python"])?;
            command.arg(setup.venv()).args(setup.flag_arguments());
        }
        if setup.options.ignore_scripts {
            command.arg("--no-build");
        }
        run_installer(command, &setup.root)
    }
}

impl NativeTool for Delegate {
    fn name(&self) -> &'static str {
        "uv"
    }

    fn is_on_path(&self) -> bool {
        self.setup.has_uv()
    }

    fn prepare_install(&self) -> Option<PreparedInstall<'_>> {
        if self.setup.lock == Lock::Standard {
            let has_only_known_flags =
                self.setup.flags.keys().all(|flag| ["extra", "all-extras", "group", "python"].contains(&&**flag));
            // `uv pip sync` cannot leave a package out, and builds a folder even under `--no-build`.
            let has_folders = || {
                self.setup
                    .read_lock(&self.store)
                    .map_or(true, |lock| lock.packages.iter().any(|it| it.directory.is_some()))
            };
            if !has_only_known_flags || (self.setup.options.ignore_scripts && has_folders()) {
                return None;
            }
        }
        Some(PreparedInstall { run: Box::new(|| self.install()), leaves_scripts: false })
    }

    fn run_scripts(&self) -> Result<()> {
        Ok(())
    }

    fn compare_with(&self, root: &Path) -> Result<Vec<Difference>> {
        super::compare::compare(root, &self.setup.root)
    }

    fn fingerprint(&self) -> Blake3 {
        let sources = self.setup.source_folders().map(|folders| self.setup.hash_sources(&folders));
        let environment = self.environment();
        let versions =
            std::fs::read_dir(environment.join("lib")).into_iter().flatten().flatten().map(|entry| entry.path());
        let outputs =
            versions.chain([environment.join("Lib")]).map(|folder| disk::size_and_mtime(&folder.join("site-packages")));
        hash_of(&(sources.ok(), Vec::from_iter(outputs), self.setup.options.ignore_scripts))
    }
}
