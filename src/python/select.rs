//! Chooses what to install of a lock, for one interpreter, in the steps that the specification of `pylock.toml` gives.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::str::FromStr;

use serde::Serialize;
use url::Url;
use uv_distribution_filename::WheelFilename;
use uv_normalize::{ExtraName, GroupName, PackageName};
use uv_pep440::{Version, VersionSpecifiers};
use uv_platform_tags::Tags;

use super::interpreter::Interpreter;
use super::pylock::{Artifact, Directory, Locked, Pylock, Vcs};
use super::setup::{Lock, Setup};
use super::uv::NO_INTERPRETER_HINT;
use crate::basics::digest::Digest;
use crate::error::{Code, Error, Result};
use crate::plan::{ArchiveFormat, Package, Source};

#[derive(Default)]
pub(super) struct Selection {
    pub(super) wheels: Vec<ChosenWheel>,
    pub(super) guests: Vec<Guest>,
}

pub(super) struct ChosenWheel {
    pub(super) name: PackageName,
    pub(super) package: Package,
    /// The URL by which the project names the wheel, if that is not from an index.
    pub(super) direct_url: Option<Url>,
}

/// A package that uv or pip has to put in: it is built from source, or is a wheel that no hash vouches for.
#[derive(Serialize)]
pub(super) struct Guest {
    pub(super) name: PackageName,
    pub(super) version: Option<Version>,
    pub(super) source: GuestSource,
}

#[derive(Serialize)]
pub(super) enum GuestSource {
    Vcs(Vcs),
    Directory(Directory),
    File(Artifact),
}

pub(super) fn select(setup: &Setup, lock: &Pylock, interpreter: &Interpreter) -> Result<Selection> {
    let markers = &interpreter.markers;
    require_python(setup.lock.file_name(), lock.requires_python.as_ref(), interpreter)?;
    let environments = if setup.lock == Lock::Uv { setup.settings.environments() } else { lock.environments.clone() };
    if !environments.is_empty() && !environments.iter().any(|marker| marker.evaluate(markers, &[])) {
        let each = environments.iter().filter_map(|marker| marker.try_to_string());
        let error = Error::new(Code::PythonPlatform, format!("{} is not for {interpreter}", setup.lock.file_name()));
        return Err(each
            .fold(error, |error, marker| error.detail(format_args!("it is for {marker}")))
            .hint("lock the project for this platform too"));
    }
    // uv has applied the flags to its own lock already.
    let (extras, groups) = if setup.lock == Lock::Standard { chosen_parts(setup, lock)? } else { Default::default() };

    let chooser = Chooser { setup, interpreter, tags: interpreter.tags()? };
    let mut selection = Selection::default();
    let mut names = BTreeSet::new();
    for package in &lock.packages {
        if package.marker.is_some_and(|marker| !marker.evaluate_pep751(markers, &extras, &groups)) {
            continue;
        }
        require_python(format_args!("`{}`", package.name), package.requires_python.as_ref(), interpreter)?;
        if !names.insert(&package.name) {
            return Err(chooser.faulty(package, "two entries that both apply here"));
        }
        chooser.add(package, &mut selection)?;
    }
    Ok(selection)
}

fn require_python(who: impl Display, required: Option<&VersionSpecifiers>, interpreter: &Interpreter) -> Result<()> {
    match required {
        Some(required) if !interpreter.satisfies(required) => {
            let cause = format!("{who} requires Python {required}, and the interpreter is {interpreter}");
            Err(Error::new(Code::PythonNoInterpreter, cause).hint(NO_INTERPRETER_HINT))
        }
        _ => Ok(()),
    }
}

/// The extras and the groups that the flags turn on, in a lock that has several uses.
fn chosen_parts(setup: &Setup, lock: &Pylock) -> Result<(Vec<ExtraName>, Vec<GroupName>)> {
    if let Some(flag) = ["package", "all-packages"].into_iter().find(|flag| setup.has_flag(flag)) {
        return Err(Error::usage(format!("`--{flag}` needs a uv.lock, since pylock.toml knows of no workspace")));
    }
    let mut extras =
        if setup.has_flag("all-extras") { lock.extras.clone() } else { named(setup, "extra", &lock.extras)? };
    let unwanted = named(setup, "no-extra", &lock.extras)?;
    extras.retain(|extra| !unwanted.contains(extra));

    let known = [&lock.dependency_groups[..], &lock.default_groups].concat();
    let is_dev = |group: &GroupName| group.as_ref() == "dev";
    let mut groups = [named(setup, "group", &known)?, named(setup, "only-group", &known)?].concat();
    if setup.has_flag("all-groups") {
        groups.clone_from(&known);
    } else if setup.has_flag("only-dev") {
        groups.extend(known.iter().filter(|group| is_dev(group)).cloned());
    } else if !setup.has_flag("no-default-groups") && !setup.has_flag("only-group") {
        groups.extend(lock.default_groups.iter().cloned());
    }
    let unwanted = named(setup, "no-group", &known)?;
    groups.retain(|group| !unwanted.contains(group));
    if setup.has_flag("no-dev") {
        groups.retain(|group| !is_dev(group));
    }
    Ok((extras, groups))
}

