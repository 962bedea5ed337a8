//! The lock as a graph, by Node's rule of looking upwards, and the part of it to install here.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::lockfile::Entry;
use super::platform;
use crate::error::{Code, Error, Result};

const MODULES: &str = "node_modules/";

/// For `a/node_modules/@s/b`: the folder that holds it (`a`), and its name there (`@s/b`).
pub(super) fn split(folder: &str) -> Option<(&str, &str)> {
    match folder.rsplit_once("/node_modules/") {
        Some(parts) => Some(parts),
        None => folder.strip_prefix(MODULES).map(|name| ("", name)),
    }
}

/// The `node_modules` of a folder.
pub(super) fn modules(folder: &str) -> String {
    if folder.is_empty() { "node_modules".into() } else { format!("{folder}/node_modules") }
}

/// The root, a workspace or a linked folder: code that is not installed.
pub(super) fn is_source(folder: &str) -> bool {
    split(folder).is_none()
}

/// The folder that `require(name)` finds from `from`.
pub(super) fn resolve<'a>(packages: &'a BTreeMap<String, Entry>, mut from: &str, name: &str) -> Option<&'a str> {
    loop {
        let candidate = [from, if from.is_empty() { "" } else { "/" }, MODULES, name].concat();
        if let Some((folder, _)) = packages.get_key_value(&candidate) {
            return Some(folder);
        }
        from = match split(from) {
            _ if from.is_empty() => return None,
            Some((holder, _)) => holder,
            None => from.rsplit_once('/').map_or("", |(above, _)| above),
        };
    }
}

pub(super) struct Edge<'a> {
    pub(super) to: &'a str,
    /// The range, alias or source that was asked for.
    pub(super) spec: &'a str,
    is_optional: bool,
    /// An optional peer: used if it is there, and seldom loaded.
    pub(super) is_incidental: bool,
}

pub(super) struct Graph<'a> {
    packages: &'a BTreeMap<String, Entry>,
    pub(super) edges: HashMap<&'a str, Vec<Edge<'a>>>,
}

impl<'a> Graph<'a> {
    pub(super) fn new(packages: &'a BTreeMap<String, Entry>) -> Self {
        let edges_of = |folder: &'a str, entry: &'a Entry| {
            let mut kinds = BTreeMap::new();
            for (name, spec) in &entry.peer_dependencies {
                let is_optional = entry.peer_dependencies_meta[name]["optional"] == true;
                kinds.insert(name, (spec, is_optional, is_optional));
            }
            let dev = Some((&entry.dev_dependencies, false)).filter(|_| is_source(folder));
            for (ranges, is_optional) in
                [(&entry.dependencies, false), (&entry.optional_dependencies, true)].into_iter().chain(dev)
            {
                kinds.extend(ranges.iter().map(|(name, spec)| (name, (spec, is_optional, false))));
            }
            let edge = |(name, (spec, is_optional, is_incidental)): (&String, (&'a String, _, _))| {
                Some(Edge { to: resolve(packages, folder, name)?, spec, is_optional, is_incidental })
            };
            kinds.into_iter().filter_map(edge).collect()
        };
        Self {
            packages,
            edges: packages.iter().map(|(folder, entry)| (folder.as_str(), edges_of(folder, entry))).collect(),
        }
    }

    /// The folders to leave out for this platform: each optional package that does not run here or
    /// has `failed`, whatever cannot do without it, and what only those need.
    pub(super) fn unsupported(&self, failed: Vec<&'a str>) -> Result<HashSet<&'a str>> {
        let mut stack = failed;
        for (folder, entry) in self
            .packages
            .iter()
            .filter(|(folder, entry)| !is_source(folder) && !entry.in_bundle && !platform::is_supported(entry))
        {
            if !entry.optional && !entry.extraneous {
                return Err(Error::new(
                    Code::NpmPlatform,
                    format!("{folder} does not run on {} {}", platform::os(), platform::cpu()),
                )
                .detail(format_args!("its lock entry has os {}, cpu {}, libc {}", entry.os, entry.cpu, entry.libc))
                .hint("move it to `optionalDependencies`, or install on a platform that it supports"));
            }
            stack.push(folder.as_str());
        }
        let mut dependents: HashMap<&str, Vec<&str>> = HashMap::new();
        for (&from, edges) in self.edges.iter().filter(|(from, _)| self.packages[**from].optional) {
            edges
                .iter()
                .filter(|edge| !edge.is_optional)
                .for_each(|edge| dependents.entry(edge.to).or_default().push(from));
        }
        let mut dropped = HashSet::new();
        while let Some(folder) = stack.pop() {
            if dropped.insert(folder) {
                stack.extend(dependents.get(folder).into_iter().flatten());
            }
        }
        let below = self.reach(dropped.iter().copied().collect(), &HashSet::new());
        let others = self
            .packages
            .iter()
            .filter(|(folder, entry)| !below.contains(folder.as_str()) || !entry.optional && !entry.dev_optional);
        let kept = self.reach(others.map(|(folder, _)| folder.as_str()).collect(), &dropped);
        Ok(&below - &kept)
    }

    fn reach(&self, mut stack: Vec<&'a str>, avoid: &HashSet<&str>) -> HashSet<&'a str> {
        let mut reached = HashSet::new();
        while let Some(folder) = stack.pop() {
            if !avoid.contains(folder) && reached.insert(folder) {
                stack.extend(self.edges[folder].iter().map(|edge| edge.to));
            }
        }
        reached
    }
}
