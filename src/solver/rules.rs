//! Why a version may be passed over.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use semver::{Version, VersionReq};
use serde::{Deserialize, Serialize};

use super::Release;
use crate::basics::name::Name;

macro_rules! word {
    ($(#[$doc:meta])* $name:ident, $known:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub(crate) struct $name(pub(crate) String);

        impl $name {
            /// What a manifest may name. An index may know of newer ones.
            pub(crate) const KNOWN: &[&str] = &$known;
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

word!(
    /// Something that a package's code may do.
    Capability,
    ["fs.read", "fs.write", "net.dial", "net.listen", "env", "ffi", "clock", "random", "proc.spawn"]
);
word!(
    /// What the compiler can emit.
    Target,
    ["c", "beam", "jvm", "dotnet", "swift", "kotlin", "python", "typescript", "rust", "vm3"]
);

type Ceiling = (Option<VersionReq>, BTreeSet<Capability>);

#[derive(Default)]
pub(crate) struct Rules {
    /// Tried first, and allowed even if yanked.
    pub(crate) locked: BTreeMap<Name, BTreeSet<Version>>,
    pub(crate) multi_version: BTreeSet<Name>,
    /// The root's ceiling for the whole graph.
    pub(crate) allowed: Option<BTreeSet<Capability>>,
    /// The ceilings that single dependencies set, on a range if the name may have several versions.
    pub(crate) ceilings: BTreeMap<Name, Vec<Ceiling>>,
    pub(crate) targets: BTreeSet<Target>,
    pub(crate) compiler: Option<Version>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Objection {
    /// Outside the root's `allowed`.
    Forbidden(Capability),
    /// Outside the dependency's `capabilities`.
    NotGranted(Capability),
    Target(Target),
    Compiler {
        needed: String,
        used: Version,
    },
    Yanked(Option<String>),
}

impl Rules {
    pub(crate) fn is_locked(&self, name: &Name, version: &Version) -> bool {
        self.locked.get(name).is_some_and(|versions| versions.contains(version))
    }

    pub(crate) fn objection(&self, name: &Name, release: &Release) -> Option<Objection> {
        let outside = |ceiling: &BTreeSet<Capability>| {
            release.capabilities.iter().find(|needed| !ceiling.contains(needed)).cloned()
        };
        let mut ceilings = self
            .ceilings
            .get(name)
            .into_iter()
            .flatten()
            .filter(|(range, _)| range.as_ref().is_none_or(|range| range.matches(&release.version)));
        if release.yanked && !self.is_locked(name, &release.version) {
            return Some(Objection::Yanked(release.yank_reason.clone()));
        }
        if let Some(capability) = self.allowed.as_ref().and_then(outside) {
            return Some(Objection::Forbidden(capability));
        }
        if let Some(capability) = ceilings.find_map(|(_, ceiling)| outside(ceiling)) {
            return Some(Objection::NotGranted(capability));
        }
        if let Some(target) =
            self.targets.iter().find(|target| !release.targets.is_empty() && !release.targets.contains(target))
        {
            return Some(Objection::Target(target.clone()));
        }
        let (needed, used) = release.compiler.as_ref().zip(self.compiler.as_ref())?;
        (!needed.matches(used)).then(|| Objection::Compiler { needed: needed.to_string(), used: used.clone() })
    }
}

impl fmt::Display for Objection {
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

/// The lowest release that a range admits.
pub(crate) fn lowest_admitted(range: &VersionReq) -> Option<Version> {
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
