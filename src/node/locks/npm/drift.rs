//! Refuses a lock that does not meet every edge of its graph, as `npm ci` does.

use std::cell::LazyCell;

use super::overrides::{Overrides, Rule};
use super::read::RELOCK;
use crate::basics::digest::Commit;
use crate::error::{Code, Error, Result};
use crate::node::entry::{Edge, Entry, Need};
use crate::node::folder::{self, is_outside, is_source};
use crate::node::graph::{Graph, ROOT};
use crate::node::origin::{Origin, is_archive, split_git};
use crate::node::spec::{Spec, satisfies};
use crate::node::{MANIFEST, Manifest, Npmrc};
use crate::registry::address::without_password;

struct Checker<'a> {
    lock: &'a Graph,
    config: &'a Npmrc,
}

pub(super) fn check(lock: &Graph, manifest: &Manifest, config: &Npmrc) -> Result<()> {
    let in_overrides = |what: String| {
        let message = format!("`overrides` in {} {what}", config.root.join(MANIFEST).display());
        Error::new(Code::NpmOutOfSync, message).hint(format!("correct it, then {RELOCK}"))
    };
    let overrides =
        Overrides::new(manifest).map_err(|name| in_overrides(format!("has `{name}`, which is no dependency")))?;
    for edge in &lock.packages[ROOT].edges {
        if let Some(spec) = overrides.rule(0, edge).and_then(|rule| rule.spec).filter(|spec| *spec != edge.spec) {
            let [spec, asked] = [spec, &edge.spec].map(without_password);
            return Err(in_overrides(format!("has `{}` {spec}, and the project itself asks for {asked}", edge.name)));
        }
    }
    let (checker, scopes) = (Checker { lock, config }, overrides.scopes(lock));
    let dependents = LazyCell::new(|| lock.dependents());
    for (at, entry) in lock.packages.iter().enumerate().filter(|(_, entry)| checker.has_say(entry)) {
        let is_bundled = |edge: &Edge| !lock.is_project(at) && entry.declared.bundled.contains(&edge.name);
        for edge in entry.edges.iter().filter(|edge| edge.need != Need::OptionalPeer && !is_bundled(edge)) {
            let mut rules = scopes[at].iter().map(|&scope| overrides.rule(scope, edge));
            let first = rules.clone().next().flatten();
            let is_met = rules.any(|rule| checker.is_met(entry, edge, rule))
                || (edge.need == Need::Peer && checker.is_tolerated(at, edge, &dependents));
            if !is_met {
                return Err(checker.refusal(entry, edge, first));
            }
        }
    }
    Ok(())
}

