//! Refuses a lock that does not meet every edge of its graph, as `npm ci` does.

use std::cell::LazyCell;
use std::collections::HashSet;

use super::overrides::{Overrides, ROOT_SCOPE, Rule};
use super::read::RELOCK;
use crate::basics::digest::Commit;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder::{self, is_outside, is_source};
use crate::node::graph::{Graph, ROOT};
use crate::node::origin::{Origin, is_archive, split_git};
use crate::node::spec::{Spec, satisfies};
use crate::node::{MANIFEST, Manifest, Npmrc};
use crate::plan::path::relative;
use crate::registry::address::without_password;

/// Judges single edges of a graph, under the project's settings.
struct Checker<'a> {
    lock: &'a Graph,
    config: &'a Npmrc,
}

/// Fails at the first edge that the lock does not meet, and at an override that conflicts with the root's dependencies.
pub(super) fn check(lock: &Graph, manifest: &Manifest, config: &Npmrc) -> Result<()> {
    let overrides_error = |what: String| {
        let message = format!("`overrides` in {} {what}", config.root.join(MANIFEST).display());
        Error::new(Code::NodeOutOfSync, message).hint(format!("correct it, then {RELOCK}"))
    };
    let overrides =
        Overrides::new(manifest).map_err(|name| overrides_error(format!("has `{name}`, which is no dependency")))?;
    for edge in &lock.packages[ROOT].edges {
        if let Some(spec) = overrides.rule(ROOT_SCOPE, edge).and_then(|rule| rule.spec)
            && spec != edge.spec
        {
            let [spec, asked] = [spec, &edge.spec].map(without_password);
            let conflict = format!("has `{}` {spec}, and the project itself asks for {asked}", edge.name);
            return Err(overrides_error(conflict));
        }
    }
    let checker = Checker { lock, config };
    let scopes = overrides.scopes(lock);
    let dependents = LazyCell::new(|| lock.dependents());
    for (at, entry) in lock.packages.iter().enumerate().filter(|(_, entry)| checker.is_checked(entry)) {
        let is_bundled = |edge: &Edge| !lock.is_project(at) && entry.declared.bundled.contains(&edge.name);
        for edge in entry.edges.iter().filter(|edge| edge.need != Need::OptionalPeer && !is_bundled(edge)) {
            let mut rules = scopes[at].iter().map(|&scope| overrides.rule(scope, edge));
            let first_rule = rules.clone().next().flatten();
            let is_met = rules.any(|rule| checker.is_met(entry, edge, rule))
                || (edge.need == Need::Peer && checker.is_tolerated_conflict(at, edge, &dependents));
            if !is_met {
                return Err(checker.unmet_error(entry, edge, first_rule));
            }
        }
    }
    Ok(())
}

