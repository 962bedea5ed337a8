//! Words a failed solve.
//!
//! PubGrub's proof is in terms of sets of versions, which mean little to a user. Its leaves are facts that the user can
//! look up, such as "`a` 1.0.0 needs `b` ^2", so the message lists those, from the members outwards.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use pubgrub::{DerivationTree, External, VersionSet};
use semver::{Version, VersionReq};

use super::range::Range;
use super::rules::Rejection;
use super::{Node, Provider, Release};
use crate::basics::name::Name;
use crate::error::{Code, Error};

/// A longer list of facts is cut to this length by leaving out its middle.
const MAX_LINES: usize = 12;

type Proof = DerivationTree<Node, Range, Rejection>;

/// The leaves of a proof.
#[derive(Default)]
struct Facts {
    /// For each dependent, and each of its dependencies with the range as text: the dependent's versions that have it.
    needs: BTreeMap<Name, BTreeMap<(Name, String), BTreeSet<Version>>>,
    /// For each package, and each reason to reject it: the versions that are rejected for that reason.
    rejections: BTreeMap<Name, BTreeMap<Rejection, BTreeSet<Version>>>,
}

/// A range that one package asks of another.
struct Requirement<'a> {
    dependent: &'a Name,
    range: VersionReq,
}

/// Turns the proof that there is no solution into an error, with a line for each fact and up to three hints.
pub(super) fn explain(proof: &Proof, provider: &impl Provider, members: &[Name]) -> Error {
    let releases = |name: &Name| provider.releases(name).unwrap_or_else(|_| Arc::new([]));
    let facts = gather(proof, &releases);
    let mut lines = Vec::new();
    let mut hints = Vec::new();
    let mut codes = Vec::new();
    // For each package, the ranges on it that some version matches. Only together can they fail.
    let mut requirements: BTreeMap<&Name, Vec<Requirement<'_>>> = BTreeMap::new();
    let mut first_missing = None;

    let mut queue: VecDeque<_> = members.iter().collect();
    let mut seen: HashSet<_> = members.iter().collect();
    while let Some(name) = queue.pop_front() {
        let subject = |versions| {
            if members.contains(name) {
                format!("`{name}`")
            } else {
                format!("`{name}` {}", describe_versions(versions, &releases(name)))
            }
        };
        for (rejection, versions) in facts.rejections.get(name).into_iter().flatten() {
            lines.push(format!("{} {rejection}", subject(versions)));
            let (code, hint) = code_and_hint(name, rejection);
            codes.push(code);
            hints.push(hint);
        }
        for ((needed, text), versions) in facts.needs.get(name).into_iter().flatten() {
            let available = releases(needed);
            let range = text.parse().unwrap_or(VersionReq::STAR);
            let mut line = format!("{} needs `{needed}` {text}", subject(versions));
            match available.last() {
                None => {
                    line += ", which is not in the registry";
                    hints.push(format!(
                        "check the spelling of `{needed}`; if another registry has it, depend on it with `registry = \"NAME\"`"
                    ));
                    first_missing.get_or_insert(needed);
                }
                Some(newest) if !available.iter().any(|release| range.matches(&release.version)) => {
                    line += &format!(", and no version matches (the newest is {})", newest.version);
                    hints.push(if members.contains(name) {
                        format!("change the range of `{needed}`, for example to \"{}\"", newest.version)
                    } else {
                        format!("use another version of `{name}`")
                    });
                }
                Some(_) => requirements.entry(needed).or_default().push(Requirement { dependent: name, range }),
            }
            lines.push(line);
            if seen.insert(needed) {
                queue.push_back(needed);
            }
        }
    }

    let mut conclusions = Vec::new();
    for (name, requirements) in requirements {
        if let Some((a, b)) = find_conflict(&requirements, &releases(name)) {
            conclusions.push(format!("no version of `{name}` is both {} and {}", a.range, b.range));
            hints.push(format!(
                "change `{}` or `{}` so that they agree on `{name}`, or list `{name}` in `allow-multi-version` under [workspace]",
                a.dependent, b.dependent
            ));
        }
    }
    if lines.len() > MAX_LINES {
        let skipped = lines.len() - MAX_LINES + 1;
        lines.splice(MAX_LINES / 2..MAX_LINES / 2 + skipped, [format!("({skipped} more steps)")]);
    }

    let specific_code = codes.into_iter().find(|&code| code != Code::SolverNoSolution);
    let error = match (specific_code, first_missing) {
        (Some(code), _) => Error::new(code, "no usable version satisfies the dependencies"),
        (None, Some(name)) if conclusions.is_empty() => {
            Error::new(Code::NoSuchPackage, format!("there is no package `{name}`"))
        }
        (None, _) => Error::new(Code::SolverNoSolution, "no set of versions satisfies the dependencies"),
    };
    if hints.is_empty() {
        hints.push("loosen or remove one of these ranges".into());
    }
    let mut seen_hints = HashSet::new();
    hints.retain(|hint| seen_hints.insert(hint.clone()));
    let error = lines.into_iter().chain(conclusions.into_iter().take(3)).fold(error, Error::detail);
    hints.into_iter().take(3).fold(error, Error::hint)
}

