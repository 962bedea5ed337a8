//! The scripts that an install has to run, in order.

use std::collections::{BTreeSet, HashSet};

use super::Lockfile;
use super::allow::{Identities, Policy, Verdict};
use super::graph::{self, Graph};
use super::lockfile::Entry;
use crate::basics::digest::Blake3;
use crate::plan::RelPath;

#[derive(Default)]
pub(crate) struct Scripts {
    /// Dependencies that are allowed to, each after all that it needs.
    pub(crate) allowed: Vec<Scripted>,
    /// The rules that would allow those that nobody has allowed or denied.
    pub(crate) unreviewed: BTreeSet<String>,
    /// Workspaces and linked folders, relative to the root, with their bins.
    pub(crate) linked: Vec<(String, Vec<String>)>,
}

pub(crate) struct Scripted {
    pub(crate) folder: RelPath,
    pub(crate) is_optional: bool,
    pub(crate) attempt: Blake3,
    pub(crate) variables: Vec<(&'static str, String)>,
}

impl Scripts {
    /// `is_installed` is asked of folders: those with an archive of their own, and links.
    pub(super) fn find(
        lock: &Lockfile,
        graph: &Graph<'_>,
        policy: &Policy,
        is_installed: impl Fn(&str) -> bool,
    ) -> Self {
        let mut scripts = Self::default();
        let identities = std::cell::LazyCell::new(|| Identities::new(graph));
        let mut starts = Vec::new();
        for (folder, entry) in lock.packages.iter().filter(|(_, entry)| entry.has_install_script || entry.link) {
            match entry.link {
                _ if !is_installed(folder) => {}
                true => starts
                    .extend(entry.resolved.as_deref().filter(|target| !target.is_empty() && graph::is_source(target))),
                false => match policy.verdict(&identities.of(folder, entry)) {
                    Verdict::Allowed => starts.push(folder),
                    Verdict::Unreviewed => drop(scripts.unreviewed.insert(identities.of(folder, entry).spec())),
                    Verdict::Denied => {}
                },
            }
        }
        for (folder, entry) in needed_first(lock, graph, &starts) {
            match graph::is_source(folder) {
                true => {
                    scripts.linked.push((folder.into(), entry.bins(folder).into_iter().map(|(_, file)| file).collect()))
                }
                false => scripts.allowed.extend(folder.parse().ok().map(|folder| Scripted::new(folder, entry))),
            }
        }
        scripts
    }
}

/// Equal while a script that has failed would fail again: for one archive, and one node.
pub(super) fn attempt(entry: &Entry) -> Blake3 {
    Blake3::of(format!("{:?}", (&entry.integrity, super::tool::node_identity())).as_bytes())
}

impl Scripted {
    fn new(folder: RelPath, entry: &Entry) -> Self {
        let flag = |is_set| if is_set { "1".into() } else { String::new() };
        let variables = vec![
            ("npm_package_resolved", entry.resolved.clone().unwrap_or_default()),
            ("npm_package_integrity", entry.integrity.clone().unwrap_or_default()),
            ("npm_package_optional", flag(entry.optional)),
            ("npm_package_dev", flag(entry.dev)),
            ("npm_package_peer", flag(entry.peer)),
            ("npm_package_dev_optional", flag(entry.dev_optional && !entry.dev && !entry.optional)),
        ];
        Self { folder, is_optional: entry.optional, attempt: attempt(entry), variables }
    }
}

/// `starts`, each after those that it reaches. A cycle is cut where it is entered.
fn needed_first<'a>(lock: &'a Lockfile, graph: &Graph<'a>, starts: &[&'a str]) -> Vec<(&'a str, &'a Entry)> {
    let wanted: HashSet<_> = starts.iter().collect();
    let (mut order, mut seen) = (Vec::new(), HashSet::new());
    let mut stack: Vec<_> = starts.iter().rev().map(|&folder| (folder, false)).collect();
    while let Some((folder, is_done)) = stack.pop() {
        let Some(entry) = lock.packages.get(folder) else { continue };
        if is_done {
            order.extend(wanted.contains(&folder).then_some((folder, entry)));
        } else if seen.insert(folder) {
            stack.push((folder, true));
            let target = entry.resolved.as_deref().filter(|_| entry.link);
            stack.extend(graph.edges[folder].iter().map(|edge| edge.to).chain(target).map(|to| (to, false)));
        }
    }
    order
}
