//! Words a failed solve. PubGrub's proof is in terms of sets; its leaves are facts that the user
//! can look up, so the message lists those, from the project outwards.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use pubgrub::{DerivationTree, External, VersionSet};
use semver::{Version, VersionReq};

use super::range::Range;
use super::rules::Objection;
use super::{Node, Provider, Release};
use crate::basics::name::Name;
use crate::error::{Code, Error};

const MOST_LINES: usize = 12;

type Proof = DerivationTree<Node, Range, Objection>;

#[derive(Default)]
struct Facts {
    /// By dependent, then by dependency and its range as written: the dependent's versions.
    needs: BTreeMap<Name, BTreeMap<(Name, String), BTreeSet<Version>>>,
    objections: BTreeMap<Name, BTreeMap<Objection, BTreeSet<Version>>>,
}

pub(super) fn explain(proof: &Proof, provider: &impl Provider, members: &[Name]) -> Error {
    let releases = |name: &Name| provider.releases(name).unwrap_or_else(|_| Arc::new([]));
    let facts = gather(proof, &releases);
    let (mut lines, mut hints, mut codes) = (Vec::new(), Vec::new(), Vec::new());
    let mut ranges_on: BTreeMap<&Name, Vec<(&Name, VersionReq)>> = BTreeMap::new();
    let mut queue: VecDeque<_> = members.iter().collect();
    let mut seen: HashSet<_> = members.iter().collect();
    let mut missing = None;
    while let Some(name) = queue.pop_front() {
        let who = |versions| match members.contains(name) {
            true => format!("`{name}`"),
            false => format!("`{name}` {}", span(versions, &releases(name))),
        };
        for (objection, versions) in facts.objections.get(name).into_iter().flatten() {
            lines.push(format!("{} {objection}", who(versions)));
            let (code, hint) = cure(name, objection);
            codes.push(code);
            hints.push(hint);
        }
        for ((needed, text), versions) in facts.needs.get(name).into_iter().flatten() {
            let (available, range) = (releases(needed), text.parse().unwrap_or(VersionReq::STAR));
            let mut line = format!("{} needs `{needed}` {text}", who(versions));
            match available.last() {
                None => {
                    line += ", which is not in the registry";
                    hints.push(format!("check the spelling of `{needed}`; if another registry has it, depend on it with `registry = \"NAME\"`"));
                    missing.get_or_insert(needed);
                }
                Some(newest) if !available.iter().any(|release| range.matches(&release.version)) => {
                    line += &format!(", and no version matches (the newest is {})", newest.version);
                    hints.push(match members.contains(name) {
                        true => format!("change the range of `{needed}`, for example to \"{}\"", newest.version),
                        false => format!("use another version of `{name}`"),
                    });
                }
                Some(_) => ranges_on.entry(needed).or_default().push((name, range)),
            }
            lines.push(line);
            queue.extend(seen.insert(needed).then_some(needed));
        }
    }
    let mut conclusions = Vec::new();
    for (name, ranges) in ranges_on {
        let available = releases(name);
        let clash = |a: &(&Name, VersionReq), b: &(&Name, VersionReq)| {
            a.0 != b.0
                && !available.iter().any(|release| a.1.matches(&release.version) && b.1.matches(&release.version))
        };
        if let Some((a, b)) = ranges.iter().find_map(|a| Some((a, ranges.iter().find(|b| clash(a, b))?))) {
            conclusions.push(format!("no version of `{name}` is both {} and {}", a.1, b.1));
            hints.push(format!("change `{}` or `{}` so that they agree on `{name}`, or list `{name}` in `allow-multi-version` under [workspace]", a.0, b.0));
        }
    }
    if lines.len() > MOST_LINES {
        let skipped = lines.len() - MOST_LINES + 1;
        lines.splice(MOST_LINES / 2..MOST_LINES / 2 + skipped, [format!("({skipped} more steps)")]);
    }
    let error = match (codes.into_iter().find(|&code| code != Code::SolverNoSolution), missing) {
        (Some(code), _) => Error::new(code, "no usable version satisfies the dependencies"),
        (None, Some(name)) if conclusions.is_empty() => {
            Error::new(Code::NoSuchPackage, format!("there is no package `{name}`"))
        }
        (None, _) => Error::new(Code::SolverNoSolution, "no set of versions satisfies the dependencies"),
    };
    if hints.is_empty() {
        hints.push("loosen or remove one of these ranges".into());
    }
    let mut said = HashSet::new();
    let error = lines.into_iter().chain(conclusions.into_iter().take(3)).fold(error, Error::detail);
    hints.into_iter().filter(|hint| said.insert(hint.clone())).take(3).fold(error, Error::hint)
}

