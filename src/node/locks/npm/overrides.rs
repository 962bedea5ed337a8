//! Reads the `overrides` of a project, and works out which of them hold for each entry.
//!
//! The rules form a tree. Each rule is also a *scope*: the rules inside it hold for all that its package needs, at any
//! depth. A rule or a scope is known by its index.

use std::collections::{HashMap, HashSet};

use crate::node::Manifest;
use crate::node::entry::Edge;
use crate::node::graph::{Graph, ROOT};
use crate::node::origin::split_spec;
use crate::node::spec::Spec;

/// The scope that is the whole of `overrides`.
pub(super) const ROOT_SCOPE: usize = 0;

pub(super) struct Overrides<'a> {
    /// Each rule comes after its parent.
    rules: Vec<Rule<'a>>,
}

/// One key of `overrides`, at any depth.
pub(super) struct Rule<'a> {
    name: &'a str,
    /// The range of the versions that the rule replaces.
    pub(super) matched: &'a str,
    /// What the rule asks for instead, or `None` if it only holds other rules.
    pub(super) spec: Option<&'a str>,
    parent: Option<usize>,
    /// The rules directly inside this one, by the name of their package.
    children: HashMap<&'a str, Vec<usize>>,
}

impl<'a> Overrides<'a> {
    /// Reads the rules of the root's manifest. The error is a reference `$name` to a package that the project does
    /// not depend on.
    pub(super) fn new(manifest: &'a Manifest) -> Result<Self, &'a str> {
        let mut rules = Vec::<Rule<'_>>::new();
        let mut stack = vec![("", &manifest.0["overrides"], None::<usize>)];
        while let Some((key, value, parent)) = stack.pop() {
            let (name, matched) = split_spec(key);
            let matched = if matched.is_empty() { "*" } else { matched };
            let spec = match value.as_str().or(value["."].as_str()).unwrap_or(matched) {
                "" | "*" => None,
                written => match written.strip_prefix('$') {
                    Some(dependency) => Some(manifest.wanted(dependency).ok_or(written)?),
                    None => Some(written),
                },
            };
            let at = rules.len();
            if let Some(parent) = parent {
                rules[parent].children.entry(name).or_default().push(at);
            }
            let nested = value.as_object().into_iter().flatten().filter(|(key, _)| *key != ".");
            stack.extend(nested.rev().map(|(key, value)| (key.as_str(), value, Some(at))));
            rules.push(Rule { name, matched, spec, parent, children: HashMap::new() });
        }
        Ok(Self { rules })
    }

    /// A scope and the scopes around it, innermost first.
    fn ancestors(&self, scope: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(scope), |&at| self.rules[at].parent)
    }

    /// Finds the index of the innermost rule that applies to an edge in this scope.
    fn find(&self, scope: usize, edge: &Edge) -> Option<usize> {
        let children_then_self =
            |at: usize| self.rules[at].children.get(edge.name.as_str()).into_iter().flatten().copied().chain([at]);
        self.ancestors(scope).flat_map(children_then_self).find(|&at| self.rules[at].applies_to(edge))
    }

    /// The innermost rule that applies to an edge in this scope.
    pub(super) fn rule(&self, scope: usize, edge: &Edge) -> Option<&Rule<'a>> {
        self.find(scope, edge).map(|at| &self.rules[at])
    }

    /// For each entry, the scopes that npm may have locked its edges in. Where an entry is reached in several scopes
    /// that nest, npm takes the innermost. Between unrelated scopes its choice depends on their order, so all count.
    pub(super) fn scopes(&self, lock: &Graph) -> Vec<Vec<usize>> {
        let mut scopes = vec![Vec::new(); lock.packages.len()];
        let mut seen = HashSet::new();
        let has_rules = self.rules.len() > 1;
        let mut stack = if has_rules { vec![(ROOT, ROOT_SCOPE)] } else { Vec::new() };
        while let Some((at, scope)) = stack.pop() {
            if !seen.insert((at, scope)) {
                continue;
            }
            scopes[at].push(scope);
            let entry = &lock.packages[at];
            for edge in &entry.edges {
                if let Some(to) = edge.to {
                    stack.push((to, self.find(scope, edge).unwrap_or(scope)));
                }
            }
            if let Some(target) = entry.target {
                stack.push((target, scope));
            }
        }
        for reached in &mut scopes {
            let innermost = reached.iter().copied().max().unwrap_or(ROOT_SCOPE);
            let are_nested = reached.iter().all(|&scope| self.ancestors(innermost).any(|outer| outer == scope));
            *reached = if are_nested {
                vec![innermost]
            } else {
                reached.iter().flat_map(|&scope| self.ancestors(scope)).collect()
            };
        }
        scopes
    }
}

impl Rule<'_> {
    fn applies_to(&self, edge: &Edge) -> bool {
        if self.name != edge.name {
            return false;
        }
        match (Spec::of(self.matched), Spec::of(&edge.spec)) {
            (Spec::Range(matched), Spec::Range(asked)) => matched.allows_any(&asked),
            (Spec::Range(_), Spec::Git) => false,
            _ => true,
        }
    }
}
