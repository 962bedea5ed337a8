//! Turns version ranges, with the meaning that Cargo gives them, into sets that PubGrub can intersect and negate.

use std::fmt;

use pubgrub::{Ranges, VersionSet};
use semver::{BuildMetadata, Comparator, Op, Prerelease, Version, VersionReq};

/// A set of versions, none of which carries build metadata.
///
/// Pre-releases are kept apart because `^1` holds 1.1.0 and 1.3.0 but not 1.2.0-rc.1, which one set of intervals cannot
/// express.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Range {
    releases: Ranges<Version>,
    prereleases: Ranges<Version>,
}

pub(super) fn without_build(version: &Version) -> Version {
    Version { build: BuildMetadata::EMPTY, ..version.clone() }
}

impl From<&VersionReq> for Range {
    fn from(request: &VersionReq) -> Self {
        let comparators = &request.comparators;
        let releases =
            comparators.iter().fold(Ranges::full(), |all, comparator| all.intersection(&releases_matching(comparator)));
        // A range admits the pre-releases of a version only if one of its comparators names such a pre-release.
        let with_prerelease = comparators.iter().filter(|comparator| !comparator.pre.is_empty());
        let prereleases = with_prerelease
            .fold(Ranges::empty(), |any, comparator| any.union(&prereleases_of(&lowest(comparator), comparators)));
        Self { releases, prereleases }
    }
}

/// The release that a comparator names, with missing parts as zero.
pub(crate) fn lowest(comparator: &Comparator) -> Version {
    Version::new(comparator.major, comparator.minor.unwrap_or(0), comparator.patch.unwrap_or(0))
}

/// The versions that satisfy a comparator. The result is valid only for versions that are not pre-releases.
fn releases_matching(comparator: &Comparator) -> Ranges<Version> {
    let low = lowest(comparator);
    // The versions above all those that share their first `parts` numbers with `low`.
    let past = |parts| {
        let next = match parts {
            1 => low.major.checked_add(1).map(|major| Version::new(major, 0, 0)),
            2 => low.minor.checked_add(1).map(|minor| Version::new(low.major, minor, 0)),
            _ => low.patch.checked_add(1).map(|patch| Version::new(low.major, low.minor, patch)),
        };
        next.map_or_else(Ranges::empty, Ranges::higher_than)
    };
    let given_parts = 1 + usize::from(comparator.minor.is_some()) + usize::from(comparator.patch.is_some());
    let from_low = Ranges::higher_than(low.clone());
    // The versions from `low` up that share their first `parts` numbers with it.
    let sharing = |parts| from_low.intersection(&past(parts).complement());
    let is_pre = !comparator.pre.is_empty();
    match comparator.op {
        Op::Exact if is_pre => Ranges::empty(),
        Op::Greater if is_pre => from_low,
        Op::LessEq if is_pre => from_low.complement(),
        Op::Exact | Op::Wildcard => sharing(given_parts),
        Op::Greater => past(given_parts),
        Op::GreaterEq => from_low,
        Op::Less => from_low.complement(),
        Op::LessEq => past(given_parts).complement(),
        Op::Tilde => sharing(given_parts.min(2)),
        Op::Caret if low.major > 0 => sharing(1),
        Op::Caret if low.minor > 0 => sharing(2),
        Op::Caret => sharing(given_parts),
        _ => Ranges::empty(),
    }
}

/// The pre-releases of `release` that satisfy every comparator.
fn prereleases_of(release: &Version, comparators: &[Comparator]) -> Ranges<Version> {
    let with_pre = |pre: Prerelease| Version { pre, ..release.clone() };
    // `-0` is the lowest pre-release that a version can have.
    let first = with_pre(Prerelease::new("0").unwrap_or_default());
    // semver matches a pre-release only if some comparator names one of the same version. This comparator does.
    let opt_in = Comparator {
        op: Op::GreaterEq,
        major: first.major,
        minor: Some(first.minor),
        patch: Some(first.patch),
        pre: first.pre.clone(),
    };
    comparators.iter().fold(Ranges::between(first.clone(), release.clone()), |all, comparator| {
        if comparator.pre.is_empty() || lowest(comparator) != *release {
            // This comparator treats all pre-releases of `release` alike, so the first can stand for the rest.
            let admits = VersionReq { comparators: vec![comparator.clone(), opt_in.clone()] }.matches(&first);
            return if admits { all } else { Ranges::empty() };
        }
        let bound = with_pre(comparator.pre.clone());
        all.intersection(&match comparator.op {
            Op::Exact => Ranges::singleton(bound),
            Op::Greater => Ranges::strictly_higher_than(bound),
            Op::Less => Ranges::strictly_lower_than(bound),
            Op::LessEq => Ranges::lower_than(bound),
            _ => Ranges::higher_than(bound),
        })
    })
}

impl VersionSet for Range {
    type V = Version;

    fn empty() -> Self {
        Self { releases: Ranges::empty(), prereleases: Ranges::empty() }
    }

    fn singleton(version: Version) -> Self {
        if version.pre.is_empty() {
            Self { releases: Ranges::singleton(version), prereleases: Ranges::empty() }
        } else {
            Self { releases: Ranges::empty(), prereleases: Ranges::singleton(version) }
        }
    }

    fn complement(&self) -> Self {
        Self { releases: self.releases.complement(), prereleases: self.prereleases.complement() }
    }

    fn intersection(&self, other: &Self) -> Self {
        Self {
            releases: self.releases.intersection(&other.releases),
            prereleases: self.prereleases.intersection(&other.prereleases),
        }
    }

    fn union(&self, other: &Self) -> Self {
        Self { releases: self.releases.union(&other.releases), prereleases: self.prereleases.union(&other.prereleases) }
    }

    fn is_disjoint(&self, other: &Self) -> bool {
        self.releases.is_disjoint(&other.releases) && self.prereleases.is_disjoint(&other.prereleases)
    }

    fn subset_of(&self, other: &Self) -> bool {
        self.releases.subset_of(&other.releases) && self.prereleases.subset_of(&other.prereleases)
    }

    fn contains(&self, version: &Version) -> bool {
        let half = if version.pre.is_empty() { &self.releases } else { &self.prereleases };
        if version.build.is_empty() { half.contains(version) } else { half.contains(&without_build(version)) }
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} and pre-releases {}", self.releases, self.prereleases)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_semver_on_random_ranges() {
        let mut random = fastrand::Rng::with_seed(1);
        let pres = ["", "-a", "-b", "-c"];
        let versions: Vec<Version> = (0..27 * 4)
            .map(|n| format!("{}.{}.{}{}+x", n % 3, n / 3 % 3, n / 9 % 3, pres[n / 27]).parse().unwrap())
            .collect();
        for _ in 0..3000 {
            let comparators: Vec<_> = (0..random.usize(1..=3))
                .map(|_| {
                    let op = random.choice(["", "=", ">", ">=", "<", "<=", "~", "^"]).unwrap();
                    let [a, b, c] = [(); 3].map(|()| random.u8(..3));
                    match random.u8(..6) {
                        0 => format!("{op}{a}"),
                        1 => format!("{op}{a}.{b}"),
                        2 => format!("{a}.*"),
                        _ => format!("{op}{a}.{b}.{c}{}", random.choice(pres).unwrap()),
                    }
                })
                .collect();
            let request: VersionReq = comparators.join(", ").parse().unwrap();
            let range = Range::from(&request);
            for version in &versions {
                assert_eq!(range.contains(version), request.matches(version), "{request} and {version}");
            }
        }
    }
}
