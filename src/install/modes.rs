//! Puts a plan in place, by mount or eagerly.

use std::sync::Arc;

use super::mount::{self, Found};
use super::npm::Npm;
use super::{Installed, Installer, Mode, Shape, State, hint_at_packs, is_ci, state, with_mount_cure};
use crate::basics::disk;
use crate::basics::text::count;
use crate::eager::surface::{self, Surface};
use crate::eager::{self, Eager, Scrutiny};
use crate::error::{Code, Error, Result};

impl Installer<'_> {
    /// Returns whether the choice has changed.
    pub(super) fn choose_unplugged(&mut self, npm: Option<&Npm>) -> Result<bool> {
        let chosen = npm.map(|npm| npm.unplugged(self.context, self.project, &self.plan)).transpose()?;
        let Some(chosen) = chosen.filter(|chosen| *chosen != self.unplugged) else { return Ok(false) };
        Arc::make_mut(&mut self.plan).unplugged = chosen.keys().cloned().collect();
        self.unplugged = chosen;
        Ok(true)
    }

    pub(super) fn install(&self) -> Result<Installed> {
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
    fn eager_since(&self, reason: &str) -> Result<Installed> {
        if self.options.is_explicit || self.old.as_ref().is_none_or(|old| old.shape != Shape::Eager) {
            tracing::info!("installing eagerly, since {reason}");
        }
        self.eager()
    }

    fn mount(&self) -> Result<Installed> {
        let root = self.project.root();
        let surface = Surface::mounted(&self.plan)?;
        let orders = state::save_orders(self.project, &self.plan, &self.settings)?;
        let (survey, shadowing) = (surface.survey(root)?, crate::npm::plan::shadowing(&self.plan));
        let (context, project, allow_other) = (self.context, self.project, self.options.allow_other);
        let ensure = || mount::ensure(context, project, orders, allow_other);
        // With nothing to lose and nothing to fetch first, the links are made while the daemon starts.
        let is_blank =
            cfg!(target_os = "linux") && self.old.is_none() && survey.strays.is_empty() && shadowing.is_empty();
        let is_new_daemon = match is_blank {
            true => std::thread::scope(|scope| {
                let daemon = std::thread::Builder::new().spawn_scoped(scope, ensure)?;
                let linked =
                    self.begin(Shape::Mount).and_then(|_| Ok(survey.clear(root).and_then(|()| survey.link(root))?));
                let started = daemon.join().unwrap_or_else(|_| Err(Error::other("a bug stopped the mount")));
                if started.is_err() {
                    self.plan.roots.iter().try_for_each(|owned| surface::vacate(&root.join(owned.as_str()), true))?;
                    disk::remove(&self.project.private(state::STATE))?;
                }
                linked.and(started)
            }),
            false => ensure(),
        }?;
        let is_changed =
            is_blank || self.begin(Shape::Mount)? || !survey.strays.is_empty() || !survey.missing_links.is_empty();
        let downloaded = match shadowing.is_empty() {
            true => 0,
            false => {
                self.context.materialize(&self.plan, self.settings.clone(), &shadowing, self.progress)?.downloaded()
            }
        };
        if !is_blank {
            survey.clear(root)?;
            survey.link(root)?;
        }
        self.served.set(Some((orders, surface.hash(), surface.folders())));
        let is_changed = self.unplug()? || is_changed;
        if self.old.as_ref().is_none_or(|old| old.shape == Shape::Eager) {
            eager::cache::StatusCache::remove(self.project)?;
            if !self.plan.roots.is_empty() {
                tracing::info!(
                    "node_modules now links into a mount; before Docker, sudo or an archive needs it, run `mochi install --mode eager`"
                );
            }
        }
        let absent = self
            .plan
            .packages
            .iter()
            .filter(|package| self.options.offline && !self.context.store.has(package))
            .count();
        if absent > 0 {
            tracing::warn!(code = %Code::OfflineMissing, "the store lacks {}, which cannot be read while offline", count(absent, "package"));
        }
        self.finish(Shape::Mount)?;
        Ok(Installed {
            packages: self.plan.packages.len(),
            eager: None,
            downloaded,
            is_changed: is_changed || is_new_daemon,
        })
    }

    pub(super) fn eager(&self) -> Result<Installed> {
        let runtime = self.context.runtime()?;
        let fetcher = self.context.fetcher(&self.plan, self.settings.clone())?;
        let progress = |done, total| (self.progress)(done, total, fetcher.downloaded());
        if let Found::Live(_) = mount::find(self.project)? {
            // The mount stays until all is here, so that a failed download loses nothing.
            runtime.block_on(fetcher.materialize(&Vec::from_iter(self.plan.ids()), &progress))?;
        }
        mount::stop(self.project, true)?;
        // Files are not flushed, so those from before a restart are hashed once.
        let scrutiny = match self.old.is_some() && !State::is_of_this_boot(self.project) {
            true => Scrutiny::Hash,
            false if self.context.uses_status_cache => Scrutiny::Cached,
            false => Scrutiny::Stat,
        };
        let eager = Eager::new(self.project, &fetcher, scrutiny)?;
        state::save_orders(self.project, &self.plan, &self.settings)?;
        let mut is_new_plan = self.begin(Shape::Eager)?;
        if !self.unplugged.is_empty() {
            Surface::eager(&self.plan)?.survey(self.project.root())?.clear(self.project.root())?;
            is_new_plan |= self.unplug()?;
        }
        let installed =
            runtime.block_on(eager.install(self.options.link_mode, self.context.uses_status_cache, &progress))?;
        if let Some(first) = installed.mended.first() {
            tracing::warn!(
                "put back {} that had been changed by hand, such as {first}",
                count(installed.mended.len(), "path")
            );
        }
        self.finish(Shape::Eager)?;
        hint_at_packs(self.project, fetcher.would_gain_from_packs());
        Ok(Installed {
            packages: self.plan.packages.len(),
            is_changed: is_new_plan || installed.written > 0,
            eager: Some(installed),
            downloaded: fetcher.downloaded(),
        })
    }

    /// Notes the folders that are about to be written, in case we are killed. Returns whether the
    /// plan or the shape is new.
    fn begin(&self, shape: Shape) -> Result<bool> {
        if self.old.as_ref().is_some_and(|old| old.shape == shape && old.finished == Some(self.plan.fingerprint())) {
            return Ok(false);
        }
        let roots = self
            .old
            .iter()
            .flat_map(|old| &old.roots)
            .chain(&self.plan.roots)
            .cloned()
            .collect::<std::collections::BTreeSet<_>>();
        State { shape, finished: None, roots: roots.into_iter().collect(), options: self.options.clone() }
            .save(self.project)?;
        Ok(true)
    }

    fn finish(&self, shape: Shape) -> Result<()> {
        if let Some(old) = &self.old {
            for root in old.roots.iter().filter(|root| !self.plan.roots.contains(*root)) {
                surface::vacate(&self.project.root().join(root.as_str()), old.shape != Shape::Eager)?;
            }
        }
        let (finished, stamp) = (Some(self.plan.fingerprint()), self.project.private("stamp"));
        if self.old.as_ref().and_then(|old| old.finished) != finished || !stamp.exists() {
            disk::replace(&stamp, format!("{}\n", self.plan.fingerprint()).as_bytes(), disk::Audience::Private)?;
        }
        State { shape, finished, roots: self.plan.roots.iter().cloned().collect(), options: self.options.clone() }
            .save(self.project)
    }
}
