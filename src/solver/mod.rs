//! Chooses versions with PubGrub. It does no I/O: a [`Provider`] supplies the releases.

mod explain;
mod phases;
mod range;
mod rules;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pubgrub::{Dependencies, DependencyProvider, PackageResolutionStatistics, PubGrubError, VersionSet};
use semver::{Version, VersionReq};

use crate::basics::name::Name;
use crate::error::{Code, Error, Result};
use range::{Range, without_build};
pub(crate) use rules::{Capability, Rules, Target, lowest_admitted};

pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub(crate) struct Release {
    pub(crate) version: Version,
    pub(crate) yanked: bool,
    pub(crate) yank_reason: Option<String>,
    /// Sorted by name, each name once.
    pub(crate) dependencies: Vec<(Name, VersionReq)>,
    pub(crate) capabilities: Vec<Capability>,
    pub(crate) targets: Vec<Target>,
    pub(crate) compiler: Option<VersionReq>,
}

pub(crate) trait Provider {
    /// A package's releases, lowest first; empty if there is no such package. It may block.
    fn releases(&self, name: &Name) -> Result<Arc<[Release]>>;

    /// Says that `releases` will soon be called for this name.
    fn foresee(&self, _name: &Name, _range: &VersionReq) {}
}

/// Each chosen release, with the version chosen for each of its dependencies.
pub(crate) type Solution = BTreeMap<(Name, Version), BTreeMap<Name, Version>>;

/// Versions that may replace one another: a major, or a minor of 0.x.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Line(u64, u64);

impl Line {
    pub(crate) fn of(version: &Version) -> Self {
        Self(version.major, if version.major == 0 { version.minor } else { 0 })
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(0, minor) => write!(f, "0.{minor}"),
            Self(major, _) => write!(f, "{major}"),
        }
    }
}

/// What PubGrub picks one version of.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Node {
    Root,
    /// With a line if the name may have a version in each.
    Package(Name, Option<Line>),
    /// Which version a range on such a name means. It depends on that version in its line.
    Choice(Name, VersionReq),
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => f.write_str("the workspace"),
            Self::Package(name, _) | Self::Choice(name, _) => name.fmt(f),
        }
    }
}

struct Solver<'a, P> {
    provider: &'a P,
    rules: &'a Rules,
    members: &'a [Name],
    deadline: Instant,
    phases: phases::Phases,
}

/// Solves for `members`, which the provider must know, each with one release.
pub(crate) fn solve(provider: &impl Provider, rules: &Rules, members: &[Name], limit: Duration) -> Result<Solution> {
    let solver = Solver { provider, rules, members, deadline: Instant::now() + limit, phases: Default::default() };
    let chosen = pubgrub::resolve(&solver, Node::Root, Version::new(0, 0, 0)).map_err(|error| match error {
        PubGrubError::NoSolution(proof) => explain::explain(&proof, provider, members),
        PubGrubError::ErrorRetrievingDependencies { source, .. }
        | PubGrubError::ErrorChoosingVersion { source, .. }
        | PubGrubError::ErrorInShouldCancel(source) => source,
    })?;
    let release_of = |node: &Node| match (node, chosen.get(node)) {
        (Node::Package(name, _) | Node::Choice(name, _), Some(version)) => solver.release(name, version),
        _ => Err(Error::other(format!("the solver chose no version of {node}"))),
    };
    let mut solution = Solution::new();
    for (node, _) in chosen.iter() {
        let Node::Package(name, _) = node else { continue };
        let (releases, index) = release_of(node)?;
        let edge = |(name, range): &(Name, VersionReq)| {
            let (releases, index) = release_of(&solver.node(name, range))?;
            Ok((name.clone(), releases[index].version.clone()))
        };
        let edges = releases[index].dependencies.iter().map(edge).collect::<Result<_>>()?;
        solution.insert((name.clone(), releases[index].version.clone()), edges);
    }
    Ok(solution)
}

impl<P: Provider> Solver<'_, P> {
    fn node(&self, name: &Name, range: &VersionReq) -> Node {
        match self.rules.multi_version.contains(name) && !self.members.contains(name) {
            true => Node::Choice(name.clone(), range.clone()),
            false => Node::Package(name.clone(), None),
        }
    }

    fn release(&self, name: &Name, version: &Version) -> Result<(Arc<[Release]>, usize)> {
        let releases = self.provider.releases(name)?;
        let index = releases.binary_search_by(|release| release.version.cmp_precedence(version));
        Ok((releases, index.map_err(|_| Error::other(format!("`{name}` {version} vanished from the index")))?))
    }

    /// The version to try next, whether it is a locked one, and how many there are.
    fn candidates(&self, name: &Name, range: &Range) -> Result<(Option<Version>, bool, usize)> {
        let releases = self.provider.releases(name)?;
        let in_range =
            || releases.iter().rev().map(|release| &release.version).filter(|version| range.contains(version));
        let locked = self.rules.locked.get(name).and_then(|locked| in_range().find(|version| locked.contains(version)));
        Ok((locked.or_else(|| in_range().next()).map(without_build), locked.is_some(), in_range().count()))
    }
}

impl<P: Provider> DependencyProvider for Solver<'_, P> {
    type P = Node;
    type V = Version;
    type VS = Range;
    type M = rules::Objection;
    type Err = Error;
    type Priority = (bool, u32, Reverse<usize>);

    /// Locked packages go first, so that new ones fit around them. Then those that keep causing
    /// conflicts, then those with fewest choices. Nothing here depends on what has arrived yet.
    fn prioritize(&self, node: &Node, range: &Range, statistics: &PackageResolutionStatistics) -> Self::Priority {
        if let Node::Package(name, _) | Node::Choice(name, _) = node
            && let Ok((_, is_locked, count @ 1..)) = self.candidates(name, range)
        {
            return (is_locked || count == 1, statistics.conflict_count(), Reverse(count));
        }
        (true, u32::MAX, Reverse(0))
    }

    fn choose_version(&self, node: &Node, range: &Range) -> Result<Option<Version>> {
        let _span = self.phases.decide(node);
        match node {
            Node::Root => Ok(Some(Version::new(0, 0, 0))),
            Node::Package(name, _) | Node::Choice(name, _) => Ok(self.candidates(name, range)?.0),
        }
    }

    fn get_dependencies(&self, node: &Node, version: &Version) -> Result<Dependencies<Node, Range, Self::M>> {
        let needs = match node {
            Node::Root => self.members.iter().map(|name| (Node::Package(name.clone(), None), Range::full())).collect(),
            Node::Choice(name, _) => {
                [(Node::Package(name.clone(), Some(Line::of(version))), Range::singleton(version.clone()))]
                    .into_iter()
                    .collect()
            }
            Node::Package(name, _) => {
                let (releases, index) = self.release(name, version)?;
                if let Some(objection) = self.rules.objection(name, &releases[index]) {
                    return Ok(Dependencies::Unavailable(objection));
                }
                let need = |(name, range): &(Name, VersionReq)| {
                    self.provider.foresee(name, range);
                    (self.node(name, range), Range::from(range))
                };
                releases[index].dependencies.iter().map(need).collect()
            }
        };
        Ok(Dependencies::Available(needs))
    }

    fn should_cancel(&self) -> Result<()> {
        self.phases.propagate();
        if Instant::now() < self.deadline {
            return Ok(());
        }
        Err(Error::new(Code::SolverTimeout, format!("no solution was found in {} s", TIME_LIMIT.as_secs()))
            .hint("narrow the widest ranges in mochi.toml, so that there are fewer versions to try"))
    }
}
