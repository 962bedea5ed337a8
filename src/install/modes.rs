//! Puts a plan in place, by mount or eagerly.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::evidence::Evidence;
use super::link_folders::LinkFolders;
use super::mount::{self, DaemonStatus, Mounted};
use super::rollback::Rollback;
use super::scripts::ScriptTarget;
use super::spare::UserWork;
use super::{InstallKind, Installed, Installer, Mode, State, hint_at_packs, is_ci, state, wishes, with_mount_cure};
use crate::basics::text::count;
use crate::basics::{disk, parallel};
use crate::eager::{self, Eager, VerifyLevel, skeleton};
use crate::error::{Code, Result};
use crate::fetch::Fetcher;
use crate::fs::control::{GAVE_UP, PROMPTLY, Request};
use crate::fs::protocol::{EDITS, SyncOptions, SyncReport, show_warnings};
use crate::plan::{PackageId, RelPath};

impl Installer<'_> {
    pub(super) fn place(&mut self) -> Result<(Installed, ScriptTarget)> {
        match self.options.mode {
            Mode::Auto if !cfg!(target_os = "linux") => self.eager(),
            Mode::Auto if is_ci() && !self.plan.roots.is_empty() => {
                self.eager_since("CI is set; `--mode mount` mounts all the same")
            }
            Mode::Auto => self.mount().or_else(|error| match error.is(Code::MountRefused) {
                true => self.eager_since(&format!("the mount was refused: {}", error.summary())),
                false => Err(error),
            }),
            Mode::Mount => self.mount().map_err(with_mount_cure),
            Mode::Eager => self.eager(),
        }
    }

    /// The reason is not repeated to each `mochi run`.
    fn eager_since(&mut self, reason: &str) -> Result<(Installed, ScriptTarget)> {
        if self.options.is_explicit || self.old.as_ref().is_none_or(|old| old.shape != InstallKind::Eager) {
            tracing::info!("installing eagerly, since {reason}");
        }
        self.eager()
    }

    /// A command that only needs the packages to be there leaves what npm has done, as `npm run`
    /// would, until the lock changes.
    fn is_strict(&self) -> bool {
        self.options.is_explicit || self.old.as_ref().is_none_or(|old| old.finished != Some(self.fingerprint))
    }

    fn sync_options(&self) -> SyncOptions {
        SyncOptions {
            is_strict: self.is_strict(),
            patches: self.node.map(|node| node.reasons.patches(&self.plan)),
            undo: self.options.undo.clone(),
            ..SyncOptions::default()
        }
    }

    fn fetcher(&self) -> Result<Arc<Fetcher>> {
        if let Some(fetcher) = self.fetcher.get() {
            fetcher.adopt(self.plan.clone(), self.settings.clone());
            return Ok(fetcher.clone());
        }
        let fetcher = self.context.fetcher(&self.plan, self.settings.clone())?;
        Ok(self.fetcher.get_or_init(|| fetcher).clone())
    }

    fn fetch(&self, ids: &[PackageId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let fetcher = self.fetcher()?;
        let progress = |done, total| (self.progress)(done, total, fetcher.downloaded());
        self.context.runtime()?.block_on(fetcher.materialize(ids, &progress))
    }

    fn mount(&self) -> Result<(Installed, ScriptTarget)> {
        let unplugged = self.node.map(|node| node.unplugged(self.project, &self.plan)).transpose()?.unwrap_or_default();
        let at_once = unplugged.iter().map(|place| place.package).chain(crate::node::private::shadowing(&self.plan));
        self.fetch(&Vec::from_iter(BTreeSet::from_iter(at_once)))?;
        let dropped_work = self.work_in_dropped_roots()?;
        let mut link_folders = LinkFolders::inspect(self.project, &self.plan)?;
        let evidence =
            (link_folders.need_evidence() && (self.is_strict() || self.was_eager())).then(|| self.evidence());
        let spec = (&self.plan, self.settings);
        let Mounted { live, spec, is_new, is_blank } =
            mount::ensure(self.context, self.project, spec, self.options.allow_other)?;
        let sync_options = SyncOptions {
            unplugged: unplugged.iter().map(|place| place.path.to_string()).collect(),
            ..self.sync_options()
        };
        let is_complete =
            is_blank && unplugged.is_empty() && sync_options.patches.as_ref().is_none_or(|patches| patches.is_empty());
        // A first install with nothing left to do has no half-way state to note.
        let is_new_plan = (is_complete && self.old.is_none()) || self.begin(InstallKind::Mount)?;
        let report = match is_complete {
            true => SyncReport::default(),
            false => {
                let sync_options = Some(wishes::with_inventory(sync_options, self.project, &self.plan));
                live.ask(&Request::Sync { options: sync_options }, PROMPTLY * 30 + self.settings.timeout)?
            }
        };
        show_warnings(&report.warnings);
        let is_needed = |id: &PackageId| report.needed.contains(&self.plan.package(*id).digest.key());
        self.fetch(&Vec::from_iter(self.plan.ids().filter(|_| !report.needed.is_empty()).filter(is_needed)))?;
        let unmounted = [self.dropped_roots(), link_folders.former_mounts.clone()].concat();
        mount::release(self.project, unmounted, || self.fetcher(), self.sync_options())?;
        let has_new_links = link_folders.write(evidence.as_ref())?;
        if self.old.as_ref().is_none_or(|old| old.shape == InstallKind::Eager) {
            eager::cache::StatusCache::remove(self.project)?;
            if !self.plan.roots.is_empty() {
                tracing::info!(
                    "node_modules is now a mount; before Docker, sudo or an archive needs it, run `mochi install --mode eager`"
                );
            }
        }
        let is_absent = |package: &&_| self.options.offline && !self.context.store.has(package);
        let absent = self.plan.archives().map(|package| &**package).filter(is_absent).count();
        if absent > 0 {
            tracing::warn!(code = %Code::OfflineMissing, "the store lacks {}, which cannot be read while offline", count(absent, "package"));
        }
        self.vacate_dropped_roots(&dropped_work)?;
        self.finish(InstallKind::Mount)?;
        let is_changed = is_new || is_new_plan || has_new_links || !report.changes.is_empty();
        Ok((
            Installed { is_changed, ..Installed::unchanged(&self.plan) },
            ScriptTarget::Mount { live: live.into(), spec, link_folders: link_folders.folders() },
        ))
    }

    fn eager(&mut self) -> Result<(Installed, ScriptTarget)> {
        let roots = self.roots();
        let has_overlay = |root: &RelPath| self.project.root().join(root.as_str()).join(EDITS).exists();
        let is_mounted = matches!(mount::find(self.project)?, DaemonStatus::Live(_));
        if is_mounted || roots.iter().any(has_overlay) {
            // The mount and its edits stay until all is here, so that a failed download loses nothing.
            self.fetch(&Vec::from_iter(self.plan.ids()))?;
        }
        mount::stop(self.project, true)?;
        disk::remove(&self.project.private(GAVE_UP))?;
        let rollback = Rollback::prepare(self.project, &roots, is_mounted);
        let installed = self.write_files(&roots).inspect_err(|_| rollback.run(self.context, self.project))?;
        if mount::discard_overlays(self.project, &roots, &self.plan)?
            && let Some(inventory) = &self.plan.inventory
        {
            // npm trusts it only while no folder is newer.
            let file =
                fs_err::OpenOptions::new().write(true).open(self.project.root().join(inventory.path.as_str()))?;
            file.file().set_modified(std::time::SystemTime::now())?;
        }
        Ok((installed, ScriptTarget::Eager(self.plan.clone())))
    }

    /// Finds the work among what is about to be removed or replaced.
    pub(super) fn spare<'p>(&self, paths: impl Iterator<Item = &'p str>) -> Result<UserWork> {
        UserWork::among(paths.map(PathBuf::from), || self.evidence())
    }

    fn evidence(&self) -> Evidence<'_> {
        Evidence::gather(self.context, self.project, &self.plan, self.settings)
    }

    /// The eager install itself, with nothing mounted. The overlays of edits are written out, and stay.
    fn write_files(&mut self, roots: &BTreeSet<RelPath>) -> Result<Installed> {
        let runtime = self.context.runtime()?;
        let fetcher = self.fetcher()?;
        let report = self.progress;
        let progress = |done, total| report(done, total, fetcher.downloaded());
        let sync_options = SyncOptions { is_strict: true, ..self.sync_options() };
        let exported = mount::export_overlays(self.project, roots, || Ok(fetcher.clone()), sync_options)?;
        if !exported.is_empty() {
            self.carry(exported)?;
        }
        let (copies, mut is_changed) = self.choose_copies()?;
        fetcher.adopt(self.plan.clone(), self.settings.clone());
        // Files are not flushed, so those from before a restart are hashed once.
        let verify_level = match State::is_of_an_earlier_boot(self.project) {
            true => VerifyLevel::Hash,
            false if self.context.uses_status_cache => VerifyLevel::Cached,
            false => VerifyLevel::Stat,
        };
        let eager = Eager::new(self.project, &fetcher, crate::install::ecosystems::layout_of, verify_level)?;
        if self.old.is_none() && !self.project.root().join("node_modules").exists() {
            eager.start_fetching(copies.keys());
        }
        is_changed |= self.begin(InstallKind::Eager)?;
        let project = self.project;
        let written = self.write_copies(&eager, &copies)?;
        is_changed |= written.is_some();
        let difference = eager.compare()?;
        self.spare(difference.obstacles())?.set_aside(project)?;
        let spared = self.spare(difference.doomed())?;
        let how = (self.options.link_mode, self.context.uses_status_cache);
        // Flushing would leave the cores idle.
        let (installed, recorded) = parallel::both(
            || runtime.block_on(eager.install(difference, how, || spared.set_aside(project), &progress)),
            || written.iter().try_for_each(|written| written.record(project)),
        );
        let installed = recorded.and(installed)?;
        if let Some(first) = installed.mended.first() {
            tracing::warn!(
                "put back {} that had been changed by hand, such as {first}",
                count(installed.mended.len(), "path")
            );
        }
        self.vacate_dropped_roots(&self.work_in_dropped_roots()?)?;
        // Until now, the last plan has had to say what is on disk.
        state::save_spec(self.project, &self.plan, self.settings)?;
        self.finish(InstallKind::Eager)?;
        hint_at_packs(self.project, fetcher.would_gain_from_packs());
        is_changed |= installed.written > 0;
        Ok(Installed { eager: Some(installed), is_changed, ..Installed::unchanged(&self.plan) })
    }

    /// Those of this install and of the last.
    fn roots(&self) -> BTreeSet<RelPath> {
        self.old.iter().flat_map(|old| &old.roots).chain(&self.plan.roots).cloned().collect()
    }

    /// Notes the folders that are about to be written, in case we are killed. Returns whether the
    /// plan or the shape is new.
    fn begin(&self, shape: InstallKind) -> Result<bool> {
        if self.old.as_ref().is_some_and(|old| old.shape == shape && old.finished == Some(self.fingerprint)) {
            return Ok(false);
        }
        State {
            shape,
            finished: None,
            roots: self.roots().into_iter().collect(),
            options: self.options.clone(),
            reason: None,
        }
        .save(self.project)?;
        Ok(true)
    }

    /// Those that the last install had, and this one has not.
    fn dropped_roots(&self) -> Vec<&RelPath> {
        self.old.iter().flat_map(|old| &old.roots).filter(|root| !self.plan.roots.contains(*root)).collect()
    }

    fn was_eager(&self) -> bool {
        self.old.as_ref().is_some_and(|old| old.shape == InstallKind::Eager)
    }

    /// It goes by the last spec, so it comes before the new ones are saved.
    fn work_in_dropped_roots(&self) -> Result<UserWork> {
        if self.was_eager() {
            UserWork::in_vacated(&self.dropped_roots(), || self.evidence())
        } else {
            Ok(UserWork::default())
        }
    }

    fn vacate_dropped_roots(&self, work: &UserWork) -> Result<()> {
        work.set_aside(self.project)?;
        for root in self.dropped_roots() {
            skeleton::vacate(
                crate::install::ecosystems::layout_of(root.as_str()),
                &self.project.root().join(root.as_str()),
                !self.was_eager(),
            )?;
        }
        Ok(())
    }

    fn finish(&self, shape: InstallKind) -> Result<()> {
        let (finished, stamp) = (Some(self.fingerprint), self.project.private("stamp"));
        if self.old.as_ref().and_then(|old| old.finished) != finished || !stamp.exists() {
            disk::replace(&stamp, format!("{}\n", self.fingerprint).as_bytes(), disk::Audience::Private)?;
        }
        State {
            shape,
            finished,
            roots: self.plan.roots.iter().cloned().collect(),
            options: self.options.clone(),
            reason: None,
        }
        .save(self.project)
    }
}