impl Checker<'_> {
    /// Whether npm would check this entry's edges.
    fn is_checked(&self, entry: &Entry) -> bool {
        let is_known = !self.lock.is_legacy || entry.described.is_some();
        is_known && !entry.flags.extraneous && !is_outside(&entry.folder) && !entry.has_shrinkwrap
    }

    /// Whether the entry that an edge leads to meets it. `rule` is the override that applies to the edge, if any does.
    fn is_met(&self, from: &Entry, edge: &Edge, rule: Option<&Rule<'_>>) -> bool {
        let Some(to) = edge.to else { return false };
        let found = &self.lock.packages[to];
        let accepted = from.declared.accepted.get(&edge.name).and_then(Option::as_ref);
        let fits = |spec: &str| self.fits(from, edge, spec, to);
        let can_be_overridden = !found.in_bundle && !found.has_shrinkwrap;
        let is_fit = match rule {
            // A version outside the range that the rule replaces needs only to fit the edge.
            Some(Rule { spec: Some(spec), matched, .. }) if can_be_overridden => {
                fits(spec) || (fits(&edge.spec) && !fits(matched))
            }
            _ => fits(&edge.spec),
        };
        let is_shrinkwrapped = || self.lock.holders(found).flatten().any(|holder| holder.has_shrinkwrap);
        is_fit || accepted.is_some_and(|spec| fits(spec)) || is_shrinkwrapped()
    }

    /// Whether the entry `to` fits `spec`, which is the edge's own spec or one that stands in for it. A URL, a path or
    /// a git address that the lock was made for is taken on trust, since npm spells each in many ways.
    fn fits(&self, from: &Entry, edge: &Edge, spec: &str, to: usize) -> bool {
        let found = &self.lock.packages[to];
        let version = self.lock.follow_link(to).version.as_deref();
        let is_locked_spec = spec == edge.spec && !edge.is_new;
        let resolved = found.resolved.as_deref().unwrap_or_default();
        match Spec::of(spec) {
            Spec::Any => true,
            Spec::Range(range) => satisfies(version, &range) || (version.is_none() && self.lock.is_legacy),
            Spec::Path(path) if !is_archive(path) && !found.link && !self.config.is_on("install-links") => {
                // A package may name a folder of its own.
                !is_source(&from.folder)
            }
            _ if is_locked_spec || self.lock.is_legacy => true,
            Spec::Url => resolved == spec,
            Spec::Path(path) => {
                let locked = resolved.strip_prefix("file:").unwrap_or(resolved);
                let asked = |base: &str| relative(&self.config.root, &self.config.resolve(base, path));
                // An override's path may be relative to the root.
                locked == asked(&from.folder) || locked == asked("") || !is_source(&from.folder)
            }
            Spec::Git => {
                let (repository, commit) = split_git(resolved);
                let (wanted, reference) = split_git(spec);
                let is_at_reference = match reference.strip_prefix("semver:").map(str::parse) {
                    Some(range) => range.is_ok_and(|range| satisfies(version, &range)),
                    None if reference.parse::<Commit>().is_ok() => commit.eq_ignore_ascii_case(reference),
                    // The lock does not say which branch an override had.
                    None => commit.starts_with(reference) || from.edges.iter().all(|edge| edge.spec != spec),
                };
                matches!(found.origin(), Origin::Git(_)) && repository == wanted && is_at_reference
            }
            Spec::Unsupported => false,
        }
    }

    /// Whether npm would have locked this unmet peer of the entry `at`, with a warning. It does so if the conflict is
    /// not the project's own, or if it is forced to. The locked version must still suit some other dependent.
    fn is_tolerated_conflict(&self, at: usize, edge: &Edge, dependents: &[Vec<(usize, &Edge)>]) -> bool {
        let Some(to) = edge.to else { return false };
        let suits_a_dependent =
            dependents[to].iter().any(|&(from, other)| self.is_met(&self.lock.packages[from], other, None));
        let is_own = self.is_projects_own(at, dependents);
        suits_a_dependent && (self.config.is_on("force") || !(is_own || self.config.is_on("strict-peer-deps")))
    }

    /// Whether an entry is the root or a workspace, a direct dependency of one, or a peer of such a dependency,
    /// through any number of peers.
    fn is_projects_own(&self, at: usize, dependents: &[Vec<(usize, &Edge)>]) -> bool {
        if self.lock.is_project(at) {
            return true;
        }
        let mut stack = vec![at];
        let mut seen = HashSet::new();
        while let Some(at) = stack.pop() {
            for &(from, edge) in &dependents[at] {
                if self.lock.is_project(from) {
                    return true;
                }
                if edge.need.is_peer() && seen.insert(from) {
                    stack.push(from);
                }
            }
        }
        false
    }

    /// The error for an edge that the lock does not meet.
    fn unmet_error(&self, from: &Entry, edge: &Edge, rule: Option<&Rule<'_>>) -> Error {
        let dependent = if is_source(&from.folder) {
            self.config.root.join(&from.folder).join(MANIFEST).display().to_string()
        } else {
            format!("`{}` {}", folder::alias(&from.folder), from.version.as_deref().unwrap_or_default())
        };
        let wanted = match (edge.need, rule.and_then(|rule| rule.spec)) {
            (Need::Workspace, _) => format!("the workspace {} as `{}`", &edge.spec["file:".len()..], edge.name),
            (_, Some(spec)) => format!("`{}` {} in `overrides`", edge.name, without_password(spec)),
            (Need::Peer, _) => format!("the peer `{}` {}", edge.name, without_password(&edge.spec)),
            _ => format!("`{}` {}", edge.name, without_password(&edge.spec)),
        };
        let mut error =
            Error::new(Code::NodeOutOfSync, format!("{dependent} asks for {wanted}, and the lock does not have that"));
        if let Some(to) = edge.to {
            let found = &self.lock.packages[to];
            let version = self.lock.follow_link(to).version.as_deref().unwrap_or("no version");
            error = error.detail(format_args!("it has {version} at {}", found.folder));
            if matches!(found.origin(), Origin::Folder(_)) && !self.config.is_on("install-links") {
                return error.hint(format!("the lock was made with `install-links`; set that in .npmrc, or {RELOCK}"));
            }
        }
        match edge.need {
            Need::Peer => {
                error.hint(format!("{RELOCK}; or pass `--legacy-peer-deps` or `--force`, if npm was given it"))
            }
            _ => error.hint(RELOCK),
        }
    }
}
