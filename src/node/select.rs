//! Chooses which of a lock's entries are installed, by the omitted kinds, the chosen workspaces and this machine.

use super::Npmrc;
use super::entry::{Entry, Flags, Need};
use super::folder;
use super::graph::{Graph, ROOT};
use super::machine::Machine;
use super::origin::is_archive;
use super::spec::Spec;
use super::workspaces::Member;
use crate::ecosystem::DependencyKind;
use crate::error::{Code, Error, Result};

/// The kinds of dependency that an install leaves out.
#[derive(Clone, Copy)]
pub(crate) struct Omit {
    pub(super) dev: bool,
    pub(super) optional: bool,
    pub(super) peer: bool,
}

impl Omit {
    /// Works out what to omit. Flags beat npm's settings, which beat `NODE_ENV`. A kind that is both included and
    /// omitted is included.
    pub(crate) fn new(
        omit: &[DependencyKind],
        include: &[DependencyKind],
        config: &Npmrc,
        is_production: bool,
    ) -> Self {
        let kinds =
            |key| Vec::from_iter(config.words(key).filter_map(|word| clap::ValueEnum::from_str(word, true).ok()));
        let by_default = if is_production { vec![DependencyKind::Dev] } else { Vec::new() };
        let omitted = [omit.to_vec(), kinds("omit"), by_default].into_iter().find(|kinds| !kinds.is_empty());
        let mut omitted = omitted.unwrap_or_default();
        let mut included = [include, &kinds("include")].concat();
        // npm also takes these older settings, which build hosts still set.
        let says = |key, word| config.all(key).last().is_some_and(|value| value.starts_with(word));
        if says("production", "true") || says("only", "prod") {
            omitted.push(DependencyKind::Dev);
        }
        if says("optional", "false") {
            omitted.push(DependencyKind::Optional);
        }
        if says("production", "false") || says("also", "dev") || says("dev", "true") {
            included.push(DependencyKind::Dev);
        }
        if says("optional", "true") {
            included.push(DependencyKind::Optional);
        }
        let [dev, optional, peer] = [DependencyKind::Dev, DependencyKind::Optional, DependencyKind::Peer]
            .map(|kind| omitted.contains(&kind) && !included.contains(&kind));
        Self { dev, optional, peer }
    }

    /// Each kind in npm's words, with whether it is left out.
    pub(super) fn kinds(self) -> [(&'static str, bool); 3] {
        [("dev", self.dev), ("optional", self.optional), ("peer", self.peer)]
    }

    fn leaves_out(self, flags: Flags) -> bool {
        (self.dev && flags.dev)
            || (self.optional && flags.optional)
            || (self.peer && flags.peer)
            || (self.dev && self.optional && flags.dev_optional)
    }
}

/// All that the choice of entries depends on.
pub(crate) struct Selector<'a> {
    pub(crate) config: &'a Npmrc,
    pub(crate) machine: &'a Machine<'a>,
    pub(crate) omit: Omit,
    /// The members to install for, or `None` for the whole project.
    pub(crate) members: Option<Vec<&'a Member>>,
}

