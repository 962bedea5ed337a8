//! The scripts that an install has to run, in order.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use super::allow::{Approval, Identity, Policy};
use super::entry::{Entry, Flags, Packing};
use super::folder::is_source;
use super::graph::{Graph, ROOT};
use crate::basics::digest::Blake3;
use crate::basics::encoding::{optional, quoted};
use crate::plan::RelPath;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Scripts {
    /// Dependencies that are allowed to, each after all that it needs.
    pub(crate) allowed: Vec<Scripted>,
    /// The rules that would allow those that nobody has allowed or denied.
    pub(crate) unreviewed: BTreeSet<String>,
    pub(crate) linked: Vec<Linked>,
}

/// A member, or another folder of source code that a dependency links to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Linked {
    /// Relative to the root.
    pub(crate) folder: String,
    pub(crate) is_member: bool,
    /// Something depends on a copy of it, which has to get what its scripts build.
    pub(crate) is_copied: bool,
    pub(crate) bins: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Scripted {
    pub(crate) folder: RelPath,
    pub(crate) is_optional: bool,
    pub(crate) attempt: Blake3,
    pub(crate) variables: Vec<(String, String)>,
}

impl Scripts {
    /// `present` says which entries are installed.
    pub(crate) fn find(lock: &Graph, policy: &Policy, present: &[bool]) -> Self {
        let (mut scripts, mut starts) = (Self::default(), Vec::new());
        let dependents = std::cell::LazyCell::new(|| lock.dependents());
        for (at, entry) in lock.packages.iter().enumerate().filter(|(at, _)| present[*at]) {
            starts.extend(entry.target.filter(|&target| target != ROOT && is_source(&lock.packages[target].folder)));
            starts.extend(entry.is_workspace.then_some(at));
            if entry.has_install_script && lock.has_archive(entry) {
                let identity = Identity::of(entry, &dependents[at]);
                match policy.approval(&identity) {
                    Approval::Allowed => starts.push(at),
                    Approval::Unreviewed => drop(scripts.unreviewed.insert(identity.spec())),
                    Approval::Denied => {}
                }
            }
        }
        let copied = HashSet::<_>::from_iter(lock.packages.iter().filter_map(copied_folder));
        for entry @ Entry { folder, .. } in needed_first(lock, &starts) {
            let bins = || entry.bins(folder).into_iter().map(|(_, file)| file).collect();
            match is_source(folder) {
                true => scripts.linked.push(Linked {
                    folder: folder.clone(),
                    is_member: entry.is_workspace,
                    is_copied: copied.contains(folder.as_str()),
                    bins: bins(),
                }),
                false => scripts.allowed.extend(folder.parse().ok().map(|folder| Scripted::new(folder, entry))),
            }
        }
        scripts
    }
}

/// Equal while a script that has failed would fail again: for one archive, and one node.
pub(super) fn attempt(entry: &Entry) -> Blake3 {
    let archive = entry.integrity.clone().or(entry.checksum.map(|it| it.to_string()));
    Blake3::of(format!("({}, {})", optional(archive.map(quoted)), super::tool::node_identity()).as_bytes())
}

impl Scripted {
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
    entry.resolved.as_deref().filter(|_| entry.packing == Packing::Listed)?.strip_prefix("file:")
}

/// `starts`, each after those that it reaches. A cycle is cut where it is entered.
fn needed_first<'a>(lock: &'a Graph, starts: &[usize]) -> Vec<&'a Entry> {
    let wanted: HashSet<_> = starts.iter().collect();
    let (mut order, mut seen) = (Vec::new(), HashSet::new());
    let mut stack: Vec<_> = starts.iter().rev().map(|&at| (at, false)).collect();
    while let Some((at, is_done)) = stack.pop() {
        if is_done {
            order.extend(wanted.contains(&at).then_some(&lock.packages[at]));
        } else if seen.insert(at) {
            stack.push((at, true));
            stack.extend(lock.packages[at].neighbours().map(|(to, _)| (to, false)));
            // A copy gets what the scripts of its original have built.
            let original = copied_folder(&lock.packages[at]).and_then(|folder| lock.find(folder));
            stack.extend(original.map(|original| (original, false)));
        }
    }
    order
}
