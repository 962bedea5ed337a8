//! The `resolutions` of the root's manifest, which replace what a dependency asks for.

use std::collections::HashMap;

use serde_json::Value;

use crate::node::entry::{Edge, Entry};
use crate::node::origin::split_spec;
use crate::node::yaml::entries;

struct Rule<'a> {
    /// A name, with or without a version.
    asker: Option<&'a str>,
    /// The path does not begin with `**`, and so to Yarn 1 starts at the top.
    is_anchored: bool,
    /// Empty for any.
    range: &'a str,
    instead: &'a str,
}

/// By the name that they are for.
pub(super) struct Resolutions<'a>(HashMap<&'a str, Vec<Rule<'a>>>);

/// Splits off the first package of a path, which may have a scope.
fn first(path: &str) -> (&str, &str) {
    let slash = path.match_indices('/').nth(usize::from(path.starts_with('@'))).map(|(at, _)| at);
    // A range may have slashes of its own.
    let slash = slash.filter(|&at| {
        split_spec(&path[..at]).1.split_once(':').is_none_or(|it| it.0 == "npm" && !it.1.starts_with('@'))
    });
    slash.map_or((path, ""), |at| (&path[..at], &path[at + 1..]))
}

fn bare(range: &str) -> &str {
    range.strip_prefix("npm:").unwrap_or(range)
}

impl<'a> Resolutions<'a> {
    pub(super) fn new(manifest: &'a Value) -> Self {
        let mut rules = HashMap::<_, Vec<_>>::new();
        for (path, instead) in entries(&manifest["resolutions"]) {
            let steps = std::iter::successors(Some(first(path)), |(_, rest)| (!rest.is_empty()).then(|| first(rest)));
            let mut steps = Vec::from_iter(steps.map(|(step, _)| step).filter(|step| *step != "**"));
            let Some(((name, range), instead)) = steps.pop().map(split_spec).zip(instead.as_str()) else { continue };
            rules.entry(name).or_default().push(Rule {
                is_anchored: !steps.is_empty() && !path.starts_with("**"),
                asker: steps.pop(),
                range,
                instead,
            });
        }
        rules.values_mut().for_each(|rules| rules.sort_by_key(|rule| (rule.asker.is_none(), rule.range.is_empty())));
        Self(rules)
    }

    pub(super) fn of(&self, asker: &Entry, edge: &Edge, is_at_the_top: bool) -> Option<&'a str> {
        let is_asker = |(name, version): (&str, &str)| {
            asker.name.as_deref() == Some(name)
                && (version.is_empty() || asker.version.as_deref() == Some(bare(version)))
        };
        let fits = |rule: &&Rule<'_>| {
            (is_at_the_top || !rule.is_anchored)
                && rule.asker.map(split_spec).is_none_or(is_asker)
                && (rule.range.is_empty() || bare(rule.range) == bare(&edge.spec))
        };
        self.0.get(edge.name.as_str())?.iter().find(fits).map(|rule| rule.instead)
    }
}
