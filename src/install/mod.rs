//! Brings a project to its plan, by mount or eagerly.

mod checkout;
mod context;
pub(crate) mod ledger;
mod lifecycle;
mod modes;
#[cfg_attr(not(target_os = "linux"), path = "no_mount.rs")]
mod mount;
mod npm;
mod receipt;
mod scripts;
pub(crate) mod selection;
mod state;
pub(crate) mod status;

use std::sync::Arc;

use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::eager;
use crate::eager::surface::Surface;
use crate::error::{Code, Error, Result};
use crate::fetch::profile::Profile;
use crate::fetch::{Fetcher, Settings};
use crate::plan::{PackageId, Plan};
pub(crate) use checkout::{Checkout, as_stale, locate, locate_installed};
pub(crate) use context::Context;
use ledger::Ledger;
#[cfg(target_os = "linux")]
pub(crate) use lifecycle::take_over;
pub(crate) use lifecycle::{clean, daemon, remount, unmount};
use npm::{Npm, Unplugged};
use receipt::Receipt;
pub(crate) use scripts::is_inside_install;
pub(crate) use state::{Mode, Options, Shape, State, lock};

/// Told how many packages are done, of how many, and the bytes downloaded.
pub(crate) type Progress<'a> = &'a dyn Fn(usize, usize, u64);

pub(crate) struct Installed {
    pub(crate) packages: usize,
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
    /// Once mounted: the hashes of the orders and of the surface, and the surface's folders.
    served: std::cell::Cell<Option<(Blake3, Blake3, Vec<String>)>>,
    progress: Progress<'a>,
}

pub(crate) fn install(
    context: &Context,
    project: &ProjectDir,
    options: &Options,
    progress: Progress<'_>,
) -> Result<Installed> {
    let _turn = lock(project)?;
    let options = &Options { production: Some(options.is_production()), ..options.clone() };
    let settings = Settings {
        prefetch: options.prefetch,
        profile: Profile::load(project, options.profile.as_ref())?,
        ..context.settings_for(options)
    };
    let inputs = receipt::inputs(context, project, options, &settings);
    if let Some(Receipt { packages, .. }) =
        inputs.and_then(|inputs| Receipt::holding(context, project, options, inputs))
    {
        return Ok(Installed { packages, eager: None, downloaded: 0, is_changed: false });
    }
    let checkout = Checkout::load(context, project, options)?;
    checkout.prepare(context, options.offline)?;
    let npm = checkout.npm.as_ref();
    npm.map(Npm::refuse_unreviewed).transpose()?;
    if is_inside_install(project) {
        return Ok(Installed { packages: checkout.plan.packages.len(), eager: None, downloaded: 0, is_changed: false });
    }
    let mut installer = Installer {
        context,
        project,
        options,
        plan: checkout.plan,
        unplugged: Unplugged::new(),
        settings,
        served: Default::default(),
        old: State::load(project),
        progress,
    };
    installer.choose_unplugged(npm)?;
    let mut ledger = Ledger::load(project);
    ledger.meet_strangers(project, installer.unplugged.keys())?;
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
    let runner =
        scripts::Runner { project, npm, unplugged: &installer.unplugged, cwd: &context.cwd, link_bins: &link_bins };
    let has_own_scripts = !runner.run(&mut Ledger::load(project), options.is_explicit || installed.is_changed)?;
    if let (Some(inputs), Some(sources), Some((orders, surface, folders))) =
        (inputs, npm.sole_sources.clone(), installer.served.take())
    {
        let (left, packages) = (receipt::left(context, project, &sources), installed.packages);
        Receipt { inputs, left, sources, folders, surface, orders, packages, has_own_scripts }.save(project);
    }
    Ok(installed)
}

/// CI jobs archive `node_modules` and hand it to Docker, which links into a mount do not survive.
fn is_ci() -> bool {
    std::env::var("CI").is_ok_and(|value| !matches!(value.to_ascii_lowercase().as_str(), "" | "0" | "false"))
}

pub(crate) fn with_mount_cure(error: Error) -> Error {
    match error.is(Code::MountRefused) {
        true => error.context("the mount was refused").hint(match cfg!(target_os = "linux") {
            true => "use `mochi install --mode eager`, or install fuse3 and allow this user to open /dev/fuse",
            false => "use `mochi install`, which writes real files here",
        }),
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

/// Says once in a project that packs would help.
pub(crate) fn hint_at_packs(project: &ProjectDir, would_help: bool) {
    let create = || std::fs::File::create_new(project.private("packs-hint"));
    if would_help && !create().is_err_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists) {
        tracing::info!("hint: this project has no packs, so each package costs a request; `mochi pack` builds them");
    }
}
