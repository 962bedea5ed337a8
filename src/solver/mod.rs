//! Chooses a version for each package with PubGrub. It does no I/O: a [`Provider`] supplies the releases.
//!
//! PubGrub picks one version of each [`Node`]. A name in `allow-multi-version` may have several versions, so it gets a
//! node for each [`ReleaseLine`], and a dependency on it goes through a proxy node that picks the line.
//!
//! This file answers PubGrub's questions and reads its result. `range` turns version ranges into sets, `rules` says
//! which releases must be rejected, `explain` words a failure, and `phases` traces the solver's loop.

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

/// What the solver knows about one version of a package.
#[derive(Clone, Debug)]
pub(crate) struct Release {
    pub(crate) version: Version,
    pub(crate) yanked: bool,
    pub(crate) yank_reason: Option<String>,
    /// The dependencies, sorted by name, with each name once.
    pub(crate) dependencies: Vec<(Name, VersionReq)>,
    /// The capabilities that the release requires.
    pub(crate) capabilities: Vec<Capability>,
    /// The targets that the release supports. An empty list means all of them.
    pub(crate) targets: Vec<Target>,
    /// The compiler versions that the release works with.
    pub(crate) compiler: Option<VersionReq>,
}

/// The solver's source of releases.
pub(crate) trait Provider {
    /// Returns a package's releases, lowest first, or none if there is no such package. It may block.
    fn releases(&self, name: &Name) -> Result<Arc<[Release]>>;

    /// Tells the provider that `releases` will soon be called for this name, so that it can start to fetch them.
    fn prefetch(&self, _name: &Name, _range: &VersionReq) {}
}

/// Each chosen release, with the version chosen for each of its dependencies.
pub(crate) type Solution = BTreeMap<(Name, Version), BTreeMap<Name, Version>>;

/// A series of versions that may replace one another: one major version, or one minor version of 0.x.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ReleaseLine(u64, u64);

impl ReleaseLine {
    pub(crate) fn of(version: &Version) -> Self {
        Self(version.major, if version.major == 0 { version.minor } else { 0 })
    }
}

impl fmt::Display for ReleaseLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(0, minor) => write!(f, "0.{minor}"),
            Self(major, _) => write!(f, "{major}"),
        }
    }
}

/// Something that PubGrub picks one version of.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Node {
    /// The workspace, which depends on each of its members.
    Root,
    /// A package. If its name may have a version in each release line, each line is a node of its own.
    Package(Name, Option<ReleaseLine>),
    /// A range on a name that may have several versions. The version picked for this node is the one that the range
    /// resolves to, and the node depends on exactly that version of the `Package` for its release line.
    Proxy(Name, VersionReq),
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => f.write_str("the workspace"),
            Self::Package(name, _) | Self::Proxy(name, _) => name.fmt(f),
        }
    }
}

/// The adapter that answers PubGrub's questions from a provider and the rules.
struct Solver<'a, P> {
    provider: &'a P,
    rules: &'a Rules,
    members: &'a [Name],
    deadline: Instant,
    phases: phases::Phases,
}

/// The versions of a package that lie in a range.
struct Candidates {
    /// The version to try next: the highest locked one, or else the highest. `None` if the range holds no version.
    best: Option<Version>,
    is_best_locked: bool,
    count: usize,
}

