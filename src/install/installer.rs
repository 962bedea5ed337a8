//! The steps that a mount and an eager install have in common: fetching, noting the state, and clearing the roots that
//! the plan no longer has.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::checkout::Checkout;
use super::merged::MergedRoots;
use super::mount::DaemonClient;
use super::state::{InstallKind, State};
use super::user_work::{Judges, UserWork};
use super::{Context, Options, Progress, ecosystems, edits};
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::eager::skeleton;
use crate::error::Result;
use crate::fetch::{Fetcher, Settings};
use crate::fs::protocol::{Remains, SyncOptions};
use crate::plan::{PackageId, Plan, RelPath};

/// In `.mochi`: a file that is written again whenever the installed packages change, for `make` and file watchers.
pub(super) const STAMP: &str = "stamp";

/// One attempt to put one plan in place.
pub(super) struct Installer<'a> {
    pub(super) context: &'a Context,
    pub(super) project: &'a ProjectDir,
    pub(super) options: &'a Options,
    pub(super) settings: &'a Settings,
    pub(super) checkout: &'a Checkout,
    /// The checkout's plan. An eager install adds to it which packages are private copies.
    pub(super) plan: Arc<Plan>,
    pub(super) fingerprint: Blake3,
    /// The state as the last install has left it.
    pub(super) old: Option<State>,
    pub(super) fetcher: &'a OnceCell<Arc<Fetcher>>,
    pub(super) progress: Progress<'a>,
}

impl Installer<'_> {
    pub(super) fn was_eager(&self) -> bool {
        self.old.as_ref().is_some_and(|old| old.kind == InstallKind::Eager)
    }

    /// Whether to undo what a package manager has done against the plan. A command that only needs the packages to be
    /// there leaves that as it is until the lock changes, as the package manager's own `run` would.
    pub(super) fn is_strict(&self) -> bool {
        self.options.is_explicit || self.old.as_ref().is_none_or(|old| old.finished != Some(self.fingerprint))
    }

    pub(super) fn sync_options(&self) -> SyncOptions {
        SyncOptions {
            is_strict: self.is_strict(),
            patches: self.checkout.patches(),
            undo: self.options.undo.clone(),
            ..SyncOptions::default()
        }
    }

    /// The install's fetcher, which has adopted the plan. It is made only if something has to be fetched.
    pub(super) fn fetcher(&self) -> Result<Arc<Fetcher>> {
        if let Some(fetcher) = self.fetcher.get() {
            fetcher.adopt(self.plan.clone(), self.settings.clone());
            return Ok(fetcher.clone());
        }
        let fetcher = self.context.fetcher(&self.plan, self.settings.clone())?;
        Ok(self.fetcher.get_or_init(|| fetcher).clone())
    }

    pub(super) fn fetch(&self, ids: &[PackageId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let fetcher = self.fetcher()?;
        let progress = |done, total| (self.progress)(done, total, fetcher.downloaded());
        self.context.runtime()?.block_on(fetcher.materialize(ids, &progress))
    }

    pub(super) fn merged_roots(&self) -> MergedRoots<'_> {
        MergedRoots { context: self.context, project: self.project, plan: &self.plan }
    }

    /// Asks the daemon what other installers have written in the merged roots, and finds what of it has to make way.
    pub(super) fn superseded(&self, live: &DaemonClient) -> Result<BTreeMap<String, Remains>> {
        if !self.merged_roots().exist() {
            return Ok(BTreeMap::new());
        }
        self.merged_roots().superseded(&edits::under_mount(live, self.project)?)
    }

    pub(super) fn judges(&self) -> Judges<'_> {
        Judges::gather(self.context, self.project, &self.plan, self.settings)
    }

    /// Finds people's work among the paths that are about to be removed or replaced.
    pub(super) fn work_among<'p>(&self, paths: impl Iterator<Item = &'p str>) -> Result<UserWork> {
        UserWork::among(paths.map(PathBuf::from), || self.judges())
    }

    /// The roots of this install and of the last.
    pub(super) fn all_roots(&self) -> BTreeSet<RelPath> {
        self.old.iter().flat_map(|old| &old.roots).chain(&self.plan.roots).cloned().collect()
    }

    /// The roots that the last install had, and this one has not.
    pub(super) fn dropped_roots(&self) -> Vec<&RelPath> {
        self.old.iter().flat_map(|old| &old.roots).filter(|root| !self.plan.roots.contains(*root)).collect()
    }

    /// Finds people's work in the dropped roots. That goes by the last plan, so call it before the new one is saved.
    pub(super) fn work_in_dropped_roots(&self) -> Result<UserWork> {
        if self.was_eager() {
            UserWork::in_vacated(&self.dropped_roots(), || self.judges())
        } else {
            Ok(UserWork::default())
        }
    }

    pub(super) fn vacate_dropped_roots(&self, work: &UserWork) -> Result<()> {
        work.set_aside(self.project)?;
        for root in self.dropped_roots() {
            let layout = ecosystems::layout_of(root.as_str());
            skeleton::vacate(layout, &self.project.root().join(root.as_str()), !self.was_eager())?;
        }
        self.merged_roots().vacate(self.dropped_roots())
    }

    /// Whether the last install has finished with the same plan, in the same way.
    pub(super) fn is_as_before(&self, kind: InstallKind) -> bool {
        self.old.as_ref().is_some_and(|old| old.kind == kind && old.finished == Some(self.fingerprint))
    }

    /// Notes the folders that are about to be written, in case the command is killed.
    pub(super) fn begin(&self, kind: InstallKind) -> Result<()> {
        if self.is_as_before(kind) {
            return Ok(());
        }
        State::new(kind, None, self.all_roots(), self.options).save(self.project)
    }

    /// Notes that all of the plan is in place.
    pub(super) fn finish(&self, kind: InstallKind) -> Result<()> {
        let finished = Some(self.fingerprint);
        let stamp = self.project.private(STAMP);
        if self.old.as_ref().and_then(|old| old.finished) != finished || !stamp.exists() {
            disk::replace(&stamp, format!("{}\n", self.fingerprint).as_bytes(), Audience::Private)?;
        }
        State::new(kind, finished, self.plan.roots.clone(), self.options).save(self.project)
    }
}
