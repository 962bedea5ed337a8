//! One install of a Python project, from reading its lock to having its guests built.

use std::process::{Command, Stdio};

use uv_normalize::PackageName;

use super::delegate::Delegate;
use super::guests::Guests;
use super::pylock::Pylock;
use super::select::{Guest, Selection, select};
use super::setup::{Lock, Setup};
use super::venv::EmptyVenv;
use super::venv_files::is_another_tools;
use super::{LAYOUT, plan};
use crate::basics::parallel;
use crate::ecosystem::{Context, FinishRequest, Finished, NativeTool, Project};
use crate::error::{Error, Printable, Result};
use crate::plan::{Place, Plan, PlanBuilder};

pub(super) struct PythonProject {
    setup: Setup,
    venv: EmptyVenv,
    wheels: Vec<PackageName>,
    guests: Vec<Guest>,
    /// The wheels that are left out since they are unsafe, each with the reason.
    refused: Vec<(PackageName, Error)>,
}

impl Setup {
    pub(super) fn read_lock(&self, store: &crate::store::Store) -> Result<Pylock> {
        match self.lock {
            Lock::Uv => Pylock::parse(&self.lock_path(), &self.export(store)?),
            Lock::Standard => Pylock::read(&self.lock_path()),
        }
    }

    fn read_lock_and_make_venv(&self, context: &Context) -> Result<(Pylock, EmptyVenv)> {
        let store = &*context.store;
        if self.lock == Lock::Standard {
            let lock = self.read_lock(store)?;
            let venv = self.empty_venv(store, lock.requires_python.as_ref())?;
            return Ok((lock, venv));
        }
        // Each takes a run of uv, so they go side by side.
        let required = self.settings.manifest.project.as_ref().and_then(|project| project.requires_python.as_ref());
        let (lock, venv) = parallel::both(|| self.read_lock(store), || self.empty_venv(store, required));
        Ok((lock?, venv?))
    }
}

impl PythonProject {
    /// Adds the project's wheels to the plan, which is left as it was after an error.
    pub(super) fn load(context: &Context, setup: Setup, builder: &mut PlanBuilder) -> Result<Self> {
        // To take an environment over is the user's decision, since it is emptied on a branch that has no lock.
        if setup.options.is_following && is_another_tools(&setup.venv()) {
            return Err(Error::other(".venv was made by another tool"));
        }
        setup.refuse_unsupported()?;
        let (lock, venv) = setup.read_lock_and_make_venv(context)?;
        let Selection { wheels, guests } = select(&setup, &lock, &venv.interpreter)?;
        let tails = plan::tails(context, &setup.options, &wheels)?;
        let names = wheels.iter().map(|wheel| wheel.name.clone()).collect();
        let mut own = PlanBuilder::default();
        let refused = plan::add(&mut own, &setup.root, &venv, &Vec::from_iter(wheels.into_iter().zip(tails)))?;
        own.plan.name = setup.settings.project_name().map(ToString::to_string);
        builder.absorb(own.plan);
        Ok(Self { setup, venv, wheels: names, guests, refused })
    }

    /// Compiles all modules to bytecode, as uv does under its setting `compile-bytecode`. Like uv, it passes over a file
    /// that does not compile, since wheels have templates and code for other versions of Python.
    fn compile_bytecode(&self) -> Result<()> {
        let mut command = Command::new(&self.venv.program);
        command
            .args(["-I", "-S", "-m", "compileall", "-qq", "-j0"])
            .arg(self.setup.venv().join(&self.venv.site_packages));
        command.stdin(Stdio::null()).stderr(Stdio::null()).status()?;
        Ok(())
    }

    fn guests(&self) -> Guests<'_> {
        Guests::inspect(&self.setup, &self.venv, &self.guests)
    }
}

fn names<'a>(names: impl IntoIterator<Item = &'a PackageName>) -> String {
    Vec::from_iter(names.into_iter().map(PackageName::as_str)).join(", ")
}

impl Project for PythonProject {
    fn refusals(&self) -> Vec<Error> {
        self.refused.iter().map(|(_, error)| error.clone()).collect()
    }

    fn unplugged<'a>(&self, plan: &'a Plan, by_hand: &[String]) -> Vec<&'a Place> {
        let is_chosen = |place: &&Place| by_hand.iter().any(|name| LAYOUT.is_named(plan, place, name));
        plan.places.iter().filter(is_chosen).collect()
    }

    fn finish_without_running(&self, _: &FinishRequest<'_>) -> Result<Option<String>> {
        let unbuilt = self.guests().unbuilt();
        Ok((!unbuilt.is_empty()).then(|| format!("has not built {}", names(unbuilt.iter().map(|guest| &guest.name)))))
    }

    fn finish(&self, request: &FinishRequest<'_>) -> Result<Finished> {
        let options = request.options;
        let guests = self.guests();
        let refused = Vec::from_iter(self.refused.iter().map(|(name, _)| name));
        if options.is_explicit {
            let removed = guests.remove_unlocked(&self.wheels)?;
            if !removed.is_empty() {
                tracing::info!("uninstalled what the lock does not have: {}", names(removed));
            }
        }
        if options.ignore_scripts {
            let unbuilt = guests.unbuilt();
            if !unbuilt.is_empty() && (options.is_explicit || request.is_changed) {
                tracing::info!(
                    "`--ignore-scripts` builds nothing, and has left out {}",
                    names(unbuilt.iter().map(|guest| &guest.name))
                );
            }
        } else if guests.build(&refused)? {
            request.target.note_new_commands()?;
        }
        if (request.is_changed || options.is_explicit) && self.setup.settings.asks_for_bytecode() {
            if request.is_eager {
                self.compile_bytecode()?;
            } else if request.is_changed {
                tracing::info!("`compile-bytecode` would fetch every wheel, so it counts only under `--mode eager`");
            }
        }
        Ok(Finished::Done(None))
    }
}

/// A project that mochi cannot serve, in a folder that has another which it can. Only this one is handed over.
pub(super) struct LeftToUv {
    pub(super) tool: Delegate,
    pub(super) obstacle: Error,
}

impl Project for LeftToUv {
    fn finish(&self, request: &FinishRequest<'_>) -> Result<Finished> {
        if !request.options.is_explicit && !request.is_changed {
            return Ok(Finished::Done(None));
        }
        let reason = self.obstacle.summary();
        match self.tool.prepare_install() {
            Some(install) if self.obstacle.is_delegable() && self.tool.is_on_path() => {
                tracing::info!("handing the Python project over to uv: {}", Printable(&reason));
                (install.run)()?;
            }
            _ => tracing::warn!("leaving out the Python project: {}", Printable(&reason)),
        }
        Ok(Finished::Done(None))
    }
}