impl Checker<'_> {
    /// Whether npm would look at its edges.
    fn has_say(&self, entry: &Entry) -> bool {
        let is_known = !self.lock.is_legacy || entry.described.is_some();
        is_known && !entry.flags.extraneous && !is_outside(&entry.folder) && !entry.has_shrinkwrap
    }

    fn is_met(&self, from: &Entry, edge: &Edge, rule: Option<&Rule<'_>>) -> bool {
        let Some(to) = edge.to else { return false };
        let (found, accepted) =
            (&self.lock.packages[to], from.declared.accepted.get(&edge.name).and_then(Option::as_ref));
        let fits = |spec: &str| self.fits(from, spec, spec != edge.spec || edge.is_new, to);
        let is_fit = match rule.filter(|_| !found.in_bundle && !found.has_shrinkwrap) {
            Some(Rule { spec: Some(spec), matched, .. }) => fits(spec) || (fits(&edge.spec) && !fits(matched)),
            _ => fits(&edge.spec),
        };
        let is_shrinkwrapped = || self.lock.holders(found).flatten().any(|holder| holder.has_shrinkwrap);
        is_fit || accepted.is_some_and(|spec| fits(spec)) || is_shrinkwrapped()
    }

    /// A source that the lock was made for is taken on trust, since npm spells each in many ways.
    fn fits(&self, from: &Entry, spec: &str, is_new: bool, to: usize) -> bool {
        let (found, version) = (&self.lock.packages[to], self.lock.behind(to).version.as_deref());
        let resolved = found.resolved.as_deref().unwrap_or_default();
        match Spec::of(spec) {
            Spec::Any => true,
            Spec::Range(range) => satisfies(version, &range) || (version.is_none() && self.lock.is_legacy),
            Spec::Path(path) if !is_archive(path) && !found.link && !self.config.is_on("install-links") => {
                // A package may name a folder of its own.
                !is_source(&from.folder)
            }
            _ if !is_new || self.lock.is_legacy => true,
            Spec::Url => resolved == spec,
            Spec::Path(path) => {
                let locked = Some(resolved.strip_prefix("file:").unwrap_or(resolved));
                let asked =
                    |base: &str| crate::plan::path::relative(&self.config.root, &self.config.resolve(base, path));
                // An override's path may be meant from the root.
                locked == Some(&asked(&from.folder)) || locked == Some(&asked("")) || !is_source(&from.folder)
            }
            Spec::Git => {
                let ((repository, commit), (wanted, reference)) = (split_git(resolved), split_git(spec));
                let is_at = match reference.strip_prefix("semver:").map(str::parse) {
                    Some(range) => range.is_ok_and(|range| satisfies(version, &range)),
                    None if reference.parse::<Commit>().is_ok() => commit.eq_ignore_ascii_case(reference),
                    // The lock does not say which branch an override had.
                    None => commit.starts_with(reference) || from.edges.iter().all(|edge| edge.spec != spec),
                };
                matches!(found.origin(), Origin::Git(_)) && repository == wanted && is_at
            }
            Spec::Unsupported => false,
        }
    }

    /// npm locks a conflict of peers with a warning, if it is not the project's own or it is forced to.
    fn is_tolerated(&self, at: usize, edge: &Edge, dependents: &[Vec<(usize, &Edge)>]) -> bool {
        let Some(to) = edge.to else { return false };
        let is_held = dependents[to].iter().any(|&(from, other)| self.is_met(&self.lock.packages[from], other, None));
        let (mut stack, mut seen, mut is_own) = (vec![at], std::collections::HashSet::new(), self.lock.is_project(at));
        while let Some(at) = stack.pop().filter(|_| !is_own) {
            is_own = dependents[at].iter().any(|&(from, _)| self.lock.is_project(from));
            let peers = dependents[at].iter().filter(|(from, edge)| edge.need.is_peer() && seen.insert(*from));
            stack.extend(peers.map(|(from, _)| from));
        }
        is_held && (self.config.is_on("force") || !(is_own || self.config.is_on("strict-peer-deps")))
    }

    fn refusal(&self, from: &Entry, edge: &Edge, rule: Option<&Rule<'_>>) -> Error {
        let asker = match is_source(&from.folder) {
            true => self.config.root.join(&from.folder).join(MANIFEST).display().to_string(),
            false => format!("`{}` {}", folder::alias(&from.folder), from.version.as_deref().unwrap_or_default()),
        };
        let wanted = match (edge.need, rule.and_then(|rule| rule.spec)) {
            (Need::Workspace, _) => format!("the workspace {} as `{}`", &edge.spec["file:".len()..], edge.name),
            (_, Some(spec)) => format!("`{}` {} in `overrides`", edge.name, without_password(spec)),
            (Need::Peer, _) => format!("the peer `{}` {}", edge.name, without_password(&edge.spec)),
            _ => format!("`{}` {}", edge.name, without_password(&edge.spec)),
        };
        let mut error =
            Error::new(Code::NpmOutOfSync, format!("{asker} asks for {wanted}, and the lock does not have that"));
        if let Some(to) = edge.to {
            let (found, version) =
                (&self.lock.packages[to], self.lock.behind(to).version.as_deref().unwrap_or("no version"));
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
