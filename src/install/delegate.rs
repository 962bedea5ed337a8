//! Hands a project that mochi cannot serve over to its own package manager.
//!
//! The user loses the laziness, is told why, and can work. Mochi's own install is parked while the tool runs, and is
//! taken down only if the tool succeeds.

use super::parking::Parking;
use super::state::{InstallKind, State};
use super::{Context, Installed, Mode, Options, lifecycle, mount};
use crate::basics::digest::Blake3;
use crate::basics::encoding::hash_of;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{NativeTool, PreparedInstall, is_inside_install};
use crate::error::{Error, Printable, Result};

pub(super) struct Delegation<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    /// The tool of the ecosystem that mochi cannot serve.
    tool: Box<dyn NativeTool + 'a>,
    /// The tools for the folder's other projects, which are handed over with it.
    further_tools: Vec<Box<dyn NativeTool + 'a>>,
}

impl<'a> Delegation<'a> {
    /// Returns `None` where the options rule it out, or the folder has a project that the tool would not install.
    pub(super) fn new(context: &'a Context, project: &'a ProjectDir, options: &'a Options) -> Option<Self> {
        if options.mode != Mode::Auto {
            return None;
        }
        let present = context.ecosystems_in(project.root()).into_iter();
        let mut tools =
            present.map(|it| it.native_tool(context, project, options)).collect::<Option<Vec<_>>>()?.into_iter();
        let tool = tools.next()?;
        Some(Self { context, project, options, tool, further_tools: tools.filter(|tool| tool.is_on_path()).collect() })
    }

    fn fingerprint(&self) -> Blake3 {
        self.further_tools.iter().fold(self.tool.fingerprint(), |all, tool| hash_of(&(all, tool.fingerprint())))
    }

    /// Whether the tool has installed the project as it is now.
    pub(super) fn is_done(&self, state: &State) -> bool {
        state.kind == InstallKind::Delegated && state.finished == Some(self.fingerprint())
    }

    /// Has the tool install the project. `obstacle` is what mochi has met, and is the outcome if the tool cannot be asked.
    pub(super) fn hand_over(&self, obstacle: Error) -> Result<Installed> {
        let Self { context, project, options, tool, further_tools } = self;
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
        for install in further_tools.iter().filter_map(|tool| tool.prepare_install()) {
            (install.run)()?;
        }
        state.finished = Some(self.fingerprint());
        state.save(project)?;
        Ok(self.outcome(true))
    }

    pub(super) fn outcome(&self, is_changed: bool) -> Installed {
        Installed { is_changed, delegated_to: Some(self.tool.name()), ..Installed::default() }
    }
}