fn gather(proof: &Proof, releases: &impl Fn(&Name) -> Arc<[Release]>) -> Facts {
    let mut facts = Facts::default();
    let (mut stack, mut visited) = (vec![proof], HashSet::new());
    while let Some(step) = stack.pop() {
        match step {
            // The proof shares its parts, and walking it as a tree could take exponential time.
            DerivationTree::Derived(derived) => {
                stack.extend(
                    [&derived.cause1, &derived.cause2]
                        .into_iter()
                        .filter(|cause| visited.insert(Arc::as_ptr(cause)))
                        .map(|cause| &**cause),
                );
            }
            DerivationTree::External(External::FromDependencyOf(
                Node::Package(name, _),
                versions,
                Node::Package(needed, _) | Node::Choice(needed, _),
                _,
            )) => {
                for release in releases(name).iter().filter(|release| versions.contains(&release.version)) {
                    for (_, range) in release.dependencies.iter().filter(|(other, _)| other == needed) {
                        let need =
                            facts.needs.entry(name.clone()).or_default().entry((needed.clone(), range.to_string()));
                        need.or_default().insert(release.version.clone());
                    }
                }
            }
            DerivationTree::External(External::Custom(Node::Package(name, _), versions, objection)) => {
                let known = facts.objections.entry(name.clone()).or_default().entry(objection.clone()).or_default();
                known.extend(
                    releases(name)
                        .iter()
                        .map(|release| &release.version)
                        .filter(|version| versions.contains(version))
                        .cloned(),
                );
            }
            DerivationTree::External(_) => {}
        }
    }
    facts
}

fn cure(name: &Name, objection: &Objection) -> (Code, String) {
    match objection {
        Objection::Forbidden(capability) => (
            Code::SolverCapability,
            format!("if you trust `{name}` with it, add \"{capability}\" to `allowed` under [capabilities]"),
        ),
        Objection::NotGranted(capability) => (
            Code::SolverCapability,
            format!("if you trust `{name}` with it, add \"{capability}\" to its `capabilities`"),
        ),
        Objection::Target(target) => {
            (Code::SolverTarget, format!("drop the target `{target}`, or do without `{name}`"))
        }
        Objection::Compiler { .. } => (
            Code::SolverCompiler,
            "change `mochi` under [package], or set MOCHI_COMPILER_VERSION to the compiler you use".into(),
        ),
        Objection::Yanked(_) => {
            (Code::SolverNoSolution, format!("widen the range of `{name}` to take in a version that is not yanked"))
        }
    }
}

/// `1.0.0`, `1.0.0 to 1.4.2`, or a short list if some in between are left out.
fn span(versions: &BTreeSet<Version>, all: &[Release]) -> String {
    let (Some(first), Some(last)) = (versions.first(), versions.last()) else { return String::new() };
    let between = all.iter().filter(|release| (first..=last).contains(&&release.version)).count();
    match versions.len() {
        1 => first.to_string(),
        count if count == between => format!("{first} to {last}"),
        2 => format!("{first} or {last}"),
        count => format!("({count} versions from {first} to {last})"),
    }
}