/// Finds the first two requirements, of different dependents, that no available release satisfies together.
fn find_conflict<'a>(
    requirements: &'a [Requirement<'a>],
    available: &[Release],
) -> Option<(&'a Requirement<'a>, &'a Requirement<'a>)> {
    for a in requirements {
        for b in requirements.iter().filter(|b| b.dependent != a.dependent) {
            if !available.iter().any(|release| a.range.matches(&release.version) && b.range.matches(&release.version)) {
                return Some((a, b));
            }
        }
    }
    None
}

/// Collects the leaves of a proof, with each set of versions spelled out as the releases that it holds.
fn gather(proof: &Proof, releases: &impl Fn(&Name) -> Arc<[Release]>) -> Facts {
    let mut facts = Facts::default();
    let mut stack = vec![proof];
    // The proof shares its parts, and walking it as a tree could take exponential time.
    let mut visited = HashSet::new();
    while let Some(step) = stack.pop() {
        match step {
            DerivationTree::Derived(derived) => {
                for cause in [&derived.cause1, &derived.cause2] {
                    if visited.insert(Arc::as_ptr(cause)) {
                        stack.push(cause);
                    }
                }
            }
            DerivationTree::External(External::FromDependencyOf(
                Node::Package(name, _),
                versions,
                Node::Package(needed, _) | Node::Proxy(needed, _),
                _,
            )) => {
                for release in releases(name).iter().filter(|release| versions.contains(&release.version)) {
                    for (_, range) in release.dependencies.iter().filter(|(other, _)| other == needed) {
                        let needs = facts.needs.entry(name.clone()).or_default();
                        needs.entry((needed.clone(), range.to_string())).or_default().insert(release.version.clone());
                    }
                }
            }
            DerivationTree::External(External::Custom(Node::Package(name, _), versions, rejection)) => {
                let rejected = facts.rejections.entry(name.clone()).or_default().entry(rejection.clone()).or_default();
                for release in releases(name).iter().filter(|release| versions.contains(&release.version)) {
                    rejected.insert(release.version.clone());
                }
            }
            DerivationTree::External(_) => {}
        }
    }
    facts
}

/// The error code for a rejection of the package `name`, and the hint on how to overcome it.
fn code_and_hint(name: &Name, rejection: &Rejection) -> (Code, String) {
    match rejection {
        Rejection::Forbidden(capability) => (
            Code::SolverCapability,
            format!("if you trust `{name}` with it, add \"{capability}\" to `allowed` under [capabilities]"),
        ),
        Rejection::NotGranted(capability) => (
            Code::SolverCapability,
            format!("if you trust `{name}` with it, add \"{capability}\" to its `capabilities`"),
        ),
        Rejection::Target(target) => {
            (Code::SolverTarget, format!("drop the target `{target}`, or do without `{name}`"))
        }
        Rejection::Compiler { .. } => (
            Code::SolverCompiler,
            "change `mochi` under [package], or set MOCHI_COMPILER_VERSION to the compiler you use".into(),
        ),
        Rejection::Yanked(_) => {
            (Code::SolverNoSolution, format!("widen the range of `{name}` to take in a version that is not yanked"))
        }
    }
}

/// Names a set of versions briefly: `1.0.0`, or `1.0.0 to 1.4.2` if it holds every release in between. A set with gaps
/// is `1.0.0 or 1.4.2`, or a count with its two ends.
fn describe_versions(versions: &BTreeSet<Version>, all: &[Release]) -> String {
    let (Some(first), Some(last)) = (versions.first(), versions.last()) else { return String::new() };
    let between = all.iter().filter(|release| (first..=last).contains(&&release.version)).count();
    match versions.len() {
        1 => first.to_string(),
        count if count == between => format!("{first} to {last}"),
        2 => format!("{first} or {last}"),
        count => format!("({count} versions from {first} to {last})"),
    }
}