/// Chooses versions for all that `members` need, and gives up after `limit`. The provider must know each member, with
/// exactly one release.
pub(crate) fn solve(provider: &impl Provider, rules: &Rules, members: &[Name], limit: Duration) -> Result<Solution> {
    let solver = Solver { provider, rules, members, deadline: Instant::now() + limit, phases: Default::default() };
    let chosen = pubgrub::resolve(&solver, Node::Root, Version::new(0, 0, 0)).map_err(|error| match error {
        PubGrubError::NoSolution(proof) => explain::explain(&proof, provider, members),
        PubGrubError::ErrorRetrievingDependencies { source, .. }
        | PubGrubError::ErrorChoosingVersion { source, .. }
        | PubGrubError::ErrorInShouldCancel(source) => source,
    })?;
    let release_of = |node: &Node| match (node, chosen.get(node)) {
        (Node::Package(name, _) | Node::Proxy(name, _), Some(version)) => solver.release(name, version),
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
    /// The node that a dependency on `name` with `range` leads to.
    fn node(&self, name: &Name, range: &VersionReq) -> Node {
        if self.rules.multi_version.contains(name) && !self.members.contains(name) {
            Node::Proxy(name.clone(), range.clone())
        } else {
            Node::Package(name.clone(), None)
        }
    }

    /// Looks up one release. Returns all the package's releases, and the index of `version` among them.
    fn release(&self, name: &Name, version: &Version) -> Result<(Arc<[Release]>, usize)> {
        let releases = self.provider.releases(name)?;
        let index = releases.binary_search_by(|release| release.version.cmp_precedence(version));
        let index = index.map_err(|_| Error::other(format!("`{name}` {version} vanished from the index")))?;
        Ok((releases, index))
    }

    fn candidates(&self, name: &Name, range: &Range) -> Result<Candidates> {
        let releases = self.provider.releases(name)?;
        let in_range =
            || releases.iter().rev().map(|release| &release.version).filter(|version| range.contains(version));
        let locked = self.rules.locked.get(name).and_then(|locked| in_range().find(|version| locked.contains(version)));
        Ok(Candidates {
            best: locked.or_else(|| in_range().next()).map(without_build),
            is_best_locked: locked.is_some(),
            count: in_range().count(),
        })
    }
}

impl<P: Provider> DependencyProvider for Solver<'_, P> {
    type P = Node;
    type V = Version;
    type VS = Range;
    type M = rules::Rejection;
    type Err = Error;
    type Priority = (bool, u32, Reverse<usize>);

    /// Locked packages and those with a single candidate go first, so that new ones fit around them. Next come the
    /// packages that keep causing conflicts, then those with the fewest candidates. The order does not depend on which
    /// index files have arrived so far.
    fn prioritize(&self, node: &Node, range: &Range, statistics: &PackageResolutionStatistics) -> Self::Priority {
        if let Node::Package(name, _) | Node::Proxy(name, _) = node
            && let Ok(Candidates { is_best_locked, count: count @ 1.., .. }) = self.candidates(name, range)
        {
            return (is_best_locked || count == 1, statistics.conflict_count(), Reverse(count));
        }
        // The root, and a package with no candidate or an unreadable index, go before all others.
        (true, u32::MAX, Reverse(0))
    }

    fn choose_version(&self, node: &Node, range: &Range) -> Result<Option<Version>> {
        let _span = self.phases.decide(node);
        match node {
            Node::Root => Ok(Some(Version::new(0, 0, 0))),
            Node::Package(name, _) | Node::Proxy(name, _) => Ok(self.candidates(name, range)?.best),
        }
    }

    fn get_dependencies(&self, node: &Node, version: &Version) -> Result<Dependencies<Node, Range, Self::M>> {
        let needs = match node {
            Node::Root => self.members.iter().map(|name| (Node::Package(name.clone(), None), Range::full())).collect(),
            Node::Proxy(name, _) => {
                let package = Node::Package(name.clone(), Some(ReleaseLine::of(version)));
                [(package, Range::singleton(version.clone()))].into_iter().collect()
            }
            Node::Package(name, _) => {
                let (releases, index) = self.release(name, version)?;
                if let Some(rejection) = self.rules.rejection(name, &releases[index]) {
                    return Ok(Dependencies::Unavailable(rejection));
                }
                let dependencies = &releases[index].dependencies;
                for (name, range) in dependencies {
                    self.provider.prefetch(name, range);
                }
                dependencies.iter().map(|(name, range)| (self.node(name, range), Range::from(range))).collect()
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