impl Selector<'_> {
    /// Sets `is_chosen` on each entry. Fails if a required package cannot run here, or has a forbidden source.
    pub(super) fn select(&self, lock: &mut Graph) -> Result<()> {
        let omitted = Vec::from_iter(lock.packages.iter().map(|entry| self.is_omitted(lock, entry)));
        let unfit = self.unfit(lock, &omitted)?;
        let reached = lock.reach(self.starts(lock), |at, need| {
            let entry = &lock.packages[at];
            let is_omitted = (self.omit.dev && need == Need::Dev) || (self.omit.optional && need == Need::Optional);
            if lock.is_terse {
                !is_omitted && need != Need::OptionalPeer && !entry.is_lost && (!unfit[at] || !need.is_optional())
            } else {
                !unfit[at] && !entry.flags.extraneous
            }
        });
        for (at, entry) in lock.packages.iter_mut().enumerate() {
            entry.is_chosen = reached[at] && !omitted[at];
        }
        self.refuse_sources(lock)
    }

    /// Whether `omit` leaves an entry out. It does not apply inside a linked folder, whose dependencies are its own
    /// affair. Here npm takes a workspace without a name for a linked folder.
    fn is_omitted(&self, lock: &Graph, entry: &Entry) -> bool {
        let top = || folder::holders(&entry.folder).last().unwrap_or(&entry.folder);
        let is_own = |top| top == ROOT || (lock.is_project(top) && !lock.packages[top].is_nameless);
        self.omit.leaves_out(entry.flags) && lock.find(top()).is_none_or(is_own)
    }

    /// The entries at which the search for what to install starts: the root, or some of the root's edges.
    fn starts(&self, lock: &Graph) -> Vec<(usize, Need)> {
        let members = match &self.members {
            None if self.config.is_off("workspaces") => &Vec::new(),
            None => return vec![(ROOT, Need::Prod)],
            Some(members) => members,
        };
        let has_root = self.members.is_none() || self.config.is_on("include-workspace-root");
        let edges = lock.packages[ROOT].edges.iter().filter(|edge| match edge.need {
            Need::Workspace => members.iter().any(|member| member.name == edge.name),
            _ => has_root,
        });
        edges.filter_map(|edge| Some((edge.to?, edge.need))).collect()
    }

    /// Marks each optional package that does not run here or is lost, and each that cannot do without such a package.
    /// A required package that does not run here is an error, or in a terse lock is only marked.
    fn unfit(&self, lock: &Graph, omitted: &[bool]) -> Result<Vec<bool>> {
        let mut stack = Vec::new();
        for (at, entry) in lock.packages.iter().enumerate().filter(|(_, entry)| !entry.flags.extraneous) {
            let is_unfit = if entry.flags.optional {
                entry.is_lost || !self.machine.suits(&entry.demands)
            } else if omitted[at] {
                false
            } else if lock.is_terse && !self.config.is_on("engine-strict") {
                !self.machine.suits(&entry.demands)
            } else {
                self.machine.require(entry)?;
                false
            };
            if is_unfit {
                stack.push(at);
            }
        }
        // For each entry, the optional packages that cannot do without it.
        let mut dependents = vec![Vec::new(); lock.packages.len()];
        if !lock.is_terse {
            for (from, entry) in lock.packages.iter().enumerate().filter(|(_, entry)| entry.flags.optional) {
                for (to, _) in entry.neighbours().filter(|(_, need)| !need.is_optional()) {
                    dependents[to].push(from);
                }
            }
        }
        let mut unfit = vec![false; lock.packages.len()];
        while let Some(at) = stack.pop() {
            if !unfit[at] {
                unfit[at] = true;
                stack.append(&mut dependents[at]);
            }
        }
        Ok(unfit)
    }

    /// Fails if a chosen entry has a source that `allow-git`, `allow-remote`, `allow-file` or
    /// `allow-directory` forbids.
    fn refuse_sources(&self, lock: &Graph) -> Result<()> {
        let keys @ [git, remote, file, directory] = ["allow-git", "allow-remote", "allow-file", "allow-directory"];
        if keys.iter().all(|key| self.config.get(key).is_none_or(|value| value == "all")) {
            return Ok(());
        }
        for (entry, dependents) in
            lock.packages.iter().zip(lock.dependents()).filter(|(entry, _)| entry.is_chosen && !entry.link)
        {
            let key = dependents.iter().find_map(|(_, edge)| match Spec::of(&edge.spec) {
                Spec::Git => Some(git),
                Spec::Url => Some(remote),
                Spec::Path(path) => Some(if is_archive(path) { file } else { directory }),
                _ => None,
            });
            let Some((key, value)) = key.and_then(|key| Some((key, self.config.get(key)?))) else { continue };
            if value == "none" || (value == "root" && !dependents.iter().any(|&(from, _)| lock.is_project(from))) {
                let message = format!("npm's `{key}` is `{value}`, which forbids the source of {}", entry.folder);
                return Err(Error::new(Code::NodeUnsupported, message).hint(format!("set `{key}=all` if you trust it")));
            }
        }
        Ok(())
    }
}
