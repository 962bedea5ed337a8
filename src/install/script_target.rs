//! The install that scripts write to, and its record of what they have built.
//!
//! Under a mount the overlay keeps that record, for each package. In an eager install the ledger keeps it, for each
//! private copy.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ecosystems;
use super::mount::DaemonClient;
use super::state::ledger::{Ledger, fingerprint};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::eager::skeleton::Skeleton;
use crate::ecosystem::ScriptTarget;
use crate::error::Result;
use crate::fs::control::{PROMPTLY, Request};
use crate::fs::protocol::{Note, SyncReport, Written};
use crate::plan::{Plan, RelPath};
use crate::platform;

/// How a plan has been put in place.
pub(super) enum Backend {
    Mount {
        live: Box<DaemonClient>,
        /// The hash of the saved plan that the daemon follows.
        spec: Blake3,
        /// The real folders of links, by their paths from the project's root.
        link_folders: Vec<String>,
    },
    Eager(Arc<Plan>),
}

pub(super) struct Target<'a> {
    pub(super) project: &'a ProjectDir,
    pub(super) backend: Backend,
}

impl ScriptTarget for Target<'_> {
    fn unit<'a>(&self, path: &'a str) -> &'a str {
        match self.backend {
            Backend::Mount { .. } => path,
            Backend::Eager(_) => ecosystems::top_package(path),
        }
    }

    fn written(&self, is_asked: &dyn Fn(&str) -> bool) -> Result<BTreeMap<String, Written>> {
        match &self.backend {
            Backend::Mount { live, .. } => live.ask(&Request::Written, PROMPTLY),
            Backend::Eager(_) => Ok(Ledger::load(self.project).written(self.project, is_asked)),
        }
    }

    fn note(&self, notes: Vec<Note>) -> Result<()> {
        if let Backend::Mount { live, .. } = &self.backend {
            return live.ask(&Request::Note { notes }, PROMPTLY * 30);
        }
        let root = self.project.root();
        // What a script has built would pass for an edit, and stay, if a power cut emptied it.
        for note in notes.iter().filter(|note| note.is_accepted) {
            platform::flush_tree(&root.join(&note.path))?;
        }
        Ledger::change(self.project, |ledger| {
            for note in notes {
                let Some(copy) = ledger.copies.get_mut(note.path.as_str()) else { continue };
                if let Some(build) = note.build {
                    copy.build = build;
                }
                if note.is_accepted {
                    copy.baseline = fingerprint(&root.join(&note.path));
                }
            }
        })
    }

    fn link_bins(&self) -> Result<()> {
        // A mount has every link from the start.
        if let Backend::Eager(plan) = &self.backend {
            let root = self.project.root();
            Skeleton::new(plan, ecosystems::layout_of)?.diff(root)?.link_present(root)?;
        }
        Ok(())
    }

    fn note_new_commands(&self) -> Result<()> {
        if let Backend::Mount { live, .. } = &self.backend {
            // Each sync ends by writing the stubs.
            live.ask::<SyncReport>(&Request::Sync { options: None }, PROMPTLY)?;
        }
        Ok(())
    }

    fn is_unfinished(&self) -> bool {
        Ledger::load(self.project).is_unfinished
    }

    fn set_unfinished(&self, is_unfinished: bool) -> Result<()> {
        Ledger::change(self.project, |ledger| ledger.is_unfinished = is_unfinished)
    }

    fn leave_out(&self, path: RelPath, attempt: Blake3) -> Result<()> {
        Ledger::change(self.project, |ledger| {
            ledger.memory.left_out.insert(path, attempt);
        })
    }
}
