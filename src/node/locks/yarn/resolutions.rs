//! Reads the `resolutions` of the root's manifest, which replace what a dependency asks for.
//!
//! A key is a path of packages, such as `**/parent/name@range`. Only its last two packages are matched.

use std::collections::HashMap;

use serde_json::Value;

use crate::node::entry::{Edge, Entry};
use crate::node::origin::split_spec;
use crate::node::yaml::entries;

/// One key of `resolutions`, with its value.
struct Rule<'a> {
    /// The package before the last in the path, as a name with or without a version.
    dependent: Option<&'a str>,
    /// Whether the path has several packages and does not begin with `**`. To Yarn 1, such a path starts at the top.
    is_anchored: bool,
    /// The range that an edge must ask for, or an empty string for any.
    range: &'a str,
    replacement: &'a str,
}

/// The rules by the name of the package that they replace, the most specific first.
pub(super) struct Resolutions<'a>(HashMap<&'a str, Vec<Rule<'a>>>);

/// Splits a path into its first package, which may have a scope, and the rest.
fn split_first(path: &str) -> (&str, &str) {
    let slashes_in_name = usize::from(path.starts_with('@'));
    let Some((at, _)) = path.match_indices('/').nth(slashes_in_name) else { return (path, "") };
    // A range with a protocol may have slashes of its own, and so may an alias of a package with a scope.
    let (_, range) = split_spec(&path[..at]);
    let is_inside_range =
        range.split_once(':').is_some_and(|(protocol, rest)| protocol != "npm" || rest.starts_with('@'));
    if is_inside_range { (path, "") } else { (&path[..at], &path[at + 1..]) }
}

fn without_npm_prefix(range: &str) -> &str {
    range.strip_prefix("npm:").unwrap_or(range)
}

impl<'a> Resolutions<'a> {
    pub(super) fn new(manifest: &'a Value) -> Self {
        let mut rules = HashMap::<_, Vec<_>>::new();
        for (path, replacement) in entries(&manifest["resolutions"]) {
            let steps = std::iter::successors(Some(split_first(path)), |(_, rest)| {
                (!rest.is_empty()).then(|| split_first(rest))
            });
            let mut steps = Vec::from_iter(steps.map(|(step, _)| step).filter(|step| *step != "**"));
            let Some((name, range)) = steps.pop().map(split_spec) else { continue };
            let Some(replacement) = replacement.as_str() else { continue };
            rules.entry(name).or_default().push(Rule {
                is_anchored: !steps.is_empty() && !path.starts_with("**"),
                dependent: steps.pop(),
                range,
                replacement,
            });
        }
        for rules_of_name in rules.values_mut() {
            rules_of_name.sort_by_key(|rule| (rule.dependent.is_none(), rule.range.is_empty()));
        }
        Self(rules)
    }

    /// The spec that replaces that of an edge of `dependent`, if any rule applies. An anchored rule applies only where
    /// `dependent` is at the top.
    pub(super) fn replacement(&self, dependent: &Entry, edge: &Edge, is_at_the_top: bool) -> Option<&'a str> {
        let is_dependent = |(name, version): (&str, &str)| {
            dependent.name.as_deref() == Some(name)
                && (version.is_empty() || dependent.version.as_deref() == Some(without_npm_prefix(version)))
        };
        let fits = |rule: &&Rule<'_>| {
            (is_at_the_top || !rule.is_anchored)
                && rule.dependent.map(split_spec).is_none_or(is_dependent)
                && (rule.range.is_empty() || without_npm_prefix(rule.range) == without_npm_prefix(&edge.spec))
        };
        self.0.get(edge.name.as_str())?.iter().find(fits).map(|rule| rule.replacement)
    }
}
