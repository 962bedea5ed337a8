//! Has uv install a project that mochi cannot serve.

use std::path::Path;
use std::sync::Arc;

use super::pylock::Locked;
use super::settings;
use super::setup::{Lock, Setup};
use super::uv::run_installer;
use super::venv_files::{CONFIG, special_flags};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::{disk, text};
use crate::ecosystem::{Context, Difference, NativeTool, PreparedInstall};
use crate::error::Result;
use crate::store::{Store, Temp};

pub(super) struct Delegate {
    setup: Setup,
    store: Arc<Store>,
    /// How the environment was made that is there now. It may have been moved away by the time that uv runs.
    venv_flags: Vec<&'static str>,
}

impl Delegate {
    pub(super) fn new(context: &Context, setup: Setup) -> Self {
        Self { venv_flags: special_flags(&setup.lock.environment(&setup.root)), setup, store: context.store.clone() }
    }
    /// Writes a copy of `pylock.toml` without the packages that have to be built. `uv pip sync` cannot leave a package
    /// out, and builds a folder even under `--no-build`. The copy lies beside the lock, since paths in it are from there.
    fn lock_of_wheels(&self) -> Result<Temp> {
        let path = self.setup.lock_path();
        let packages = self.setup.read_lock(&self.store)?.packages;
        let mut lock: toml::Table = settings::parse(&path, &text::read(&path, text::MAX_LOCK)?.unwrap_or_default())?;
        if let Some(toml::Value::Array(entries)) = lock.get_mut("packages") {
            let mut packages = packages.iter();
            entries.retain(|_| packages.next().is_some_and(Locked::has_a_wheel));
        }
        let copy = Temp(self.setup.root.join(format!("pylock.mochi-{}.toml", std::process::id())));
        fs_err::write(&copy.0, lock.to_string())?;
        Ok(copy)
    }

    fn install(&self) -> Result<()> {
        let setup = &self.setup;
        let python = Vec::from_iter(setup.values_of("python").iter().map(|python| format!("--python={python}")));
        let has_venv = setup.lock.environment(&setup.root).join(CONFIG).exists();
        // `uv sync` sees to the environment itself, though only to a plain one.
        let is_left_to_sync = setup.lock == Lock::Uv && self.venv_flags.is_empty();
        if !is_left_to_sync && (!has_venv || !python.is_empty()) {
            let mut make_venv = setup.uv(&["venv", "--quiet", "--allow-existing"])?;
            make_venv.args(&python).args(&self.venv_flags).arg(setup.prompt_flag());
            run_installer(make_venv, &setup.root)?;
        }
        let mut command;
        let mut wheels_alone = None;
        if setup.lock == Lock::Uv {
            command = setup.uv_sync()?;
            command.args(python);
            if setup.options.ignore_scripts {
                // `--no-build` refuses an sdist, and still builds the project.
                let packages = setup.read_lock(&self.store)?.packages.into_iter();
                let unbuilt = packages.filter(|package| !package.has_a_wheel());
                command.args(unbuilt.map(|package| format!("--no-install-package={}", package.name)));
            }
        } else {
            if setup.options.ignore_scripts {
                wheels_alone = Some(self.lock_of_wheels()?);
            }
            command = setup.uv(&["pip", "sync", "--python"])?;
            command.arg(setup.venv()).args(setup.flag_arguments());
            command.arg(wheels_alone.as_ref().map_or(setup.lock_path(), |copy| copy.0.clone()));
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
        let is_known_to_pip_sync = |flag: &String| ["extra", "all-extras", "group", "python"].contains(&&**flag);
        if self.setup.lock == Lock::Standard && !self.setup.flags.keys().all(is_known_to_pip_sync) {
            return None;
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
        let environment = self.setup.lock.environment(&self.setup.root);
        let versions =
            std::fs::read_dir(environment.join("lib")).into_iter().flatten().flatten().map(|entry| entry.path());
        let outputs =
            versions.chain([environment.join("Lib")]).map(|folder| disk::size_and_mtime(&folder.join("site-packages")));
        hash_of(&(sources.ok(), Vec::from_iter(outputs), self.setup.options.ignore_scripts))
    }
}