/// The values of a flag, each of which has to be among those that the lock has.
fn named<T: FromStr + PartialEq + Display>(setup: &Setup, flag: &str, known: &[T]) -> Result<Vec<T>> {
    let unknown = |value: &String| {
        let list = Vec::from_iter(known.iter().map(ToString::to_string)).join(", ");
        Error::usage(format!("`--{flag} {value}` names nothing that pylock.toml has")).hint(if known.is_empty() {
            "leave the flag out".into()
        } else {
            format!("it has: {list}")
        })
    };
    let parse = |value: &String| value.parse().ok().filter(|name| known.contains(name)).ok_or_else(|| unknown(value));
    setup.values_of(flag).iter().map(parse).collect()
}

/// Chooses the source of each package.
struct Chooser<'a> {
    setup: &'a Setup,
    interpreter: &'a Interpreter,
    tags: Tags,
}

impl Chooser<'_> {
    fn add(&self, package: &Locked, selection: &mut Selection) -> Result<()> {
        let has_files = package.sdist.is_some() || !package.wheels.is_empty();
        let source = match (&package.vcs, &package.directory, &package.archive, has_files) {
            (Some(vcs), None, None, false) => GuestSource::Vcs(vcs.clone()),
            (None, Some(directory), None, false) if self.is_left_out(directory) => return Ok(()),
            (None, Some(directory), None, false) => GuestSource::Directory(directory.clone()),
            (None, None, Some(archive), false) if !archive.file_name().ends_with(".whl") => {
                GuestSource::File(archive.clone())
            }
            (None, None, Some(_), false) | (None, None, None, true) => match self.best_wheel(package)? {
                Some((file, name)) => match self.vouched_for(package, file, &name)? {
                    Some(wheel) => {
                        selection.wheels.push(wheel);
                        return Ok(());
                    }
                    None => GuestSource::File(file.clone()),
                },
                None => GuestSource::File(package.sdist.clone().ok_or_else(|| self.no_wheel(package))?),
            },
            (None, None, None, false) => return Err(self.faulty(package, "no source")),
            _ => return Err(self.faulty(package, "several kinds of source")),
        };
        selection.guests.push(Guest { name: package.name.clone(), version: package.version.clone(), source });
        Ok(())
    }

    /// Whether a folder is the project itself, and the flags leave that out.
    fn is_left_out(&self, directory: &Directory) -> bool {
        let is_the_project =
            self.setup.root.join(&directory.path) == self.setup.root && self.setup.lock == Lock::Standard;
        is_the_project && (self.setup.has_flag("no-install-project") || self.setup.has_flag("no-install-workspace"))
    }

    /// The wheel whose tags the interpreter prefers, and of equal ones that with the highest build number.
    fn best_wheel<'p>(&self, package: &'p Locked) -> Result<Option<(&'p Artifact, WheelFilename)>> {
        if package.sdist.is_some() && self.setup.settings.forbids_wheel_of(&package.name) {
            return Ok(None);
        }
        let mut fitting = Vec::new();
        for file in package.wheels.iter().chain(&package.archive) {
            let name = WheelFilename::from_str(&file.file_name())
                .map_err(|error| self.faulty(package, "a faulty wheel").detail(error))?;
            if name.name != package.name {
                return Err(self.faulty(package, &format!("a wheel of `{}`", name.name)));
            }
            if name.is_compatible(&self.tags) {
                fitting.push((file, name));
            }
        }
        Ok(fitting
            .into_iter()
            .rev()
            .max_by_key(|(_, name)| (name.compatibility(&self.tags), name.build_tag().cloned())))
    }

    /// Returns `None` if the lock has no hash that could vouch for the wheel.
    fn vouched_for(&self, package: &Locked, file: &Artifact, name: &WheelFilename) -> Result<Option<ChosenWheel>> {
        let url = file
            .location(&self.setup.root)
            .ok_or_else(|| self.faulty(package, "a wheel with no usable URL or path"))?;
        let integrity =
            file.integrity().map_err(|algorithm| self.faulty(package, &format!("a damaged {algorithm}")))?;
        let Some(integrity) = integrity else { return Ok(None) };
        let wheel = Package {
            name: package.name.as_str().parse().map_err(Error::other)?,
            version: name.version.to_string().parse().map_err(Error::other)?,
            digest: Digest::Integrity(integrity),
            format: ArchiveFormat::Wheel,
            listing: None,
            size: file.size,
            source: Source::Url(url.clone()),
        };
        Ok(Some(ChosenWheel {
            name: package.name.clone(),
            package: wheel,
            direct_url: package.archive.is_some().then_some(url),
        }))
    }

    fn no_wheel(&self, package: &Locked) -> Error {
        let error = Error::new(
            Code::PythonPlatform,
            format!("`{}` has no wheel for {}, and no sdist", package.name, self.interpreter),
        );
        let wheels = package.wheels.iter().chain(&package.archive).take(5);
        wheels
            .fold(error, |error, file| error.detail(format_args!("it has {}", file.file_name())))
            .hint("choose another Python with `--python`, or lock a version that has a wheel for this one")
    }

    fn faulty(&self, package: &Locked, what: &str) -> Error {
        Error::new(Code::PythonUnreadable, format!("in {}, `{}` has {what}", self.setup.lock.file_name(), package.name))
            .hint("lock the project again")
    }
}
