//! Brings a project to its plan, by mount or eagerly, and takes it down again.

mod checkout;
mod context;
mod mount;
pub(crate) mod selection;
mod state;
pub(crate) mod status;

use std::collections::HashSet;
use std::sync::Arc;

use crate::disk::{self, FileLock};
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
use mount::Found;
pub(crate) use mount::Live;
pub(crate) use state::{Mode, Options, Shape, State, lock};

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
    let settings = Settings {
        prefetch: options.prefetch,
        profile: Profile::load(project, options.profile.as_ref())?,
        ..context.settings_for(options)
    };
    let installer =
        Installer { context, project, options, plan: checkout.plan, settings, old: State::load(project), progress };
    // CI jobs archive `node_modules` and hand it to Docker, which links into a mount do not survive.
    let is_ci =
        std::env::var("CI").is_ok_and(|value| !matches!(value.to_ascii_lowercase().as_str(), "" | "0" | "false"));
    let installed = match options.mode {
        Mode::Auto if is_ci && !installer.plan.roots.is_empty() => {
            tracing::info!("installing eagerly, since CI is set; `--mode mount` mounts all the same");
            installer.eager()
        }
        Mode::Auto => installer.mount().or_else(|error| match error.is(Code::MountRefused) {
            true => {
                tracing::info!("installing eagerly, since the mount was refused: {}", error.summary());
                installer.eager()
            }
            false => Err(error),
        }),
        Mode::Mount => installer.mount().map_err(with_mount_cure),
        Mode::Eager => installer.eager(),
    }?;
    if installed.is_changed && !options.ignore_scripts && !checkout.with_scripts.is_empty() {
        let names: Vec<_> = checkout.with_scripts.iter().map(|name| name.as_str()).collect();
        tracing::info!(
            "install scripts are not run ({}); a package that needs its script needs `npm ci`",
            names.join(", ")
        );
    }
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
    fn mount(&self) -> Result<Installed> {
        let root = self.project.root();
        let surface = Surface::mounted(&self.plan)?;
        let orders = state::save_orders(self.project, &self.plan, &self.settings)?;
        let is_new_daemon = mount::ensure(self.context, self.project, orders, self.options.allow_other)?;
        let survey = surface.survey(root)?;
        let is_changed = self.begin(Shape::Mount)? || !survey.strays.is_empty() || !survey.missing_links.is_empty();
        let shadowing = shadowing(&self.plan);
        let downloaded = match shadowing.is_empty() {
            true => 0,
            false => {
                self.context.materialize(&self.plan, self.settings.clone(), &shadowing, self.progress)?.downloaded()
            }
        };
        survey.clear(root)?;
        survey.link(root)?;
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
        let is_new_plan = self.begin(Shape::Eager)?;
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

/// A workspace member's packages that hide another version further up. Were one of them to fail,
/// Node would load that other version, so they are fetched before anything can ask.
fn shadowing(plan: &Plan) -> Vec<PackageId> {
    let members: Vec<_> = plan.roots.iter().filter(|root| root.as_str() != "node_modules").collect();
    if members.is_empty() {
        return Vec::new();
    }
    let paths: HashSet<_> = plan
        .places
        .iter()
        .map(|place| place.path.as_str())
        .chain(plan.links.iter().map(|link| link.path.as_str()))
        .collect();
    let shadows = |place: &&crate::plan::Place| {
        let Some((folder, inside)) =
            place.path.as_str().split_once("/node_modules/").filter(|_| place.path.below("node_modules").is_none())
        else {
            return false;
        };
        let name = inside.split("/node_modules/").next().unwrap_or(inside);
        let above = folder.match_indices('/').map(|(end, _)| &folder[..=end]).chain([""]);
        above.into_iter().any(|above| paths.contains(format!("{above}node_modules/{name}").as_str()))
    };
    plan.places.iter().filter(shadows).map(|place| place.package).collect()
}

/// Says once in a project that packs would help.
pub(crate) fn hint_at_packs(project: &ProjectDir, would_help: bool) {
    let create = || std::fs::File::create_new(project.private("packs-hint"));
    if would_help && !create().is_err_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists) {
        tracing::info!("hint: this project has no packs, so each package costs a request; `mochi pack` builds them");
    }
}

/// Mounts the plan that was last installed, whatever the lock says now. `None` if there is no
/// such plan, or it was installed eagerly.
pub(crate) fn remount(context: &Context, project: &ProjectDir, allow_other: bool) -> Result<Option<Arc<Plan>>> {
    let _turn = lock(project)?;
    let saved = State::load(project).filter(|state| state.shape != Shape::Eager && state.finished.is_some());
    let Some((mut state, orders)) = saved
        .zip(state::load_orders(project))
        .filter(|(state, orders)| state.finished == Some(orders.plan.fingerprint()))
    else {
        return Ok(None);
    };
    state.options.allow_other |= allow_other;
    let hash = state::save_orders(project, &orders.plan, &orders.settings)?;
    mount::ensure(context, project, hash, state.options.allow_other).map_err(with_mount_cure)?;
    State { shape: Shape::Mount, ..state }.save(project)?;
    Ok(Some(orders.plan))
}

/// The project's daemon. One that was killed, or lost to a restart of the machine, is started again.
pub(crate) fn daemon(context: &Context, project: &ProjectDir) -> Result<Option<Live>> {
    match mount::find(project)? {
        Found::Live(live) => return Ok(Some(live)),
        Found::Nothing
            if State::is_of_this_boot(project)
                || State::load(project).is_none_or(|state| state.shape != Shape::Mount) =>
        {
            return Ok(None);
        }
        Found::Nothing | Found::Stale(_) => {}
    }
    match remount(context, project, false) {
        Ok(Some(_)) => {}
        Ok(None) => drop(mount::stop(project, false)?),
        Err(error) => tracing::warn!("{}", error.summary()),
    }
    Ok(match mount::find(project)? {
        Found::Live(live) => Some(live),
        Found::Nothing | Found::Stale(_) => None,
    })
}

/// Takes the mount from the background daemon, for a caller that will serve it in its place.
pub(crate) fn take_over(project: &ProjectDir) -> Result<FileLock> {
    let turn = lock(project)?;
    mount::stop(project, false)?;
    Ok(turn)
}

/// Returns whether anything was mounted.
pub(crate) fn unmount(project: &ProjectDir) -> Result<bool> {
    let _turn = project.dot_mochi().is_dir().then(|| lock(project)).transpose()?;
    let was_mounted = mount::stop(project, false)?;
    if let Some(state) = State::load(project).filter(|state| state.shape == Shape::Mount) {
        State { shape: Shape::Unmounted, ..state }.save(project)?;
    }
    Ok(was_mounted)
}

/// Returns whether there was anything to remove.
pub(crate) fn clean(project: &ProjectDir) -> Result<bool> {
    if !project.dot_mochi().is_dir() {
        return Ok(false);
    }
    let _turn = lock(project)?;
    mount::stop(project, false)?;
    let state = State::load(project);
    for root in state.iter().flat_map(|state| &state.roots) {
        surface::vacate(
            &project.root().join(root.as_str()),
            state.as_ref().is_some_and(|state| state.shape != Shape::Eager),
        )?;
    }
    disk::remove(&project.dot_mochi())?;
    Ok(true)
}
