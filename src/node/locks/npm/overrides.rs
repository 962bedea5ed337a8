//! The `overrides` of a project, and which of them hold where.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use crate::node::Manifest;
use crate::node::entry::Edge;
use crate::node::graph::{Graph, ROOT};
use crate::node::origin::split_spec;
use crate::node::spec::Spec;

/// Each rule is also a scope: the rules inside it hold for all that its package needs.
pub(super) struct Overrides<'a> {
    /// The first is the whole of `overrides`.
    rules: Vec<Rule<'a>>,
}

pub(super) struct Rule<'a> {
    name: &'a str,
    /// The versions that it replaces.
    pub(super) matched: &'a str,
    /// `None` where it only holds other rules.
    pub(super) spec: Option<&'a str>,
    parent: Option<usize>,
    children: HashMap<&'a str, Vec<usize>>,
}

impl<'a> Overrides<'a> {
    /// Fails with a `$name` that the project does not depend on.
    pub(super) fn new(manifest: &'a Manifest) -> Result<Self, &'a str> {
        let (mut rules, mut stack) = (Vec::<Rule<'_>>::new(), vec![("", &manifest.0["overrides"], None)]);
        while let Some((key, value, parent)) = stack.pop() {
            let (name, matched) = split_spec(key);
            let matched = if matched.is_empty() { "*" } else { matched };
            let spec = match value.as_str().or(value["."].as_str()).unwrap_or(matched) {
                "" | "*" => None,
                spec => Some(spec.strip_prefix('$').map_or(Some(spec), |name| manifest.wanted(name)).ok_or(spec)?),
            };
            let (at, inner) = (rules.len(), value.as_object().into_iter().flatten().filter(|(key, _)| *key != "."));
            parent.into_iter().for_each(|parent: usize| rules[parent].children.entry(name).or_default().push(at));
            stack.extend(inner.rev().map(|(key, value): (&String, &Value)| (key.as_str(), value, Some(at))));
            rules.push(Rule { name, matched, spec, parent, children: HashMap::new() });
        }
        Ok(Self { rules })
    }

    fn lineage(&self, scope: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(scope), |&at| self.rules[at].parent)
    }

    /// The innermost rule that is for this edge.
    fn find(&self, scope: usize, edge: &Edge) -> Option<usize> {
        let near =
            |at: usize| self.rules[at].children.get(edge.name.as_str()).into_iter().flatten().copied().chain([at]);
        self.lineage(scope).flat_map(near).filter(|&at| self.rules[at].name == edge.name).find(|&at| {
            match (Spec::of(self.rules[at].matched), Spec::of(&edge.spec)) {
                (Spec::Range(matched), Spec::Range(asked)) => matched.allows_any(&asked),
                (Spec::Range(_), Spec::Git) => false,
                _ => true,
            }
        })
    }

    pub(super) fn rule(&self, scope: usize, edge: &Edge) -> Option<&Rule<'a>> {
        self.find(scope, edge).map(|at| &self.rules[at])
    }

    /// For each entry, the scopes that npm may have locked its edges in. Where it is reached in
    /// several, npm takes the innermost; between unrelated ones, its choice hangs on their order.
    pub(super) fn scopes(&self, lock: &Graph) -> Vec<Vec<usize>> {
        let (mut scopes, mut seen) = (vec![Vec::new(); lock.packages.len()], HashSet::new());
        let mut stack = Vec::from_iter((self.rules.len() > 1).then_some((ROOT, 0)));
        while let Some((at, scope)) = stack.pop() {
            if seen.insert((at, scope)) {
                let entry = &lock.packages[at];
                scopes[at].push(scope);
                let inside = |edge: &Edge| Some((edge.to?, self.find(scope, edge).unwrap_or(scope)));
                stack.extend(entry.edges.iter().filter_map(inside).chain(entry.target.map(|to| (to, scope))));
            }
        }
        for reached in &mut scopes {
            let innermost = reached.iter().copied().max().unwrap_or(0);
            *reached = match reached.iter().all(|&scope| self.lineage(innermost).any(|outer| outer == scope)) {
                true => vec![innermost],
                false => reached.iter().flat_map(|&scope| self.lineage(scope)).collect(),
            };
        }
        scopes
    }
}
