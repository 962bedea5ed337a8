//! The rules by which the solver rejects a release that is in range: it is yanked, it requires a capability that it is
//! not given, or it does not support the project's targets or compiler.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use semver::{Version, VersionReq};
use serde::{Deserialize, Serialize};

use super::Release;
use crate::basics::name::Name;

/// Defines a string newtype with a list of known values.
macro_rules! keyword_type {
    ($(#[$doc:meta])* $name:ident, $known:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub(crate) struct $name(pub(crate) String);

        impl $name {
            /// The values that a manifest may name. An index may hold newer ones, so the type takes any string.
            pub(crate) const KNOWN: &[&str] = &$known;
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

keyword_type!(
    /// Something that a package's code may do.
    Capability,
    ["fs.read", "fs.write", "net.dial", "net.listen", "env", "ffi", "clock", "random", "proc.spawn"]
);
keyword_type!(
    /// A language or platform that the compiler can emit code for.
    Target,
    ["c", "beam", "jvm", "dotnet", "swift", "kotlin", "python", "typescript", "rust", "vm3"]
);

/// The capabilities that one dependency grants to a package. If the package may have several versions, the ceiling
/// applies only to those in the dependency's range.
type Ceiling = (Option<VersionReq>, BTreeSet<Capability>);

/// The constraints on a solve, apart from the dependencies' ranges.
#[derive(Default)]
pub(crate) struct Rules {
    /// The locked versions, which are tried first and are allowed even if yanked.
    pub(crate) locked: BTreeMap<Name, BTreeSet<Version>>,
    /// The names that may have a version in each release line.
    pub(crate) multi_version: BTreeSet<Name>,
    /// The root's ceiling on capabilities, for the whole graph. `None` sets no limit.
    pub(crate) allowed: Option<BTreeSet<Capability>>,
    /// For each package, the ceilings that the dependencies on it set.
    pub(crate) ceilings: BTreeMap<Name, Vec<Ceiling>>,
    /// The targets that every release must support.
    pub(crate) targets: BTreeSet<Target>,
    /// The version of the compiler in use, if it is known.
    pub(crate) compiler: Option<Version>,
}

/// Why the solver may not choose a release.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rejection {
    /// The release requires a capability that the root's `allowed` leaves out.
    Forbidden(Capability),
    /// The release requires a capability that a dependency's `capabilities` leave out.
    NotGranted(Capability),
    /// The release does not support this target.
    Target(Target),
    /// The release's compiler range excludes the compiler in use.
    Compiler { needed: String, used: Version },
    /// The release is yanked, with the publisher's reason if one was given.
    Yanked(Option<String>),
}

impl Rules {
    pub(crate) fn is_locked(&self, name: &Name, version: &Version) -> bool {
        self.locked.get(name).is_some_and(|versions| versions.contains(version))
    }

    /// Checks a release against the rules. Returns the first reason to reject it, or `None` if it may be chosen.
    pub(crate) fn rejection(&self, name: &Name, release: &Release) -> Option<Rejection> {
        let first_outside = |ceiling: &BTreeSet<Capability>| {
            release.capabilities.iter().find(|needed| !ceiling.contains(needed)).cloned()
        };
        let mut ceilings = self
            .ceilings
            .get(name)
            .into_iter()
            .flatten()
            .filter(|(range, _)| range.as_ref().is_none_or(|range| range.matches(&release.version)));
        if release.yanked && !self.is_locked(name, &release.version) {
            return Some(Rejection::Yanked(release.yank_reason.clone()));
        }
        if let Some(capability) = self.allowed.as_ref().and_then(first_outside) {
            return Some(Rejection::Forbidden(capability));
        }
        if let Some(capability) = ceilings.find_map(|(_, ceiling)| first_outside(ceiling)) {
            return Some(Rejection::NotGranted(capability));
        }
        // A release that lists no targets supports them all.
        if !release.targets.is_empty()
            && let Some(target) = self.targets.iter().find(|target| !release.targets.contains(target))
        {
            return Some(Rejection::Target(target.clone()));
        }
        let (needed, used) = release.compiler.as_ref().zip(self.compiler.as_ref())?;
        (!needed.matches(used)).then(|| Rejection::Compiler { needed: needed.to_string(), used: used.clone() })
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Forbidden(capability) => write!(f, "requires `{capability}`, which `allowed` leaves out"),
            Self::NotGranted(capability) => {
                write!(f, "requires `{capability}`, which the dependency's `capabilities` leave out")
            }
            Self::Target(target) => write!(f, "does not support the target `{target}`"),
            Self::Compiler { needed, used } => write!(f, "needs the compiler {needed}, not {used}"),
            Self::Yanked(Some(reason)) => write!(f, "is yanked ({reason})"),
            Self::Yanked(None) => write!(f, "is yanked"),
        }
    }
}

/// The lowest version in a range that is not a pre-release, or `None` if the range holds no such version.
pub(crate) fn lowest_admitted(range: &VersionReq) -> Option<Version> {
    // The lowest release is 0.0.0, a version that a comparator names, or the next patch, minor or major after one.
    let near = |comparator| {
        let Version { major, minor, patch, .. } = super::range::lowest(comparator);
        let next = |number: u64| number.saturating_add(1);
        [(major, minor, patch), (major, minor, next(patch)), (major, next(minor), 0), (next(major), 0, 0)]
    };
    let candidates = range.comparators.iter().flat_map(near).chain([(0, 0, 0)]);
    candidates
        .map(|(major, minor, patch)| Version::new(major, minor, patch))
        .filter(|version| range.matches(version))
        .min()
}
