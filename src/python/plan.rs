//! Adds an environment to a plan: the empty one's files and links, and the places of each wheel.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use uv_normalize::PackageName;

use super::merge::{Claim, Merged};
use super::select::ChosenWheel;
use super::venv::{EmptyVenv, PYTHON};
use super::wheel::{Scheme, WheelLayout, command_path, needs_shebang};
use super::{VENV, generate};
use crate::basics::parallel;
use crate::ecosystem::{Context, Options};
use crate::error::{Code, Error, Result};
use crate::plan::recipe::{Basis, Recipe};
use crate::plan::{ArchiveFormat, Link, Package, PackageId, Place, PlanBuilder, RelPath, Target};
use crate::store::wheel::Tail;
use crate::store::{blames_the_archive, cannot_unpack};

/// Gets each wheel's tail from the store, or else by range. The inner error is that of a wheel which is refused.
pub(super) fn tails(context: &Context, options: &Options, wheels: &[ChosenWheel]) -> Result<Vec<Result<Tail>>> {
    let stored = parallel::map(wheels, |wheel| context.store.tail(&wheel.package).ok().flatten());
    let missing = wheels.iter().zip(&stored).filter(|(_, tail)| tail.is_none());
    let missing = Vec::from_iter(missing.map(|(wheel, _)| Arc::new(wheel.package.clone())));
    let mut fetched = Vec::new().into_iter();
    if !missing.is_empty() {
        let fetcher = context.fetcher(&Arc::default(), context.settings_for(options))?;
        fetched = context.runtime()?.block_on(fetcher.fetch_tails(&missing)).into_iter();
    }
    let mut tails = Vec::new();
    for outcome in stored.into_iter().filter_map(|tail| tail.map(Ok).or_else(|| fetched.next())) {
        match outcome {
            // uv has ways in that mochi has not, such as a keyring.
            Err(error) if error.is(Code::IndexUnreadable) => return Err(error.delegable()),
            Err(error) if !is_refusal(&error) => return Err(error),
            outcome => tails.push(outcome),
        }
    }
    Ok(tails)
}

/// Whether the fault lies in one wheel, and uv would do no better with it.
fn is_refusal(error: &Error) -> bool {
    !error.is_delegable() && blames_the_archive(error)
}

fn in_venv(path: &str) -> Result<RelPath> {
    format!("{VENV}/{path}").parse().map_err(Error::other)
}

struct Planner<'a> {
    builder: &'a mut PlanBuilder,
    scheme: Scheme,
    merged: Merged<'a>,
    /// For each wheel, its id and the names of the packages that it needs.
    needs: BTreeMap<&'a PackageName, (PackageId, Vec<PackageName>)>,
}

/// Returns the wheels that are refused, each with the reason. All the others are installed without them.
pub(super) fn add(
    builder: &mut PlanBuilder,
    root: &Path,
    venv: &EmptyVenv,
    wheels: &[(ChosenWheel, Result<Tail>)],
) -> Result<Vec<(PackageName, Error)>> {
    let (major, minor) = venv.interpreter.version;
    let scheme = Scheme {
        site_packages: venv.site_packages.clone(),
        version: format!("{major}.{minor}"),
        python: root.join(VENV).join(PYTHON).to_string_lossy().into_owned(),
    };
    builder.plan.roots.insert(VENV.parse().map_err(Error::other)?);
    builder.plan.folders.insert(in_venv(&venv.site_packages)?);
    let mut planner = Planner { builder, scheme, merged: Merged::new(&venv.site_packages), needs: BTreeMap::new() };
    for (path, text) in &venv.links {
        planner.merged.add(path, Claim::Link);
        planner.builder.plan.links.push(Link { path: in_venv(path)?, target: Target::Verbatim(text.clone()) });
    }
    let mut refused = Vec::new();
    for (wheel, tail) in wheels {
        let added = match tail {
            Ok(tail) => planner.add_wheel(wheel, tail, venv).map_err(|error| cannot_unpack(&wheel.package, error)),
            Err(error) => Err(error.clone()),
        };
        match added {
            Err(error) if is_refusal(&error) => refused.push((wheel.name.clone(), error)),
            outcome => outcome?,
        }
    }
    // These come last, so that no wheel replaces them.
    for (path, text) in &venv.files {
        planner.add_text(path, text)?;
    }

    let Planner { builder, merged, needs, .. } = planner;
    for (id, names) in needs.values() {
        for (needed, _) in names.iter().filter_map(|name| needs.get(name)) {
            builder.depend(*id, *needed);
        }
    }
    let places: Vec<Place> = merged.into_places()?;
    builder.plan.places.extend(places);
    Ok(refused)
}

impl<'a> Planner<'a> {
    fn add_wheel(&mut self, wheel: &'a ChosenWheel, tail: &'a Tail, venv: &EmptyVenv) -> Result<()> {
        let listing = &*tail.preview;
        let layout = WheelLayout::new(listing)?;
        layout.check(tail, &wheel.name)?;
        let destinations = layout.destinations(&self.scheme)?;
        let commands = layout.made_commands(tail, &self.scheme)?;

        let package = self.builder.package(Package { listing: Some(listing.hash()), ..wheel.package.clone() });
        let pinned = self.builder.plan.package(package).clone();
        self.needs.insert(&wheel.name, (package, layout.dependencies(tail).collect()));
        for (path, entry) in destinations {
            // A wheel may bring files for `lib64`, which is a link to `lib`.
            let path = venv.links.get(&path).filter(|text| *text == "lib").unwrap_or(&path);
            self.merged.add(path, Claim::Packed { package, listing, entry });
        }
        for script in layout.scripts().filter(|&script| !needs_shebang(tail.text(script))) {
            let size = listing.file(script).map_or(0, |info| info.size);
            let claim = Claim::File { package, path: listing.path(script), size, executable: true };
            self.merged.add(&command_path(listing.name(script)), claim);
        }

        // Only commands name the environment's path. Without them, all checkouts share one `.dist-info` in the store.
        let python = if commands.is_empty() { String::new() } else { self.scheme.python.clone() };
        let scheme = Scheme { python, ..self.scheme.clone() };
        if !commands.is_empty() {
            let package = self.builder.package(generate::package(&pinned, Basis::Archive, scheme.clone(), None)?);
            for command in commands {
                let path = command_path(&command.name);
                self.merged
                    .add(&path, Claim::File { package, path: command.name, size: command.size, executable: true });
            }
        }
        let dist_info =
            self.builder.package(generate::package(&pinned, Basis::Tail, scheme, wheel.direct_url.clone())?);
        let path = format!("{}/{}", self.scheme.site_packages, listing.name(layout.dist_info));
        self.merged.add(&path, Claim::Whole(dist_info));
        Ok(())
    }

    fn add_text(&mut self, path: &str, text: &str) -> Result<()> {
        let name = path.rsplit('/').next().unwrap_or(path);
        let recipe = Recipe::Text { name: name.into(), text: text.into() };
        let version = "0".parse().map_err(Error::other)?;
        let package =
            recipe.into_package(name.parse().map_err(Error::other)?, version, ArchiveFormat::VerbatimPackageTar);
        let package = self.builder.package(package);
        self.merged.add(path, Claim::File { package, path: name.into(), size: text.len() as u64, executable: false });
        Ok(())
    }
}
