//! Brings a mount back after the eager install that was to replace it has failed, as on a full disk.
//! The overlays of edits are still there then: they are deleted only once that install is whole.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::state::InstallKind;
use super::state::ledger::Ledger;
use super::{Context, State, mount, state};
use crate::basics::home::ProjectDir;
use crate::eager::skeleton;
use crate::error::Result;
use crate::plan::RelPath;

pub(super) struct Rollback {
    /// `None` if the last install was not a mount, and there is nothing to go back to.
    before: Option<(State, Ledger)>,
    /// The real folders that held nothing but their overlay, so that all else in them is the new install's.
    blank: Vec<PathBuf>,
    was_mounted: bool,
}

impl Rollback {
    /// Call it with nothing mounted, and before anything is written.
    pub(super) fn prepare(project: &ProjectDir, roots: &BTreeSet<RelPath>, was_mounted: bool) -> Self {
        let state =
            State::load(project).filter(|state| matches!(state.kind, InstallKind::Mount | InstallKind::Unmounted));
        let mut blank = Vec::new();
        if state.is_some() {
            blank.extend(roots.iter().map(|root| project.root().join(root.as_str())).chain([project.deps()]));
            blank.retain(|folder| !folder.is_symlink() && mount::foreign_names(folder).is_empty());
        }
        Self { before: state.map(|state| (state, Ledger::load(project))), blank, was_mounted }
    }

    /// The install's own error is the one to report, so a failure here is only a warning.
    pub(super) fn run(&self, context: &Context, project: &ProjectDir) {
        if let Err(error) = self.restore(context, project) {
            tracing::warn!(
                "the mount could not be brought back; `mochi install --mode mount` does that: {}",
                error.summary()
            );
        }
    }

    fn restore(&self, context: &Context, project: &ProjectDir) -> Result<()> {
        let Some((state, ledger)) = &self.before else { return Ok(()) };
        for folder in &self.blank {
            for name in mount::foreign_names(folder) {
                skeleton::remove_whole(&folder.join(name))?;
            }
        }
        ledger.save(project)?;
        state.save(project)?;
        if let Some(spec) = state::load_spec(project).filter(|_| self.was_mounted) {
            mount::ensure(context, project, (&spec.plan, &spec.settings), state.options.allow_other)?;
            tracing::info!("the mount is back, with its edits");
        }
        Ok(())
    }
}
