//! Brings a project to its plan, by mount or eagerly.

mod checkout;
mod context;
mod lifecycle;
mod mount;
mod npm;
mod scripts;
pub(crate) mod selection;
mod state;
pub(crate) mod status;
pub(crate) mod unplugged;

use std::sync::Arc;

use crate::disk::{self};
use crate::eager::{self, Eager, Scrutiny};
use crate::error::{Code, Error, Result};
use crate::fetch::profile::Profile;
use crate::fetch::{Fetcher, Settings};
use crate::home::ProjectDir;
use crate::plan::{PackageId, Plan};
use crate::surface::{self, Surface};
use crate::text::count;
pub(crate) use checkout::{Checkout, as_stale, locate, locate_installed};
pub(crate) use context::Context;
pub(crate) use lifecycle::{clean, daemon, remount, take_over, unmount};
use mount::Found;
use npm::{Npm, Unplugged};
pub(crate) use scripts::is_inside_install;
pub(crate) use state::{Mode, Options, Shape, State, lock};
use unplugged::Ledger;

/// Told how many packages are done, of how many, and the bytes downloaded.
pub(crate) type Progress<'a> = &'a dyn Fn(usize, usize, u64);

pub(crate) struct Installed {
    pub(crate) plan: Arc<Plan>,
    /// `None` for a mount.
    pub(crate) eager: Option<eager::Installed>,
    pub(crate) downloaded: u64,
    pub(crate) is_changed: bool,
}

struct Installer<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    options: &'a Options,
    plan: Arc<Plan>,
    unplugged: Unplugged,
    settings: Settings,
    old: Option<State>,
    progress: Progress<'a>,
}

pub(crate) fn install(
    context: &Context,
    project: &ProjectDir,
    options: &Options,
    progress: Progress<'_>,
) -> Result<Installed> {
    let _turn = lock(project)?;
    let checkout = Checkout::load(context, project, options)?;
    checkout.prepare(context, options.offline)?;
    let npm = checkout.npm.as_ref();
    npm.map(Npm::refuse_unreviewed).transpose()?;
    if is_inside_install(project) {
        return Ok(Installed { plan: checkout.plan, eager: None, downloaded: 0, is_changed: false });
    }
    let mut installer = Installer {
        context,
        project,
        options: &Options { production: Some(options.is_production()), ..options.clone() },
        plan: checkout.plan,
        unplugged: Unplugged::new(),
        settings: Settings {
            prefetch: options.prefetch,
            profile: Profile::load(project, options.profile.as_ref())?,
            ..context.settings_for(options)
        },
        old: State::load(project),
        progress,
    };
    installer.choose_unplugged(npm)?;
    let mut ledger = Ledger::load(project);
    ledger.distrust_after_npm(project);
    let count_before = ledger.copies.len();
    ledger.retire(project, |path, _| installer.unplugged.contains_key(path))?;
    let mut installed = installer.install()?;
    installed.is_changed |= ledger.copies.len() < count_before;
    let Some(npm) = npm else { return Ok(installed) };
    // The download may have shown that a package prefers to be unplugged.
    if installed.eager.is_some() && installed.downloaded > 0 && installer.choose_unplugged(Some(npm))? {
        installer.old = State::load(project);
        installer.eager()?;
    }
    if installed.is_changed {
        npm.mention_unreviewed();
    }
    let link_bins = || match installed.eager {
        Some(_) => {
            let (surface, root) = (Surface::eager(&installer.plan)?, project.root());
            Ok(surface.survey(root)?.link_present(root)?)
        }
        None => Ok(()),
    };
    let runner = scripts::Runner { project, npm, cwd: &context.cwd, link_bins: &link_bins };
    runner.run(&mut Ledger::load(project), options.is_explicit || installed.is_changed)?;
    Ok(installed)
}

pub(crate) fn with_mount_cure(error: Error) -> Error {
    match error.is(Code::MountRefused) {
        true => error
            .context("the mount was refused")
            .hint("use `mochi install --mode eager`, or install fuse3 and allow this user to open /dev/fuse"),
        false => error,
    }
}

