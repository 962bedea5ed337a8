//! Which of a lock's entries are installed here.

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

#[derive(Clone, Copy)]
pub(crate) struct Omit {
    pub(super) dev: bool,
    pub(super) optional: bool,
    pub(super) peer: bool,
}

impl Omit {
    /// Flags beat npm's settings, which beat `NODE_ENV`; to include beats to omit.
    pub(crate) fn new(
        omit: &[DependencyKind],
        include: &[DependencyKind],
        config: &Npmrc,
        is_production: bool,
    ) -> Self {
        let kinds =
            |key| Vec::from_iter(config.words(key).filter_map(|word| clap::ValueEnum::from_str(word, true).ok()));
        let by_default = Vec::from_iter(is_production.then_some(DependencyKind::Dev));
        let omitted = [omit.to_vec(), kinds("omit"), by_default].into_iter().find(|kinds| !kinds.is_empty());
        let (mut omitted, mut included) = (omitted.unwrap_or_default(), [include, &kinds("include")].concat());
        // The older spellings, which build hosts still set.
        let says = |key, word| config.all(key).last().is_some_and(|value| value.starts_with(word));
        omitted.extend((says("production", "true") || says("only", "prod")).then_some(DependencyKind::Dev));
        omitted.extend(says("optional", "false").then_some(DependencyKind::Optional));
        included.extend(
            (says("production", "false") || says("also", "dev") || says("dev", "true")).then_some(DependencyKind::Dev),
        );
        included.extend(says("optional", "true").then_some(DependencyKind::Optional));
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

pub(crate) struct Selector<'a> {
    pub(crate) config: &'a Npmrc,
    pub(crate) machine: &'a Machine<'a>,
    pub(crate) omit: Omit,
    /// `None` for the whole project.
    pub(crate) members: Option<Vec<&'a Member>>,
}

impl Selector<'_> {
    pub(super) fn select(&self, lock: &mut Graph) -> Result<()> {
        let omitted = Vec::from_iter(lock.packages.iter().map(|entry| self.is_omitted(lock, entry)));
        let unfit = self.unfit(lock, &omitted)?;
        let reached = lock.reach(self.starts(lock), |at, need| {
            let entry = &lock.packages[at];
            let is_omitted = (self.omit.dev && need == Need::Dev) || (self.omit.optional && need == Need::Optional);
            match lock.is_terse {
                true => {
                    !is_omitted && need != Need::OptionalPeer && !entry.is_lost && (!unfit[at] || !need.is_optional())
                }
                false => !unfit[at] && !entry.flags.extraneous,
            }
        });
        for (at, entry) in lock.packages.iter_mut().enumerate() {
            entry.is_chosen = reached[at] && !omitted[at];
        }
        self.refuse_sources(lock)
    }

    /// What a linked folder needs is its own affair. Here npm takes a workspace without a name for one.
    fn is_omitted(&self, lock: &Graph, entry: &Entry) -> bool {
        let top = || folder::holders(&entry.folder).last().unwrap_or(&entry.folder);
        let is_own = |top| top == ROOT || (lock.is_project(top) && !lock.packages[top].is_nameless);
        self.omit.leaves_out(entry.flags) && lock.find(top()).is_none_or(is_own)
    }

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

    /// Each optional package that does not run here or is lost, and whatever cannot do without it.
    fn unfit(&self, lock: &Graph, omitted: &[bool]) -> Result<Vec<bool>> {
        let (mut unfit, mut stack) = (vec![false; lock.packages.len()], Vec::new());
        for (at, entry) in lock.packages.iter().enumerate().filter(|(_, entry)| !entry.flags.extraneous) {
            match entry.flags.optional {
                true => stack.extend((entry.is_lost || !self.machine.suits(&entry.demands)).then_some(at)),
                false if omitted[at] => {}
                false if lock.is_terse && !self.config.is_on("engine-strict") => {
                    stack.extend((!self.machine.suits(&entry.demands)).then_some(at))
                }
                false => self.machine.require(entry)?,
            }
        }
        let mut needers = vec![Vec::new(); lock.packages.len()];
        for (from, entry) in
            lock.packages.iter().enumerate().filter(|(_, entry)| entry.flags.optional && !lock.is_terse)
        {
            entry.neighbours().filter(|(_, need)| !need.is_optional()).for_each(|(to, _)| needers[to].push(from));
        }
        while let Some(at) = stack.pop() {
            if !std::mem::replace(&mut unfit[at], true) {
                stack.append(&mut needers[at]);
            }
        }
        Ok(unfit)
    }

    /// Applies `allow-git` and its kin.
    fn refuse_sources(&self, lock: &Graph) -> Result<()> {
        let keys = ["allow-git", "allow-remote", "allow-file", "allow-directory"];
        if keys.iter().all(|key| self.config.get(key).is_none_or(|value| value == "all")) {
            return Ok(());
        }
        for (entry, dependents) in
            lock.packages.iter().zip(lock.dependents()).filter(|(it, _)| it.is_chosen && !it.link)
        {
            let key = dependents.iter().find_map(|(_, edge)| match Spec::of(&edge.spec) {
                Spec::Git => Some(keys[0]),
                Spec::Url => Some(keys[1]),
                Spec::Path(path) => Some(if is_archive(path) { keys[2] } else { keys[3] }),
                _ => None,
            });
            let Some((key, value)) = key.and_then(|key| Some((key, self.config.get(key)?))) else { continue };
            if value == "none" || (value == "root" && !dependents.iter().any(|&(from, _)| lock.is_project(from))) {
                let message = format!("npm's `{key}` is `{value}`, which forbids the source of {}", entry.folder);
                return Err(Error::new(Code::NpmUnsupported, message).hint(format!("set `{key}=all` if you trust it")));
            }
        }
        Ok(())
    }
}
