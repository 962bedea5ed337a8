//! Finds the scripts that an install has to run, and puts them in order.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use super::allow::{Approval, Identity, Policy};
use super::entry::{Entry, Flags, Packing};
use super::folder::is_source;
use super::graph::{Graph, ROOT};
use crate::basics::digest::Blake3;
use crate::basics::encoding::{optional, quoted};
use crate::plan::RelPath;

/// The packages and folders whose scripts concern an install.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Scripts {
    /// The dependencies that may run their scripts, each after all that it needs.
    pub(crate) allowed: Vec<ScriptedPackage>,
    /// For each dependency whose scripts nobody has allowed or denied, the rule that would allow them.
    pub(crate) unreviewed: BTreeSet<String>,
    /// The members and linked folders, each after all that it needs.
    pub(crate) linked: Vec<Linked>,
}

/// A member, or another folder of source code that a dependency links to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Linked {
    /// The folder's path from the project's root.
    pub(crate) folder: String,
    pub(crate) is_member: bool,
    /// Something depends on a copy of the folder, and that copy has to get what the folder's scripts build.
    pub(crate) is_copied: bool,
    /// The files that the folder's commands run.
    pub(crate) bins: Vec<String>,
}

/// A dependency that has install scripts and may run them.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScriptedPackage {
    pub(crate) folder: RelPath,
    pub(crate) is_optional: bool,
    /// The hash that the function `attempt` gives for it.
    pub(crate) attempt: Blake3,
    /// The `npm_package_*` variables that come from the lock.
    pub(crate) variables: Vec<(String, String)>,
}

impl Scripts {
    /// Sorts the installed entries by what `policy` says of their scripts. `present` says which entries are installed.
    pub(crate) fn find(lock: &Graph, policy: &Policy, present: &[bool]) -> Self {
        let mut scripts = Self::default();
        // The entries whose scripts are to run.
        let mut starts = Vec::new();
        let dependents = std::cell::LazyCell::new(|| lock.dependents());
        for (at, entry) in lock.packages.iter().enumerate().filter(|(at, _)| present[*at]) {
            if let Some(target) = entry.target
                && target != ROOT
                && is_source(&lock.packages[target].folder)
            {
                starts.push(target);
            }
            if entry.is_workspace {
                starts.push(at);
            }
            if entry.has_install_script && lock.has_archive(entry) {
                let identity = Identity::of(entry, &dependents[at]);
                match policy.approval(&identity) {
                    Approval::Allowed => starts.push(at),
                    Approval::Unreviewed => {
                        scripts.unreviewed.insert(identity.spec());
                    }
                    Approval::Denied => {}
                }
            }
        }
        let copied = HashSet::<_>::from_iter(lock.packages.iter().filter_map(copied_folder));
        for entry @ Entry { folder, .. } in needed_first(lock, &starts) {
            if is_source(folder) {
                scripts.linked.push(Linked {
                    folder: folder.clone(),
                    is_member: entry.is_workspace,
                    is_copied: copied.contains(folder.as_str()),
                    bins: entry.bins(folder).into_iter().map(|(_, file)| file).collect(),
                });
            } else if let Ok(folder) = folder.parse() {
                scripts.allowed.push(ScriptedPackage::new(folder, entry));
            }
        }
        scripts
    }
}

/// A hash of an entry's archive and of Node. While it is the same, a script that has failed would fail again.
pub(super) fn attempt(entry: &Entry) -> Blake3 {
    let archive = entry.integrity.clone().or(entry.checksum.map(|checksum| checksum.to_string()));
    Blake3::of(format!("({}, {})", optional(archive.map(quoted)), super::tool::node_identity()).as_bytes())
}

impl ScriptedPackage {
    fn new(folder: RelPath, entry: &Entry) -> Self {
        let flag = |is_set| if is_set { "1".into() } else { String::new() };
        let Flags { dev, optional, dev_optional, peer, .. } = entry.flags;
        let variables = [
            ("npm_package_resolved", entry.resolved.clone().unwrap_or_default()),
            ("npm_package_integrity", entry.integrity.clone().unwrap_or_default()),
            ("npm_package_optional", flag(optional)),
            ("npm_package_dev", flag(dev)),
            ("npm_package_peer", flag(peer)),
            ("npm_package_dev_optional", flag(dev_optional && !dev && !optional)),
        ];
        let variables = variables.map(|(name, value)| (name.to_owned(), value)).into();
        Self { folder, is_optional: optional, attempt: attempt(entry), variables }
    }
}

/// The folder that an entry is a copy of.
fn copied_folder(entry: &Entry) -> Option<&str> {
    if entry.packing == Packing::Listed { entry.resolved.as_deref()?.strip_prefix("file:") } else { None }
}

/// Orders the entries of `starts` so that each comes after those that it reaches. A cycle is cut where it is entered.
fn needed_first<'a>(lock: &'a Graph, starts: &[usize]) -> Vec<&'a Entry> {
    enum Visit {
        Enter(usize),
        /// All that the entry reaches has been visited.
        Leave(usize),
    }
    let wanted: HashSet<_> = starts.iter().collect();
    let mut order = Vec::new();
    let mut seen = HashSet::new();
    let mut stack: Vec<_> = starts.iter().rev().map(|&at| Visit::Enter(at)).collect();
    while let Some(visit) = stack.pop() {
        match visit {
            Visit::Enter(at) => {
                if !seen.insert(at) {
                    continue;
                }
                stack.push(Visit::Leave(at));
                stack.extend(lock.packages[at].neighbours().map(|(to, _)| Visit::Enter(to)));
                // A copy gets what the scripts of its original have built.
                if let Some(original) = copied_folder(&lock.packages[at]).and_then(|folder| lock.find(folder)) {
                    stack.push(Visit::Enter(original));
                }
            }
            Visit::Leave(at) if wanted.contains(&at) => order.push(&lock.packages[at]),
            Visit::Leave(_) => {}
        }
    }
    order
}
