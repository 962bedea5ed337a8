//! Hands a project that mochi cannot serve over to its own package manager.
//!
//! The user loses the laziness, is told why, and can work. Mochi's own install is parked while the tool runs, and is
//! taken down only if the tool succeeds.

use super::parking::Parking;
use super::state::{InstallKind, State};
use super::{Context, Installed, Mode, Options, lifecycle, mount};
use crate::basics::home::ProjectDir;
use crate::ecosystem::{NativeTool, PreparedInstall, is_inside_install};
use crate::error::{Error, Printable, Result};

pub(super) struct Delegation<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    tool: Box<dyn NativeTool + 'a>,
}

impl<'a> Delegation<'a> {
    /// Returns `None` where the options rule it out, or the folder has a project that the tool would not install.
    pub(super) fn new(context: &'a Context, project: &'a ProjectDir, options: &'a Options) -> Option<Self> {
        if options.mode != Mode::Auto {
            return None;
        }
        let [ecosystem] = context.ecosystems_in(project.root())[..] else { return None };
        Some(Self { context, project, options, tool: ecosystem.native_tool(context, project, options)? })
    }

    /// Whether the tool has installed the project as it is now.
    pub(super) fn is_done(&self, state: &State) -> bool {
        state.kind == InstallKind::Delegated && state.finished == Some(self.tool.fingerprint())
    }

    /// Has the tool install the project. `obstacle` is what mochi has met, and is the outcome if the tool cannot be asked.
    pub(super) fn hand_over(&self, obstacle: Error) -> Result<Installed> {
        let Self { context, project, options, tool } = self;
        if is_inside_install(project) {
            return Ok(self.outcome(false));
        }
        if options.offline {
            return Err(obstacle);
        }
        let Some(PreparedInstall { run, leaves_scripts }) = tool.prepare_install() else { return Err(obstacle) };
        if !tool.is_on_path() {
            return Err(obstacle.hint(format!("with {} on PATH, mochi would have that install it", tool.name())));
        }
        let reason = obstacle.summary();
        tracing::info!("handing over to {}: {}", tool.name(), Printable(&reason));

        let was_mounted = mount::is_mounted(project);
        let parking = Parking::of(project);
        if let Err(failure) = parking.park().and_then(|()| run()) {
            parking.restore()?;
            if was_mounted {
                lifecycle::remount_locked(context, project, false)?;
            }
            // The error keeps the obstacle's code, so that a script meets the same one with the tool as without.
            return Err(obstacle.detail(failure.summary()));
        }
        parking.retire(context)?;

        let mut state = State { reason: Some(reason), ..State::new(InstallKind::Delegated, None, [], options) };
        state.save(project)?;
        if leaves_scripts {
            tool.run_scripts()?;
        }
        state.finished = Some(tool.fingerprint());
        state.save(project)?;
        Ok(self.outcome(true))
    }

    pub(super) fn outcome(&self, is_changed: bool) -> Installed {
        Installed { is_changed, delegated_to: Some(self.tool.name()), ..Installed::default() }
    }
}