impl Context {
    pub(crate) fn settings_for(&self, options: &Options) -> Settings {
        Settings {
            offline: options.offline,
            parallelism: self.settings.parallelism.or(options.parallelism),
            ..self.settings.clone()
        }
    }

    /// Returns the fetcher, for what it has to tell.
    pub(crate) fn materialize(
        &self,
        plan: &Arc<Plan>,
        settings: Settings,
        ids: &[PackageId],
        progress: Progress<'_>,
    ) -> Result<Arc<Fetcher>> {
        let fetcher = self.fetcher(plan, settings)?;
        self.runtime()?
            .block_on(fetcher.materialize(ids, &|done, total| progress(done, total, fetcher.downloaded())))?;
        Ok(fetcher)
    }
}

impl Installer<'_> {
    /// Returns whether the choice has changed.
    fn choose_unplugged(&mut self, npm: Option<&Npm>) -> Result<bool> {
        let chosen = npm.map(|npm| npm.unplugged(self.context, self.project, &self.plan)).transpose()?;
        let Some(chosen) = chosen.filter(|chosen| *chosen != self.unplugged) else { return Ok(false) };
        Arc::make_mut(&mut self.plan).unplugged = chosen.keys().cloned().collect();
        self.unplugged = chosen;
        Ok(true)
    }

    fn install(&self) -> Result<Installed> {
        // CI jobs archive `node_modules` and hand it to Docker, which links into a mount do not survive.
        let is_ci =
            std::env::var("CI").is_ok_and(|value| !matches!(value.to_ascii_lowercase().as_str(), "" | "0" | "false"));
        match self.options.mode {
            Mode::Auto if is_ci && !self.plan.roots.is_empty() => {
                tracing::info!("installing eagerly, since CI is set; `--mode mount` mounts all the same");
                self.eager()
            }
            Mode::Auto => self.mount().or_else(|error| match error.is(Code::MountRefused) {
                true => {
                    tracing::info!("installing eagerly, since the mount was refused: {}", error.summary());
                    self.eager()
                }
                false => Err(error),
            }),
            Mode::Mount => self.mount().map_err(with_mount_cure),
            Mode::Eager => self.eager(),
        }
    }

    fn mount(&self) -> Result<Installed> {
        let root = self.project.root();
        let surface = Surface::mounted(&self.plan)?;
        let orders = state::save_orders(self.project, &self.plan, &self.settings)?;
        let is_new_daemon = mount::ensure(self.context, self.project, orders, self.options.allow_other)?;
        let survey = surface.survey(root)?;
        let is_changed = self.begin(Shape::Mount)? || !survey.strays.is_empty() || !survey.missing_links.is_empty();
        let shadowing = crate::npm::plan::shadowing(&self.plan);
        let downloaded = match shadowing.is_empty() {
            true => 0,
            false => {
                self.context.materialize(&self.plan, self.settings.clone(), &shadowing, self.progress)?.downloaded()
            }
        };
        survey.clear(root)?;
        survey.link(root)?;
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
        Ok(Installed { plan: self.plan.clone(), eager: None, downloaded, is_changed: is_changed || is_new_daemon })
    }

    fn eager(&self) -> Result<Installed> {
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
            plan: self.plan.clone(),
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
            for root in old.roots.iter().filter(|root| !self.plan.roots.contains(root)) {
                surface::vacate(&self.project.root().join(root.as_str()), old.shape != Shape::Eager)?;
            }
        }
        let (finished, stamp) = (Some(self.plan.fingerprint()), self.project.private("stamp"));
        if self.old.as_ref().and_then(|old| old.finished) != finished || !stamp.exists() {
            disk::replace(&stamp, format!("{}\n", self.plan.fingerprint()).as_bytes(), disk::Audience::Private)?;
        }
        State { shape, finished, roots: self.plan.roots.clone(), options: self.options.clone() }.save(self.project)
    }
}

/// Says once in a project that packs would help.
pub(crate) fn hint_at_packs(project: &ProjectDir, would_help: bool) {
    let create = || std::fs::File::create_new(project.private("packs-hint"));
    if would_help && !create().is_err_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists) {
        tracing::info!("hint: this project has no packs, so each package costs a request; `mochi pack` builds them");
    }
}
