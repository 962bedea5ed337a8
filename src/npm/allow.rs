//! Whose install scripts may run, by the rule of npm's `allowScripts`.

use std::collections::HashMap;

use super::graph::{self, Graph};
use super::lockfile::Entry;
use super::origin::{Origin, split_git, split_spec};
use super::{Manifest, Npmrc};

pub(crate) struct Policy {
    /// Specs, each allowed or denied. A denial wins.
    rules: Vec<(String, bool)>,
    allows_all: bool,
    pub(crate) ignores_all: bool,
    pub(crate) is_strict: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Allowed,
    Denied,
    Unreviewed,
}

impl Policy {
    /// `allowed` and `ignore` are our flags.
    pub(crate) fn new(root: &Manifest, config: &Npmrc, allowed: &[String], ignore: bool) -> Self {
        let listed = root.0["allowScripts"].as_object().into_iter().flatten();
        let mut rules: Vec<_> = listed.filter_map(|(spec, value)| Some((spec.clone(), value.as_bool()?))).collect();
        if rules.is_empty() {
            rules.extend(config.words("allow-scripts").map(|spec| (spec.to_owned(), true)));
        }
        rules.extend(allowed.iter().map(|spec| (spec.trim().to_owned(), true)));
        rules.retain(|(spec, _)| {
            let is_usable = is_source(spec) || exact_versions(split_spec(spec).1).is_some();
            if !is_usable {
                tracing::warn!("ignoring the script rule `{spec}`: give a bare name, or exact versions joined by `||`");
            }
            is_usable
        });
        Self {
            rules,
            allows_all: config.is_on("dangerously-allow-all-scripts"),
            ignores_all: ignore || config.is_on("ignore-scripts"),
            is_strict: config.is_on("strict-allow-scripts"),
        }
    }

    pub(super) fn verdict(&self, identity: &Identity<'_>) -> Verdict {
        let says = |answer| self.rules.iter().any(|(spec, allows)| *allows == answer && identity.is(spec));
        match () {
            () if self.ignores_all => Verdict::Denied,
            () if self.allows_all => Verdict::Allowed,
            () if says(false) => Verdict::Denied,
            () if says(true) => Verdict::Allowed,
            () => Verdict::Unreviewed,
        }
    }
}

/// A URL, a path or a git address, and so no registry's package.
fn is_source(spec: &str) -> bool {
    !spec.starts_with("npm:") && (spec.contains(':') || (spec.contains('/') && !spec.starts_with('@')))
}

/// Empty for any version. `None` for a range or a tag, which would allow code nobody has seen.
fn exact_versions(text: &str) -> Option<Vec<semver::Version>> {
    match text {
        "" | "*" => Some(Vec::new()),
        _ => text.split("||").map(|version| version.trim().parse().ok()).collect(),
    }
}

/// What a package is, by what its dependents asked for. The name in its own manifest is not used,
/// since any archive can claim any name.
pub(super) enum Identity<'a> {
    Registry { name: &'a str, version: &'a str },
    Source(&'a str),
}

pub(super) struct Identities<'a> {
    /// For each folder, an alias or a source that a dependent gave for it.
    unusual: HashMap<&'a str, &'a str>,
}

impl<'a> Identities<'a> {
    pub(super) fn new(graph: &Graph<'a>) -> Self {
        let edges = graph.edges.values().flatten().filter(|edge| edge.spec.starts_with("npm:") || is_source(edge.spec));
        let mut edges: Vec<_> = edges.map(|edge| (is_source(edge.spec), edge.to, edge.spec)).collect();
        edges.sort_unstable();
        Self { unusual: edges.into_iter().map(|(_, to, spec)| (to, spec)).collect() }
    }

    pub(super) fn of(&self, folder: &'a str, entry: &'a Entry) -> Identity<'a> {
        let asked = self.unusual.get(folder).copied().unwrap_or_default();
        let name = match asked.strip_prefix("npm:") {
            Some(alias) => split_spec(alias).0,
            None => graph::split(folder).map_or(folder, |(_, name)| name),
        };
        let version = entry.version.as_deref().unwrap_or_default();
        let is_that_package = match entry.origin() {
            Origin::Registry => entry.name.as_deref().is_none_or(|own| own == name),
            Origin::Url(url) => super::registry::is_tarball_of(&url, name, version),
            Origin::File(_) | Origin::Git(_) | Origin::Unsupported => false,
        };
        match is_that_package && !is_source(asked) {
            true => Identity::Registry { name, version },
            false => Identity::Source(entry.resolved.as_deref().unwrap_or(asked)),
        }
    }
}

impl Identity<'_> {
    fn is(&self, spec: &str) -> bool {
        match *self {
            Self::Registry { name, version } => {
                let (named, versions) = split_spec(spec);
                let has_it = |list: Vec<_>| list.is_empty() || version.parse().is_ok_and(|own| list.contains(&own));
                named == name && exact_versions(versions).is_some_and(has_it)
            }
            Self::Source(resolved) if matches!(Origin::of(resolved), Origin::Git(_)) => {
                let ((repository, commit), (wanted, prefix)) = (split_git(resolved), split_git(spec));
                is_source(spec) && repository == wanted && commit.starts_with(prefix)
            }
            Self::Source(resolved) => spec.replacen("file:./", "file:", 1) == resolved,
        }
    }

    /// The rule that would allow it.
    pub(super) fn spec(&self) -> String {
        match *self {
            Self::Registry { name, .. } => name.into(),
            Self::Source(resolved) => crate::registry::address::without_password(resolved),
        }
    }
}
